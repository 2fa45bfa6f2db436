"""Slakh2100 (Manilow et al., 2019), as first released or as redux, and BabySlakh."""

import dataclasses
import functools
import re
from collections.abc import Sequence
from pathlib import Path

import yaml

from jaxslots.data import report, sources
from jaxslots.data.songs.song import Song, read_stems
from jaxslots.data.songs.song_builder import Maker, SongBuilder
from jaxslots.data.splits import SPLITS, split_by_name
from jaxslots.errors import JaxslotsError, first_line
from jaxslots.io import files
from jaxslots.music.instruments import DRUM_PROGRAM, INSTRUMENTS, PROGRAM_CLASS
from jaxslots.music.parts import Part, read_parts, sounding_notes

_LAST_TRACKS = {"train": 1500, "validation": 1875, "test": 2100}  # Of the first release.
_BASS = INSTRUMENTS.index("bass")


class Slakh(SongBuilder):
    """Slakh2100 or BabySlakh. Labels come from each stem's own MIDI file, and the mixture is the stems' sum."""

    def __init__(
        self,
        data_dir: files.PathLike,
        split: str,
        *,
        path: str,
        held_out: Sequence[float],
        pedal: bool,
        lower_bass: bool,
    ) -> None:
        root = sources.folders(path, (), "Slakh2100")[0]
        tracks = [file.parent for file in sources.find(root, (".yaml",)) if file.name == "metadata.yaml"]
        tracks = [
            track
            for track in tracks
            if re.fullmatch(r"Track\d+", track.name) and track.parent.name != "omitted"
        ]
        if not tracks:
            raise JaxslotsError(f"data.path: {root} has no folders like Track00001 with a metadata.yaml")
        self._tracks = [
            track for track, its in zip(tracks, _splits(tracks, held_out), strict=True) if its == split
        ]
        self._pedal, self._lower_bass = pedal, lower_bass
        read = (".yaml", *sources.MIDI_SUFFIXES, *sources.AUDIO_SUFFIXES)
        content = [
            (track.name, [sources.quick_digest(file) for file in sources.find(track, read)])
            for track in self._tracks
        ]
        super().__init__(data_dir, split, {"tracks": content, "settings": (pedal, lower_bass)})

    def makers(self) -> list[Maker]:
        return [functools.partial(self._read, track) for track in self._tracks]

    def _read(self, track: Path) -> Song:
        audio: list[tuple[int, Path]] = []
        parts: list[Part] = []
        for name, program in _rendered_stems(track / "metadata.yaml").items():
            sound = next(
                (
                    file
                    for suffix in (".flac", ".wav")
                    if (file := track / "stems" / (name + suffix)).exists()
                ),
                None,
            )
            if sound is None or not (midi := track / "MIDI" / f"{name}.mid").exists():
                report.skip(f"{track}: stem {name}: its audio or its MIDI file is missing")
                continue
            audio.append((int(PROGRAM_CLASS[program]), sound))
            for part in read_parts(midi):
                parts.append(dataclasses.replace(part, program=program))
                # The bass patches sound an octave under their MIDI.
                part.keys["pitch"] -= 12 * (self._lower_bass and parts[-1].instrument == _BASS)
        if not audio:
            raise JaxslotsError(f"{track}: it has no stem with both audio and MIDI")
        return Song(track.name, read_stems(audio), sounding_notes(parts, self._pedal))


def _splits(tracks: Sequence[Path], held_out: Sequence[float]) -> list[str]:
    """By folder where there are such; else by number as first released; and BabySlakh, which has none, by name."""
    loose = {t.name: int(t.name.removeprefix("Track")) for t in tracks if t.parent.name not in SPLITS}
    if max(loose.values(), default=0) > _LAST_TRACKS["train"]:
        splits = [
            next((split for split, last in _LAST_TRACKS.items() if n <= last), "test") for n in loose.values()
        ]
    else:
        splits = split_by_name(list(loose), held_out)
    by_name = dict(zip(loose, splits, strict=True))
    return [track.parent.name if track.parent.name in SPLITS else by_name[track.name] for track in tracks]


def _rendered_stems(path: Path) -> dict[str, int]:
    """The program of each stem that has both audio and MIDI."""
    try:
        stems = yaml.safe_load(files.read_text(path))["stems"]
        programs = {
            name: DRUM_PROGRAM if stem["is_drum"] else range(DRUM_PROGRAM)[stem["program_num"]]
            for name, stem in stems.items()
            # BabySlakh sets both flags to false for every stem, so there the files decide.
            if re.fullmatch(r"S\d+", name) and (_flagged(stem) or not any(map(_flagged, stems.values())))
        }
    except (yaml.YAMLError, ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        raise JaxslotsError(f"{path}: not Slakh's metadata ({first_line(error)})") from error
    return programs


def _flagged(stem: dict) -> bool:
    return bool(stem["audio_rendered"] and stem["midi_saved"])
