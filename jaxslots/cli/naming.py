"""Which names a recording's result may get: `song`, `song-2` and so on."""

import itertools
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

from jaxslots.cli import records
from jaxslots.cli.inputs import Input
from jaxslots.cli.records import Entry, key


def numbered(stem: str, number: int) -> str:
    """`song` for 1, and `song-2` for 2."""
    return stem if number == 1 else f"{stem}-{number}"


class Names:
    """Sets names in a results folder aside for a list of inputs, from the records as they are when a run starts.

    An input keeps the names that it has, and the others get unused ones in the order of the list. So processes that
    share one list agree on the names, whenever each starts. `stem`, if given, replaces the inputs' own.
    """

    def __init__(
        self, results: Path, inputs: Sequence[Input], overwrite: bool, stem: str | None = None
    ) -> None:
        self._overwrite, self._stem = overwrite, stem
        self._entries: dict[str, list[Entry]] = {}  # By the key of a name, as are the holders.
        self._holders: dict[str, Input] = {}
        self._reserved: dict[Input, list[str]] = {its: [] for its in inputs}
        # The numbers that have a record, by the key of a stem and a recording's identity.
        self._numbers: dict[tuple[str, str], list[int]] = {}

        groups: dict[str, list[Input]] = {}
        for its in inputs:
            groups.setdefault(key(self.stem(its)), []).append(its)
        recorded = records.numbers(results)
        for stem_key, group in groups.items():
            self._reserve_recorded(results, stem_key, recorded.get(stem_key, []), group)
        untried = {stem_key: itertools.count(1) for stem_key in groups}
        for its in inputs:
            while not self._reserved[its]:
                name = numbered(self.stem(its), next(untried[key(self.stem(its))]))
                entries = self._entries.get(key(name), [])
                is_used = any(os.path.lexists(results / entry.file) for entry in entries)
                if key(name) not in self._holders and (overwrite or not is_used):
                    self._reserve(name, its)

    def stem(self, recording: Input) -> str:
        """The name that a result has if nothing is in its way."""
        return self._stem or recording.stem

    def reserved(self, recording: Input) -> list[str]:
        """The names that were set aside for an input."""
        return self._reserved[recording]

    def own(self, recording: Input) -> Iterator[str]:
        """The names that hold results of this recording, wherever it was then, less those of its copies in the list."""
        stem = self.stem(recording)
        names = [numbered(stem, its) for its in self._numbers.get((key(stem), recording.identity()), [])]
        yield from (name for name in names if self._holders.get(key(name)) is recording)
        for name in names:
            holder = self._holders.get(key(name))
            if holder is None or _identity(holder) != recording.identity():
                yield name

    def preferred(self, recording: Input) -> Iterator[str]:
        """The names to try first, in order. Only these may be overwritten."""
        stem = self.stem(recording)
        is_unclaimed = (
            not self._entries.get(key(stem)) and self._holders.get(key(stem), recording) is recording
        )
        if self._stem or (self._overwrite and is_unclaimed):
            yield stem
        yield from self.own(recording)
        yield from self.reserved(recording)

    def spare(self, recording: Input) -> Iterator[str]:
        """All the names that no input of the list holds, without end."""
        names = (numbered(self.stem(recording), number) for number in itertools.count(1))
        return (name for name in names if key(name) not in self._holders)

    def _reserve(self, name: str, recording: Input) -> None:
        self._holders[key(name)] = recording
        self._reserved[recording].append(name)

    def _reserve_recorded(self, results: Path, stem_key: str, numbers: list[int], group: list[Input]) -> None:
        """Gives each recorded name of a stem to the input whose results it holds."""
        by_place = {its.place: its for its in reversed(group) if its.place}
        unheld: dict[str, list[int]] = {}
        for number in numbers:
            name = numbered(stem_key, number)
            entries = self._entries[name] = records.read(results, name)
            holder = next((by_place[entry.path] for entry in entries if entry.path in by_place), None)
            if holder is not None and name not in self._holders:
                self._reserve(numbered(self.stem(holder), number), holder)
            for identity in {entry.recording for entry in entries}:
                self._numbers.setdefault((stem_key, identity), []).append(number)
                unheld.setdefault(identity, []).extend([number] if holder is None else [])
        # A recording that was moved must not lose its name to a new one.
        if self._overwrite and any(unheld.values()):
            for its in group:
                for number in [] if self._reserved[its] else unheld.get(_identity(its), []):
                    if numbered(stem_key, number) not in self._holders:
                        self._reserve(numbered(self.stem(its), number), its)
                        break


def _identity(recording: Input) -> str:
    """Empty for an input that cannot be read out of its turn, or at all."""
    try:
        return "" if recording.is_pipe else recording.identity()
    except OSError:
        return ""
