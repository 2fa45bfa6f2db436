"""Orbax, behind one small class. A checkpoint is a folder that gets its name only once it is whole."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import orbax.checkpoint as ocp
from etils import epath

from jaxslots.errors import JaxslotsError, first_line, is_out_of_memory, write_failure
from jaxslots.inference.model import Variables
from jaxslots.training.step import State


def latest_step(folder: epath.Path) -> int | None:
    """The step of the newest checkpoint in a folder, or None."""
    return max(ocp.utils.checkpoint_steps(folder), default=None) if folder.exists() else None


def read_variables(folder: epath.Path) -> Variables:
    """The newest weights, or their moving average. Changes nothing on disk, so the run may still be going on."""
    step = latest_step(folder)
    if step is None:
        raise JaxslotsError(f"{folder.parent}: there is no checkpoint yet")
    if not (path := folder / str(step) / "average").exists():
        path = path.parent / "variables"
    with _reading(path.parent):
        handler = ocp.PyTreeCheckpointHandler()
        as_numpy = jax.tree.map(
            lambda _: ocp.RestoreArgs(restore_type=np.ndarray), handler.metadata(path).tree
        )
        return handler.restore(path, args=ocp.args.PyTreeRestore(restore_args=as_numpy))


def read_score(folder: epath.Path, step: int) -> dict[str, Any] | None:
    """What `save` was given as `score`, if anything."""
    path = folder / str(step) / "score"
    with _reading(path.parent):
        return dict(ocp.JsonCheckpointHandler().restore(path)) if path.exists() else None


class Checkpoints(contextlib.AbstractContextManager["Checkpoints"]):
    """Saves in the background. Every host makes the same calls. Leaving the block waits for the last save."""

    def __init__(self, folder: epath.Path, keep: int) -> None:
        self._folder = folder
        options = ocp.CheckpointManagerOptions(max_to_keep=keep, cleanup_tmp_directories=True)
        with self._writing():
            self._manager = ocp.CheckpointManager(folder, options=options)
        self.step: int | None = self._manager.latest_step()

    def restore(self, shapes: State) -> State:
        """The newest state, sharded as `shapes` says, whatever devices saved it."""
        targets = {name: ocp.args.StandardRestore(tree) for name, tree in shapes.items()}
        with _reading(self._folder / str(self.step)):
            return dict(self._manager.restore(self.step, args=ocp.args.Composite(**targets)))

    def save(self, step: int, state: State, score: dict[str, Any] | None = None) -> None:
        """Starts to write `state` in the background, with `score` beside it as JSON."""
        items: dict[str, Any] = {name: ocp.args.StandardSave(tree) for name, tree in state.items()}
        if score is not None:
            items["score"] = ocp.args.JsonSave(score)
        with self._writing():
            self._manager.save(step, args=ocp.args.Composite(**items), force=True)
        self.step = step

    def wait(self) -> None:
        """Until the last save is whole."""
        with self._writing():
            self._manager.wait_until_finished()

    def __exit__(self, *failure: object) -> None:
        with self._writing():
            self._manager.close()

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # Orbax and TensorStore raise many types.
            raise JaxslotsError(
                f"{self._folder}: cannot save a checkpoint: {write_failure(error)}. Earlier ones are kept"
            ) from error


@contextlib.contextmanager
def _reading(path: epath.Path) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if is_out_of_memory(error):
            raise
        raise JaxslotsError(
            f"{path}: cannot read this checkpoint ({first_line(error)[:200]}); "
            "if it is damaged, move it away to use the one before"
        ) from error
