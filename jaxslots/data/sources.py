"""Finds the files that a data set is built from, and says when they have changed."""

import hashlib
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from jaxslots.data import report
from jaxslots.errors import JaxslotsError
from jaxslots.io import audio as audio_io
from jaxslots.io import files
from jaxslots.music.synthesis.single_notes import check_soundfont, installed_soundfonts

MIDI_SUFFIXES = (".mid", ".midi", ".kar", ".rmi")
# The usual formats of data sets. Of one recording in several formats, one of these is read.
AUDIO_SUFFIXES = (".wav", ".flac", ".mp3", ".ogg", ".opus", ".aif", ".aiff")
# A corpus has thousands of these, which are not worth opening to see whether they hold sound.
_NOT_AUDIO = (*MIDI_SUFFIXES, ".txt", ".csv", ".tsv", ".lab", ".beats", ".json", ".yaml", ".md", ".sf2")


def folders(path: str, extra_paths: Sequence[str], holding: str, key: str = "data.path") -> list[Path]:
    """The local folders that the setting `key` names. `holding` says, in an error, what they should hold."""
    if not path:
        raise JaxslotsError(f"set --config.data.path to a folder of {holding}")
    if remote := next(filter(files.is_remote, (path, *extra_paths)), None):
        raise JaxslotsError(
            f"{key}: {remote}: sources have to be on a disk; prepare them where they are, with "
            "`jaxslots data CONFIG --config.data.dir=gs://...`, and give the run that data.dir"
        )
    found = [files.local(folder) for folder in (path, *extra_paths)]
    for folder in found:
        if not folder.is_dir():
            raise JaxslotsError(f"{key}: {folder} is not a folder")
    return found


def find(folder: Path, suffixes: Collection[str]) -> list[Path]:
    """The files with those extensions: at any depth and through links, in a fixed order, and none that is hidden."""
    return [path for path in files.walk(folder) if path.suffix.lower() in suffixes]


def find_audio(folder: Path) -> list[Path]:
    """As `find`, every file that can be decoded. A video or an m4a beside a wav of its name is left out."""
    found = list(filter(_is_recording, files.walk(folder)))
    usual = {path.with_suffix(""): path for path in found if path.suffix.lower() in AUDIO_SUFFIXES}
    kept = []
    for path in found:
        if path.suffix.lower() in AUDIO_SUFFIXES or path.with_suffix("") not in usual:
            kept.append(path)
        else:
            _report_other_format(path, usual[path.with_suffix("")])
    return kept


def _is_recording(path: Path) -> bool:
    """By its extension, or where that is not known, by its content."""
    if (suffix := path.suffix.lower()) in audio_io.SUFFIXES:
        return True
    return suffix not in _NOT_AUDIO and not suffix.endswith("~") and audio_io.is_decodable(path)


def one_of_each_name(recordings: Sequence[Path]) -> list[Path]:
    """Of one recording in several formats, the first. The others are reported."""
    first: dict[Path, Path] = {}
    for path in recordings:
        if (kept := first.setdefault(path.with_suffix(""), path)) != path:
            _report_other_format(path, kept)
    return list(first.values())


def _report_other_format(path: Path, kept: Path) -> None:
    report.skip(f"{path}: {kept.name} is taken to be the same recording")


def midi_files(path: str, extra_paths: Sequence[str], key: str = "data.path") -> list[tuple[str, Path]]:
    """Each with its digest, in order of name. A copy under another name would put one song in two splits."""
    found = [
        file for root in folders(path, extra_paths, "MIDI files", key) for file in find(root, MIDI_SUFFIXES)
    ]
    if not found:
        raise JaxslotsError(f"{key}: {path} has no MIDI files")
    found.sort(key=lambda file: (file.stem, file))
    distinct: dict[str, Path] = {}
    for file in found:
        if (first := distinct.setdefault(quick_digest(file) or str(file), file)) != file:
            report.skip(f"{file}: it is a copy of {first}")
    return sorted(distinct.items(), key=lambda item: (item[1].stem, item[1]))


def soundfonts(named: Sequence[str], key: str = "data.soundfonts") -> list[Path]:
    """Those named, or else Debian's."""
    fonts = [files.local(font) for font in named] or installed_soundfonts()
    if not fonts:
        raise JaxslotsError(
            "there is no SoundFont to render with: name one in data.soundfonts, or on Debian or Ubuntu: "
            "apt-get install fluidsynth fluid-soundfont-gm"
        )
    for font in fonts:
        if not font.is_file():
            raise JaxslotsError(
                f"{key}: {font} does not exist; docs/reference/datasets.md says where to get it"
            )
        check_soundfont(font)
    return fonts


def in_use(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options that enter a data set's identity. One that is off changes no record, and so no fingerprint."""
    return {key: value for key, value in options.items() if value}


def digest(path: Path) -> str:
    """The SHA-256 of a whole file, in hexadecimal."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def quick_digest(path: Path, piece: int = 1 << 16) -> str:
    """Of a file's size, start, middle and end: all of a small file, and cheap for hundreds of gigabytes of audio."""
    try:
        size = path.stat().st_size
        summary = hashlib.sha256(str(size).encode())
        with path.open("rb") as file:
            for start in (0, max(piece, size // 2 - piece // 2), max(2 * piece, size - piece)):
                file.seek(start if size > 3 * piece else file.tell())
                summary.update(file.read(piece))
    except OSError:  # Whoever reads it will say why.
        return ""
    return summary.hexdigest()
