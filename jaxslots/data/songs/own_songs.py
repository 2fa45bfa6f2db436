"""A user's own recordings: audio with a MIDI file of the same name, or a folder of stems for each song."""

import collections
import functools
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from jaxslots import files
from jaxslots.data import sources
from jaxslots.data.songs.song import Song, read_stems
from jaxslots.data.songs.song_builder import Maker, SongBuilder, report_skipped, split_by_folder
from jaxslots.errors import JaxslotsError
from jaxslots.music.instruments import NO_INSTRUMENT, find_class
from jaxslots.music.parts import read_parts, sounding_notes


class _Files(NamedTuple):
    name: str  # The path, under the data's folder, of the song's folder or of its audio less the extension.
    audio: list[tuple[int, Path]]
    midis: list[Path]

    @property
    def labelled(self) -> bool:
        return bool(self.midis) or any(instrument != NO_INSTRUMENT for instrument, _ in self.audio)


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
            song
            for root in sources.folders(path, extra_paths, "audio with MIDI, or of stems")
            for song in _find(root)
        ]
        self._unpaired, found = (
            [song for song in found if song.labelled == wanted] for wanted in (False, True)
        )
        if not found:
            raise JaxslotsError(
                f"data.path: {path} has no song.wav with a song.mid, and no folder of stems named like bass.wav"
            )
        splits = split_by_folder([song.name for song in found], held_out)
        self._songs, self._pedal = (
            [song for song, its in zip(found, splits, strict=True) if its == split],
            pedal,
        )
        content = [
            (
                song.name,
                [(i, sources.quick_digest(file)) for i, file in song.audio],
                [*map(sources.quick_digest, song.midis)],
            )
            for song in self._songs
        ]
        super().__init__(data_dir, split, {"songs": content, "pedal": pedal})

    def makers(self) -> list[Maker]:
        for song in self._unpaired if self._split == "train" else ():
            report_skipped(JaxslotsError(f"{song.audio[0][1]}: there is no MIDI file of that name beside it"))
        return [functools.partial(self._read, song) for song in self._songs]

    def _read(self, song: _Files) -> Song:
        parts = [part for midi in song.midis for part in read_parts(midi)]
        if song.midis and not parts:
            raise JaxslotsError(f"{song.midis[0]}: it has no notes")
        return Song(song.name, read_stems(song.audio), sounding_notes(parts, self._pedal) if parts else None)


def _find(root: Path) -> Iterator[_Files]:
    folders = collections.defaultdict(list)
    for file in sources.find(root, (*sources.AUDIO_SUFFIXES, *sources.MIDI_SUFFIXES)):
        folders[file.parent].append(file)
    for folder, held in folders.items():
        midis = {file.stem.casefold(): file for file in held if file.suffix.lower() in sources.MIDI_SUFFIXES}
        audio = [(_instrument(file), file) for file in held if file.suffix.lower() in sources.AUDIO_SUFFIXES]
        # piano_1.wav and piano_2.wav, each with its MIDI, are two songs. Stems are of several instruments.
        if len({instrument for instrument, _ in audio} - {NO_INSTRUMENT}) > (1 if len(midis) > 1 else 0):
            whole = [name for name, file in midis.items() if _instrument(file) == NO_INSTRUMENT]
            mixtures = ("mix", "mixture", folder.name.casefold(), *whole[: len(midis) == 1])
            stems = [
                (i, file) for i, file in audio if i != NO_INSTRUMENT or file.stem.casefold() not in mixtures
            ]
            name = folder.relative_to(root).as_posix()
            yield _Files(
                name, stems, [file for stem, file in midis.items() if len(midis) == 1 or stem not in mixtures]
            )
            continue
        for _, file in audio:
            midi = midis.get(file.stem.casefold())
            yield _Files(
                file.relative_to(root).with_suffix("").as_posix(),
                [(NO_INSTRUMENT, file)],
                [midi] if midi else [],
            )


def _instrument(file: Path) -> int:
    return find_class(re.sub(r"[ _-]*\d+$", "", file.stem))
