"""A MIDI file as a rock, an electronic or a General MIDI band might record it: dry stems in stereo."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float

from jaxslots.io import audio as audio_io
from jaxslots.music import note_table
from jaxslots.music.instruments import BASS, BASSES, CLASS_PROGRAMS, DRUMS, INSTRUMENTS, OTHER
from jaxslots.music.parts import Part
from jaxslots.music.synthesis import player, waves
from jaxslots.music.synthesis.expression import loosened, with_expression
from jaxslots.music.synthesis.recorded import Recorded, RecordedKit
from jaxslots.music.synthesis.synthesizer import Patch, drum_machine

Stereo = Float[np.ndarray, "2 samples"]
Choice = TypeVar("Choice")

_GUITAR, _DISTORTED_PROGRAM, _PAN = INSTRUMENTS.index("electric_guitar"), 30, 10
# They would be hard to tell from a singer or from drums.
_LEFT_OUT = [INSTRUMENTS.index(name) for name in ("voice", "timpani", "percussive", "sound_effects")]
_KICKS, _SNARES, _CLAP = (35, 36), (37, 38, 39, 40), 39
_LEFT_DRUMS = (42, 44, 46, 48, 49, 50, 55, 60, 62, 63, 69)
_BASS_UNDER, _MOST_PARTS = 48, 4


class _Style(NamedTuple):
    """How often it is drawn, and then the odds of each way to play."""

    share: float
    recorded_kit: float
    machine: float  # That a drum of such a kit is the machine's.
    synthetic_bass: float
    synthetic_part: float
    power_chords: float
    looseness: float  # The largest standard deviation of onsets, in seconds.


_STYLES = (
    _Style(0.25, 0.45, 0.05, 0.1, 0.1, 0.05, 0.012),  # As written.
    _Style(0.42, 0.85, 0.04, 0.05, 0.1, 0.85, 0.014),  # Rock.
    _Style(0.33, 0.9, 0.65, 0.85, 0.65, 0.05, 0.0),  # Electronic.
)


@dataclasses.dataclass
class Session:
    """Records one excerpt, with players that `rng` draws. `synth` runs at `rate`."""

    rng: np.random.Generator
    synth: player.Player
    soundfonts: Sequence[Path]
    recorded: Mapping[int, Sequence[Recorded]]
    seconds: float
    rate: int

    def __post_init__(self) -> None:
        self._style = _STYLES[self.rng.choice(len(_STYLES), p=[style.share for style in _STYLES])]
        self._length = round(self.seconds * self.rate)

    def record(self, parts: Sequence[Part]) -> dict[int, Stereo]:
        """Those of DRUMS, BASS and OTHER that sound, each at unit power."""
        rng, style, looseness = self.rng, self._style, self.rng.uniform(0, self._style.looseness)
        parts = [
            loosened(rng, its, looseness)
            for its in parts
            if len(its.keys) and its.instrument not in _LEFT_OUT
        ]
        drums = [part for part in parts if part.instrument == DRUMS]
        pitched = sorted((part for part in parts if part.instrument != DRUMS), key=_register)
        basses = [part for part in pitched if part.instrument in BASSES] or pitched[:1]
        bass = max(basses, key=lambda part: len(part.keys), default=None)
        bass = bass if bass and _register(bass) < _BASS_UNDER else None
        others = [part for part in pitched if part is not bass and part.instrument not in BASSES]
        others = [others[n] for n in rng.permutation(len(others))[: rng.integers(2, _MOST_PARTS + 1)]]
        layers = []
        if bass and self._chance(style.power_chords):
            layers, others = [1.5 * self._guitars(self._power_chords(bass))], others[: rng.integers(3)]
        layers += [self._other(part) * waves.amplitude(rng.normal(0, 4)) for part in others]
        stems = {DRUMS: self._drums(drums)} if drums else {}
        stems |= {BASS: self._bass(bass)} if bass else {}
        stems |= {OTHER: np.sum(layers, 0)} if layers else {}
        if drums and self._chance(style.machine * 0.7):
            ducking = self._ducking(note_table.join(part.keys for part in drums))
            stems = {
                key: stem * ducking if key != DRUMS and self._chance(0.8) else stem
                for key, stem in stems.items()
            }
        return {key: waves.with_rms(stem, 1) for key, stem in stems.items() if stem.any()}

    def _chance(self, odds: float) -> bool:
        return self.rng.random() < odds

    def _any(self, choices: Sequence[Choice]) -> Choice:
        return choices[int(self.rng.integers(len(choices)))]

    def _drums(self, parts: Sequence[Part]) -> Stereo:
        if not self._chance(self._style.recorded_kit):
            return self._from_soundfont(parts)
        kit = self._kit()
        keys = note_table.join(part.keys for part in parts)
        speed = 2 ** self.rng.normal(0, 0.12)
        if self._chance(self._style.machine / 2):
            keys["pitch"][np.isin(keys["pitch"], _SNARES)] = _CLAP
        groups = np.select(
            [np.isin(keys["pitch"], its) for its in (_KICKS, _SNARES, _LEFT_DRUMS)], range(3), 3
        )
        sound, width = np.zeros((2, self._length), np.float32), self.rng.uniform(0, 0.8)
        for group, (db, place) in enumerate(((1, 0), (1, 0), (-1, -width), (-1, width))):
            if (groups == group).any():
                strokes = dataclasses.replace(parts[0], keys=keys[groups == group])
                sound += _placed(self._from_recordings(kit, strokes, speed), place) * waves.amplitude(
                    self.rng.normal(db, 2)
                )
        return sound

    def _kit(self) -> RecordedKit:
        """A recorded kit with some drums of another, or of the machine, which also has those that it lacks."""
        takes, kits = dict(drum_machine(self.rng, player.RATE)), self.recorded.get(DRUMS, ())
        own, other = (kits[n].takes for n in self.rng.integers(len(kits), size=2)) if kits else ({}, {})
        for key in sorted(own):
            if not self._chance(self._style.machine):
                choices = other[key] if key in other and self._chance(0.3) else own[key]
                last = self.rng.integers(len(choices) // 2, len(choices)) + 1
                takes[key] = choices[max(last - (1 if self._chance(self._style.machine) else 4), 0) : last]
        return RecordedKit(takes)

    def _bass(self, part: Part) -> Stereo:
        rng, is_synthetic = self.rng, self._chance(self._style.synthetic_bass)
        part = _legato(part, 0.5) if self._chance(0.4) else part
        part = part.moved(-12 * (_register(part) > (38 if is_synthetic else 42)))
        if is_synthetic:
            sound = Patch.random(rng, is_bass=True).play(rng, part.keys, self._length, self.rate)
        elif (basses := self.recorded.get(BASS)) and self._chance(0.45):
            sound = _placed(self._from_recordings(self._any(basses), part), 0)
        else:
            sound = self._from_soundfont(
                [dataclasses.replace(part, program=int(rng.choice(CLASS_PROGRAMS["bass"])))]
            )
        sound = waves.with_rms(sound, 1)
        if self._chance(0.3):  # An overdriven amplifier, beside the clean sound.
            growl = waves.amplified(rng, sound.mean(0), self.rate, rng.uniform(1.5, 8))
            sound += waves.with_rms(growl, rng.uniform(0.1, 0.5))
        return sound

    def _other(self, part: Part) -> Stereo:
        rng, place = self.rng, self.rng.normal(0, 0.4)
        if self._chance(self._style.synthetic_part):
            keys = part.moved(12 * (_register(part) < _BASS_UNDER)).keys
            sound = Patch.random(rng, is_bass=False).play(rng, keys, self._length, self.rate)
        elif part.instrument == _GUITAR or (
            _register(part) < 76 and self._chance(self._style.power_chords / 2)
        ):
            sound = self._guitars(with_expression(rng, part) if self._chance(0.3) else part)
        else:
            part = with_expression(rng, part) if self._chance(0.6) else part
            pan = [[0, _PAN, np.clip(64 + 63 * place, 0, 127)]]
            sound = self._from_soundfont([dataclasses.replace(part, controls=np.r_[pan, part.controls])])
        return waves.with_rms(sound, 1)

    def _guitars(self, part: Part) -> Stereo:
        """One amplified guitar, or two takes at opposite sides."""
        rng, guitars, is_doubled = self.rng, self.recorded.get(_GUITAR), self._chance(0.55)
        width = rng.uniform(0.5, 1.2) if is_doubled else rng.normal(0, 0.4)
        program = (
            part.program if part.instrument == _GUITAR else int(rng.choice(CLASS_PROGRAMS["electric_guitar"]))
        )
        sound = np.zeros((2, self._length), np.float32)
        for place in (width, -width)[: 1 + is_doubled]:
            take = loosened(rng, dataclasses.replace(part, program=program), 0.008)
            if guitars and self._chance(0.6):
                wave = self._from_recordings(self._any(guitars), take, 2 ** rng.normal(0, 0.003))
            else:
                wave = self._from_soundfont([take]).mean(0)
                drive = rng.uniform(2, 25) if program == _DISTORTED_PROGRAM or self._chance(0.4) else 0.3
                wave = waves.amplified(rng, wave, self.rate, drive)
            sound += _placed(waves.with_rms(wave, 1), place)
        return waves.with_rms(sound, 1)

    def _power_chords(self, bass: Part) -> Part:
        """A rhythm guitar that follows the bass, as in rock. Their partials then coincide."""
        keys = (_legato(bass, 2) if self._chance(0.6) else bass).keys.copy()
        lowest = self.rng.integers(35, 46)
        keys["pitch"], keys["velocity"] = lowest + (keys["pitch"] - lowest) % 12, 110
        root = dataclasses.replace(bass, keys=keys)
        intervals = (0, 7, 12, 19, 24)[: self.rng.choice([1, 2, 3, 3, 5])]
        chords = note_table.join(root.moved(interval).keys for interval in intervals)
        program = _DISTORTED_PROGRAM if self._chance(0.8) else int(self.rng.choice([25, 27, 28]))
        return dataclasses.replace(root, keys=chords, program=program, controls=bass.controls[:0])

    def _ducking(self, strokes: note_table.NoteTable) -> waves.Wave:
        """The gain of a compressor that listens to the kick drum."""
        kicks = np.r_[-np.inf, strokes["onset"][np.isin(strokes["pitch"], _KICKS)]]
        time = np.arange(self._length) / self.rate
        since = (time - kicks[np.searchsorted(kicks, time, "right") - 1]).clip(0, 9)
        dip = (since / 0.004).clip(0, 1) * np.exp(-((since / self.rng.uniform(0.06, 0.22)) ** 2))
        return (1 - self.rng.uniform(0.4, 1) * dip).astype(np.float32)

    def _from_soundfont(self, parts: Sequence[Part]) -> Stereo:
        font, has_effects = self._any(self.soundfonts), self._chance(0.08)
        sends = (int(self.rng.integers(80)), int(self.rng.integers(127)))
        return self.synth.play_stereo(font, parts, self.seconds, sends, has_effects)[0]

    def _from_recordings(self, instrument: Recorded, part: Part, speed: float = 1.0) -> waves.Wave:
        sound, _ = instrument.play(self.rng, [part.moved(0, speed)], self.seconds * speed + 0.01)
        return audio_io.resample(sound, player.RATE * speed, self.rate)[: self._length]


def _register(part: Part) -> float:
    return float(np.median(part.keys["pitch"]))


def _legato(part: Part, longest: float) -> Part:
    """Each key is held until the next, or for `longest` more seconds."""
    keys, onsets = part.keys.copy(), np.r_[part.keys["onset"], np.inf]
    keys["offset"] = np.minimum(
        onsets[np.searchsorted(onsets, keys["onset"] + 0.03)], keys["offset"] + longest
    )
    return dataclasses.replace(part, keys=keys)


def _placed(wave: waves.Wave, place: float) -> Stereo:
    """Panned at constant power, from -1 (left) to 1."""
    angle = np.pi / 4 * (1 + np.clip(place, -1, 1))
    return np.array([[np.cos(angle)], [np.sin(angle)]], np.float32) * wave
