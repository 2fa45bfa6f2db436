"""From stored weights to a model."""

import jax

from jaxslots import files, pretrained
from jaxslots.errors import JaxslotsError, unknown
from jaxslots.models import make_task
from jaxslots.training import export as exports
from jaxslots.training.task import Model, Task, Variables


def load(model: files.PathLike) -> Model:
    """A shipped model by name, the newest checkpoint of a work directory, or an exported file.

    A shipped name wins over a folder of that name; write "./chords" for the folder.
    """
    shipped = pretrained.shipped()
    path = files.resolve(shipped.get(model, model) if isinstance(model, str) else model)
    if not path.exists():
        if str(model).isidentifier():
            raise JaxslotsError(f"{unknown('model', model, shipped)} There is no such file or folder either")
        raise JaxslotsError(f"{model}: there is no such work directory or weights file")
    if path.is_dir():
        from jaxslots.training import checkpoints
        from jaxslots.training.workdir import Workdir

        workdir = Workdir(path)
        stored, variables = workdir.read(), checkpoints.read_variables(workdir.checkpoints)
    else:
        stored, variables = exports.read(path)
    task = make_task(stored.settings)
    if model not in shipped:  # The check traces the network, which takes a second. A test holds those to it.
        exports.check_variables(task, variables, model)
    return task.model(variables)


def first_variables(task: Task) -> Variables:
    """The weights of `init_from`. Of the task's `separate_modules`, those that it lacks start fresh."""
    from jaxslots.training.step import INIT_STREAM, stream

    origin, separate = task.config.init_from, task.separate_modules
    variables = load(origin).variables
    if separate:
        fresh = jax.device_get(jax.jit(task.init)(stream(task.config.seed, INIT_STREAM)))
        if not fresh["params"].keys() & variables["params"].keys():
            raise JaxslotsError(f"init_from={origin}: it has none of this model's modules")
        variables = {
            collection: {name: tree for name, tree in modules.items() if name in separate}
            | {
                name: tree
                for name, tree in variables.get(collection, {}).items()
                if name in modules or name not in separate
            }
            for collection, modules in fresh.items()
        }
    exports.check_variables(task, variables, f"init_from={origin}")
    return variables
