"""The commands that prepare data, and that train, score and export a model."""

from argparse import Namespace
from pathlib import Path

from ml_collections import ConfigDict

from jaxslots import api, models
from jaxslots.cli.report import show
from jaxslots.data import report
from jaxslots.errors import JaxslotsError, warn_once
from jaxslots.music import names
from jaxslots.music.bank import render_bank
from jaxslots.training import hosts


def data(args: Namespace) -> None:
    """Builds every split, reports on the files, and prints the size of each split."""
    task = models.make_task(api.for_own_folder(api.get_config(args.config, args.overrides)))
    with report.in_full():
        sizes = {split: task.split_size(split) for split in ("train", "validation", "test")}
        if sizes["train"] or not any(sizes.values()):
            task.prepare()
        else:
            warn_once("the train split is empty, so this data can be scored but not trained on")
        if not any(sizes.values()):
            raise JaxslotsError("none of the files can be used")
        try:
            if sizes["test"]:  # Scoring may need more than the songs, such as a transcriber's notes for them.
                task.prepare_split("test")
        except JaxslotsError as error:
            warn_once(f"the test split cannot be scored: {error}")
    show(sizes, as_json=False)


def train(args: Namespace) -> None:
    from jaxslots.training.workdir import Workdir

    config = api.get_config(args.config or ConfigDict(Workdir(args.workdir).read().settings), args.overrides)
    api.run_training(config, args.workdir, args.profile, None if args.config else config.chosen)


def evaluate(args: Namespace) -> None:
    if args.plot:
        from jaxslots.cli import plot

        plot.check_target(args.plot)
    scores = api.evaluate(args.model, args.split, args.overrides)
    show(scores, args.json)
    if args.plot and hosts.is_leader():
        plot.write(scores, args.plot)


def export(args: Namespace) -> None:
    api.export(args.model, args.output, args.overrides)
    print(args.output)


def bank(args: Namespace) -> None:
    instruments = [names.parse_instrument(text) for text in args.instruments.split(",")]
    if len(dict(instruments)) < len(instruments):
        raise JaxslotsError(f"--instruments names one twice: {args.instruments}")
    render_bank(Path(args.soundfont), dict(instruments)).save(args.output)
    print(args.output)
