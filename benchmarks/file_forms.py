"""Saves one recording in the forms that users have, and scores a model's result on each against the clean file's.

python -m benchmarks.file_forms transcribe band song.wav
"""

import argparse
import dataclasses
import tempfile
from pathlib import Path
from typing import Any

import av
import numpy as np
import soundfile
from jaxtyping import Float

import jaxslots
from jaxslots.cli import runtime
from jaxslots.inference.stems import RESIDUAL
from jaxslots.io import audio as audio_io
from jaxslots.io.buffer import cut
from jaxslots.metrics.separation import si_snr
from jaxslots.metrics.transcription import note_f1
from jaxslots.music.instruments import DRUMS

_LAYOUTS = {1: "mono", 2: "stereo", 6: "5.1"}


@dataclasses.dataclass(frozen=True)
class Form:
    container: str = "WAV"  # libsndfile's name in capitals, or FFmpeg's.
    codec: str | None = "FLOAT"
    rate: int = 44_100
    gains: tuple[float, ...] = (1,)  # Of each channel.
    offset: float = 0.0
    video: bool = False
    options: dict[str, str] = dataclasses.field(default_factory=dict)

    def write(self, path: Path, sound: Float[np.ndarray, " samples"], rate: int) -> Path:
        samples = (np.outer(audio_io.resample(sound, rate, self.rate), self.gains) + self.offset).astype(
            np.float32
        )
        if self.container.isupper():
            with soundfile.SoundFile(
                path, "w", self.rate, len(self.gains), self.codec, format=self.container
            ) as file:
                # Vorbis takes only so much at once.
                for block in np.array_split(samples, 1 + len(samples) // 2**16):
                    file.write(block)
        else:
            self._encode(path, samples)
        return path

    def _encode(self, path: Path, samples: Float[np.ndarray, "samples channels"]) -> None:
        layout = _LAYOUTS[len(self.gains)]
        with av.open(str(path), "w", self.container, self.options) as container:
            track: Any = container.add_stream(self.codec or "", rate=self.rate, layout=layout)
            if self.video:
                picture = container.add_stream("mpeg4", rate=5, width=16, height=16)
                for _ in range(5 + 5 * len(samples) // self.rate):  # It outlasts the sound.
                    container.mux(picture.encode(av.VideoFrame.from_ndarray(np.zeros((16, 16, 3), np.uint8))))
                container.mux(picture.encode())
            frame = av.AudioFrame.from_ndarray(np.ascontiguousarray(samples.T), "fltp", layout)
            frame.sample_rate, frame.pts = self.rate, 0
            container.mux([*track.encode(frame), *track.encode()])


FORMS = {
    **{f"{rate}.wav": Form(rate=rate) for rate in (8000, 16_000, 22_050, 48_000, 96_000, 192_000)},
    "16-bit.wav": Form(codec="PCM_16"),
    "24-bit.wav": Form(codec="PCM_24"),
    "a.flac": Form("FLAC", None),
    "a.aiff": Form("AIFF", None),
    "a.mp3": Form("MP3", None),
    "a.ogg": Form("OGG", None),
    "a.m4a": Form("ipod", "aac"),
    "video.mp4": Form("mp4", "aac", 48_000, (1, 1), video=True),
    "video.mkv": Form("matroska", "libopus", 48_000, video=True),
    "right-only.wav": Form(gains=(0, 1)),
    "opposed.wav": Form(gains=(1, -1)),
    "one-of-six.wav": Form(gains=(0, 0, 1, 0, 0, 0)),
    "all-six.m4a": Form("ipod", "aac", gains=(1,) * 6),
    "26-dB-down.wav": Form(codec="PCM_16", gains=(0.05,)),
    "offset.wav": Form(offset=0.2),
    "FLAC-INSIDE.MP3": Form("FLAC", None),
    "m4a-inside.wav": Form("ipod", "alac"),
}


def _voices(model: Any, path: Path) -> dict[str, Float[np.ndarray, " samples"]]:
    rate, stems = audio_io.stream(path)[0].rate, model.separate(path)
    return {
        name: audio_io.read((stem, rate)).mono(audio_io.RATE)
        for name, stem in stems.items()
        if name != RESIDUAL
    }


def _result(command: str, model: Any, path: Path) -> Any:
    if command == "notes":
        return {(note.pitch, note.instrument) for note in model.decompose(path).notes}
    return model.transcribe(path)._table if command == "transcribe" else _voices(model, path)


def _agreement(command: str, clean: Any, found: Any) -> str:
    if command == "notes":
        return f"F1 {2 * len(clean & found) / (len(clean) + len(found)):.3f}"
    if command == "transcribe":
        pitched = note_f1(*(notes[notes["instrument"] != DRUMS] for notes in (clean, found)))
        return f"F1 {note_f1(clean, found):.3f}, without drums {pitched:.3f}"
    scores = [si_snr(stem, cut(found[name], 0, len(stem))) for name, stem in clean.items() if name in found]
    return f"median SI-SNR {np.median(scores):.1f} dB, stems in only one: {sorted({*clean} ^ {*found})}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("command", choices=("notes", "transcribe", "separate"))
    parser.add_argument("model")
    parser.add_argument("audio")
    parser.add_argument("--start", type=float, default=0, help="in seconds")
    parser.add_argument("--seconds", type=float, default=15)
    runtime.start(args := parser.parse_args())
    model, rate = jaxslots.load(args.model), Form.rate
    sound = audio_io.read(args.audio).mono(rate)[round(args.start * rate) :][: round(args.seconds * rate)]
    sound *= 0.7 / np.abs(sound).max()
    with tempfile.TemporaryDirectory() as folder:
        clean = _result(args.command, model, Form().write(Path(folder, "clean.wav"), sound, rate))
        for name, form in FORMS.items():
            found = _result(args.command, model, form.write(Path(folder, name), sound, rate))
            print(f"{name:18}{_agreement(args.command, clean, found)}", flush=True)


if __name__ == "__main__":
    main()
