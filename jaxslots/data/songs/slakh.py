"""Slakh2100 (Manilow et al., 2019), as first released or as redux, and BabySlakh."""

import bisect
import dataclasses
import re
from collections.abc import Sequence
from pathlib import Path

import yaml

from jaxslots.data import report, sources
from jaxslots.data.builder import Identity, Settings
from jaxslots.data.songs.song import Song, read_stems
from jaxslots.data.songs.song_builder import SongBuilder
from jaxslots.data.splits import SPLITS, members, split_by_name
from jaxslots.errors import JaxslotsError, parsing
from jaxslots.io import files
from jaxslots.music.instruments import BASS, DRUM_PROGRAM, PROGRAM_CLASS
from jaxslots.music.parts import read_parts, sounding_notes

_LAST_TRACKS = (1500, 1875)  # Of training and of validation, in the first release.


class Slakh(SongBuilder):
    """Slakh2100 or BabySlakh. Labels come from each stem's own MIDI file, and the mixture is the stems' sum."""

    settings = ("path", "held_out", "pedal", "lower_bass")

    def find(self, split: str, data: Settings) -> Identity:
        (root,) = sources.folders(data.path, (), "Slakh2100")
        found = [file.parent for file in sources.find(root, (".yaml",)) if file.name == "metadata.yaml"]
        tracks = [
            its for its in found if re.fullmatch(r"Track\d+", its.name) and its.parent.name != "omitted"
        ]
        if not tracks:
            raise JaxslotsError(f"data.path: {root} has no folders like Track00001 with a metadata.yaml")
        self.items = members(split, tracks, _splits(tracks, data.held_out))
        self.read = lambda track: _read(track, data.pedal, data.lower_bass)
        kinds = (".yaml", *sources.MIDI_SUFFIXES, *sources.AUDIO_SUFFIXES)
        content = [(its.name, [*map(sources.quick_digest, sources.find(its, kinds))]) for its in self.items]
        return {"tracks": content, "settings": (data.pedal, data.lower_bass)}


def _read(track: Path, pedal: bool, lower_bass: bool) -> Song:
    audio, parts = [], []
    for name, program in _rendered_stems(track / "metadata.yaml").items():
        sounds = [file for suffix in ("flac", "wav") for file in track.glob(f"stems/{name}.{suffix}")]
        if not sounds or not (midi := track / "MIDI" / f"{name}.mid").exists():
            report.skip(f"{track}: stem {name}: its audio or its MIDI file is missing")
            continue
        audio.append((instrument := int(PROGRAM_CLASS[program]), sounds[0]))
        semitones = -12 * (lower_bass and instrument == BASS)  # Its patches sound an octave under their MIDI.
        parts += [dataclasses.replace(part.moved(semitones), program=program) for part in read_parts(midi)]
    if not audio:
        raise JaxslotsError(f"{track}: it has no stem with both audio and MIDI")
    return Song(track.name, read_stems(audio), sounding_notes(parts, pedal))


def _splits(tracks: Sequence[Path], held_out: Sequence[float]) -> list[str]:
    """By folder where there are such; else by number as first released; and BabySlakh, which has none, by name."""
    loose = {t.name: int(t.name.removeprefix("Track")) for t in tracks if t.parent.name not in SPLITS}
    if max(loose.values(), default=0) > _LAST_TRACKS[0]:
        splits = {name: SPLITS[bisect.bisect_left(_LAST_TRACKS, number)] for name, number in loose.items()}
    else:
        splits = dict(zip(loose, split_by_name(list(loose), held_out), strict=True))
    return [track.parent.name if track.parent.name in SPLITS else splits[track.name] for track in tracks]


def _rendered_stems(path: Path) -> dict[str, int]:
    """The program of each stem that has both audio and MIDI."""
    with parsing(f"{path}: not Slakh's metadata", also=(yaml.YAMLError,)):
        stems = yaml.safe_load(files.read_text(path))["stems"]
        return {
            name: DRUM_PROGRAM if stem["is_drum"] else range(DRUM_PROGRAM)[stem["program_num"]]
            for name, stem in stems.items()
            # BabySlakh sets both flags to false for every stem, so there the files decide.
            if re.fullmatch(r"S\d+", name) and (_flagged(stem) or not any(map(_flagged, stems.values())))
        }


def _flagged(stem: dict) -> bool:
    return bool(stem["audio_rendered"] and stem["midi_saved"])
