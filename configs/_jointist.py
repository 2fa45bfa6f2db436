"""What `jointist` and `recognizer` share."""

import math
from typing import NamedTuple

from ml_collections import ConfigDict

from jaxslots.models.jointist.task import JointistTask
from jaxslots.music.synthesis.single_notes import installed_soundfonts

_SONGS = 1289  # That Slakh2100-redux trains on. An epoch is one crop of each.


class _Recipe(NamedTuple):
    epochs: int
    batch_size: int
    learning_rate: float
    absent: int  # Instruments of each crop that do not play.
    remat: bool


# From the official code's configs, but for the transcriber's epochs, which are the paper's.
_RECIPES = {
    "TS": _Recipe(500, 2, 1e-4, absent=0, remat=False),
    "T": _Recipe(1000, 12, 1e-3, absent=1, remat=True),
    "S": _Recipe(500, 4, 1e-4, absent=1, remat=True),
    "R": _Recipe(300, 32, 1e-3, absent=0, remat=False),
}


def paper_config(modules: str) -> ConfigDict:
    """With the recipe of these modules. A recogniser beside others is trained as they are."""
    config, name = base_config("paper"), next((name for name in _RECIPES if name in modules), "TS")
    recipe, alone = _RECIPES[name], _RECIPES["T"]
    config.update(batch_size=recipe.batch_size, remat=recipe.remat)
    config.steps = math.ceil(recipe.epochs * _SONGS / recipe.batch_size)
    config.model.modules, config.chosen = modules, ("model.modules",)
    config.optimizer.learning_rate = recipe.learning_rate
    config.sources.absent = recipe.absent
    if name == "TS":  # The transcriber is first trained alone, for as many epochs.
        config.pretrain.update(ratio=1.0, batch_size=alone.batch_size, remat=alone.remat)
        config.pretrain.optimizer.learning_rate = alone.learning_rate
        config.pretrain.sources.absent = alone.absent
    return config


def base_config(size: str) -> ConfigDict:
    config = JointistTask.default_config()
    if size != "tiny":
        config.data.workers = -1
    if size in ("paper", "narrow"):
        config.eval_every = 5000
        config.data.update(name="slakh", crop_seconds=10.0, pedal=False, threads=4)
        config.augment.update(remix=False, rooms=False)
        config.model.design = "paper"
        config.optimizer.update(name="amsgrad_torch", warmup_steps=1000, clip_norm=0.0)
        config.optimizer.update(schedule="stairs", decay_steps=10_000, final_fraction=0.9)
        config.eval.update(onset_threshold=0.1, frame_threshold=0.1, presence_threshold=0.5)
        config.eval.examples_in_training = 96
    elif size == "fast":
        config.update(steps=8500, batch_size=4, eval_every=2000, checkpoint_every=250)
        config.optimizer.update(
            name="muon", learning_rate=4e-3, warmup_steps=100, beta2=0.99, weight_decay=0.04
        )
        config.optimizer.update(schedule="linear", final_fraction=0.01)
        config.model.update(layers=5, detail=384, instrument_weight=4.0, unison_weight=1.5)
        config.data.update(soundfonts=tuple(map(str, installed_soundfonts())), synthesised=1.0)
        config.eval.update(examples_in_training=168, refine_rounds=8, vocals="vocals", playing_threshold=0.5)
    else:
        config.update(steps=60, batch_size=8, log_every=5)
        config.data.update(name="toy_songs", crop_seconds=0.768)
        config.augment.rooms = False
        config.sources.band = 4
        config.model.update(channels=8, width=16, blocks=("tp",), layers=1)
        config.optimizer.update(learning_rate=5e-3, warmup_steps=3, final_fraction=0.2, epsilon=1e-5)
        config.eval.examples_in_training = 16
    return config
