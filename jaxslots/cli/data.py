"""`jaxslots data`."""

from argparse import ArgumentParser, Namespace
from collections.abc import Callable

from jaxslots.cli import runtime
from jaxslots.cli.report import show


def add_command(command: Callable[..., ArgumentParser], config_help: str) -> None:
    command("data", "build a config's data set").add_argument("config", metavar="CONFIG", help=config_help)


def run(args: Namespace) -> None:
    runtime.start(args)
    from jaxslots import api, models

    task = models.make_task(api.get_config(args.config, args.overrides))
    task.prepare()
    show({split: task.split_size(split) for split in ("train", "validation", "test")}, as_json=False)
