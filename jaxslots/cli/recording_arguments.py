"""The arguments of the commands that take recordings."""

from argparse import ArgumentParser
from collections.abc import Callable

from jaxslots.cli import shards

MODEL_HELP = "a shipped model, a work directory or an exported file"


def add_commands(command: Callable[..., ArgumentParser]) -> None:
    """`command(name, summary, **options)` adds a command and returns its parser."""

    def on_recordings(
        name: str, summary: str, result: str, model: str, corpus: bool = True
    ) -> ArgumentParser:
        parser = command(name, summary, overrides=False, hosts=corpus)
        parser.add_argument("audio", nargs="+", metavar="AUDIO")
        parser.add_argument(
            "-o", "--output", required=True, metavar="DIR", help=f"gets {result} for each recording"
        )
        parser.add_argument("--model", default=model, help=f"{MODEL_HELP} (default: {model})")
        if corpus:
            parser.add_argument(
                "--skip-existing",
                action="store_true",
                help="leave out recordings whose results are all there",
            )
            parser.add_argument(
                "--shard",
                type=shards.parse,
                metavar="I/N",
                help="take every Nth recording, from number I (default: all, or in a Slurm array, the task's share)",
            )
        return parser

    on_recordings("notes", "take recordings of chords apart into notes", "a folder", "chords", corpus=False)
    transcribe = on_recordings(
        "transcribe",
        "write songs as MIDI, or with --model piano, a piano alone",
        "a .mid and a .png",
        "band",
    )
    separate = on_recordings(
        "separate",
        "split songs into instruments, or with --model speech, talk into voices",
        "a folder",
        "band",
    )
    analyze = on_recordings(
        "analyze",
        "find the beats, chords, key and tags of songs",
        "a .json, .lab files and a .png",
        "analysis",
    )
    for parser in (transcribe, analyze):
        parser.add_argument(
            "--no-png",
            dest="png",
            action="store_false",
            help="draw no picture, which for a short clip is slow",
        )
    for parser in (transcribe, separate):
        parser.add_argument(
            "--instruments", metavar="NAMES", help="such as bass,drums (default: those that are heard)"
        )
        parser.add_argument(
            "--recognizer", metavar="MODEL", help="another model to say which instruments play"
        )
    transcribe.add_argument(
        "--tempo",
        type=float,
        default=120.0,
        metavar="BPM",
        help="of the MIDI file's grid; notes keep their times (default: 120)",
    )
    transcribe.add_argument(
        "--beats",
        action="store_true",
        help="let the grid follow the recording's beats and bars; --tempo is then for one that has none",
    )
    transcribe.set_defaults(model=None)  # So that --dictionary can tell whether one was named.
    transcribe.add_argument(
        "--offsets",
        choices=("pedal", "keys"),
        help="with --model piano: a note ends when its sound does (the default), or when its key comes up",
    )
    transcribe.add_argument(
        "--dictionary",
        metavar="DIR",
        help="use no model, but these recordings of your instrument's notes, named like C#4.wav",
    )
