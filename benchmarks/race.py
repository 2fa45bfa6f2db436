"""Races the training step of a config's `paper` size against its PyTorch twin, in float32 on the CPU.

    python -m benchmarks.race musicslots
    python -m benchmarks.race jointist batch_size=1

Run it on an idle machine. Both start from the same weights, keep their activations and share one allocator
setting. Our step also mixes its examples, which the twin is handed. The twin runs in both memory layouts, and
its faster one counts.
"""

import argparse
import json
import resource
import statistics
import sys
import time
from collections.abc import Callable, Collection
from typing import Any

from jaxslots.cli import runtime

runtime.keep_freed_memory()  # Before any library starts a thread.

import jax  # noqa: E402
import numpy as np  # noqa: E402
import torch  # noqa: E402

from benchmarks import audioslots_twin, demix_twin, jointist_twin, musicslots_twin  # noqa: E402
from jaxslots import api, models  # noqa: E402
from jaxslots.models.demix import spectra  # noqa: E402
from jaxslots.models.jointist.task import make_crop  # noqa: E402
from jaxslots.models.musicslots.chord_task import mix  # noqa: E402
from jaxslots.training import mesh as meshes  # noqa: E402
from jaxslots.training.feed import Feed  # noqa: E402
from jaxslots.training.step import Trainer  # noqa: E402

Rival = tuple[torch.nn.Module, Callable[[], torch.Tensor]]  # A twin, and its loss on the batch.


def _musicslots(model: Any, variables: Any, batch: Any, constants: Any) -> Rival:
    db, twin = torch.from_numpy(np.array(mix(batch, constants).db)), musicslots_twin.Twin(model)
    twin.load_state_dict(musicslots_twin.to_torch(variables["params"]))
    return twin, lambda: twin(db, torch.randn(len(db), model.slots, model.features))[1]


def _jointist(model: Any, variables: Any, batch: Any, constants: Any) -> Rival:
    crop, twin = jointist_twin.crop_to_torch(make_crop(batch, constants, None)), jointist_twin.Twin(model)
    twin.load_state_dict(jointist_twin.to_torch(*variables.values()))
    return twin, lambda: torch.stack(list(twin(crop).values())).sum()


def _audioslots(model: Any, variables: Any, batch: Any, constants: Any) -> Rival:
    voices = torch.from_numpy(np.array(batch["voices"][:, 0]))
    twin = audioslots_twin.Twin(model, voices.shape[1])
    twin.load_state_dict(audioslots_twin.to_torch(*variables.values()))
    return twin, lambda: twin(voices)


def _demix(model: Any, variables: Any, batch: Any, constants: Any) -> Rival:
    pair = (torch.from_numpy(np.array(spectra.PAPER(batch[name]))) for name in ("sound", "canonical"))
    (source, canonical), twin = pair, demix_twin.Twin(model.narrowing)
    twin.load_state_dict(demix_twin.to_torch(*variables.values()))
    return twin, lambda: torch.nn.functional.mse_loss(twin(source), canonical)


_RIVALS = {
    "demix": _demix,
    "musicslots": _musicslots,
    "audioslots": _audioslots,
    "jointist": _jointist,
    "recognizer": _jointist,
}
_DATA = {
    "audioslots": "toy_speakers",
    "jointist": "toy_songs",
    "recognizer": "toy_songs",
    "demix": "toy_piano",
}
# Page faults in a round. The heap grows at first, and fresh pages can cost more than the steps.
_SETTLED = 25_000


def _warm_up(steps: Collection[Callable[[], None]]) -> None:
    for _ in range(5):
        faults = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
        for step in steps:
            step()
        if resource.getrusage(resource.RUSAGE_SELF).ru_minflt - faults < _SETTLED:
            return


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("config", choices=_RIVALS)
    parser.add_argument("settings", nargs="*", metavar="KEY=VALUE")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--devices", type=int, default=1, help="split our batch over this many CPU devices")
    args = parser.parse_args()
    jax.config.update("jax_num_cpu_devices", args.devices)

    data = {"data.name": _DATA[args.config]} if args.config in _DATA else {}
    settings = {"remat": False} | data | dict(text.split("=", 1) for text in args.settings)
    config = api.get_config(f"{args.config}:paper", settings)
    task = models.make_task(config)
    trainer = Trainer(task, jax.devices("cpu"))
    state, constants = trainer.init(), meshes.put_replicated(trainer.mesh, task.constants())
    with Feed(trainer, 0, 1) as feed:
        batch = next(feed)

    def ours() -> None:
        nonlocal state
        state, _ = jax.block_until_ready(trainer.step(state, batch, constants, trainer.stop_flag(False)))

    def twin(layout: torch.memory_format) -> Callable[[], None]:
        network, loss = _RIVALS[args.config](config.model, state["variables"], batch, constants)
        network.to(memory_format=layout)  # type: ignore[call-overload, unused-ignore]
        # The rate is that at the start of a warm-up.
        optimizer = torch.optim.Adam(
            network.parameters(), 1e-8, amsgrad=config.optimizer.name.startswith("amsgrad")
        )

        def step() -> None:
            optimizer.zero_grad()
            loss().backward()
            if config.optimizer.clip_norm:
                torch.nn.utils.clip_grad_norm_(network.parameters(), config.optimizer.clip_norm)
            optimizer.step()

        return step

    steps = {
        "jaxslots": ours,
        "torch": twin(torch.contiguous_format),
        "torch_channels_last": twin(torch.channels_last),
    }
    times: dict[str, list[float]] = {name: [] for name in steps}
    _warm_up(steps.values())
    for _ in range(args.rounds):  # In turns, so that a slow spell falls on all alike.
        for name, step in steps.items():
            started = time.perf_counter()
            step()
            times[name].append(time.perf_counter() - started)
    seconds = {name: statistics.median(values) for name, values in times.items()}
    print(json.dumps({name: np.round(values, 2).tolist() for name, values in times.items()}), file=sys.stderr)
    speedup = min(seconds["torch"], seconds["torch_channels_last"]) / seconds["jaxslots"]
    print(
        json.dumps(
            {**seconds, "speedup": speedup, "jax": jax.__version__, "torch_version": torch.__version__}
        )
    )


if __name__ == "__main__":
    main()
