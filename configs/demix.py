"""Any piano denoised into a canonical one, and then demixed into notes.

    jaxslots train demix --workdir runs/demix --config.data.path=MAPS --config.data.midi_paths=FOLDER_OF_MIDI

`paper` is the paper's U-Net and decomposition, and `narrow` is that made small enough for a CPU. `fast` is our own
network, which starts from the shipped model `piano`. docs/papers/demix.md has the results.
"""

from ml_collections import ConfigDict

from jaxslots.models.demix.task import DemixTask

SIZES = ("paper", "fast", "tiny", "narrow")


def get_config(size: str) -> ConfigDict:
    config = DemixTask.default_config()
    if size != "tiny":
        config.data.workers = -1
    if size in ("paper", "narrow"):
        config.update(steps=100_000, batch_size=16, eval_every=5000)  # The paper gives no schedule.
        config.data.update(frames=256, pedal=True, threads=4)
        config.augment.rooms = False
        config.model.update(design="paper", losses=("mse",))
        config.demixer.update(method="adam", steps=200, attacks=False, sparsity=1e-4, continuity=1e-4)
        config.optimizer.update(learning_rate=3e-4, warmup_steps=500, clip_norm=0.0)
    elif size == "fast":
        config.update(init_from="piano", steps=800, batch_size=4, eval_every=400, checkpoint_every=200)
        config.data.update(renditions=1, rendition_seconds=10.0, midi_share=0.5)
        config.optimizer.update(name="muon", learning_rate=3e-3, warmup_steps=30, beta2=0.99)
        config.optimizer.update(schedule="linear", final_fraction=0.01)
        config.eval.examples_in_training = 48
    else:
        config.update(steps=60, batch_size=8, log_every=5)
        config.data.update(name="toy_piano", frames=16)
        config.augment.rooms = False
        config.model.update(channels=8, width=16, blocks=1, memories=1)
        config.demixer.steps = 20
        config.optimizer.update(learning_rate=1e-2, warmup_steps=3, final_fraction=0.2, epsilon=1e-5)
        config.eval.examples_in_training = 16
    if size == "narrow":
        config.update(steps=800, batch_size=4, eval_every=100)
        config.data.frames, config.model.narrowing = 64, 8
        config.eval.update(examples_in_training=96, threshold_pieces=4)
        config.optimizer.update(name="muon", convolutions=True, learning_rate=5e-3, warmup_steps=30)
        config.optimizer.update(schedule="linear", final_fraction=0.02, beta2=0.99, clip_norm=1.0)
    return config
