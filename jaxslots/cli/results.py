"""Puts results in the output folder without losing anything that is there.

A file is replaced only if we wrote it, from the same recording, and nobody has changed it since. Otherwise it stays,
and the new result gets the next name. `--overwrite` replaces any file but an input.
"""

import dataclasses
import itertools
import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path

from jaxslots.cli import locking, records
from jaxslots.cli.inputs import Input, file_id
from jaxslots.cli.naming import Names
from jaxslots.cli.records import Entry
from jaxslots.cli.report import tell
from jaxslots.errors import JaxslotsError, describe
from jaxslots.io import files
from jaxslots.io.saving import fingerprint

_STAGED = "result"


@dataclasses.dataclass(frozen=True)
class Outputs:
    """The files of a command's result. Each is given by its ending, what follows the name: ".mid" or "/bass.wav"."""

    expected: Sequence[str]  # Those of every result.
    # For a result that is a folder: its sound files, less their extension.
    stems: re.Pattern[str] | None = None
    stems_format: str = "wav"
    keeps_earlier_stems: bool = True


@dataclasses.dataclass(frozen=True)
class Destination:
    """The results folder. If `--output` names a file, also its `stem` and `ending`."""

    folder: Path
    stem: str | None = None
    ending: str | None = None

    @classmethod
    def parse(cls, output: str, file_endings: Sequence[str] = ()) -> "Destination":
        """From the value of `--output`, which names a file if it has one of `file_endings` and is no folder."""
        path = files.local(output)
        if path.suffix.lower() in file_endings and not output.endswith(("/", os.sep)) and not path.is_dir():
            return cls(path.parent, path.stem, path.suffix)
        if path.exists() and not path.is_dir():
            raise JaxslotsError(f"{path} is a file; --output takes a folder")
        return cls(path)


class Results:
    """The results of a list of inputs. Several threads and processes may add theirs to one folder at once."""

    def __init__(
        self, destination: Destination, outputs: Outputs, inputs: Sequence[Input], overwrite: bool
    ) -> None:
        if destination.stem and len(inputs) > 1:
            file = f"{destination.stem}{destination.ending}"
            raise JaxslotsError(
                f"--output {file} names one file, and there are {len(inputs)} recordings; name a folder"
            )
        self.folder = destination.folder
        self._outputs, self._overwrite, self._named_stem = outputs, overwrite, destination.stem
        self._names = Names(self.folder, inputs, overwrite, destination.stem)
        self._input_ids = {its.file_id for its in inputs} - {None}

    def exists(self, recording: Input) -> bool:
        """Whether every file of a result of this recording is there, changed since or not."""

        def is_whole(name: str, is_its: Callable[[Entry], bool]) -> bool:
            entries = records.read(self.folder, name)
            written = {entry.file for entry in entries if is_its(entry)}
            wanted = {name + ending for ending in self._outputs.expected}
            if not wanted <= written - {entry.file for entry in entries if entry.pending}:
                return False
            stems = {file for file in written if self._is_stem(file, self._outputs.stems_format)}
            return all((self.folder / file).exists() for file in wanted | stems)

        # The stamp spares reading all of a corpus when a run is resumed.
        stamp, names = recording.stamp(), self._names
        if stamp and any(
            is_whole(name, lambda entry: entry.stamp == stamp) for name in names.reserved(recording)
        ):
            return True
        identity = recording.identity()
        return any(is_whole(name, lambda entry: entry.recording == identity) for name in names.own(recording))

    def check_writable(self) -> None:
        """Raises before any work is spent on a result that could not be kept."""
        nearest = next(path for path in (self.folder, *self.folder.parents) if path.exists())
        if not nearest.is_dir():
            raise JaxslotsError(f"cannot write to {self.folder}: {nearest} is a file")
        if not os.access(nearest, os.W_OK):
            raise JaxslotsError(f"cannot write to {self.folder}: {nearest} is read-only")

    def add(self, recording: Input, stamp: str, write: Callable[[Path], None]) -> Path:
        """Calls `write(base)`, which writes `base` plus each ending, and moves those files in. Returns their new base.

        `stamp` is the recording's from before it was read.
        """
        try:
            with locking.scratch_folder(self.folder) as scratch:
                write(scratch / _STAGED)
                paths = sorted(path for path in scratch.rglob("*") if path.is_file())
                new = {
                    path.relative_to(scratch).as_posix().removeprefix(_STAGED): fingerprint(path)
                    for path in paths
                }
                with locking.locked(self.folder):
                    name = self._choose(recording, new)
                    self._move_in(recording, stamp, name, scratch, new)
        except OSError as error:
            is_hidden = records.FOLDER in str(error.filename2 or error.filename)
            place = self.folder if is_hidden else error.filename2 or error.filename or self.folder
            raise JaxslotsError(f"cannot write to {place}: {error.strerror or describe(error)}") from error
        return self.folder / name

    def _choose(self, recording: Input, new: Mapping[str, str]) -> str:
        """The first name with nothing in its way. `new` has the fingerprint of each file by its ending."""
        names, reason = self._names, None
        preferred = ((name, self._overwrite) for name in names.preferred(recording))
        spare = ((name, False) for name in names.spare(recording))
        for name, overwrite in itertools.chain(preferred, spare):
            entries = records.read(self.folder, name)
            obstacle = self._obstacle(recording, name, entries, new, overwrite)
            if obstacle is None:
                break
            reason = reason or obstacle
        is_new = all(entry.recording != recording.identity() for entry in entries)
        if reason is None and is_new and name != (stem := names.stem(recording)):
            reason = f"the name {stem} belongs to another recording or excerpt, whose results are kept"
        if reason is not None:
            tell(f"{recording.path}: {reason}; the new result is named {name}")
        return name

    def _obstacle(
        self, recording: Input, name: str, entries: Sequence[Entry], new: Mapping[str, str], overwrite: bool
    ) -> str | None:
        """Why the result cannot have this name, or None if it can."""
        base, identity = self.folder / name, recording.identity()
        if self._outputs.stems and os.path.lexists(base) and not base.is_dir():
            return f"kept {base}, which is not a folder"
        present = {name + ending: its for ending, its in new.items() if os.path.lexists(f"{base}{ending}")}
        for path in (self.folder / file for file in present):
            if path.is_dir() or file_id(path) in self._input_ids:
                return f"kept {path}, which is {'a folder' if path.is_dir() else 'an input'}"
        if overwrite:
            return None
        others = [entry for entry in entries if entry.recording != identity]
        if len(others) == len(entries) and name != self._named_stem:
            for entry in others:
                if os.path.lexists(self.folder / entry.file):
                    return f"kept {self.folder / entry.file}, which is from another recording or excerpt"
        for file, new_fingerprint in present.items():
            if why := self._why_kept(file, entries, identity, new_fingerprint):
                return f"kept {self.folder / file}, which {why}"
        # The stems of one folder pass for those of one recording.
        recorded = {entry.file for entry in entries}
        for file in self._stems_in(name):
            if (
                file not in recorded
                and file not in present
                and self._is_stem(file, self._outputs.stems_format)
            ):
                return f"kept {self.folder / file}, which is not known as a result of this recording"
        return None

    def _why_kept(
        self, file: str, entries: Iterable[Entry], identity: str, new_fingerprint: str
    ) -> str | None:
        """None if an existing file may be replaced."""
        current = self._fingerprint(file)
        its_entries = [entry for entry in entries if entry.file == file]
        authors = {entry.recording for entry in its_entries if entry.fingerprint == current}
        if identity in authors or (current == new_fingerprint and not authors):
            return None
        if authors:
            return "is from another recording or excerpt"
        why = (
            "was changed after it was written"
            if its_entries
            else "is not known as a result of this recording"
        )
        return f"{why} (--overwrite replaces it)"

    def _move_in(
        self, recording: Input, stamp: str, name: str, scratch: Path, new: Mapping[str, str]
    ) -> None:
        """The record is written first, with both the old contents and the new, so it is right after a kill anywhere."""
        entries = records.read(self.folder, name)
        added = [
            Entry(name + ending, its, recording.identity(), recording.place, stamp)
            for ending, its in new.items()
        ]
        written = {entry.file for entry in added}
        replaced = [
            entry.file
            for entry in added
            if os.path.lexists(self.folder / entry.file)
            and self._fingerprint(entry.file) != entry.fingerprint
        ]
        earlier = [file for file in self._stems_in(name) if file not in written]
        removed = [file for file in earlier if self._is_obsolete(file, entries, recording)]

        records.write(
            self.folder, name, [*entries, *(dataclasses.replace(its, pending=True) for its in added)]
        )
        if self._outputs.stems and not (self.folder / name).exists():
            for path in (scratch / _STAGED).iterdir():
                files.sync(path)
            (scratch / _STAGED).rename(self.folder / name)  # A new folder appears with all of its files.
        else:
            for ending in new:
                files.move(scratch / f"{_STAGED}{ending}", self.folder / f"{name}{ending}")
        for file in removed:
            (self.folder / file).unlink()
        rest = [its for its in entries if its.file not in written and os.path.lexists(self.folder / its.file)]
        records.write(self.folder, name, [*rest, *added])

        kept = [file for file in earlier if file not in removed]
        for verb, listed, note in (
            ("replaced", replaced, "" if self._overwrite else ", from an earlier run on this recording"),
            ("removed", removed, ", from an earlier run"),
            ("kept", kept, ", from an earlier run; the new files alone sum to the recording"),
        ):
            if listed:
                tell(f"{recording.path}: {verb} {', '.join(listed)} in {self.folder}{note}")

    def _is_obsolete(self, file: str, entries: Sequence[Entry], recording: Input) -> bool:
        """Whether to remove an earlier stem that the new result lacks. It must be ours, and unchanged."""
        its_entries = [entry for entry in entries if entry.file == file]
        if any(entry.recording == recording.identity() for entry in its_entries):
            is_unwanted = not self._outputs.keeps_earlier_stems and self._is_stem(
                file, self._outputs.stems_format
            )
        else:
            is_unwanted = self._overwrite
        if not is_unwanted or file_id(self.folder / file) in self._input_ids:
            return False
        return self._fingerprint(file) in {entry.fingerprint for entry in its_entries}

    def _stems_in(self, name: str) -> list[str]:
        if not self._outputs.stems or not (self.folder / name).is_dir():
            return []
        listed = sorted(f"{name}/{path.name}" for path in (self.folder / name).iterdir())
        return [file for file in listed if self._is_stem(file, "wav", "flac", "mp3")]

    def _is_stem(self, file: str, *formats: str) -> bool:
        stem, _, extension = file.partition("/")[2].rpartition(".")
        return extension in formats and bool(self._outputs.stems and self._outputs.stems.fullmatch(stem))

    def _fingerprint(self, file: str) -> str | None:
        """None for what we cannot have written, such as a link, and for what cannot be read."""
        path = self.folder / file
        try:
            return fingerprint(path) if path.is_file() and not path.is_symlink() else None
        except OSError:
            return None
