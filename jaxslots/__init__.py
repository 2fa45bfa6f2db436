"""jaxslots takes sound apart.

The names in `__all__`, the layers in `jaxslots.nn` and the networks in `jaxslots.networks` are the public interface.
They load on first use, so that importing the package does not import JAX.
"""

import importlib
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "dataset": "jaxslots.data.catalogue",
    "evaluate": "jaxslots.api",
    "example": "jaxslots.examples",
    "export": "jaxslots.api",
    "get_config": "jaxslots.api",
    "load": "jaxslots.api",
    "load_dictionary": "jaxslots.api",
    "train": "jaxslots.api",
    "JaxslotsError": "jaxslots.errors",
    "Loss": "jaxslots.training.task",
    "Task": "jaxslots.training.task",
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name in ("networks", "nn"):
        return importlib.import_module(f"jaxslots.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxslots' has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
