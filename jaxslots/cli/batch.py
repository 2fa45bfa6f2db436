"""What the commands that take many recordings share."""

import itertools
from collections.abc import Callable, Sequence
from pathlib import Path

from jaxslots.cli.main import report
from jaxslots.errors import JaxslotsError


def check_output(output: Path) -> None:
    if output.exists() and not output.is_dir():
        raise JaxslotsError(f"{output} is a file; --output takes a folder")


def names(inputs: Sequence[Path], is_free: Callable[[str], bool]) -> list[str]:
    """After the inputs, and numbered where two share a name or where a result would replace what it must not."""
    chosen: dict[str, str] = {}
    for path in inputs:
        stem = path.stem if path.stem.strip(". ") else "audio"
        numbered = itertools.chain([stem], (f"{stem}-{number}" for number in itertools.count(2)))
        name = next(name for name in numbered if name.casefold() not in chosen and is_free(name))
        chosen[name.casefold()] = name
    return list(chosen.values())


def for_each(inputs: Sequence[Path], outputs: Sequence[str], work: Callable[[Path, str], str]) -> int:
    """Prints what `work` says of each recording. One that fails is named, and the rest go on. Returns the status."""
    status = 0
    for path, name in zip(inputs, outputs, strict=True):
        try:
            print(work(path, name).encode(errors="replace").decode(), flush=True)
        except (JaxslotsError, OSError) as error:
            report(error)
            status = 1
        except MemoryError:
            report(JaxslotsError(f"{path}: too long to hold in memory; cut it shorter"))
            status = 1
    return status
