"""Puts results in the output folder by one rule: a file with other content is replaced only with `--overwrite`.

A result is the files whose paths are its name plus an ending, such as ".mid" or "/bass.wav". It gets the first name
at which each of them is absent or already the same, and which is not another recording's.
"""

import itertools
import os
from collections.abc import Callable, Mapping, Sequence
from fnmatch import fnmatchcase
from pathlib import Path

from jaxslots.cli import locking, records
from jaxslots.cli.destination import Destination
from jaxslots.cli.inputs import Input, file_id
from jaxslots.cli.naming import Names
from jaxslots.cli.records import Entry
from jaxslots.cli.report import tell
from jaxslots.errors import JaxslotsError, describe
from jaxslots.io import files
from jaxslots.io.saving import fingerprint

_STAGED = "result"


class Results:
    """The results of a list of inputs. Several threads and processes may add theirs to one folder at once."""

    def __init__(
        self, output: Destination, inputs: Sequence[Input], overwrite: bool, keeps_earlier: bool
    ) -> None:
        """With `keeps_earlier`, overwriting a folder leaves the other files that the same recording gave it."""
        self.folder, self._named, self._names = output.folder, output.stem, Names(output.folder, inputs)
        self._overwrite, self._keeps_earlier = overwrite, keeps_earlier
        self._input_ids = {its.file_id for its in inputs} - {None}

    def exists(self, recording: Input, endings: Sequence[str]) -> bool:
        """Whether a result with these endings, which may be patterns, is all there, changed since or not."""

        def is_whole(name: str, field: str, value: str) -> bool:
            entries = [its for its in records.read(self.folder, name) if getattr(its, field) == value]
            matches = [
                [e for e in entries if fnmatchcase(e.file[len(name) :], its) or e.lacks == its]
                for its in endings
            ]
            found = itertools.chain(*matches)
            return all(matches) and all(not e.pending and (self.folder / e.file).exists() for e in found)

        try:
            stamp = recording.stamp()  # It spares reading all of a corpus when a run is resumed.
            if stamp and any(is_whole(name, "stamp", stamp) for name in self._names.held[recording]):
                return True
            return any(
                is_whole(name, "recording", recording.identity()) for name in self._names.own(recording)
            )
        except OSError:  # It is reported when it is read.
            return False

    def add(self, recording: Input, stamp: str, write: Callable[[Path], str], main: str) -> tuple[Path, str]:
        """Calls `write(base)`, which writes `base` plus each ending. Returns their new base, and what it returned.

        `stamp` is the recording's from before it was read. A result may lack the `main` ending, as when fewer
        people talk than were counted. That is recorded, so that it counts as whole.
        """
        try:
            with locking.scratch_folder(self.folder) as scratch:
                summary = write(staged := scratch / _STAGED)
                paths = sorted(path for path in scratch.rglob("*") if path.is_file())
                new = {path.as_posix().removeprefix(staged.as_posix()): fingerprint(path) for path in paths}
                with locking.locked(self.folder):
                    name = self._choose(recording, new)
                    lacks = "" if any(fnmatchcase(end, main) for end in new) else main
                    origin = recording.identity(), recording.place, stamp, lacks
                    self._move_in(name, staged, [Entry(name + end, new[end], *origin) for end in new])
        except OSError as error:
            raise JaxslotsError(
                f"cannot write to {self.folder}: {error.strerror or describe(error)}"
            ) from error
        return self.folder / name, summary

    def _choose(self, recording: Input, new: Mapping[str, str]) -> str:
        """`new` has the fingerprint of each file by its ending."""
        own, first = self._names.own(recording), [self._named] if self._named else []
        if self._overwrite:
            first = first or [self._names.to_overwrite(recording)]
        same = (name for name in own if all(fingerprint(self.folder / f"{name}{e}") == new[e] for e in new))
        reason = None
        held, free = self._names.held[recording], self._names.free(recording)
        for name in itertools.chain(first, same, own, held, free):
            if name in first:
                obstacle = self._obstacle(name, new, self._overwrite)
            else:
                obstacle = self._of_another(name, recording) or self._obstacle(name, new, False)
            if not obstacle:
                break
            reason = reason or obstacle
        self._names.hold(name, recording)
        if reason or name not in (*own, recording.stem):
            reason = reason or f"the name {recording.stem} belongs to another recording or excerpt"
            tell(f"{recording.path}: {reason}; the new result is named {name}")
        return name

    def _of_another(self, name: str, recording: Input) -> str | None:
        """Files of one name pass for results of one recording."""
        entries = records.read(self.folder, name)
        if all(entry.recording != recording.identity() for entry in entries):
            for path in filter(os.path.lexists, (self.folder / entry.file for entry in entries)):
                return f"kept {path}, which is from another recording or excerpt"
        return None

    def _obstacle(self, name: str, new: Mapping[str, str], overwrite: bool) -> str | None:
        """Why the files cannot have this name, or None if they can."""
        for ending, content in new.items():
            path = self.folder / f"{name}{ending}"
            if os.path.lexists(path.parent) and not path.parent.is_dir():
                return f"kept {path.parent}, which is not a folder"
            if path.is_dir() or file_id(path) in self._input_ids:
                return f"kept {path}, which is {'a folder' if path.is_dir() else 'an input'}"
            if os.path.lexists(path) and not overwrite and fingerprint(path) != content:
                return f"kept {path}, which has other content (--overwrite replaces it)"
        return None

    def _move_in(self, name: str, staged: Path, added: Sequence[Entry]) -> None:
        """The record is written before and after, so that it is right after a kill anywhere."""
        written = {entry.file for entry in added}
        rest = [its for its in records.read(self.folder, name) if its.file not in written and not its.pending]
        records.write(self.folder, name, [*rest, *(entry._replace(pending=True) for entry in added)])
        if staged.is_dir() and not (self.folder / name).exists():
            for path in staged.iterdir():
                files.sync(path)
            staged.rename(self.folder / name)  # A new folder appears with all of its files.
        else:
            for entry in added:
                if fingerprint(path := self.folder / entry.file) != entry.fingerprint:
                    files.move(Path(f"{staged}{entry.file[len(name) :]}"), path)
            if staged.is_dir():
                self._tidy(self.folder / name, rest, added)
        rest = [entry for entry in rest if os.path.lexists(self.folder / entry.file)]
        records.write(self.folder, name, [*rest, *added])

    def _tidy(self, folder: Path, earlier: Sequence[Entry], added: Sequence[Entry]) -> None:
        """Of the files that a new folder lacks, `--overwrite` removes the unchanged ones that would mislead."""
        entries = {self.folder / entry.file: entry for entry in earlier}
        for path in sorted(entries.keys() & set(folder.iterdir())):
            entry = entries[path]
            is_superseded = not self._keeps_earlier and any(its.file.endswith(path.suffix) for its in added)
            misleads = is_superseded or entry.recording != added[0].recording
            is_ours = fingerprint(path) == entry.fingerprint and file_id(path) not in self._input_ids
            if self._overwrite and misleads and is_ours:
                path.unlink()
                tell(f"removed {path}, from an earlier run")
            else:
                tell(f"kept {path}, from an earlier run; the new files alone sum to the recording")
