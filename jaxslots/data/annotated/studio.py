"""Makes a rendered song more like a record: a real singer, real instruments, loose timing and studio effects."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxslots.music.instruments import CLASS_PROGRAMS, DRUMS, INSTRUMENTS, VOICE
from jaxslots.music.parts import Part
from jaxslots.music.synthesis import waves
from jaxslots.music.synthesis.expression import loosened
from jaxslots.music.synthesis.recorded import RecordedInstrument
from jaxslots.music.synthesis.rendition import Stems, StemSettings

_SUNG_SHARE, _DISTORTED_SHARE, _COMPRESSED_SHARE = 0.75, 0.4, 0.5
_LOOSEST_SECONDS, _SINGER_SECONDS = 0.018, 0.03  # Standard deviations of onsets.
_LOWEST_MELODY, _FEWEST_MELODY_NOTES, _CHORD_SECONDS, _MOST_CHORDS = 55, 8, 0.04, 0.15
_VOICE_DB, _VOICE_DEVIATION_DB = -2.0, 4.0  # Against the backing.
_GUITAR = INSTRUMENTS.index("electric_guitar")


def cast(
    rng: np.random.Generator,
    parts: Sequence[Part],
    settings: Sequence[StemSettings],
    singers: Sequence[RecordedInstrument],
) -> tuple[list[Part], list[StemSettings]]:
    """The parts, a little out of time, and who plays each class. A singer may take over the melody."""
    deviation, settings = rng.uniform(0, _LOOSEST_SECONDS), list(settings)
    parts = [loosened(rng, part, deviation / (1 + (part.instrument == DRUMS))) for part in parts]
    melodies = [number for number, part in enumerate(parts) if _is_melody(part)]
    if singers and melodies and rng.random() < _SUNG_SHARE:
        singer, lead = singers[int(rng.integers(len(singers)))], melodies[0]
        octaves = round((np.median(list(singer.takes)) - np.median(parts[lead].keys["pitch"])) / 12)
        sung = loosened(rng, parts[lead].moved(12 * octaves), _SINGER_SECONDS)
        parts[lead] = dataclasses.replace(sung, program=int(CLASS_PROGRAMS["voice"][0]))
        settings[VOICE] = dataclasses.replace(settings[VOICE], recorded=singer, seed=int(rng.integers(2**32)))
    return parts, settings


def with_effects(
    rng: np.random.Generator, stems: Stems, settings: Sequence[StemSettings], rate: int
) -> Stems:
    """Guitars are distorted and stems compressed at times. A real singer is brought to the front."""
    stems = dict(stems)
    for instrument, stem in stems.items():
        level, is_recorded = stem.std(), settings[instrument].recorded is not None
        if instrument == _GUITAR and not is_recorded and rng.random() < _DISTORTED_SHARE:
            stem, level = waves.amplified(rng, stem, rate, rng.uniform(2, 20)), level * rng.uniform(1, 2)
        if rng.random() < _COMPRESSED_SHARE:
            stem = waves.compressed(stem, rate, rng.uniform(1.5, 5), rng.uniform(0.01, 0.1))
        if instrument == VOICE and is_recorded and len(stems) > 1:
            backing = np.sum([its for i, its in stems.items() if i != VOICE], 0)
            level = backing.std() * waves.amplitude(rng.normal(_VOICE_DB, _VOICE_DEVIATION_DB))
        stems[instrument] = waves.with_rms(stem.astype(np.float32), level)
    return stems


def _is_melody(part: Part) -> bool:
    """Whether it is a line of single notes, above the bass."""
    if part.instrument == DRUMS or len(part.keys) < _FEWEST_MELODY_NOTES:
        return False
    chords = np.mean(np.diff(np.sort(part.keys["onset"])) < _CHORD_SECONDS)
    return bool(chords < _MOST_CHORDS and np.median(part.keys["pitch"]) >= _LOWEST_MELODY)
