"""The commands' arguments."""

import argparse
import itertools
from collections.abc import Sequence
from typing import Any, NoReturn

import jaxslots
from jaxslots.cli import bench, recording_arguments
from jaxslots.cli.recording_arguments import MODEL_HELP
from jaxslots.errors import JaxslotsError, check_choice, unknown

_PREFIX = "--config."
_CONFIG = "a shipped config or your own .py file, with an optional :paper, :fast (the default) or :tiny"


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a later flag shares its start.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        raise JaxslotsError(f"{message}; see `{self.prog} --help`")


def _parsers() -> tuple[_Parser, dict[str, _Parser]]:
    top = _Parser(prog="jaxslots", description="Takes sound apart.")
    top.add_argument("--version", action="version", version=f"jaxslots {jaxslots.__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(
        name: str, summary: str, *, overrides: bool = True, json: bool = False, hosts: bool = False
    ) -> _Parser:
        epilog = (
            f"Change any setting with {_PREFIX}KEY=VALUE, such as {_PREFIX}steps=500." if overrides else None
        )
        parser = commands.add_parser(name, help=summary, description=summary, epilog=epilog)
        parser.add_argument(
            "--code",
            action="append",
            default=[],
            metavar="FILE.py",
            help="first run this file of yours, which defines a task or a data set",
        )
        if json:
            parser.add_argument("--json", action="store_true", help="print one JSON object and nothing else")
        if hosts:
            group = parser.add_argument_group("several hosts")
            group.add_argument(
                "--distributed", action="store_true", help="detect the others from Slurm or Cloud TPU"
            )
            group.add_argument(
                "--coordinator", metavar="HOST:PORT", help="or name the first process's address,"
            )
            group.add_argument("--processes", type=int, metavar="N", help="the number of processes,")
            group.add_argument("--process-id", type=int, metavar="I", help="and this one's number, from 0")
        return parser

    command("list", "list configs, data sets, shipped models and instruments", overrides=False)
    recording_arguments.add_commands(command)

    data = command("data", "build a config's data set, and say what it paired and left out")
    data.add_argument("config", metavar="CONFIG", help=_CONFIG)
    data.add_argument(
        "-o",
        "--output",
        metavar="FILE",
        help="also pack it in one file, for --config.data.path on any machine",
    )
    data.add_argument("--lossless", action="store_true", help="store sound in FILE as FLAC, not as Vorbis")
    data.add_argument("--overwrite", action="store_true", help="replace a FILE that has other content")

    train = command("train", "start or resume a training", hosts=True)
    train.add_argument("config", nargs="?", metavar="CONFIG", help=f"{_CONFIG}; a resume needs none")
    train.add_argument(
        "--workdir", required=True, metavar="DIR", help="for checkpoints and logs; may be gs://"
    )
    train.add_argument("--profile", action="store_true", help="record a trace of five steps in DIR/profile")

    evaluate = command("evaluate", "score a model", json=True, hosts=True)
    evaluate.add_argument("model", metavar="MODEL", help=MODEL_HELP)
    evaluate.add_argument("--split", default="test", help="train, validation or test (the default)")
    evaluate.add_argument(
        "--plot", metavar="FILE", help="also draw the scores by instrument or piece in this .png file"
    )

    export = command("export", "write a model's weights and config to one file")
    export.add_argument("model", metavar="DIR", help=MODEL_HELP)
    export.add_argument("-o", "--output", required=True, metavar="FILE")

    bench.add_command(command, _CONFIG)

    reproduce = command("reproduce", "run rows of a paper's table over seeds", json=True, hosts=True)
    reproduce.add_argument("paper", metavar="PAPER", help="musicslots, audioslots, jointist or demix")
    reproduce.add_argument("table", metavar="TABLE", help="the table's number in the paper")
    reproduce.add_argument(
        "rows", nargs="*", metavar="ROW", help="names or patterns, such as 'jsb_multi/*' (default: all)"
    )
    reproduce.add_argument(
        "--workdir", metavar="DIR", help="holds a run for each row and seed; without it, list the rows"
    )
    reproduce.add_argument("--size", default="paper", help="paper (the default), fast or tiny")
    reproduce.add_argument(
        "--seeds", type=int, default=5, metavar="N", help="run seeds 0 to N - 1 (default: 5)"
    )

    bank = command("bank", "make a bank of notes, for data.bank", overrides=False)
    bank.add_argument(
        "sources", nargs="+", metavar="SOURCE", help="a SoundFont, or a folder of notes and kits"
    )
    bank.add_argument("-o", "--output", required=True, metavar="DIR")
    bank.add_argument(
        "--sampler", action="store_true", help="for songs, and not for chords; from any sources"
    )
    bank.add_argument(
        "--instruments", help="names, or NAME=PROGRAM (default: piano,violin,flute; for the sampler, all)"
    )
    bank.add_argument("--rate", type=int, metavar="HERTZ", help="of the sampler's bank (default: 16000)")
    return top, commands.choices


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """The command's arguments, with its `--config.` settings as `overrides`. A mistake raises JaxslotsError."""
    top, commands = _parsers()
    if not argv or argv[0].startswith("-"):
        return top.parse_args(argv)
    check_choice("command", argv[0], commands)
    parser = commands[argv[0]]
    flags, settings = parser._option_string_actions, {}
    for flag in (word.partition("=")[0] for word in itertools.takewhile("--".__ne__, argv)):
        if not flag.startswith("--") or flag in flags:
            continue
        if not flag.startswith(_PREFIX):
            raise JaxslotsError(f"{unknown('option', flag, flags)} {parser.epilog or ''}".strip())
        if not parser.epilog:
            raise JaxslotsError(f"`{parser.prog}` takes no {_PREFIX} settings")
        settings[flag.removeprefix(_PREFIX)] = parser.add_argument(
            flag, dest=flag, help=argparse.SUPPRESS
        ).dest
    parse_rest = parser.parse_args if "--" in argv else parser.parse_intermixed_args
    args = parse_rest(argv[1:], argparse.Namespace(command=argv[0]))
    args.overrides = {key: vars(args).pop(dest) for key, dest in settings.items()}
    return args
