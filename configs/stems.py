"""A song into voice, drums, bass and other, in stereo at 44.1 kHz.

    jaxslots train stems --workdir runs/stems --config.data.path=MUSDB18-HQ

`fast` is the shipped model `stems`, which the presets use. `large` is a band-split transformer for accelerators.
jaxslots/pretrained/stems.md has the method.
"""

from ml_collections import ConfigDict

from jaxslots.models.vocals.stems_task import StemsTask

SIZES = ("large", "fast", "tiny")


def get_config(size: str) -> ConfigDict:
    config = StemsTask.default_config()
    if size != "tiny":
        config.data.workers = -1
    config.optimizer.update(beta2=0.99, weight_decay=0.04, schedule="linear", final_fraction=0.01)
    if size == "large":
        config.update(steps=300_000, batch_size=32, eval_every=5000, remat=True)
        config.data.update(crop_seconds=8.192, threads=4)
        config.augment.produced = 0.0
        config.model.update(design="band_split", width=512, stages=6)
        config.optimizer.update(learning_rate=4e-4, warmup_steps=2000)
    elif size == "fast":
        config.update(steps=3600, batch_size=6, eval_every=250, checkpoint_every=250)
        config.data.crop_seconds = 2.56
        config.optimizer.update(name="muon", learning_rate=2.5e-3, warmup_steps=40)
        config.eval.examples_in_training = 96
    else:
        config.update(steps=60, batch_size=8, log_every=5)
        config.data.update(name="toy_stems", crop_seconds=0.256)
        config.augment.update(remix=False, produced=0.0)
        config.model.update(width=16, stages=1)
        config.optimizer.update(learning_rate=1e-2, warmup_steps=3, final_fraction=0.2, epsilon=1e-5)
        config.eval.update(examples_in_training=16, window_seconds=1.024)
    return config
