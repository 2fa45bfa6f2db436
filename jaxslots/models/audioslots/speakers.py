"""Runs the speaker networks: takes the noise out of a chunk, and turns a recording's two slots into its speakers."""

import functools
from collections.abc import Iterator, Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxslots.audio.chunking import Chunks, Sources
from jaxslots.data.speech import bands
from jaxslots.dsp.spectrogram import istft, power_stft, stft
from jaxslots.inference.batcher import Batcher
from jaxslots.inference.model import Variables
from jaxslots.inference.mono import read_mono
from jaxslots.inference.stems import RESIDUAL, Stems
from jaxslots.io import audio as audio_io
from jaxslots.io import progress
from jaxslots.io.buffer import Buffer, Signal, View
from jaxslots.io.turns import Turn
from jaxslots.models.audioslots import diarization
from jaxslots.models.audioslots.diarization import STEP_SECONDS, Labels, Products
from jaxslots.models.audioslots.speaker_networks import DIM, SpeakerNetworks
from jaxslots.nn.products import exact

_CHUNK_STEPS, _MARGIN_STEPS = 128, 12
_SILENT = 1e-4  # Of the recording's peak.


class Speakers:
    """`denoiser` takes a chunk at 16 kHz, and gives its speech, and the mask that leaves it."""

    def __init__(self, network: SpeakerNetworks, variables: Variables) -> None:
        self.denoiser = Batcher(functools.partial(_denoise, network), variables)
        self._embedder = Batcher(functools.partial(_embed, network), variables)

    def stems(self, sources: Signal, shape: audio_io.Shape, names: Sequence[str], counted: bool) -> Stems:
        """From [samples, 3, channels], the two slots and the residual, to a stem for each name and the residual."""
        embeddings, products = self.describe(sources, shape.rate)
        labels = diarization.label(embeddings, products, len(names), counted)
        stems = Stems([*names, RESIDUAL], shape, _routed(sources, shape.rate, labels, len(names)))
        turns = (
            Turn(
                name,
                round(start * STEP_SECONDS, 3),
                round(min(stop * STEP_SECONDS, shape.length / shape.rate), 3),
            )
            for speaker, name in enumerate(names)
            for start, stop in diarization.spans(labels, products, speaker)
        )
        stems.turns = sorted(turns, key=lambda turn: turn.start)
        return stems

    def describe(self, sources: Signal, rate: int) -> tuple[Buffer, Products]:
        """For each step: the embeddings of the slots and of their sum, and the products of the slots."""

        def slot(number: int) -> audio_io.Recording:
            return audio_io.Recording(View(sources, lambda block: block[:, number]), rate)

        slots = [read_mono(slot(number), audio_io.RATE) for number in range(2)]
        peak = max(mono.peak for mono in slots) or 1.0
        chunks = Chunks(len(slots[0]), _CHUNK_STEPS, _MARGIN_STEPS, bands.STEP)

        def arguments(number: int) -> tuple[np.ndarray] | None:
            chunk = np.stack([chunks.read(mono, number) for mono in slots]) / np.float32(peak)
            return (chunk,) if np.abs(chunk).max() > _SILENT else None

        embeddings, products = Buffer((3, DIM)), np.zeros((chunks.frames, 2, 2))
        outputs = self._embedder.map(map(arguments, range(len(chunks))))
        for number, output in enumerate(progress.bar(outputs, "finding the speakers", len(chunks))):
            kept, inside = chunks.kept(number), chunks.kept_slice(number)
            if output is None:
                embeddings.append(np.zeros((len(kept), 3, DIM)))
            else:
                embeddings.append(output[0][inside])
                products[kept.start : kept.stop] = output[1][inside]
        return embeddings, products


def _denoise(
    network: SpeakerNetworks, variables: Variables, sound: Float[Array, "batch samples"]
) -> tuple[Float[Array, "batch samples"], Float[Array, "batch time bins"]]:
    spectrum = stft(sound, bands.FFT_SIZE, bands.HOP)
    powers = exact(spectrum.real**2 + spectrum.imag**2, bands.pooling())
    mask = exact(network.apply(variables, powers, method="denoise"), bands.unpooling().T)  # type: ignore[arg-type]
    return istft(mask * spectrum, bands.HOP, sound.shape[-1]), mask


def _embed(
    network: SpeakerNetworks, variables: Variables, slots: Float[Array, "batch 2 samples"]
) -> tuple[Float[Array, "batch steps 3 dim"], Float[Array, "batch steps 2 2"]]:
    sounds = jnp.concatenate([slots, slots.sum(1, keepdims=True)], 1).reshape(-1, slots.shape[-1])
    powers = exact(
        power_stft(sounds, bands.FFT_SIZE, bands.HOP, _CHUNK_STEPS * bands.FRAMES), bands.pooling()
    )
    embeddings = jnp.asarray(network.apply(variables, powers, method="embed"))
    steps = slots.reshape(len(slots), 2, _CHUNK_STEPS, -1).swapaxes(1, 2)
    products = (steps[:, :, None] * steps[:, :, :, None]).mean(-1)
    return embeddings.reshape(len(slots), 3, _CHUNK_STEPS, -1).swapaxes(1, 2), products


def _routed(sources: Signal, rate: int, labels: Labels, speakers: int) -> Iterator[Sources]:
    """A second at a time. A slot fades from one speaker to the next over a step."""
    for start in range(0, len(sources), rate):
        block = sources[start : start + rate]
        steps = (np.arange(start, start + len(block)) / (rate * STEP_SECONDS) - 0.5).clip(0, len(labels) - 1)
        first = int(steps[0])
        near = labels[first : int(steps[-1]) + 2]
        stems = np.zeros((speakers + 1, len(block), block.shape[2]), np.float32)
        for slot in range(2):
            for speaker in np.unique(near[:, slot]):
                gains = np.interp(steps - first, np.arange(len(near)), near[:, slot] == speaker)
                stems[speaker] += block[:, slot] * gains.astype(np.float32)[:, None]
        stems[-1] = block[:, 2]
        yield stems
