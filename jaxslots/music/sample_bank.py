"""The notes that `dsp.sampler` plays: how they are stored, and how they are laid out for the devices."""

import dataclasses
import io
import json
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import soundfile
from jaxtyping import Float, Int

from jaxslots.dsp import sampler
from jaxslots.errors import JaxslotsError, parsing
from jaxslots.io import audio as audio_io
from jaxslots.io import files
from jaxslots.music.instruments import DRUM_PROGRAM, PROGRAM_CLASS

Wave = Float[np.ndarray, " samples"]

FILES = SOUND, INDEX = "samples.ogg", "samples.json"
RATES = range(8000, 48_001)
SEAM = 8  # A loop is cross-faded over one part in so many of its sample.
RECORDED_SHARE = 0.45  # Of the stems for whose class there are recordings.
# The keys that may stand in for one that a kit lacks, the best first.
TOMS = (41, 43, 45, 47, 48, 50)
STAND_INS = {35: [36], 40: [38], 44: [42], 57: [49], 59: [51], 55: [49], 52: [49], 53: [51]}
STAND_INS |= {tom: sorted(TOMS, key=lambda other: abs(other - tom)) for tom in TOMS}

_FORMAT_VERSION = 1
_COMPRESSION, _HEADROOM = 0.65, 0.8  # Vorbis's level, and the peak that leaves room for its errors.
_MOST_SAMPLES = 2**29  # At twice the rate they still have 32-bit indices.
_GAP = 256  # Of silence after each sample, so that the codec does not smear the next one's attack into it.
_CHOICES, _LOWEST_SEMITONES, _AUDIBLE_NEPERS = 60, 12, 5.0


class Sample(NamedTuple):
    """One note from its onset, at the level of velocity 127. `sampler.Bank` describes the last three."""

    wave: Wave
    pitch: int
    velocity: int  # At which it was played.
    loop: int
    decay: float
    release: float


class Patch(NamedTuple):
    """The samples of an instrument or a kit. A recorded one plays every program of its class."""

    program: int  # Drum kit k is DRUM_PROGRAM + k.
    is_recorded: bool
    samples: Sequence[Sample]


@dataclasses.dataclass(frozen=True)
class SampleBank:
    """Patches at one sample rate."""

    rate: int
    patches: Sequence[Patch]

    def encode(self) -> tuple[bytes, bytes]:
        """The content of FILES. A wave that several patches have is stored once."""
        sound, places, end = io.BytesIO(), dict[bytes, int](), 0
        with soundfile.SoundFile(
            sound, "w", self.rate, 1, "VORBIS", format="OGG", compression_level=_COMPRESSION
        ) as file:

            def stored(sample: Sample) -> list[float]:
                nonlocal end
                peak = float(np.abs(sample.wave).max()) / _HEADROOM
                if (name := np.rint(sample.wave * (127 / peak)).astype(np.int8).tobytes()) not in places:
                    places[name], end = end, end + len(sample.wave) + _GAP
                    file.write(np.pad(sample.wave / peak, (0, _GAP)))
                return [places[name], len(sample.wave), float(f"{peak:.4g}"), *sample[1:]]

            patches = [
                {**patch._asdict(), "samples": list(map(stored, patch.samples))} for patch in self.patches
            ]
        return sound.getvalue(), json.dumps({"format_version": _FORMAT_VERSION, "patches": patches}).encode()

    @classmethod
    def decode(cls, sound: bytes, index: bytes, origin: files.PathLike) -> "SampleBank":
        """The inverse of `encode`. Errors name `origin`."""
        with parsing(f"{origin}: the bank is damaged", also=(soundfile.SoundFileError,)):
            listed = json.loads(index)
            if listed["format_version"] > _FORMAT_VERSION:
                raise JaxslotsError(f"{origin}: this bank needs a newer jaxslots")
            lengths = sum(abs(row[1]) for its in listed["patches"] for row in its["samples"])
            info = soundfile.info(io.BytesIO(sound))
            if max(lengths, info.frames * info.channels) > _MOST_SAMPLES:
                raise JaxslotsError(f"{origin}: a bank holds at most {_MOST_SAMPLES:,} samples")
            whole, rate = soundfile.read(io.BytesIO(sound), dtype="float32")
            patches = [
                Patch(
                    range(2 * DRUM_PROGRAM).index(its["program"]),
                    bool(its["is_recorded"]),
                    [_checked(whole, *row) for row in its["samples"]],
                )
                for its in listed["patches"]
            ]
            if whole.ndim != 1 or rate not in RATES or not patches or not all(its.samples for its in patches):
                raise ValueError("it needs samples, in mono at 8 to 48 kHz")
        return cls(rate, patches)

    def save(self, folder: files.PathLike) -> None:
        for name, content in zip(FILES, self.encode(), strict=True):
            files.write_bytes(files.resolve(folder) / name, content)

    @classmethod
    def load(cls, folder: files.PathLike) -> "SampleBank":
        return cls.decode(*read_files(folder), folder)

    def on_device(self, rate: int) -> sampler.Bank:
        """For sound at `rate`. It is held at twice the rate that it needs, so that linear interpolation is clean."""
        needed, rows, columns, zones = min(rate, self.rate), list[np.ndarray](), [], []
        held, row = 2 * needed, 0
        for patch in self.patches:
            own = _zones(patch)
            zones.append(np.where(own < 0, -1, own + len(rows)))
            for sample in patch.samples:
                wave = audio_io.resample(audio_io.resample(sample.wave, self.rate, needed), needed, held)
                loop, length = round(sample.loop * held / self.rate), len(wave)
                wave = _continued(wave, loop)
                peak = float(np.abs(wave).max()) + 1e-20
                rows.append(np.rint(wave * (32767 / peak)).astype(np.int16).reshape(-1, sampler.ROW))
                life = (length - loop) / held + (_AUDIBLE_NEPERS / max(sample.decay, 1e-4) if loop else 0)
                columns.append((row, length, loop, sample.decay, life, sample.release, sample.pitch, peak))
                row += len(rows[-1])
        programs, is_recorded = (np.array([patch[field] for patch in self.patches]) for field in (0, 1))
        of_samples = np.concatenate(rows), np.array(held, np.float32), *np.array(columns, np.float32).T.copy()
        of_patches = np.array(zones, np.int32), programs >= DRUM_PROGRAM, is_recorded
        return sampler.Bank._make([*of_samples, *of_patches, _choices(programs, is_recorded)])


def read_files(folder: files.PathLike) -> tuple[bytes, bytes]:
    """The content of a bank's FILES."""
    with parsing(f"{folder}: not a bank for the sampler", "`jaxslots bank --sampler` makes one", (OSError,)):
        return (files.resolve(folder) / SOUND).read_bytes(), (files.resolve(folder) / INDEX).read_bytes()


def _checked(
    whole: Wave, start: int, length: int, peak: float, pitch: int, velocity: int, loop: int, *times: float
) -> Sample:
    decay, release = times
    is_inside = 0 <= start <= len(whole) - length and length >= 8 * SEAM and 0 <= loop <= 0.6 * length
    if not (is_inside and 0 < peak < 1e6 and 0 <= decay < 1e6 and 0 < release < 1e6):
        raise ValueError(f"the sample at {start} is out of range")
    wave = whole[start : start + length] * np.float32(peak)
    return Sample(wave, range(128).index(pitch), range(128).index(velocity), loop, decay, release)


def _continued(wave: Wave, loop: int) -> Wave:
    """With its loop at an even level and with no seam, and then with what a grain may read past its end."""
    wave, seam = wave.copy(), len(wave) // SEAM
    extra = sampler.BLOCK * sampler.FASTEST + 2
    extra += -(len(wave) + extra) % sampler.ROW
    wave[0] = 0
    if not loop:
        return np.pad(wave, (0, extra))
    before, last = wave[-loop - seam : -loop], wave[-seam:]
    slope = np.log((before.std() + 1e-12) / (last.std() + 1e-12)).clip(-3, 3) / loop
    even = wave[-loop - seam :] * np.exp(np.float32(slope) * np.arange(-seam, loop, dtype=np.float32))
    before, last, fade = even[:seam], even[-seam:], np.linspace(0, 1, seam, dtype=np.float32)
    # What the two do not share adds in power, and would dip half way.
    likeness = max(float(before @ last / (np.linalg.norm(before) * np.linalg.norm(last) + 1e-24)), 0)
    even[-seam:] = (last + (before - last) * fade) / np.sqrt(1 - 2 * fade * (1 - fade) * (1 - likeness))
    wave[-loop:] = even[-loop:]
    return np.concatenate([wave, np.resize(wave[-loop:], extra)])


def _zones(patch: Patch) -> Int[np.ndarray, "layers 128"]:
    """For each key the nearest pitch within reach or, in a kit, the same drum; and of those the nearest velocity."""
    pitches, velocities = np.array([(its.pitch, its.velocity) for its in patch.samples]).T
    keys = np.arange(128)
    if is_kit := patch.program >= DRUM_PROGRAM:
        for key, others in STAND_INS.items():
            keys[key] = next((its for its in (key, *others) if its in pitches), key)
    raised, layers = keys[:, None] - pitches, (np.arange(sampler.LAYERS) + 0.5) * 128 / sampler.LAYERS
    in_reach = (
        raised == 0 if is_kit else (raised >= -_LOWEST_SEMITONES) & (raised <= sampler.HIGHEST_SEMITONES)
    )
    costs = np.where(in_reach, np.abs(raised), np.inf) + np.abs(layers[:, None, None] - velocities) / 256
    return np.where(in_reach.any(1), costs.argmin(2), -1)


def _choices(
    programs: Int[np.ndarray, " patches"], is_recorded: np.ndarray
) -> Int[np.ndarray, "256 choices"]:
    """A program that no SoundFont has is played by the others of its class."""
    choices = np.full((2 * DRUM_PROGRAM, _CHOICES), -1, np.int32)
    classes = PROGRAM_CLASS[programs.clip(0, 128)]
    for program, row in enumerate(choices):
        alike = classes == PROGRAM_CLASS[min(program, DRUM_PROGRAM)]
        own, recorded = ~is_recorded & (programs == program), np.flatnonzero(alike & is_recorded)
        if len(fonts := np.flatnonzero(own if own.any() else alike & ~is_recorded)):
            row[:] = np.resize(fonts, _CHOICES)
        if len(recorded):
            count = round(RECORDED_SHARE * _CHOICES) if len(fonts) else _CHOICES
            row[-count:] = np.resize(np.roll(recorded, program), count)
    return choices
