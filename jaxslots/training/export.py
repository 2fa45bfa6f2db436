"""Weights and their config in one safetensors file, which holds no code."""

import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import safetensors.numpy
from flax import traverse_util
from jaxtyping import Array, Key
from ml_collections import ConfigDict

from jaxslots.errors import JaxslotsError, first_line
from jaxslots.inference.model import Model, Variables
from jaxslots.io import files
from jaxslots.training import stored
from jaxslots.training.config import flatten, override

_HEADER_KEY = "jaxslots"
_OTHER_FORMATS = (".onnx", ".pt", ".pth", ".tflite", ".mlmodel", ".h5", ".npz", ".pkl", ".msgpack")
MOST_BYTES = 8 << 30
MOST_TENSORS = 50_000
MOST_CONFIG_BYTES = 1 << 20
# A network is built from its config before it can be compared with the weights. These bound that work, and the work
# of the loops that have no weights. A list counts by its length and by its largest number.
_DEPTHS = ("blocks", "depth", "depths", "iterations", "layers", "memories", "stages", "strides", "timbres")
_WIDTHS = ("channels", "detail", "features", "instruments", "latent", "narrowing", "tags", "width")
MOST_DECLARED = {
    **{f"model.{name}": 256 for name in _DEPTHS},
    **{f"model.{name}": 65_536 for name in _WIDTHS},
    **{f"model.{name}": 65_536 for name in ("encoder_widths", "decoder_widths", "decoder_width")},
    "model.slots": 1024,
    "eval.refine_rounds": 1000,
    "demixer.steps": 100_000,
}


def write(model: Model, path: files.PathLike) -> None:
    """Writes a model's weights and config, less the settings that name this machine's runs and folders."""
    if (suffix := Path(path).suffix.lower()) in _OTHER_FORMATS:
        raise JaxslotsError(f"jaxslots writes no {suffix} files; name one that ends in .safetensors")
    flat = traverse_util.flatten_dict(model.variables, sep="/")
    tensors = {name: np.array(array, order="C") for name, array in flat.items()}
    config = override(model.config, {"data.dir": "", "data.file": "", "init_from": "", "chosen": ()})
    files.write_bytes(path, safetensors.numpy.save(tensors, {_HEADER_KEY: stored.dump(config)}))


def read(path: files.PathLike) -> tuple[stored.StoredConfig, Variables]:
    """The header is checked before any tensor is read."""
    source = files.resolve(path)
    _check_limit(path, "its size in bytes", size_in_bytes(source), MOST_BYTES)
    try:
        with tempfile.TemporaryDirectory() as folder:
            local = source.copy(Path(folder, "copy")) if files.is_remote(path) else source
            with safetensors.safe_open(str(local), "numpy") as file:
                header, names = (file.metadata() or {}).get(_HEADER_KEY, "{}"), file.keys()
                _check_limit(path, "its number of tensors", len(names), MOST_TENSORS)
                _check_limit(path, "its config's size in bytes", len(header), MOST_CONFIG_BYTES)
                config = stored.parse(header, path)
                tensors = {name: file.get_tensor(name) for name in names}
        return config, traverse_util.unflatten_dict(tensors, sep="/")
    except (safetensors.SafetensorError, TypeError, ValueError, IndexError, AttributeError) as error:
        raise JaxslotsError(
            f"{path}: not a whole weights file from `jaxslots export` ({first_line(error)})"
        ) from error


def size_in_bytes(path: files.PathLike) -> int:
    """On a local file, epath's `stat` looks up the owner's name, and fails for a user id that has none."""
    return files.resolve(path).stat().length if files.is_remote(path) else files.local(path).stat().st_size


def check_sizes(path: files.PathLike, config: ConfigDict) -> None:
    """Raises if a config that was read from `path` declares a network too large to build."""
    for key, value in flatten(config).items():
        if key in MOST_DECLARED:
            items = value if isinstance(value, tuple | list) else [value]
            numbers = [item for item in items if isinstance(item, int | float)]
            _check_limit(path, key, max([len(items), *numbers]), MOST_DECLARED[key])


def _check_limit(path: files.PathLike, what: str, size: float, most: int) -> None:
    if size > most:
        raise JaxslotsError(f"{path}: {what} is {size:,}, over the limit of {most:,}")


def check_variables(
    config: ConfigDict,
    init: Callable[[Key[Array, ""]], Variables],
    variables: Variables,
    origin: files.PathLike,
) -> None:
    """Raises unless the weights are finite and have the shapes that `init`, the network of `config`, gives."""
    check_sizes(origin, config)
    try:
        shapes = jax.eval_shape(init, jax.random.key(0))
    except (ArithmeticError, LookupError, TypeError, ValueError) as error:
        raise JaxslotsError(f"{origin}: its config describes no network ({first_line(error)})") from error
    wanted: Mapping[str, jax.ShapeDtypeStruct] = traverse_util.flatten_dict(dict(shapes), sep="/")
    found = traverse_util.flatten_dict(variables, sep="/")
    for name in sorted({*wanted, *found}):
        has, needs = (tree[name].shape if name in tree else "absent" for tree in (found, wanted))
        if has != needs:
            raise JaxslotsError(f"{origin}: the weights do not fit the config: {name} is {has}, not {needs}")
        wants_floats, has_floats = (
            jnp.issubdtype(tree[name].dtype, jnp.floating) for tree in (wanted, found)
        )
        if wants_floats and not has_floats:
            raise JaxslotsError(f"{origin}: {name} holds {found[name].dtype}, not floats")
        if not np.isfinite(found[name]).all():
            raise JaxslotsError(f"{origin}: {name} is not finite")
