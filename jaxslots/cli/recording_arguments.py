"""The arguments of the commands that take recordings."""

import re
from argparse import ArgumentParser, ArgumentTypeError
from collections.abc import Callable

MODEL_HELP = "a shipped model, a work directory or an exported file"


def _seconds(text: str) -> float:
    """From seconds, m:ss or h:mm:ss."""
    if not re.fullmatch(r"([0-9]{1,9}:){0,2}([0-9]{1,9}(\.[0-9]*)?|\.[0-9]+)", text):
        raise ArgumentTypeError(f"write a time from 0 up, as 90, 90.5 or 1:30, not {text!r}")
    return sum(float(part) * 60**place for place, part in enumerate(reversed(text.split(":"))))


def _duration(text: str) -> float:
    if not (seconds := _seconds(text)):
        raise ArgumentTypeError("it must be more than 0")
    return seconds


def _shard(text: str) -> tuple[int, int]:
    if not (found := re.fullmatch(r"(\d+)/(\d+)", text)) or int(found[1]) >= int(found[2]):
        raise ArgumentTypeError(f"write it as I/N, with I from 0 to N - 1, not {text!r}")
    return int(found[1]), int(found[2])


def _pitch_range(text: str) -> tuple[str, str]:
    if not (found := re.fullmatch(r"([^-:,]+)[-:,]([^-:,]+)", text)):
        raise ArgumentTypeError(f"write the lowest and the highest pitch, as E2-C6 or 40-84, not {text!r}")
    return found[1], found[2]


def add_commands(command: Callable[..., ArgumentParser]) -> None:
    """`command(name, summary, **options)` adds a command and returns its parser."""

    def on_recordings(
        name: str, summary: str, output: str, model: str, corpus: bool = True
    ) -> ArgumentParser:
        parser = command(name, summary, overrides=False, hosts=corpus)
        parser.add_argument(
            "audio", nargs="+", metavar="AUDIO", help="files, folders, or - for standard input"
        )
        parser.add_argument("-o", "--output", required=True, metavar="DIR", help=output)
        parser.add_argument("--model", default=model, help=f"{MODEL_HELP} (default: {model})")
        parser.add_argument(
            "--start",
            type=_seconds,
            default=0.0,
            metavar="TIME",
            help="begin here, in seconds or as m:ss; the result's times count from here",
        )
        parser.add_argument("--duration", type=_duration, metavar="TIME", help="take only so much")
        parser.add_argument(
            "--overwrite",
            action="store_true",
            help="replace files that have other content (default: keep them, and name the new result NAME-2)",
        )
        parser.add_argument(
            "--skip-existing", action="store_true", help="leave out recordings whose results are all there"
        )
        if corpus:
            parser.add_argument(
                "--shard",
                type=_shard,
                metavar="I/N",
                help="take every Nth recording, from number I (default: all, or in a Slurm array, the task's share)",
            )
        return parser

    folders = "gets a folder for each recording"
    notes = on_recordings(
        "notes", "take recordings of chords apart into notes", folders, "chords", corpus=False
    )
    transcribe = on_recordings(
        "transcribe",
        "write songs as MIDI, or with --model piano, a piano alone",
        "gets a .mid and a .png for each recording; or for one recording, the .mid or .csv file to write",
        "band",
    )
    separate = on_recordings(
        "separate", "split songs into instruments, or with --model speech, talk into voices", folders, "band"
    )
    analyze = on_recordings(
        "analyze",
        "find the beats, chords, key and tags of songs",
        "gets a .json, .lab files and a .png for each recording; or for one recording, the .json file to write",
        "analysis",
    )
    for parser in (notes, separate):
        parser.add_argument(
            "--format",
            type=str.lower,
            choices=("wav", "flac", "mp3"),
            default="wav",
            help="of the sound files (default: wav); if one would clip, all are turned down alike",
        )
        parser.add_argument(
            "--bits",
            type=int,
            choices=(16, 24, 32),
            help="of a sample (default: 32 for wav, which are floats and cannot clip, and 24 for flac)",
        )
    for parser in (transcribe, analyze):
        parser.add_argument(
            "--no-png",
            dest="png",
            action="store_false",
            help="draw no picture, which for a short clip is slow",
        )
    stems = separate.add_mutually_exclusive_group()
    for group in (transcribe.add_mutually_exclusive_group(), stems):
        group.add_argument(
            "--instruments", metavar="NAMES", help="such as bass,guitar (default: those that are recognised)"
        )
        group.add_argument(
            "--recognizer", metavar="MODEL", help="another model to say which instruments play"
        )
    stems.add_argument(
        "--preset",
        choices=("karaoke", "four"),
        help="karaoke gives voice and backing; four gives voice, drums, bass and other",
    )
    separate.add_argument(
        "--speakers",
        type=int,
        metavar="N",
        help="with --model speech: how many people talk (default: counts them)",
    )
    analyze.add_argument(
        "--chords",
        choices=("triads", "full"),
        help="major and minor triads (the default), or with sevenths and inversions too",
    )
    analyze.add_argument("--tempo", type=float, metavar="BPM", help="roughly the tempo, if you know it")
    for parser in (transcribe, analyze):
        parser.add_argument("--meter", type=int, metavar="BEATS", help="the beats in a bar, if you know them")
    for parser in (transcribe, separate, analyze):
        parser.add_argument(
            "--tuning", type=float, metavar="HZ", help="the recording's A, such as 415 (default: estimated)"
        )
    transcribe.add_argument(
        "--bends", action="store_true", help="write vibrato and bent notes as pitch bends"
    )
    transcribe.add_argument(
        "--tempo",
        type=float,
        metavar="BPM",
        help="of the MIDI file's grid; notes keep their times (default: 120)",
    )
    transcribe.add_argument(
        "--beats",
        action="store_true",
        help="let the grid follow the recording's beats and bars, and write its key; "
        "--tempo then corrects half or double time, and is the tempo of a recording with no beats",
    )
    transcribe.add_argument(
        "--quantize",
        type=int,
        metavar="N",
        help="snap the notes to the grid: 16 for sixteenths, 8 for eighths, 12 for eighth triplets; "
        "without --tempo it implies --beats",
    )
    transcribe.add_argument(
        "--threshold",
        type=float,
        metavar="P",
        help="from 0 to 1: a higher one gives fewer notes (default: the model's own, 0.3 for band)",
    )
    transcribe.add_argument(
        "--shortest", type=float, default=0.0, metavar="SECONDS", help="leave out notes that are shorter"
    )
    transcribe.add_argument(
        "--pitch-range",
        type=_pitch_range,
        default=("0", "127"),
        metavar="LOW-HIGH",
        help="leave out notes outside it, such as E2-C6 or 40-84",
    )
    transcribe.add_argument("--csv", action="store_true", help="also write the notes as a table")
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
