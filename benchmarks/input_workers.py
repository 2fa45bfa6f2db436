"""Times the input pipeline alone, in threads and with several numbers of worker processes.

    python -m benchmarks.input_workers recognizer:paper --set data.name=midi_songs data.path=FOLDER_OF_MIDI

The counts take turns, so that a busy machine slows all alike. Start-up is left out.
"""

import argparse
import statistics

from jaxslots import api, models
from jaxslots.cli import runtime
from jaxslots.training.bench import batches_per_second
from jaxslots.training.feed import Feed
from jaxslots.training.step import Trainer


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("config")
    parser.add_argument("--workers", type=int, nargs="+", default=[0, 1, 2], help="0 is data.threads threads")
    parser.add_argument("--turns", type=int, default=3)
    parser.add_argument("--set", nargs="*", default=[], metavar="KEY=VALUE", help="settings")
    args = parser.parse_args()
    runtime.keep_freed_memory()

    settings = dict(text.partition("=")[::2] for text in args.set)
    trainers = {
        count: Trainer(models.make_task(api.get_config(args.config, {**settings, "data.workers": count})))
        for count in args.workers
    }
    rates: dict[int, list[float]] = {count: [] for count in trainers}
    for _ in range(args.turns):
        for count, trainer in trainers.items():
            trainer.task.prepare()
            with Feed(trainer, 0, 2**31) as feed:
                rates[count].append(trainer.config.batch_size * batches_per_second(feed, 5.0))
    for count, turns in rates.items():
        each = ", ".join(f"{rate:.0f}" for rate in turns)
        print(f"data.workers={count}: {statistics.median(turns):.0f} examples a second (turns: {each})")


if __name__ == "__main__":
    main()
