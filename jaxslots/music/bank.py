"""A bank of isolated notes, from which chords are mixed."""

import dataclasses
import functools
import hashlib
import io
import itertools
import json
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import soundfile
from jaxtyping import Float, Int

from jaxslots.dsp.spectrogram import MelSpectrogram
from jaxslots.errors import JaxslotsError, parsing
from jaxslots.io import files
from jaxslots.music.synthesis import single_notes

# The MusicSlots paper's spectrogram. Every note in a bank is as long as its frames.
MEL = MelSpectrogram(rate=16_000, fft_size=1024, hop=512, bands=128, frames=32, depth_db=80.0)
FLUIDR3 = Path(__file__).parent / "banks" / "fluidr3"
PAPER_PITCHES = range(36, 97)
UNNAMED = -1

_FORMAT_VERSION = 1
_LEAD_IN = 4000  # Samples of silence before a note, at FluidSynth's rate.
ONSET = round(_LEAD_IN * MEL.rate / single_notes.FLUIDSYNTH_RATE)


@dataclasses.dataclass(frozen=True)
class NoteBank:
    """Single notes of one length, each with its MIDI pitch and instrument, from which chords are mixed."""

    waveforms: Float[np.ndarray, "notes samples"]
    pitch: Int[np.ndarray, " notes"]
    instrument: Int[np.ndarray, " notes"]  # Into `instruments`, or UNNAMED.
    instruments: tuple[str, ...]

    @functools.cached_property
    def fingerprint(self) -> str:
        digest = hashlib.sha256(repr(self.instruments).encode())
        for array in (self.waveforms, self.pitch, self.instrument):
            digest.update(array.tobytes())
        return digest.hexdigest()

    def save(self, folder: files.PathLike) -> None:
        """Writes `notes.flac`, the notes end to end at full scale, and `notes.json`, their index."""
        peak = float(np.abs(self.waveforms).max())
        buffer = io.BytesIO()
        soundfile.write(buffer, self.waveforms.ravel() / peak, MEL.rate, format="FLAC", subtype="PCM_16")
        index = {
            "format_version": _FORMAT_VERSION,
            "peak": peak,
            "instruments": self.instruments,
            "pitch": self.pitch.tolist(),
            "instrument": self.instrument.tolist(),
        }
        files.write_bytes(files.resolve(folder) / "notes.flac", buffer.getvalue())
        files.write_bytes(files.resolve(folder) / "notes.json", json.dumps(index).encode())

    @classmethod
    def load(cls, folder: files.PathLike) -> "NoteBank":
        path = files.resolve(folder)
        with parsing(
            f"{folder}: not a note bank", "`jaxslots bank` makes one", (OSError, soundfile.SoundFileError)
        ):
            index = json.loads((path / "notes.json").read_bytes())
            if index["format_version"] > _FORMAT_VERSION:
                raise JaxslotsError(f"{folder}: this note bank needs a newer jaxslots")
            samples, _ = soundfile.read(io.BytesIO((path / "notes.flac").read_bytes()), dtype="float32")
            return cls(
                waveforms=samples.reshape(len(index["pitch"]), MEL.samples) * np.float32(index["peak"]),
                pitch=np.array(index["pitch"], np.int32),
                instrument=np.array(index["instrument"], np.int32),
                instruments=tuple(index["instruments"]),
            )


def render_bank(
    soundfont: Path, programs: Mapping[str, int], pitches: Sequence[int] = PAPER_PITCHES
) -> NoteBank:
    """Renders notes as the MusicSlots authors' code does: velocity 90, held for half a second."""
    import scipy.signal  # Slow to import, and inference has no use for it.

    strokes = (
        single_notes.keystroke(*note, 90, 0.5) for note in itertools.product(programs.values(), pitches)
    )
    notes = single_notes.render_keystrokes(soundfont, strokes, effects=True)
    if np.abs(notes).max() < 1e-6:
        raise JaxslotsError(f"{soundfont}: it makes no sound for {', '.join(programs)}")
    notes = np.pad(notes, ((0, 0), (_LEAD_IN, 0)))
    # Like the paper's resampler, and unlike soxr, this one passes the top mel bands.
    notes = scipy.signal.resample_poly(notes, MEL.rate, single_notes.FLUIDSYNTH_RATE, axis=1)
    return NoteBank(
        waveforms=notes[:, : MEL.samples].astype(np.float32),
        pitch=np.tile(np.array(pitches, np.int32), len(programs)),
        instrument=np.repeat(np.arange(len(programs), dtype=np.int32), len(pitches)),
        instruments=tuple(programs),
    )
