"""Weights and their config in one safetensors file, which holds no code."""

import tempfile
from collections.abc import Mapping
from pathlib import Path

import jax
import numpy as np
import safetensors.numpy
from flax import traverse_util

from jaxslots import files
from jaxslots.errors import JaxslotsError, first_line
from jaxslots.training import stored
from jaxslots.training.config import override
from jaxslots.training.task import Model, Task, Variables

_HEADER_KEY = "jaxslots"


def write(model: Model, path: files.PathLike) -> None:
    flat = traverse_util.flatten_dict(model.variables, sep="/")
    tensors = {name: np.array(array, order="C") for name, array in flat.items()}
    config = override(model.config, {"data.dir": "", "init_from": ""})  # Of no use on another machine.
    files.write_bytes(path, safetensors.numpy.save(tensors, {_HEADER_KEY: stored.dump(config)}))


def read(path: files.PathLike) -> tuple[stored.Stored, Variables]:
    try:
        with tempfile.TemporaryDirectory() as folder:
            local = (
                files.resolve(path).copy(Path(folder, "copy"))
                if files.is_remote(path)
                else files.resolve(path)
            )
            with safetensors.safe_open(str(local), "numpy") as file:
                header = (file.metadata() or {}).get(_HEADER_KEY, "{}")
                tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
        variables = traverse_util.unflatten_dict(tensors, sep="/")
    except (safetensors.SafetensorError, TypeError) as error:
        raise JaxslotsError(
            f"{path}: not a whole weights file from `jaxslots export` ({first_line(error)})"
        ) from error
    return stored.parse(header, path), variables


def check_variables(task: Task, variables: Variables, origin: files.PathLike) -> None:
    """Raises unless the weights are finite and have the shapes that the task's config asks for."""
    wanted: Mapping[str, jax.ShapeDtypeStruct] = traverse_util.flatten_dict(
        dict(jax.eval_shape(task.init, jax.random.key(0))), sep="/"
    )
    found = traverse_util.flatten_dict(variables, sep="/")
    for name in sorted({*wanted, *found}):
        has, needs = (tree[name].shape if name in tree else "absent" for tree in (found, wanted))
        if has != needs:
            raise JaxslotsError(f"{origin}: the weights do not fit the config: {name} is {has}, not {needs}")
        if not np.isfinite(found[name]).all():
            raise JaxslotsError(f"{origin}: {name} is not finite")
