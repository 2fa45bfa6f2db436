"""Voices apart.

    jaxslots train audioslots --workdir runs/speech --config.data.path=LibriSpeech
    jaxslots train audioslots:speakers --workdir runs/speakers --config.data.path=LibriSpeech \\
        --config.init_from=runs/speech

`paper` is the paper's network and schedule, on Libri2Mix, and `narrow` is that network made small enough for a
CPU. `fast` is our own network. `speakers` adds to a trained one the networks that tell speakers apart, detect
speech and remove noise, which gives the shipped model `speech`. docs/papers/audioslots.md has the results.
"""

from ml_collections import ConfigDict

from jaxslots.models.audioslots.task import AudioSlotsTask

SIZES = ("paper", "fast", "tiny", "speakers", "narrow")


def get_config(size: str) -> ConfigDict:
    config = AudioSlotsTask.default_config()
    config.keeps_speakers = size != "speakers"
    if size != "tiny":
        config.data.workers = -1
    if size == "paper":
        config.update(steps=300_000, batch_size=64, eval_every=5000)
        config.data.update(name="librimix", crop_seconds=0.5, windows=1, threads=4)
        config.augment.update(perturb=False, pauses=False)
        config.model.design = "paper"
        config.optimizer.update(learning_rate=2e-4, warmup_steps=2500, clip_norm=0.0)
    elif size == "narrow":
        config.update(steps=11_000, batch_size=160, eval_every=1000, checkpoint_every=500)
        config.data.update(crop_seconds=0.5, windows=1)
        config.augment.update(perturb=False, pauses=False)
        config.model.update(design="paper", narrowing=4, depths=(3, 0, 0, 0), bins=64, slot_width=256)
        config.model.update(decoder_width=256, decoder_layers=2, cycles=(0.17, 0.03, 0.3))
        config.model.update(loss="mask", sampled_cells=256)
        config.optimizer.update(name="muon", convolutions=True, learning_rate=3e-3, warmup_steps=50)
        config.optimizer.update(
            schedule="linear", decay_steps=9000, final_fraction=0.02, beta2=0.99, weight_decay=0.03
        )
        config.eval.stitching = "oracle"
    elif size in ("fast", "speakers"):
        config.update(steps=9000, batch_size=2, eval_every=1500, checkpoint_every=250)
        config.data.crop_seconds = 2.56
        config.optimizer.update(
            name="muon", learning_rate=6e-3, warmup_steps=60, beta2=0.99, weight_decay=0.04
        )
        config.optimizer.update(schedule="linear", decay_steps=7000, final_fraction=0.01)
        config.eval.update(examples_in_training=128, window_seconds=8.192)
    else:
        config.update(steps=60, batch_size=8, log_every=5)
        config.data.update(name="toy_speakers", crop_seconds=0.256)
        config.augment.update(perturb=False, pauses=False)
        config.model.update(width=16, stages=1)
        config.optimizer.update(learning_rate=1e-2, warmup_steps=3, final_fraction=0.2, epsilon=1e-5)
        config.eval.update(examples_in_training=16, window_seconds=1.024)
    if size == "speakers":
        config.update(init_from="speech", steps=1600, batch_size=48, eval_every=0, checkpoint_every=500)
        config.model.update(speaker_width=128, detector_width=48)
        config.eval.conversations = 24
        config.chosen = ("model.speaker_width", "model.detector_width", "eval.conversations")
        config.optimizer.update(learning_rate=8e-3, weight_decay=0.0, decay_steps=0)
    return config
