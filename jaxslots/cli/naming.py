"""Which names a recording's result may get: `song`, `song-2` and so on."""

import collections
import itertools
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from jaxslots.cli import records
from jaxslots.cli.inputs import Input
from jaxslots.cli.records import key


class Names:
    """Sets a name aside for each input, so that processes with one list agree on the names, whenever each starts.

    An input holds the names that were recorded for its path. The others get unused ones, in the order of the list.
    """

    def __init__(self, results: Path, inputs: Sequence[Input]) -> None:
        self.held: dict[Input, list[str]] = {its: [] for its in inputs}
        self._holders: dict[str, Input] = {}  # By the key of a name.
        self._used: set[str] = set()  # The keys of the names that have recorded files.
        self._stems = collections.Counter(key(its.stem) for its in inputs)
        self._numbers = collections.defaultdict(list)  # By the key of a stem, and a recording's identity.

        by_place = {(key(its.stem), its.place): its for its in inputs if its.place}
        recorded = (its for name in records.keys(results) for its in _readings(name) if its[0] in self._stems)
        for stem, number in sorted(recorded):
            for entry in records.read(results, name := _numbered(stem, number)):
                self._numbers[stem, entry.recording].append(number)
                if holder := by_place.get((stem, entry.path)):
                    self.hold(_numbered(holder.stem, number), holder)
                if os.path.lexists(results / entry.file):
                    self._used.add(name)
        untried = {stem: itertools.count(1) for stem in self._stems}
        for its in inputs:
            while not self.held[its]:
                if key(name := _numbered(its.stem, next(untried[key(its.stem)]))) not in self._used:
                    self.hold(name, its)

    def own(self, recording: Input) -> list[str]:
        """The names that have results of this recording, wherever it was then, and that no other input holds."""
        numbers = dict.fromkeys(self._numbers.get((key(recording.stem), recording.identity()), ()))
        names = (_numbered(recording.stem, number) for number in numbers)
        return [name for name in names if self._holders.get(key(name), recording) is recording]

    def to_overwrite(self, recording: Input) -> str:
        """Its stem, unless another input could mean that name, or it is another's and this one has its own."""
        own, stem = self.own(recording), key(recording.stem)
        is_alone = sum(self._stems[its] for its, _ in _readings(stem)) == 1
        if is_alone and not (own and stem in self._used):
            return recording.stem
        return (own or self.held[recording])[0]

    def free(self, recording: Input) -> Iterator[str]:
        """All the names that no other input holds, without end."""
        names = (_numbered(recording.stem, number) for number in itertools.count(1))
        return (name for name in names if self._holders.get(key(name), recording) is recording)

    def hold(self, name: str, recording: Input) -> None:
        """Keeps a name from the other inputs, unless one of them holds it."""
        if key(name) not in self._holders:
            self._holders[key(name)] = recording
            self.held[recording].append(name)


def _numbered(stem: str, number: int) -> str:
    return stem if number == 1 else f"{stem}-{number}"


def _readings(name: str) -> list[tuple[str, int]]:
    """The stems and numbers that give a name: `song-2` is the first of `song-2`, or the second of `song`."""
    match = re.fullmatch(r"(.*)-([2-9]|[1-9][0-9]+)", name, re.DOTALL)
    return [(name, 1), (match[1], int(match[2]))] if match else [(name, 1)]
