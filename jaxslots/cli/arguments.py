"""The commands' arguments."""

import argparse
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
        parser.set_defaults(takes_overrides=overrides)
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

    bank = command("bank", "render a bank of notes from a SoundFont, for data.bank", overrides=False)
    bank.add_argument("soundfont", metavar="SOUNDFONT")
    bank.add_argument("-o", "--output", required=True, metavar="DIR")
    bank.add_argument(
        "--instruments", default="piano,violin,flute", help="names, or NAME=PROGRAM (default: %(default)s)"
    )
    return top, commands.choices


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """The command's arguments, with its `--config.` settings as `overrides`. A mistake raises JaxslotsError."""
    top, commands = _parsers()
    if argv and not argv[0].startswith("-"):
        check_choice("command", argv[0], commands)
    rest, overrides = _split_overrides(argv)
    if not rest or rest[0] not in commands:
        return top.parse_args(rest)
    parser = commands[rest[0]]
    flags = parser._option_string_actions
    for word in rest[1 : rest.index("--") if "--" in rest else None]:
        if word.startswith("--") and (flag := word.partition("=")[0]) not in flags:
            hint = (
                f" Settings are written {_PREFIX}KEY=VALUE" if parser.get_default("takes_overrides") else ""
            )
            raise JaxslotsError(f"{unknown('option', flag, flags)}{hint}")
    parse_rest = parser.parse_args if "--" in rest else parser.parse_intermixed_args
    args = parse_rest(rest[1:], argparse.Namespace(command=rest[0], overrides=overrides))
    if overrides and not args.takes_overrides:
        raise JaxslotsError(f"`jaxslots {args.command}` takes no {_PREFIX} settings")
    return args


def _split_overrides(argv: Sequence[str]) -> tuple[list[str], dict[str, str]]:
    rest, overrides = [], {}
    words = iter(argv)
    for word in words:
        if not word.startswith(_PREFIX):
            rest += [word, *words] if word == "--" else [word]
            continue
        key, equals, value = word.removeprefix(_PREFIX).partition("=")
        if not equals and (value := next(words, "--")).startswith("--"):
            raise JaxslotsError(f"{word} needs a value: {word}=VALUE")
        overrides[key] = value
    return rest, overrides
