"""Finds the files that a data set is built from, and says when they have changed."""

import collections
import hashlib
from collections.abc import Callable, Collection, Iterator, Sequence
from pathlib import Path

from jaxslots.data import report
from jaxslots.data.splits import SPLITS, members, split_files
from jaxslots.errors import JaxslotsError
from jaxslots.io import audio as audio_io
from jaxslots.io import files
from jaxslots.io.source import Source
from jaxslots.music.synthesis.player import check_soundfont
from jaxslots.music.synthesis.single_notes import installed_soundfonts

MIDI_SUFFIXES = (".mid", ".midi", ".kar", ".rmi")
# The usual formats of data sets. Of one recording in several formats, one of these is read.
AUDIO_SUFFIXES = (".wav", ".flac", ".mp3", ".ogg", ".opus", ".aif", ".aiff")
# A corpus has thousands of these, which are not worth opening to see whether they hold sound.
_NOT_AUDIO = (*MIDI_SUFFIXES, ".txt", ".csv", ".tsv", ".lab", ".beats", ".json", ".yaml", ".md", ".sf2")
# A file with the mix and then these sound tracks. A path such as song.stem.mp4/bass stands for one of them.
STEM_FILE, _TRACKS = ".stem.mp4", ("drums", "bass", "other", "vocals")


def folders(path: str, extra_paths: Sequence[str], holding: str, key: str = "data.path") -> list[Path]:
    """The folders of `data.path` and of further paths. `holding` says, in an error, what they should hold."""
    if not path:
        raise JaxslotsError(f"set --config.data.path to a folder of {holding}")
    return folders_of(key, (path, *extra_paths))


def folders_of(key: str, paths: Sequence[str]) -> list[Path]:
    """The local folders that the setting `key` names."""
    for path in paths:
        if files.is_remote(path):
            raise JaxslotsError(
                f"{key}: {path}: sources have to be on a disk; prepare them where they are, with "
                "`jaxslots data CONFIG --config.data.dir=gs://...`, and give the run that data.dir"
            )
        if not (folder := files.local(path)).is_dir():
            nor = (
                ", nor a file that `jaxslots data -o` wrote" if key == "data.path" and folder.exists() else ""
            )
            raise JaxslotsError(f"{key}: {folder} is not a folder{nor}")
    return [files.local(path) for path in paths]


def find(folder: Path, suffixes: Collection[str]) -> list[Path]:
    """The files with those extensions: at any depth and through links, in a fixed order, and none that is hidden."""
    return [path for path in files.walk(folder) if path.suffix.lower() in suffixes]


def find_midi(folder: Path) -> list[Path]:
    return find(folder, MIDI_SUFFIXES)


def find_audio(folder: Path, one_format: bool = False) -> list[Path]:
    """As `find`, every file that can be decoded. A video or an m4a beside a wav of its name is left out, and with
    `one_format`, so is a wav beside a flac."""
    found, first, kept = list(filter(_is_recording, files.walk(folder))), dict[Path, Path](), []
    for path in sorted(found, key=lambda path: path.suffix.lower() not in AUDIO_SUFFIXES):
        first.setdefault(path.with_suffix(""), path)
    for path in found:
        if (best := first[path.with_suffix("")]) == path or (
            path.suffix.lower() in AUDIO_SUFFIXES and not one_format
        ):
            kept.append(path)
        else:
            report.skip(f"{path}: {best.name} is taken to be the same recording")
    return kept


def recordings_of(key: str, paths: Sequence[str]) -> Iterator[tuple[Path, list[Path]]]:
    """Each folder that the setting `key` names, with its recordings. It must have some."""
    for root in folders_of(key, paths):
        if not (found := find_audio(root)):
            raise JaxslotsError(f"{key}: {root} has no recordings")
        yield root, found


def _is_recording(path: Path) -> bool:
    """By its extension, or where that is not known, by its content."""
    if (suffix := path.suffix.lower()) in audio_io.SUFFIXES:
        return True
    return suffix not in _NOT_AUDIO and not suffix.endswith("~") and audio_io.is_decodable(path)


def read_stem(path: Path) -> audio_io.Audio:
    """A recording, or a track of a STEM_FILE."""
    return audio_io.read(Source(path.parent, track=1 + _TRACKS.index(path.name)) if _is_track(path) else path)


def _is_track(path: Path) -> bool:
    return path.name in _TRACKS and path.parent.name.endswith(STEM_FILE)


def by_folder(found: Sequence[Path]) -> dict[Path, list[Path]]:
    """The files of each folder. Any other folder has none."""
    folders = collections.defaultdict(list)
    for file in found:
        folders[file.parent].append(file)
    return folders


def name_under(root: Path, file: Path) -> str:
    """A file's path from `root`, less its extension."""
    return file.relative_to(root).with_suffix("").as_posix()


def midi_splits(
    paths: Sequence[str],
    held_out: Sequence[float],
    key: str = "data.path",
    name: Callable[[Path], str] = lambda file: file.stem,
) -> dict[str, list[Path]]:
    """Each split's MIDI files, in order of name. Every data set of MIDI files holds out the same songs.

    A copy under another name is left out, since it would put one song in two splits.
    """
    roots = folders(paths[0], paths[1:], "MIDI files", key)
    if not (found := {file: root for root in roots for file in find_midi(root)}):
        raise JaxslotsError(f"{key}: {paths[0]} has no MIDI files")
    distinct: dict[str, Path] = {}
    for file in sorted(found, key=lambda file: (file.stem, file)):
        if (first := distinct.setdefault(quick_digest(file) or str(file), file)) != file:
            report.skip(f"{file}: it is a copy of {first}")
    kept = list(distinct.values())
    splits = split_files([its.parent.relative_to(found[its]) for its in kept], [*map(name, kept)], held_out)
    return {split: members(split, kept, splits) for split in SPLITS}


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


def quick_digest(path: Path, piece: int = 1 << 16) -> str:
    """Of a file's size, start, middle and end: all of a small file, and cheap for hundreds of gigabytes of audio."""
    try:
        path = path.parent if _is_track(path) else path
        size = path.stat().st_size
        summary = hashlib.sha256(str(size).encode())
        with path.open("rb") as file:
            for start in (0, max(piece, size // 2 - piece // 2), max(2 * piece, size - piece)):
                file.seek(start if size > 3 * piece else file.tell())
                summary.update(file.read(piece))
    except OSError:  # Whoever reads it will say why.
        return ""
    return summary.hexdigest()
