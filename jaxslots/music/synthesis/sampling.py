"""Makes the sampler's patches: from SoundFonts, through FluidSynth, and from recorded notes and drums."""

import contextlib
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
import scipy.fft

from jaxslots.errors import JaxslotsError
from jaxslots.io import audio as audio_io
from jaxslots.music import note_table
from jaxslots.music.instruments import CLASS_PROGRAMS, DRUM_PROGRAM, DRUMS, INSTRUMENTS, PROGRAM_CLASS
from jaxslots.music.parts import Part
from jaxslots.music.sample_bank import SEAM, TOMS, Patch, Sample, Wave
from jaxslots.music.synthesis import player, rendition
from jaxslots.music.synthesis.recorded import Takes

GENERAL_MIDI = (*range(DRUM_PROGRAM), *(DRUM_PROGRAM + kit for kit in sorted({*rendition.KITS})))

_SILENT, _DIED = 1e-5, 10 ** (-45 / 20)  # A peak; and a level against the note's loudest.
_STEADY = 0.25  # Nepers a second, under which a note is taken to be held at one level.
_RELEASES, _DRUM_RELEASE, _RECORDED_RELEASE = (0.005, 0.3), 0.015, 0.015
_DRUM_HELD, _WATCHED = 0.15, 0.16  # Seconds: for which a drum's key is down, and a release is measured.
_VOLUME, _ALL_SOUND_OFF = 7, 120
_UNPITCHED = ("synth_effects", "percussive", "sound_effects")
# At velocity 127, about as the SoundFonts' are. Cymbals are mixed under the drums.
_RECORDED_PEAK, _DRUM_PEAK, _CYMBAL_PEAK = 0.14, 0.25, 0.09


def sample_of(wave: Wave, rate: int, seconds: float, pitch: int, velocity: int, release: float) -> Sample:
    """The first `seconds` of a held note. If it still sounds then, it loops, and decays as the rest of `wave` does."""
    block = rate // 50
    wave = np.pad(wave, (0, max(4 * block - len(wave), 0)))
    kept = wave[: round(seconds * rate)]
    levels = kept[: len(kept) // block * block].reshape(-1, block).std(1)
    if (alive := int(np.flatnonzero(levels >= _DIED * levels.max())[-1]) + 1) < len(levels):
        kept = kept[: (alive + 1) * block].copy()
        kept[-block:] *= np.linspace(1, 0, block)
        return Sample(kept, pitch, velocity, 0, 0.0, release)
    span = min(len(kept) // 2, len(wave) // 3)
    fall = np.log((wave[span : 2 * span].std() + 1e-12) / (wave[-span:].std() + 1e-12))
    decay = float(fall * rate / (len(wave) - 2 * span))
    return Sample(kept.copy(), pitch, velocity, _loop(kept), round(decay, 3) * (decay > _STEADY), release)


def _loop(wave: Wave) -> int:
    """The distance, from a quarter to a half of the wave, at which its end is most like what came before."""
    seam, longest = len(wave) // SEAM, len(wave) // 2
    earlier, count = wave[-longest - seam :].astype(np.float64), longest // 2
    size = scipy.fft.next_fast_len(len(earlier), real=True)
    products = scipy.fft.irfft(
        scipy.fft.rfft(earlier, size) * scipy.fft.rfft(earlier[-seam:], size).conj(), size
    )
    energy = np.cumsum(np.r_[0, earlier**2])
    return longest - int(
        np.argmax(products[:count] / np.sqrt((energy[seam:] - energy[:-seam])[:count] + 1e-20))
    )


def font_patches(soundfont: Path, rate: int, programs: Iterable[int] = GENERAL_MIDI) -> list[Patch]:
    """Those of the programs that the font has, with few enough samples that a bank stays small."""
    with contextlib.closing(player.Player(soundfont, rate=max(rate, player.RATE))) as synth:
        patches = [_font_patch(synth, soundfont, rate, program) for program in programs]
    if not (patches := [patch for patch in patches if patch.samples]):
        raise JaxslotsError(f"{soundfont}: it makes no sound for these instruments")
    return patches


def _plan(program: int) -> tuple[Sequence[int], Sequence[int], float]:
    """Pitches, velocities and seconds. Programs take different pitches, so that no key is always transposed."""
    if program >= DRUM_PROGRAM:
        return rendition.DRUM_KEYS, (100,), 0.8
    if program == 0:
        return range(23, 109, 4), (48, 80, 112), 1.6
    name = INSTRUMENTS[PROGRAM_CLASS[program]]
    (low, high), step = rendition.RANGES.get(name, (36, 90)), 12 if name in _UNPITCHED else 6
    return range(low - 3 + program % 4, high + 7, step), (96,), 1.0


def _font_patch(synth: player.Player, soundfont: Path, rate: int, program: int) -> Patch:
    """A sample for each pitch and velocity of its plan that makes a sound."""
    pitches, velocities, seconds = _plan(program)
    is_kit, held = program >= DRUM_PROGRAM, 2 * seconds
    strokes = [(pitch, velocity) for pitch in pitches for velocity in velocities]
    # FluidSynth takes events between its blocks of 64 samples.
    apart = 64 * round((held + _WATCHED + 0.05) * synth.rate / 64)
    onsets = np.arange(len(strokes)) * apart / synth.rate
    keys = note_table.table(onsets, onsets + (_DRUM_HELD if is_kit else held), *np.transpose(strokes))
    controls = [(0, _VOLUME, 127), *((onset + held + _WATCHED + 0.01, _ALL_SOUND_OFF, 0) for onset in onsets)]
    part = Part(
        min(program, DRUM_PROGRAM), keys, np.array(controls), np.zeros((0, 2)), program % DRUM_PROGRAM
    )
    sound, _ = synth.play(soundfont, [part], len(strokes) * apart / synth.rate)
    samples, off, window = [], round(held * rate), round(_WATCHED * rate / 4)
    for (pitch, velocity), whole in zip(strokes, sound.reshape(-1, apart), strict=True):
        wave = audio_io.resample(whole, synth.rate, rate) * np.float32((127 / velocity) ** 2)
        if np.abs(wave[: round(seconds * rate)]).max() > _SILENT:
            before, after = (wave[off + at * window :][:window].std() + 1e-9 for at in (-1, 2))
            release = np.clip(2.5 * window / rate / max(np.log(before / after), 1e-3), *_RELEASES)
            release = _DRUM_RELEASE if is_kit else round(float(release), 4)
            samples.append(sample_of(wave[:off], rate, seconds, pitch, velocity, release))
    return Patch(program, False, samples)


def recorded_patch(instrument: int, takes: Takes, rate: int) -> Patch:
    """Up to three takes of each key, which are given from their onsets and the softest first."""
    samples, is_kit = [], instrument == DRUMS
    for key, its in takes.items():
        is_drum = key in (35, 36, 38, 40, *TOMS)
        peak = _RECORDED_PEAK if not is_kit else _DRUM_PEAK if is_drum else _CYMBAL_PEAK
        for place, velocity in {velocity * len(its) // 128: velocity for velocity in (48, 80, 112)}.items():
            wave, kept = audio_io.resample(its[place], player.RATE, rate), 0.8 if is_kit else 1.5
            # A recording's end is the player's release, and no part of the held note.
            wave = wave[: min(round(2 * kept * rate), len(wave) * 9 // 10)]
            if len(wave) and (own := np.abs(wave).max()) > 0:
                samples.append(sample_of(wave * (peak / own), rate, kept, key, velocity, _RECORDED_RELEASE))
    return Patch(CLASS_PROGRAMS[INSTRUMENTS[instrument]][0], True, samples)
