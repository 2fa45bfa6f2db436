"""`jaxslots data`."""

from argparse import ArgumentParser, Namespace
from collections.abc import Callable

from jaxslots.cli.report import show
from jaxslots.errors import JaxslotsError, warn_once


def add_command(command: Callable[..., ArgumentParser], config_help: str) -> None:
    """Declares the command and its arguments."""
    parser = command("data", "build a config's data set, and say what it paired and left out")
    parser.add_argument("config", metavar="CONFIG", help=config_help)


def run(args: Namespace) -> None:
    """Builds every split, reports on the files, and prints the size of each split."""
    from jaxslots.cli import runtime  # It imports etils, which `--help` does without.

    runtime.start(args)
    from jaxslots import api, models
    from jaxslots.data import report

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
