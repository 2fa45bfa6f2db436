"""Races the training step of `musicslots:paper` against its PyTorch twin, in float32 on the CPU.

    python -m benchmarks.race_musicslots

Run it on an idle machine. Both start from the same weights and share one allocator setting. Our step also
mixes its chords and computes their spectrograms, which the twin is handed. The twin runs in both memory
layouts, and its faster one counts.
"""

import argparse
import json
import statistics
import time
from collections.abc import Callable

from jaxslots.cli import runtime

runtime.keep_freed_memory()  # Before any library starts a thread.

import jax  # noqa: E402
import numpy as np  # noqa: E402
import torch  # noqa: E402

from benchmarks.musicslots_twin import Twin, to_torch  # noqa: E402
from jaxslots import api, models  # noqa: E402
from jaxslots.models.musicslots.chord_task import mix  # noqa: E402
from jaxslots.training import mesh as meshes  # noqa: E402
from jaxslots.training.feed import Feed  # noqa: E402
from jaxslots.training.step import Trainer  # noqa: E402


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    rounds = parser.parse_args().rounds

    task = models.make_task(api.get_config("musicslots:paper"))
    trainer, model = Trainer(task, jax.devices("cpu")[:1]), task.config.model
    state, constants = trainer.init(), meshes.put_replicated(trainer.mesh, task.constants())
    with Feed(trainer, 0, 1) as feed:
        batch = next(feed)
    db = torch.from_numpy(np.array(mix(batch, constants).db))

    def ours() -> None:
        nonlocal state
        state, _ = jax.block_until_ready(trainer.step(state, batch, constants, trainer.stop_flag(False)))

    def twin(layout: torch.memory_format) -> Callable[[], None]:
        network = Twin(model)
        network.load_state_dict(to_torch(state["variables"]["params"]))
        network.to(memory_format=layout)  # type: ignore[call-overload, unused-ignore]
        optimizer = torch.optim.Adam(network.parameters(), 1e-8)  # The rate at the start of the warm-up.

        def step() -> None:
            optimizer.zero_grad()
            network(db, torch.randn(len(db), model.slots, model.features))[1].backward()
            torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0)
            optimizer.step()

        return step

    steps = {
        "jaxslots": ours,
        "torch": twin(torch.contiguous_format),
        "torch_channels_last": twin(torch.channels_last),
    }
    times: dict[str, list[float]] = {name: [] for name in steps}
    for _ in range(1 + rounds):  # In turns, so that a slow spell falls on all alike. The first is a warm-up.
        for name, step in steps.items():
            started = time.perf_counter()
            step()
            times[name].append(time.perf_counter() - started)
    seconds = {name: statistics.median(values[1:]) for name, values in times.items()}
    speedup = min(seconds["torch"], seconds["torch_channels_last"]) / seconds["jaxslots"]
    print(
        json.dumps(
            {**seconds, "speedup": speedup, "jax": jax.__version__, "torch_version": torch.__version__}
        )
    )


if __name__ == "__main__":
    main()
