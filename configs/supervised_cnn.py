"""MusicSlots' supervised baseline: a chord to its pitches and instruments.

    jaxslots train supervised_cnn --workdir runs/supervised_cnn

`paper` is Tables 10 and 12 of the paper. docs/papers/musicslots.md has the results.
"""

from jaxslots.configs._baseline import sized
from ml_collections import ConfigDict

from jaxslots.models.musicslots.baseline_tasks import SupervisedTask


def get_config(size: str) -> ConfigDict:
    config = SupervisedTask.default_config()
    config.steps = 10_000
    config.optimizer.clip_norm = 0.0
    return sized(config, size)
