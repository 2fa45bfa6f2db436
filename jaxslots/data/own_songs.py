"""A user's own recordings: audio with a MIDI file of the same name, or a folder of stems for each song."""

import collections
import functools
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from jaxslots import files
from jaxslots.data import sources
from jaxslots.data.song import SPLITS, Song, read_stems
from jaxslots.data.song_builder import Maker, SongBuilder, report_skipped, split_by_name
from jaxslots.errors import JaxslotsError
from jaxslots.music.instruments import NO_INSTRUMENT, find_class
from jaxslots.music.parts import read_parts, sounding_notes

_MIXTURES = ("mix", "mixture")


class _Files(NamedTuple):
    place: Path  # The song's folder, or its audio file less the extension.
    audio: list[tuple[int, Path]]
    midi: Path | None


class OwnSongs(SongBuilder):
    """Recordings with MIDI files, or with stems, or with both."""

    def __init__(
        self,
        data_dir: files.PathLike,
        split: str,
        *,
        path: str,
        extra_paths: Sequence[str],
        held_out: Sequence[float],
        pedal: bool,
    ) -> None:
        found = [
            (root, song)
            for root in sources.folders(path, extra_paths, "audio with MIDI, or of stems")
            for song in _find(root)
        ]
        self._unpaired = [
            song for _, song in found if song.midi is None and song.audio[0][0] == NO_INSTRUMENT
        ]
        found = [(root, song) for root, song in found if song not in self._unpaired]
        if not found:
            raise JaxslotsError(
                f"data.path: {path} has no song.wav with a song.mid, and no folder of stems named like bass.wav"
            )
        splits = [
            next((part for part in song.place.relative_to(root).parts if part in SPLITS), "")
            for root, song in found
        ]
        dealt = iter(
            split_by_name(
                [song.place.name for (_, song), its in zip(found, splits, strict=True) if not its], held_out
            )
        )
        self._songs = [
            song for (_, song), its in zip(found, splits, strict=True) if (its or next(dealt)) == split
        ]
        self._pedal = pedal
        content = [
            (
                song.place.name,
                [(i, sources.quick_digest(file)) for i, file in song.audio],
                song.midi and sources.quick_digest(song.midi),
            )
            for song in self._songs
        ]
        super().__init__(data_dir, split, {"songs": content, "pedal": pedal})

    def makers(self) -> list[Maker]:
        for song in self._unpaired if self._split == "train" else ():
            report_skipped(JaxslotsError(f"{song.audio[0][1]}: there is no MIDI file of that name beside it"))
        return [functools.partial(self._read, song) for song in self._songs]

    def _read(self, song: _Files) -> Song:
        notes = None if song.midi is None else sounding_notes(read_parts(song.midi), self._pedal)
        return Song(song.place.name, read_stems(song.audio), notes)


def _find(root: Path) -> list[_Files]:
    folders = collections.defaultdict(list)
    for file in sources.find(root, (*sources.AUDIO_SUFFIXES, *sources.MIDI_SUFFIXES)):
        folders[file.parent].append(file)
    songs = []
    for folder, held in folders.items():
        midis = {file.stem.casefold(): file for file in held if file.suffix.lower() in sources.MIDI_SUFFIXES}
        audio = [file for file in held if file.suffix.lower() in sources.AUDIO_SUFFIXES]
        stems = [(find_class(re.sub(r"[ _-]*\d+$", "", file.stem)), file) for file in audio]
        stems = sorted((stem for stem in stems if stem[1].stem.casefold() not in _MIXTURES), reverse=True)
        paired = any(file.stem.casefold() in midis for _, file in stems)
        if stems and stems[0][0] != NO_INSTRUMENT and not paired and len(midis) <= 1:
            songs.append(_Files(folder, stems, next(iter(midis.values()), None)))
        else:
            songs += [
                _Files(
                    folder if file.stem.casefold() in _MIXTURES else file.with_suffix(""),
                    [(NO_INSTRUMENT, file)],
                    midis.get(file.stem.casefold()),
                )
                for file in audio
            ]
    return songs
