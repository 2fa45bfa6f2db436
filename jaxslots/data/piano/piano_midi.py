"""Any folder of MIDI files, played on many pianos: SoundFonts, recorded notes and made-up ones."""

import dataclasses
import functools
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxslots.data import report, sources
from jaxslots.data.note_recordings import note_files, read_notes
from jaxslots.data.piano import disklavier, maps
from jaxslots.data.piano.canonical import Canonical
from jaxslots.data.piano.performance import Performance
from jaxslots.data.piano.piano_builder import Performer, PianoBuilder
from jaxslots.data.rendering import open_player
from jaxslots.data.splits import name_hash, split_by_name
from jaxslots.errors import JaxslotsError
from jaxslots.io import files
from jaxslots.music import keyboard, similarity
from jaxslots.music.parts import Part, read_parts
from jaxslots.music.synthesis import rendition
from jaxslots.music.synthesis.modal_piano import ModalPiano
from jaxslots.music.synthesis.sampler import RecordedPiano, Wave

_HELD_OUT_SECONDS, _TAIL_SECONDS = 60.0, 1.0
_TEST_PIECE = "the Disklavier of MAPS plays it, so it is kept for testing"
_IMPROVISED = 0.1  # Of the training excerpts.
_PROGRAMS = (0, 0, 0, 0, 0, 0, 1, 1, 3)  # Grand, bright and honky-tonk.
_ODDS = {"soundfont": 0.3, "recorded": 0.4, "made up": 0.3}


class PianoMidi(PianoBuilder):
    """MIDI files on pianos. A training piece gives varied excerpts; a held-out one, its middle on a SoundFont."""

    def __init__(
        self,
        data_dir: files.PathLike,
        split: str,
        rate: int,
        *,
        path: str,
        midi_paths: Sequence[str],
        held_out: Sequence[float],
        avoid_path: str,
        soundfonts: Sequence[str],
        note_paths: Sequence[str],
        renditions: int,
        rendition_seconds: float,
        canonical: str,
        pedal: bool,
    ) -> None:
        found = sources.midi_files(path, midi_paths, "data.path or data.midi_paths")
        splits = split_by_name([_piece_name(file) for _, file in found], held_out)
        found = [piece for piece, its in zip(found, splits, strict=True) if its == split]
        for _, file in found:
            if disklavier.named_as_its_piece(file):
                report.skip(f"{file}: {_TEST_PIECE}")
        found = [(digest, file) for digest, file in found if not disklavier.named_as_its_piece(file)]
        self._files, self._fonts = [file for _, file in found], sources.soundfonts(soundfonts)
        self._avoided = maps.disklavier_phrases(avoid_path) if avoid_path else []
        self._renditions, self._seconds = (renditions, rendition_seconds) if split == "train" else (0, 0.0)
        self._note_paths = note_paths if self._renditions else ()
        identity = {
            "pieces": [(file.stem, digest) for digest, file in found],
            "avoided": sorted(map(len, self._avoided)),
            "soundfonts": [sources.quick_digest(font) for font in self._fonts],
            "notes": [
                [(f.name, sources.quick_digest(f)) for f in note_files(path)] for path in self._note_paths
            ],
            "settings": (self._renditions, self._seconds),
        }
        super().__init__(data_dir, split, rate, identity, Canonical.named(canonical), pedal)

    def performers(self) -> list[Performer]:
        self._player = open_player(self.held, self._fonts)
        self._recorded = [read_notes(path, self.rate) for path in self._note_paths]
        performers: list[Performer] = []
        for file in self._files:
            try:
                if not len((part := keyboard.on_one_piano(read_parts(file))).keys):
                    raise JaxslotsError(f"{file}: it has no notes for a piano")
            except JaxslotsError as error:
                report.skip(error)
                continue
            if similarity.is_among(similarity.phrases(part.keys), self._avoided):
                report.skip(f"{file}: {_TEST_PIECE}")
                continue
            # Long pieces get more excerpts than short ones.
            takes = round(self._renditions * np.clip(part.keys["offset"].max() / 240, 0.5, 2))
            performers += [
                functools.partial(self._perform, file, part, take) for take in range(max(takes, 1))
            ]
        return performers

    def _perform(self, file: Path, part: Part, take: int) -> Performance:
        rng = np.random.default_rng([name_hash(_piece_name(file)), take])
        if not self._renditions:
            seconds = min(end := part.keys["offset"].max() + _TAIL_SECONDS, _HELD_OUT_SECONDS)
            part = part.excerpt((end - seconds) / 2, (end + seconds) / 2)
            sound, part = self._on_font(
                part, seconds, rendition.StemSettings(self._fonts[rng.integers(len(self._fonts))])
            )
        else:
            varied = keyboard.vary(rng, part)
            if rng.random() < _IMPROVISED or not len(varied.keys):
                varied = keyboard.improvise(rng, self._seconds)
            end = varied.keys["offset"].max() + _TAIL_SECONDS
            start = max(0, min(rng.choice(varied.keys["onset"]) - rng.uniform(0, 1), end - self._seconds))
            seconds = min(self._seconds, end - start)
            sound, part = self._on_any_piano(rng, varied.excerpt(start, start + seconds), seconds)
        return Performance(
            file.stem, sound, keyboard.pedalled(part), part.keys, presses=keyboard.presses(part)
        )

    def _on_any_piano(self, rng: np.random.Generator, part: Part, seconds: float) -> tuple[Wave, Part]:
        odds = np.array([odds * (kind != "recorded" or bool(self._recorded)) for kind, odds in _ODDS.items()])
        kind = rng.choice(list(_ODDS), p=odds / odds.sum())
        if kind == "made up":
            return ModalPiano(rng, self.rate).play(part, seconds), part
        if kind == "recorded":
            sizes = np.sqrt([sum(map(len, takes.values())) for takes in self._recorded])
            takes = self._recorded[rng.choice(len(sizes), p=sizes / sizes.sum())]
            return RecordedPiano(rng, self.rate, takes).play(part, seconds), part
        settings = rendition.StemSettings(
            self._fonts[rng.integers(len(self._fonts))], (0, 0), int(rng.integers(-4, 5))
        )
        return self._on_font(dataclasses.replace(part, program=int(rng.choice(_PROGRAMS))), seconds, settings)

    def _on_font(self, part: Part, seconds: float, settings: rendition.StemSettings) -> tuple[Wave, Part]:
        """The sound, and the part less any keys for which the font has none."""
        stems, keys = rendition.render(self._player, [part], [settings], seconds, self.rate, pedal=False)
        return stems.get(part.instrument, np.zeros(0, np.float32)), dataclasses.replace(part, keys=keys)


def _piece_name(file: Path) -> str:
    """ASAP names a folder after the piece, and its files after their players."""
    annotated = file.with_name(f"{file.stem}_annotations.txt").exists()
    return "/".join(file.parts[-3:-1]) if annotated else file.stem
