"""The settings that every task shares, and the checked ways to change any setting."""

import ast
import contextlib
import copy
import math
import numbers
import re
from collections.abc import Iterable, Mapping
from typing import Any

from ml_collections import ConfigDict

from jaxslots.errors import JaxslotsError, check_choice, unknown

DTYPES = ("float32", "bfloat16")


def base_config() -> ConfigDict:
    """A key added here or to a task must default to the behaviour from before it existed, because stored
    configs take their missing keys from these defaults. docs/reference/settings.md describes each."""
    return ConfigDict(
        {
            "task": "",
            "preset": "",
            "chosen": (),
            "init_from": "",
            "seed": 0,
            "steps": 1000,
            "batch_size": 32,
            "scale_to_batch": 0,
            "dtype": "auto",
            "deterministic": True,
            "microbatches": 1,
            "remat": False,
            "parameter_shards": 1,
            "batch_statistics": "global",
            "log_every": 50,
            "eval_every": 1000,
            "checkpoint_every": 1000,
            "keep_checkpoints": 2,
            "keep_best": "min:loss",
            "data": {"name": "", "path": "", "file": "", "dir": "", "threads": 1, "workers": 0},
            "optimizer": {
                "name": "adam",
                "convolutions": False,
                "schedule": "cosine",
                "learning_rate": 1e-3,
                "warmup_steps": 0,
                "decay_steps": 0,
                "final_fraction": 0.0,
                "beta2": 0.999,
                "epsilon": 1e-8,
                "weight_decay": 0.0,
                "clip_norm": 1.0,
                "freeze": (),
                "ema_decay": 0.0,
            },
            "eval": {"examples": 0, "examples_in_training": 256},
        }
    )


def check_base(config: ConfigDict) -> None:
    """Raises unless the settings of `base_config` can work."""
    check_choice("dtype", config.dtype, ("auto", *DTYPES))
    check_choice("batch_statistics", config.batch_statistics, ("global", "device"))
    check_choice("optimizer.name", config.optimizer.name, ("adam", "amsgrad_torch", "muon"))
    check_choice("optimizer.schedule", config.optimizer.schedule, ("cosine", "linear", "stairs"))
    if config.optimizer.convolutions and config.optimizer.name != "muon":
        raise JaxslotsError("optimizer.convolutions is a setting of optimizer.name=muon")
    check_not_negative(config, *flatten(base_config()))
    check_positive(config, "steps", "batch_size", "microbatches", "parameter_shards", "log_every")
    check_positive(
        config, "checkpoint_every", "keep_checkpoints", "data.threads", "eval.examples_in_training"
    )
    check_positive(config, "optimizer.learning_rate", "optimizer.epsilon")
    if config.keep_best and not re.fullmatch("(min|max):.+", config.keep_best):
        raise JaxslotsError(f"keep_best takes min:SCORE, max:SCORE or nothing, not {config.keep_best!r}")
    for key, limit in {"seed": 2**31, "steps": 2**31, "optimizer.beta2": 1, "optimizer.ema_decay": 1}.items():
        if config[key] >= limit:
            raise JaxslotsError(f"{key} must be under {limit}, not {config[key]}")


def check_not_negative(config: ConfigDict, *keys: str) -> None:
    """Raises if one of these settings is a number that is negative or not finite."""
    for key in keys:
        if key == "data.workers":  # -1 lets the machine decide.
            check_range(config, key, -1, 1024)
        elif isinstance(value := config[key], int | float) and not 0 <= value < math.inf:
            raise JaxslotsError(f"{key} must be finite and not negative, not {value}")


def check_positive(config: ConfigDict, *keys: str) -> None:
    """Raises unless each of these settings is greater than 0."""
    for key in keys:
        if config[key] <= 0:
            raise JaxslotsError(f"{key} must be greater than 0, not {config[key]}")


def check_range(config: ConfigDict, key: str, low: float, high: float) -> None:
    """Raises unless a setting is from `low` to `high`, inclusive."""
    if not low <= config[key] <= high:
        raise JaxslotsError(f"{key} must be from {low} to {high}, not {config[key]}")


def check_unused(config: ConfigDict, defaults: ConfigDict, keys: Iterable[str], is_paper: bool) -> None:
    """Raises if one of `keys`, which only the other `model.design` reads, differs from its default."""
    for key in keys:
        if config[key] != defaults[key]:
            other = "the fast design" if is_paper else "the paper's networks: use the size :paper"
            raise JaxslotsError(f"{key} is a setting of {other}")


def flatten(config: ConfigDict | Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Settings by their dotted keys."""
    flat = {}
    for key, value in config.items():
        nested = isinstance(value, ConfigDict | Mapping)
        flat.update(flatten(value, f"{prefix}{key}.") if nested else {f"{prefix}{key}": value})
    return flat


def override(config: ConfigDict, changes: ConfigDict | Mapping[str, Any]) -> ConfigDict:
    """A locked copy of `config` with `changes`. Values take the type of the setting; text is parsed."""
    current = flatten(config)
    changed = copy.deepcopy(config).lock()  # A deep copy keeps `get_ref` links alive.
    for key, value in flatten(changes).items():
        if key not in current:
            # A right name in the wrong group is likelier than a far-off spelling.
            same_name = [known for known in current if known.split(".")[-1] == key.split(".")[-1]]
            raise unknown("config key", key, same_name[:1] or current)
        like = current[key]
        if like is None and value is not None:  # A placeholder knows its type.
            group, _, name = key.rpartition(".")
            kind = (config[group] if group else config).get_type(name)
            like = kind() if kind in (bool, int, float, str, tuple) else None
        changed.update_from_flattened_dict({key: _convert(key, value, like)})
    return changed


def _convert(key: str, value: Any, like: Any) -> Any:
    if like is None:
        return value
    if isinstance(like, str):
        if isinstance(value, str) or hasattr(value, "__fspath__"):
            return str(value)
        raise JaxslotsError(f"{key} takes text, not {value!r}")
    if isinstance(like, bool):
        check_choice(f"value of {key}", text := str(value).lower(), ("true", "false", "1", "0"))
        return text in ("true", "1")
    if isinstance(like, tuple | list):
        items = _split(value) if isinstance(value, str) else value
        if not isinstance(items, tuple | list):
            raise JaxslotsError(f"{key} takes a sequence, not {value!r}")
        return tuple(_convert(key, item, like[0] if like else "") for item in items)
    return _number(key, value, whole=isinstance(like, int))


def _split(text: str) -> Any:
    """Takes "1,2" and "a,b" as well as Python's own notation. Brackets may also belong to a name, as in "a [b]"."""
    if enclosed := re.fullmatch(r"\(([^()]*)\)|\[([^][]*)\]", text):
        text = enclosed[1] or enclosed[2] or ""
    if text.lstrip().startswith(("(", "[", "'", '"')):
        with contextlib.suppress(ValueError, SyntaxError):
            parsed = ast.literal_eval(text)
            return parsed if isinstance(parsed, tuple | list) else [parsed]
    return [item.strip() for item in text.split(",") if item.strip()]


def _number(key: str, value: Any, whole: bool) -> int | float:
    try:
        number = (
            float(value) if isinstance(value, str | numbers.Real) and not isinstance(value, bool) else None
        )
    except (ValueError, OverflowError):
        number = None
    if number is None or (whole and not number.is_integer()):
        raise JaxslotsError(f"{key} takes {'a whole number' if whole else 'a number'}, not {value!r}")
    return int(number) if whole else number
