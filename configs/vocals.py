"""A song into its singing voice, with the voice's pitch, and its backing.

    jaxslots train vocals --workdir runs/vocals --config.data.path=MUSDB18-HQ

`fast` is the shipped model `vocals`, which `band` runs first. No paper has this network, so it has `large`, a wide one
for accelerators. jaxslots/pretrained/vocals.md has the method.
"""

from ml_collections import ConfigDict

from jaxslots.models.vocals.task import VocalsTask

SIZES = ("large", "fast", "tiny")


def get_config(size: str) -> ConfigDict:
    config = VocalsTask.default_config()
    if size != "tiny":
        config.data.workers = -1
    config.optimizer.update(beta2=0.99, weight_decay=0.04, schedule="linear", final_fraction=0.01)
    if size == "large":
        config.update(steps=200_000, batch_size=64, eval_every=5000)
        config.data.update(crop_seconds=4.096, threads=4)
        config.model.update(width=128, stages=4)
        config.optimizer.update(learning_rate=1e-3, warmup_steps=500)
    elif size == "fast":
        config.update(steps=4500, batch_size=8, eval_every=500, checkpoint_every=250)
        config.optimizer.update(name="muon", learning_rate=5e-3, warmup_steps=60)
        config.eval.examples_in_training = 96
    else:
        config.update(steps=60, batch_size=8, log_every=5)
        config.data.update(name="toy_singers", crop_seconds=0.256)
        config.augment.update(remix=False, produced=0.0)
        config.model.update(width=16, stages=1)
        config.optimizer.update(learning_rate=1e-2, warmup_steps=3, final_fraction=0.2, epsilon=1e-5)
        config.eval.update(examples_in_training=16, window_seconds=1.024)
    return config
