"""`jaxslots data`."""

from argparse import ArgumentParser, Namespace
from collections.abc import Callable

from jaxslots.cli.report import show
from jaxslots.errors import JaxslotsError, warn_once


def add_command(command: Callable[..., ArgumentParser], config_help: str) -> None:
    command("data", "build a config's data set").add_argument("config", metavar="CONFIG", help=config_help)


def run(args: Namespace) -> None:
    from jaxslots.cli import runtime  # It imports etils, which `--help` does without.

    runtime.start(args)
    from jaxslots import api, models

    task = models.make_task(api.get_config(args.config, args.overrides))
    task.prepare()
    sizes = {split: task.split_size(split) for split in ("train", "validation", "test")}
    try:
        if sizes["test"]:  # Scoring may need more than the songs, such as a transcriber's notes for them.
            task.prepare_split("test")
    except JaxslotsError as error:
        warn_once(f"the test split cannot be scored: {error}")
    show(sizes, as_json=False)
