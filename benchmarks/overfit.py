"""Trains a config on one batch again and again. A network that cannot learn that has a fault.

    python -m benchmarks.overfit jointist:paper batch_size=1 data.name=toy_songs data.crop_seconds=0.64 steps=60

It prints each term of the loss at the first step and at the last, and fails unless all have fallen by half.
On a CPU, a paper's network needs a batch of 1 to 4, crops of under a second, toy data and 15 to 150 steps.
"""

import argparse
import json

from jaxslots import api, models
from jaxslots.cli import runtime
from jaxslots.training import mesh as meshes
from jaxslots.training.feed import Feed
from jaxslots.training.step import Trainer
from jaxslots.training.task import Task


def overfit(task: Task) -> dict[str, tuple[float, float]]:
    task.prepare()
    trainer = Trainer(task)
    state, constants = trainer.init(), meshes.put_replicated(trainer.mesh, task.constants())
    with Feed(trainer, 0, 1) as feed:
        batch = next(feed)
    history = []
    for _ in range(task.config.steps):
        state, metrics = trainer.step(state, batch, constants, trainer.stop_flag(False))
        history.append({name: float(value) for name, value in metrics.items()})
    terms = history[0].keys() - {"gradient_norm", "learning_rate", "stop"}
    return {name: (history[0][name], history[-1][name]) for name in sorted(terms)}


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("config")
    parser.add_argument("settings", nargs="*", metavar="KEY=VALUE")
    args = parser.parse_args()
    runtime.keep_freed_memory()
    settings = {"optimizer.warmup_steps": 5} | dict(text.split("=", 1) for text in args.settings)
    terms = overfit(models.make_task(api.get_config(args.config, settings)))
    print(json.dumps(terms))
    return int(any(last > first / 2 for first, last in terms.values()))


if __name__ == "__main__":
    raise SystemExit(main())
