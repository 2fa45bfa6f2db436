"""Each paper's PyTorch twin, as a training step on any device."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import numpy as np
import torch
from torch import Tensor

from benchmarks import audioslots_twin, demix_twin, jointist_twin, musicslots_twin, spectnt_twin
from benchmarks.twin_training import make_update
from jaxslots.inference.model import Arrays
from jaxslots.models.audioslots.task import AudioSlotsTask
from jaxslots.models.demix import spectra
from jaxslots.models.jointist.task import JointistTask
from jaxslots.models.musicslots.chord_task import mix
from jaxslots.training.task import Task


class Rival(NamedTuple):
    """A twin and a batch. The batch comes mixed, which our own step does for itself."""

    network: torch.nn.Module
    inputs: Any
    loss: Callable[[Any], Any]  # A scalar, of the inputs.
    to_torch: Callable[..., dict[str, Tensor]]  # Of our collections of variables.


def _musicslots(task: Task, batch: Arrays) -> Rival:
    model = task.config.model
    twin, shape = musicslots_twin.Twin(model), (task.config.batch_size, model.slots, model.features)
    db = mix(batch, task.constants()).db
    return Rival(
        twin, db, lambda db: twin(db, torch.randn(shape, device=db.device))[1], musicslots_twin.to_torch
    )


def _jointist(task: Task, batch: Arrays) -> Rival:
    assert isinstance(task, JointistTask)
    keys = jax.random.split(jax.random.key(0), len(batch["notes"]))
    crop = jointist_twin.crop_to_torch(
        task.make_crop(batch, jax.device_put(task.constants()), keys, training=False)
    )
    twin = jointist_twin.Twin(task.config.model)
    return Rival(twin, crop, lambda crop: sum(twin(crop).values()), jointist_twin.to_torch)


def _audioslots(task: Task, batch: Arrays) -> Rival:
    voices = cast(AudioSlotsTask, task).play(batch, {}, None).voices[:, 0]
    twin = audioslots_twin.Twin(task.config.model, *voices.shape[1:])
    return Rival(twin, voices, twin, audioslots_twin.to_torch)


def _played(task: Any, batch: Arrays) -> Arrays:
    """The twins get their examples ready made."""
    return jax.jit(task.play)(
        batch, task.constants(), jax.random.split(jax.random.key(0), len(batch["sound"]))
    )


def _demix(task: Task, batch: Arrays) -> Rival:
    batch = _played(task, batch)
    twin, pair = demix_twin.Twin(task.config.model.narrowing), [batch["sound"], batch["canonical"]]
    error = torch.nn.functional.mse_loss
    return Rival(
        twin, [*map(spectra.PAPER, pair)], lambda pair: error(twin(pair[0]), pair[1]), demix_twin.to_torch
    )


def _spectnt(task: Task, batch: Arrays) -> Rival:
    batch = _played(task, batch)
    twin = spectnt_twin.Twin(task.config.model, batch["chord"].shape[1])
    return Rival(twin, dict(batch), lambda batch: sum(twin(batch).values()), jointist_twin.to_torch)


# By task.
_RIVALS = {
    "musicslots": _musicslots,
    "jointist": _jointist,
    "audioslots": _audioslots,
    "demix": _demix,
    "analysis": _spectnt,
}


def make_rival(task: Task, batch: Arrays, device: str, layout: torch.memory_format) -> Rival:
    """The twin of a `paper` config, with PyTorch's own initial weights, and one of our batches, on `device`."""
    rival = _RIVALS[task.config.task](task, batch)
    rival.network.to(device, memory_format=layout)  # type: ignore[call-overload, unused-ignore]
    inputs = jax.tree.map(lambda array: torch.tensor(np.asarray(array)).to(device), rival.inputs)
    return rival._replace(inputs=inputs)


def make_step(task: Task, rival: Rival, dtype: torch.dtype | None = None) -> Callable[[], Tensor]:
    """A step of the config's optimiser, which returns the loss. With `dtype`, the twin runs under autocast."""
    update = make_update(task.config, rival.network.parameters())
    device = next(rival.network.parameters()).device.type

    def step() -> Tensor:
        with torch.autocast(device, dtype) if dtype else contextlib.nullcontext():
            loss = rival.loss(rival.inputs)
        loss.backward()
        update()
        return loss.detach()

    return step
