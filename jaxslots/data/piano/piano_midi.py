"""Any folder of MIDI files, played on many pianos: SoundFonts, recorded notes and made-up ones."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from jaxslots.data import report, sources
from jaxslots.data.builder import Identity, Settings
from jaxslots.data.note_recordings import note_files, read_notes
from jaxslots.data.piano import disklavier, maps
from jaxslots.data.piano.performance import Performance
from jaxslots.data.piano.piano_builder import PianoBuilder
from jaxslots.data.rendering import Renderer
from jaxslots.data.splits import name_hash
from jaxslots.errors import JaxslotsError
from jaxslots.music import keyboard, similarity
from jaxslots.music.parts import Part, read_parts
from jaxslots.music.synthesis import rendition
from jaxslots.music.synthesis.modal_piano import ModalPiano
from jaxslots.music.synthesis.sampler import RecordedPiano, Wave

_HELD_OUT_SECONDS = 60.0
_TEST_PIECE = "the Disklavier of MAPS plays it, so it is kept for testing"
_IMPROVISED = 0.1  # Of the training excerpts.
_PROGRAMS = (0, 0, 0, 0, 0, 0, 1, 1, 3)  # Grand, bright and honky-tonk.
_ODDS = {"soundfont": 0.3, "recorded": 0.4, "made up": 0.3}


class PianoMidi(PianoBuilder):
    """MIDI files on pianos. A training piece gives varied excerpts; a held-out one, its middle on a SoundFont."""

    settings = (*Renderer.settings, "path", "midi_paths", "held_out", "avoid_path", "canonical", "pedal")
    renderer: Renderer

    def find(self, split: str, data: Settings) -> Identity:
        paths, key = (data.path, *data.midi_paths), "data.path or data.midi_paths"
        found = sources.midi_splits(paths, data.held_out, key, _piece_name)[split]
        for file in filter(disklavier.named_as_its_piece, found):
            report.skip(f"{file}: {_TEST_PIECE}")
        self._files = [file for file in found if not disklavier.named_as_its_piece(file)]
        self.renderer = Renderer(split, data, held_out_seconds=_HELD_OUT_SECONDS, note_paths=())
        self._avoided = maps.disklavier_phrases(data.avoid_path) if data.avoid_path else []
        self._note_paths = data.note_paths if self.renderer.takes else ()
        return super().find(split, data) | {
            "pieces": [(file.stem, sources.quick_digest(file)) for file in self._files],
            "avoided": sorted(map(len, self._avoided)),
            "soundfonts": [*map(sources.quick_digest, self.renderer.fonts)],
            "notes": [
                [(f.name, sources.quick_digest(f)) for f in note_files(its)] for its in self._note_paths
            ],
            "settings": (data.renditions, data.rendition_seconds) if split == "train" else (0, 0.0),
        }

    def begin(self) -> None:
        super().begin()
        self._recorded = [read_notes(path, self.rate) for path in self._note_paths]
        self.items: list[tuple[Path, Part, int]] = []
        for file in self._files:
            with report.skipping():
                if not len((part := keyboard.on_one_piano(read_parts(file))).keys):
                    raise JaxslotsError(f"{file}: it has no notes for a piano")
                if similarity.is_among(similarity.phrases(part.keys), self._avoided):
                    raise JaxslotsError(f"{file}: {_TEST_PIECE}")
                # Long pieces get more excerpts than short ones.
                takes = round(self.renderer.takes * np.clip(part.keys["offset"].max() / 240, 0.5, 2))
                self.items += [(file, part, take) for take in range(max(takes, 1))]

    def perform(self, item: tuple[Path, Part, int]) -> Performance:
        file, part, take = item
        rng, is_varied = np.random.default_rng([name_hash(_piece_name(file)), take]), self.renderer.takes > 0
        if is_varied:
            part = keyboard.vary(rng, part)
            if rng.random() < _IMPROVISED or not len(part.keys):
                part = keyboard.improvise(rng, self.renderer.seconds)
        _, seconds, parts = rendition.choose_excerpt(rng, [part], self.renderer.seconds, 0, is_varied)
        if not parts:
            raise JaxslotsError(f"{file}: it has no notes in its middle")
        play = self._on_any_piano if is_varied else self._on_font
        return Performance.of_part(file.stem, *play(rng, parts[0], seconds))

    def _on_any_piano(self, rng: np.random.Generator, part: Part, seconds: float) -> tuple[Wave, Part]:
        odds = np.array([odds * (kind != "recorded" or bool(self._recorded)) for kind, odds in _ODDS.items()])
        kind = rng.choice(list(_ODDS), p=odds / odds.sum())
        if kind == "made up":
            return ModalPiano(rng, self.rate).play(part, seconds), part
        if kind == "recorded":
            sizes = np.sqrt([sum(map(len, takes.values())) for takes in self._recorded])
            takes = self._recorded[rng.choice(len(sizes), p=sizes / sizes.sum())]
            return RecordedPiano(rng, self.rate, takes).play(part, seconds), part
        part = dataclasses.replace(part, program=int(rng.choice(_PROGRAMS)))
        return self._on_font(rng, part, seconds, sends=(0, 0), semitones=int(rng.integers(-4, 5)))

    def _on_font(
        self, rng: np.random.Generator, part: Part, seconds: float, **style: Any
    ) -> tuple[Wave, Part]:
        """The sound, and the part less any keys for which the font has none. `style` is as in `StemSettings`."""
        settings = [rendition.StemSettings(self.renderer.any_font(rng), **style)]
        stems, keys = rendition.render(
            self.renderer.player, [part], settings, seconds, self.rate, pedal=False
        )
        return stems.get(part.instrument, np.zeros(0, np.float32)), dataclasses.replace(part, keys=keys)


def _piece_name(file: Path) -> str:
    """ASAP names a folder after the piece, and its files after their players."""
    annotated = file.with_name(f"{file.stem}_annotations.txt").exists()
    return "/".join(file.parts[-3:-1]) if annotated else file.stem
