"""The commands that prepare data, and that train, score and export a model."""

import contextlib
from argparse import Namespace
from pathlib import Path

from ml_collections import ConfigDict

from jaxslots import api, models
from jaxslots.cli import destination
from jaxslots.cli.report import show
from jaxslots.data import catalogue, report, travelling
from jaxslots.errors import JaxslotsError, warn_once
from jaxslots.io import files
from jaxslots.io.audio import RATE
from jaxslots.music import names
from jaxslots.music.bank import render_bank
from jaxslots.training import hosts


def data(args: Namespace) -> None:
    """Builds every split, reports on the files, prints the size of each split, and perhaps packs it all."""
    if args.output is None and (args.lossless or args.overwrite):
        raise JaxslotsError("--lossless and --overwrite are for the file that --output names")
    if args.output is not None:
        if (file := files.local(args.output)).is_dir() or args.output.endswith("/"):
            raise JaxslotsError(
                f"--output takes a file, such as {file / 'data.zip'}; for a folder, set data.dir"
            )
        destination.check_writable(file.parent)
    task = models.make_task(api.for_own_folder(api.get_config(args.config, args.overrides)))
    task = task.for_data_file() if args.output and not args.lossless else task
    with report.in_full(), catalogue.listing_opened() as opened:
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
        for split in sizes if args.output else ():
            with contextlib.suppress(JaxslotsError):  # Such a split is of no use here either.
                task.examples(split)  # A task may open further data sets only now.
    show(sizes, as_json=False)
    if args.output:
        travelling.write(task.config, opened, file, args.lossless, args.overwrite)
        print(f"{file}: {file.stat().st_size / 1e6:,.1f} MB")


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
    named = "piano,violin,flute" if args.instruments is None else args.instruments
    instruments = [names.parse_instrument(text) for text in named.split(",")]
    if len(dict(instruments)) < len(instruments):
        raise JaxslotsError(f"--instruments names one twice: {args.instruments}")
    if args.sampler:
        from jaxslots.data import sample_banks

        programs = None if args.instruments is None else [program for _, program in instruments]
        sample_banks.of_paths(args.sources, RATE if args.rate is None else args.rate, programs).save(
            args.output
        )
    elif len(args.sources) > 1 or args.rate is not None or Path(args.sources[0]).is_dir():
        raise JaxslotsError(
            "a bank for chords is made from one SoundFont, at 16 kHz; for songs, add --sampler"
        )
    else:
        render_bank(Path(args.sources[0]), dict(instruments)).save(args.output)
    print(args.output)
