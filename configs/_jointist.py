"""What `jointist` and `recognizer` share."""

from ml_collections import ConfigDict

from jaxslots.models.jointist.task import JointistTask
from jaxslots.music.synthesis import installed_soundfonts


def base_config(size: str) -> ConfigDict:
    config = JointistTask.default_config()
    if size == "paper":
        config.eval_every = 5000
        config.data.update(name="slakh", crop_seconds=10.0, pedal=False, threads=4)
        config.augment.update(remix=False, rooms=False)
        config.model.design = "paper"
        config.optimizer.update(name="amsgrad", learning_rate=1e-3, warmup_steps=1000, clip_norm=0.0)
        config.optimizer.update(schedule="stairs", decay_steps=10_000, final_fraction=0.9)
        config.eval.update(onset_threshold=0.1, frame_threshold=0.1, presence_threshold=0.5)
        config.eval.examples_in_training = 96
    elif size == "fast":
        config.update(steps=8500, batch_size=4, eval_every=2000, checkpoint_every=250)
        config.optimizer.update(
            name="muon", learning_rate=4e-3, warmup_steps=100, beta2=0.99, weight_decay=0.04
        )
        config.optimizer.update(schedule="linear", final_fraction=0.01)
        config.model.layers = 5
        config.data.soundfonts = tuple(map(str, installed_soundfonts()))
        config.eval.update(examples_in_training=168, refine_rounds=8)
    else:
        config.update(steps=60, batch_size=8, log_every=5)
        config.data.update(name="toy_songs", crop_seconds=0.768)
        config.augment.rooms = False
        config.sources.band = 4
        config.model.update(channels=8, width=16, blocks=("tp",), layers=1)
        config.optimizer.update(learning_rate=5e-3, warmup_steps=3, final_fraction=0.2, epsilon=1e-5)
        config.eval.examples_in_training = 16
    return config
