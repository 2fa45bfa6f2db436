"""What the commands that take many recordings share."""

import itertools
import os
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

from jaxslots.audio import io
from jaxslots.cli.main import report
from jaxslots.data import sources
from jaxslots.errors import JaxslotsError, describe

_LONGEST_NAME_BYTES = 230  # File systems allow 255, and a result adds a number and an extension.


def check_output(output: Path) -> None:
    if output.exists() and not output.is_dir():
        raise JaxslotsError(f"{output} is a file; --output takes a folder")


def recordings(arguments: Sequence[str], output: Path) -> list[Path]:
    """Each file, and the audio and video at any depth in each folder, less the stems that were written to `output`.

    A folder that has none stays in the list, for `for_each` to report.
    """

    def inside(folder: Path) -> list[Path]:
        return [
            path
            for path in sources.find(folder, io.SUFFIXES)
            if not (path.parent != folder and path.parents[1].resolve() == results and io.is_ours(path))
        ]

    results = output.resolve()
    if "" in arguments:  # As from an unset variable. To `Path` it is the current folder.
        raise JaxslotsError("the name of a recording is empty")
    return [
        path
        for name in arguments
        for path in (os.path.isdir(name) and inside(Path(name))) or [Path(name)]  # noqa: PTH112
    ]


def names(inputs: Sequence[Path], is_free: Callable[[str], bool]) -> list[str]:
    """After the inputs, and numbered where two share a name or where a result would replace what it must not."""
    chosen: dict[str, str] = {}
    for path in inputs:
        stem = path.stem if path.stem.strip(". ") else "audio"
        while len(os.fsencode(stem)) > _LONGEST_NAME_BYTES:
            stem = stem[:-1]
        numbered = itertools.chain([stem], (f"{stem}-{number}" for number in itertools.count(2)))
        name = next(name for name in numbered if name.casefold() not in chosen and is_free(name))
        chosen[name.casefold()] = name
    return list(chosen.values())


def for_each(inputs: Sequence[Path], outputs: Sequence[str], work: Callable[[Path, str], str]) -> int:
    """Prints what `work` says of each recording. One that fails is named, and the rest go on. Returns the status."""
    status, encoding = 0, sys.stdout.encoding or "utf-8"
    for path, name in zip(inputs, outputs, strict=True):
        try:
            if path.is_dir():
                raise JaxslotsError("this folder has no audio or video files")
            print(work(path, name).encode(encoding, "replace").decode(encoding), flush=True)
        except (JaxslotsError, OSError, MemoryError) as error:
            cause = "out of memory" if isinstance(error, MemoryError) else describe(error)
            report(JaxslotsError(cause if cause.startswith(f"{path}: ") else f"{path}: {cause}"))
            status = 1
    return status
