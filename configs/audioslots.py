"""Two voices apart.

    jaxslots train audioslots --workdir runs/speech --config.data.path=LibriSpeech

`paper` is the paper's network and schedule, on Libri2Mix. `fast` is our own network: the shipped model `speech`.
docs/papers/audioslots.md has the results.
"""

from ml_collections import ConfigDict

from jaxslots.models.audioslots.task import AudioSlotsTask


def get_config(size: str) -> ConfigDict:
    config = AudioSlotsTask.default_config()
    if size != "tiny":
        config.data.workers = -1
    if size == "paper":
        config.update(steps=300_000, batch_size=64, eval_every=5000)
        config.data.update(name="librimix", crop_seconds=0.5, windows=1, threads=4)
        config.augment.update(perturb=False, pauses=False)
        config.model.design = "paper"
        config.optimizer.update(learning_rate=2e-4, warmup_steps=2500, clip_norm=0.0)
    elif size == "fast":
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
    return config
