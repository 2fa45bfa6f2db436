"""Finds and runs config files: shipped ones by name, and users' own by path."""

import ast
import contextlib
import importlib.util
import inspect
import runpy
import sys
import traceback
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxslots.errors import JaxslotsError, check_choice, first_line
from jaxslots.io import files

if TYPE_CHECKING:
    from ml_collections import ConfigDict

SIZES = ("paper", "fast", "tiny")


def shipped() -> dict[str, Path]:
    spec = importlib.util.find_spec("jaxslots.configs")
    assert spec is not None and spec.origin is not None
    return {path.stem: path for path in sorted(Path(spec.origin).parent.glob("[!_]*.py"))}


def sizes(name: str) -> Collection[str]:
    """Of a shipped config. Any other name has none, and runs no file."""
    return run(shipped()[name]).get("SIZES", SIZES) if name in shipped() else ()


def summary(path: Path) -> str:
    """The first line of a config's docstring, read without importing it."""
    return (ast.get_docstring(ast.parse(path.read_text("utf-8"))) or "\n").splitlines()[0].rstrip(".")


def run(file: files.PathLike) -> dict[str, Any]:
    """Runs a Python file that the user has named, and returns its globals."""
    if not (path := files.expanded(file)).is_file():
        raise JaxslotsError(f"the file {path} does not exist")
    if (folder := str(path.absolute().parent)) not in sys.path and path not in shipped().values():
        sys.path.append(folder)  # It may import the modules beside it, as a script does.
    with _blaming(path):
        return runpy.run_path(str(path))


def read(spec: files.PathLike, overrides: Mapping[str, Any] | None = None) -> "ConfigDict":
    """Runs `NAME[:size]` or `FILE.py[:size]`. A file may list sizes of its own in `SIZES`.

    A `get_config` with the parameter `overrides` is shown them, so that its defaults can depend on them.
    """
    from ml_collections import ConfigDict

    name, colon, size = str(spec).rpartition(":")
    if not colon or str(spec).endswith(".py"):
        name, size = str(spec), "fast"
    if is_own := name.endswith(".py") or "/" in name:
        path = files.expanded(name)
    else:
        check_choice("config", name, shipped())
        path = shipped()[name]
    module = run(path)
    if not callable(get_config := module.get("get_config")):
        raise JaxslotsError(f"{path} must define get_config(size)")
    known = module.get("SIZES", SIZES)
    if size not in known and size in (*SIZES, "large"):  # It is not mistyped, so the nearest would mislead.
        raise JaxslotsError(f"{name} has no size {size!r}; its sizes are {', '.join(known)}")
    check_choice("size", size, known)
    with _blaming(path):
        parameters = inspect.signature(get_config).parameters
        shown = {"overrides": dict(overrides or {})} if "overrides" in parameters else {}
        config = get_config(size, **shown) if parameters else get_config()
    if not isinstance(config, ConfigDict):
        raise JaxslotsError(f"{path}: get_config must return a ConfigDict, not {type(config).__name__}")
    if not is_own:
        config.preset = f"{name}:{size}"
    return config


def unchosen(config: "ConfigDict") -> set[str]:
    """The settings that have the values of the shipped config `config.preset`, and were not overridden."""
    return _as_shipped(config)[0] - {"preset", *config.chosen}


def marks(config: "ConfigDict") -> set[str]:
    """The `model` settings that the shipped config itself lists as `chosen`, and that still have its values."""
    same, chosen = _as_shipped(config)
    return {key for key in same & chosen if key.startswith("model.")}


def _as_shipped(config: "ConfigDict") -> tuple[set[str], set[str]]:
    """The keys at which a config equals its `preset`, and the preset's own `chosen`."""
    from jaxslots.training.config import flatten

    name, _, size = config.preset.partition(":")
    if size not in sizes(name):  # A stored config may say anything.
        return set(), set()
    settings = flatten(config)
    preset = flatten(read(config.preset, settings))
    return {key for key, value in preset.items() if settings.get(key) == value}, {*preset["chosen"]}


@contextlib.contextmanager
def _blaming(path: Path) -> Iterator[None]:
    try:
        yield
    except JaxslotsError:
        raise
    except Exception as error:  # The file is the user's own program, and can raise anything.
        lines = [
            frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)
        ]
        place = f"{path}, line {lines[-1]}" if lines else path
        hint = "".join(f" {line}" for line in str(error).splitlines() if line.startswith("Did you mean"))
        raise JaxslotsError(f"{place}: {type(error).__name__}: {first_line(error)}{hint}") from error
