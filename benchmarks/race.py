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

from jaxslots.cli import runtime

runtime.keep_freed_memory()  # Before any library starts a thread.

import jax  # noqa: E402
import numpy as np  # noqa: E402
import torch  # noqa: E402

from benchmarks import twins  # noqa: E402
from benchmarks.gpu_check.parts import PAPERS  # noqa: E402
from jaxslots import api, models  # noqa: E402
from jaxslots.training import input_cost  # noqa: E402
from jaxslots.training.bench import CompiledStep  # noqa: E402
from jaxslots.training.feed import Feed  # noqa: E402

# Page faults in a round. The heap grows at first, and fresh pages can cost more than the steps.
_SETTLED = 25_000


def _warm_up(steps: Collection[Callable[[], object]]) -> None:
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
    parser.add_argument("config", choices=PAPERS)
    parser.add_argument("settings", nargs="*", metavar="KEY=VALUE")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--devices", type=int, default=1, help="split our batch over this many CPU devices")
    args = parser.parse_args()
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", args.devices)

    settings = {"remat": False} | dict(text.split("=", 1) for text in args.settings)
    config = api.get_config(f"{args.config}:paper", settings)
    task = input_cost.with_generated_fallback(models.make_task(config))
    ours = CompiledStep(task)
    with Feed(ours.trainer, 0, 1) as feed:
        batch = next(feed)

    def twin(layout: torch.memory_format) -> Callable[[], object]:
        rival = twins.make_rival(task, batch, "cpu", layout)
        rival.network.load_state_dict(rival.to_torch(*ours.state["variables"].values()))
        return twins.make_step(task, rival)

    steps = {
        "jaxslots": lambda: ours(batch),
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
