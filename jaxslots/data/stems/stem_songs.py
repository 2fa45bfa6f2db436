"""Recorded stems; and to mix with them, speech, instrumentals and MIDI files that a made-up band records.

They are stored as sung songs are, with the stems VOICE, DRUMS, BASS and OTHER. What may hold any of the last three,
such as a karaoke backing, is under NO_INSTRUMENT.
"""

import io
from pathlib import Path
from typing import Any

import numpy as np
import scipy.fft
import soundfile
from jaxtyping import Float

from jaxslots.data import sources
from jaxslots.data.builder import Identity, Settings
from jaxslots.data.rendering import Renderer
from jaxslots.data.singing import pitch_curves, recordings
from jaxslots.data.singing.mixtures import INSTRUMENTAL, MULTITRACK, RENDERED, SPEECH
from jaxslots.data.singing.recordings import Recording
from jaxslots.data.singing.sung_songs import SingingBuilder, SungSongs, labelled
from jaxslots.data.songs import mix_detection
from jaxslots.data.songs.song import Song, sum_stems
from jaxslots.data.splits import name_hash
from jaxslots.io import audio as audio_io
from jaxslots.io.audio import FULL_RATE, RATE
from jaxslots.music import stem_names
from jaxslots.music.instruments import BASS, BASSES, DRUMS, NO_INSTRUMENT, OTHER, VOICE
from jaxslots.music.synthesis import rendition
from jaxslots.music.synthesis.arrangement import Session

Stereo = Float[np.ndarray, "samples 2"]

_TEMPO_OCTAVES, _ENCODED_SHARE = 0.12, 0.12
_NARROW_RATE = 24_000  # A recording at this rate or under has no treble.


class StemBuilder(SingingBuilder):
    """A split of songs in stereo. It is opened with FULL_RATE."""

    channels, shard_size = 2, 8


class StemSongs(StemBuilder):
    """Songs with stems, split by artist. MIDI files, speech and instrumentals are for training only."""

    settings = (*SungSongs.settings, "renditions", "rendition_seconds")
    renderer: Renderer

    def find(self, split: str, data: Settings) -> Identity:
        found = recordings.songs(data, needs_voice=False)
        self.items: list[Any] = [its for its in found if its.split == split]
        self.items += recordings.extras(data, (0, 0)) if split == "train" else []
        identity: Identity = {"recordings": [its.identity for its in self.items]}
        if data.midi_paths and split == "train":
            midis = sources.midi_splits(data.midi_paths, data.held_out, "data.midi_paths")[split]
            self.renderer = Renderer(split, data, FULL_RATE, held_out_seconds=0)
            self.items += self.renderer.takes_of(midis)
            identity["rendered"] = self.renderer.identity([*map(sources.quick_digest, midis)], None)
        return identity

    def read(self, item: Any) -> Song:
        return _read(item) if isinstance(item, Recording) else _render(self.renderer, *item)


def _read(recording: Recording) -> Song:
    recording.check()
    audios = {file: sources.read_stem(file) for file in recording.stems}
    monos = {file: audio.mono(RATE) for file, audio in audios.items()}
    kept = mix_detection.without_mixes(recording.stems, monos)
    if recording.kind == INSTRUMENTAL and len(kept) == 1:  # "Slow Jam for Bass" is a whole band.
        kept = {
            file: NO_INSTRUMENT if stem_names.parse(file.stem).title else its for file, its in kept.items()
        }
    rng, stems = np.random.default_rng(name_hash(recording.name)), _grouped(kept)
    song = sum_stems([(stems[file], _stereo(rng, audios[file], recording.split == "train")) for file in kept])
    pitch = None
    if voices := [(VOICE, monos[file]) for file in kept if stems[file] == VOICE]:
        pitch = pitch_curves.at_rate(recording.pitch(sum_stems(voices)[VOICE]), FULL_RATE)
    kind = MULTITRACK if recording.kind != SPEECH and NO_INSTRUMENT not in song else recording.kind
    return labelled(kind, Song(recording.name, song, None, FULL_RATE, pitch))


def _grouped(classes: dict[Path, int]) -> dict[Path, int]:
    """The stem of each file. One with no instrument in its name is OTHER only beside named drums or a named bass."""
    stems = dict.fromkeys(BASSES, BASS) | {VOICE: VOICE, DRUMS: DRUMS}
    if not {DRUMS, *BASSES} & {*classes.values()}:
        stems[NO_INSTRUMENT] = NO_INSTRUMENT
    return {file: stems.get(instrument, OTHER) for file, instrument in classes.items()}


def _stereo(rng: np.random.Generator, audio: audio_io.Audio, fill_treble: bool) -> Stereo:
    samples = audio.samples if audio.samples.shape[1] == 2 else audio.mono(audio.rate)[:, None]
    samples = audio_io.resample(samples, audio.rate, FULL_RATE)
    if fill_treble and audio.rate <= _NARROW_RATE:
        samples = _with_treble(rng, samples, 0.475 * audio.rate)
    return np.broadcast_to(samples, (len(samples), 2))


def _with_treble(rng: np.random.Generator, samples: Stereo, edge: float) -> Stereo:
    """Repeats the band under `edge` hertz, ever softer, above it. A model would learn that voices have no treble."""
    size = scipy.fft.next_fast_len(len(samples), real=True)
    spectrum, top = scipy.fft.rfft(samples, size, 0), round(edge * size / FULL_RATE)
    band, fall = spectrum[round(0.72 * top) : top], rng.uniform(0.5, 0.85)
    for number, start in enumerate(
        range(top, round(rng.uniform(0.36, 0.47) * size) - len(band), len(band) or 1)
    ):
        spectrum[start : start + len(band)] = band * np.float32(fall ** (number + 1))
    return scipy.fft.irfft(spectrum, size, 0)[: len(samples)]


def _render(renderer: Renderer, file: Path, take: int) -> Song:
    rng = np.random.default_rng([name_hash(file.stem), take])
    _, seconds, parts = renderer.excerpt(rng, file, take, 2 ** rng.normal(0, _TEMPO_OCTAVES))
    session = Session(rng, renderer.player, renderer.fonts, renderer.recorded, seconds, FULL_RATE)
    stems = {key: stem.T for key, stem in session.record(rendition.rearrange(rng, parts)).items()}
    if rng.random() < _ENCODED_SHARE:
        stems = {key: _through_mp3(stem, rng.uniform(0.5, 0.9)) for key, stem in stems.items()}
    return labelled(RENDERED, Song(file.stem, stems, None, FULL_RATE))


def _through_mp3(sound: Stereo, compression: float) -> Stereo:
    file, peak = io.BytesIO(), np.abs(sound).max()
    soundfile.write(file, sound / peak, FULL_RATE, format="MP3", compression_level=compression)
    return audio_io.read(file.getvalue()).samples[: len(sound)] * peak
