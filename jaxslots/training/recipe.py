"""Settings that follow from a user's overrides: those of a first stage, and those of a larger batch."""

import math
from collections.abc import Collection
from typing import Any

from ml_collections import ConfigDict

from jaxslots.training.config import check_not_negative, check_positive, flatten, override
from jaxslots.training.mesh import round_up

_STAGE = "pretrain."  # Before a key, it names that setting in the first stage. At 0 it follows the run's own.
_RATE = "optimizer.learning_rate"
_LENGTHS = ("steps", "eval_every", "optimizer.warmup_steps", "optimizer.decay_steps")


def complete(config: ConfigDict, overridden: Collection[str]) -> ConfigDict:
    """`config` already holds the overrides. Calling this again changes nothing."""
    stage_keys = flatten(config.pretrain, _STAGE) if _STAGE + "ratio" in flatten(config) else {}
    shared = {_STAGE + key for key in overridden if _STAGE + key in stage_keys} - {*overridden}
    config = override(config, dict.fromkeys(shared, 0))
    if config.scale_to_batch:
        config = override(config, _scaled(config, {*overridden, *shared}))
    return config


def first_stage(config: ConfigDict) -> ConfigDict:
    """The run's config with its `pretrain` settings in place, and `pretrain.ratio` times its examples."""
    own = {key: value for key, value in flatten(config.pretrain).items() if value and key != "ratio"}
    stage = override(config, {**own, "pretrain.ratio": 0})
    stage.steps = math.ceil(config.pretrain.ratio * config.steps * config.batch_size / stage.batch_size)
    return stage


def _scaled(config: ConfigDict, fixed: Collection[str]) -> dict[str, Any]:
    """Each stage's batch grows to a multiple of `scale_to_batch`. For a batch k times as large, the rate is
    multiplied by the root of k, and lengths in steps are divided by k. Those that are `fixed` stay."""
    settings, changes = flatten(config), {}
    check_positive(config, "batch_size", "scale_to_batch")
    for prefix in ("", _STAGE) if settings.get(_STAGE + "ratio") else ("",):
        keys = [key for key in ("batch_size", _RATE, *_LENGTHS) if prefix + key in settings]
        check_not_negative(config, *(prefix + key for key in keys))
        values = {key: settings[prefix + key] or settings[key] for key in keys}
        batch = changes[prefix + "batch_size"] = round_up(values["batch_size"], config.scale_to_batch)
        for key in {*keys} - {"batch_size"}:
            if prefix + key not in fixed:
                changes[prefix + key] = (
                    values[key] * math.sqrt(batch / values["batch_size"])
                    if key == _RATE
                    else -(-values[key] * values["batch_size"] // batch)
                )
    return changes
