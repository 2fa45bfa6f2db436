"""A user's own recordings: audio with a MIDI file of the same name, or a folder of stems for each song."""

import os
import re
from pathlib import Path

from jaxslots.data import midi_checks, report, sources
from jaxslots.data.builder import Identity, Settings
from jaxslots.data.songs import mix_detection, song_files
from jaxslots.data.songs.song import Song
from jaxslots.data.songs.song_builder import SongBuilder
from jaxslots.data.songs.song_files import SongFiles
from jaxslots.data.splits import members, split_by_folder
from jaxslots.errors import JaxslotsError
from jaxslots.io.audio import RATE
from jaxslots.music.instruments import INSTRUMENTS, NO_INSTRUMENT, find_class
from jaxslots.music.parts import read_parts, sounding_notes

_TOLERANCE_SECONDS = 0.06  # Bowed and blown notes take some of that to speak.
_ACOUSTIC, _ELECTRIC = map(INSTRUMENTS.index, ("acoustic_guitar", "electric_guitar"))


class OwnSongs(SongBuilder):
    """Recordings with MIDI files, or with stems, or with both."""

    settings = ("path", "extra_paths", "held_out", "pedal")

    def find(self, split: str, data: Settings) -> Identity:
        roots = sources.folders(data.path, data.extra_paths, "audio with MIDI, or of stems")
        found = [song for root in roots for song in song_files.find(root)]
        if not found:
            raise JaxslotsError(
                f"data.path: {data.path} has no song.wav with a song.mid, and no folder of stems named like bass.wav"
            )
        self.items = members(
            split, found, split_by_folder([song.name for song in found], data.held_out, self.unit)
        )
        self.read = lambda song: _read(song, data.pedal)
        self.interpreted = [file for song in self.items for file in (*song.audio, *song.midis)]
        return {"songs": [*map(_identity, self.items)], "pedal": data.pedal}


def _read(found: SongFiles, pedal: bool) -> Song:
    parts = [part for midi in found.midis for part in read_parts(midi)]
    if found.midis and not parts:
        raise JaxslotsError(f"{found.midis[0]}: it has no notes")
    played = {part.instrument for part in parts}
    is_acoustic = _ACOUSTIC in played and _ELECTRIC not in played  # Says which kind a plain "guitar" is.
    stems, classes = mix_detection.read_without_mixes(
        {
            file: _ACOUSTIC if is_acoustic and its.any_guitar else its.instrument
            for file, its in found.audio.items()
        }
    )
    song = Song(found.name, stems, sounding_notes(parts, pedal) if parts else None)
    _report_files(found, classes, played)
    if song.notes is not None:
        midi_checks.warn_if_out_of_step(found.midis[0], song.mixture, RATE, song.notes, _TOLERANCE_SECONDS)
    return song


def _identity(song: SongFiles) -> tuple[object, ...]:
    """The song's content, and the classes that its files name outright. `interpreted` covers their other names."""
    first = next(iter(song.audio))
    whole = [midi.stem.casefold() for midi in song.midis if len(song.midis) == 1]
    ignored = ("mix", "mixture", first.parent.name.casefold(), *whole)
    mixes = [file for file in song.mixes if file.stem.casefold() not in ignored]
    audio = []
    for file in sorted([*song.audio, *mixes], key=lambda file: file.name):
        instrument = song.audio[file].instrument if file in song.audio else NO_INSTRUMENT
        if instrument != NO_INSTRUMENT and len({its.parent for its in song.audio}) == 1:
            instrument = find_class(re.sub(r"[ _-]*\d+$", "", file.stem))
        audio.append((instrument, sources.quick_digest(file)))
    return song.name, audio, [sources.quick_digest(midi) for midi in song.midis]


def _report_files(song: SongFiles, classes: dict[Path, int], played: set[int]) -> None:
    stems = set(classes.values()) - {NO_INSTRUMENT}
    with_midi = f" with {', '.join(map(str, song.midis))}" if song.midis else ""
    if not stems and len(classes) == 1:
        report.paired(f"{next(iter(classes))}{with_midi}")
        return
    folder = Path(os.path.commonpath([file.parent for file in classes]))
    listed = [
        f"{file.relative_to(folder)} as {'no instrument' if instrument == NO_INSTRUMENT else INSTRUMENTS[instrument]}"
        for file, instrument in classes.items()
    ]
    report.paired(f"{folder}: {', '.join(listed)}{with_midi}")
    for file, instrument in classes.items():
        if instrument == NO_INSTRUMENT:
            report.warn(
                f"{file}: its name gives no instrument, so it is only added to the mixture; "
                "`jaxslots list` has the instruments' names"
            )
        elif played and instrument not in played:
            report.warn(
                f"{file}: it is {INSTRUMENTS[instrument]}, for which the MIDI has no notes; "
                f"its programs are {', '.join(INSTRUMENTS[number] for number in sorted(played))}"
            )
    if played - stems and NO_INSTRUMENT not in classes.values():
        missing = ", ".join(INSTRUMENTS[number] for number in sorted(played - stems))
        report.warn(f"{song.midis[0]}: it has notes of {missing}, which no stem plays")
