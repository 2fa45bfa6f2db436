"""Runs the speaker networks, and turns a recording's two slots into its speakers."""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int8
from ml_collections import ConfigDict

from jaxslots.data.speech import bands
from jaxslots.decoding.paths import true_runs
from jaxslots.inference.activations import Budget, Stream
from jaxslots.inference.batcher import Batcher
from jaxslots.inference.chunks import Chunks
from jaxslots.inference.masking import Masks, Parts, split
from jaxslots.inference.model import Variables
from jaxslots.inference.programs import Program
from jaxslots.inference.stems import RESIDUAL, Stems
from jaxslots.inference.weights import Weights
from jaxslots.io.audio import RATE, Recording
from jaxslots.io.turns import Turn
from jaxslots.models.audioslots import diarization, networks, pitch
from jaxslots.models.audioslots.diarization import STEP_SECONDS, Evidence, Labels, Talking
from jaxslots.models.audioslots.speaker_networks import DIM
from jaxslots.models.audioslots.stitching import Masked
from jaxslots.nn.products import exact

# Stitched frames, and a function that computes those after them again, if they can be.
Stretch: TypeAlias = tuple[Masked, Callable[[], Iterator["Stretch"]] | None]

_CHUNK_STEPS, _MARGIN_STEPS = 128, 12
_UNIT = 64  # Masks wait as bytes, 100 MB for an hour, in which this stands for one.
# The masks are smooth above the fine bins, so these bins say it all.
_ROWS = np.r_[: pitch.FINE, np.geomspace(pitch.FINE, len(pitch.HERTZ) - 1, 48).round()].astype(int)


class Speakers:
    """The speaker networks of a model, as programs."""

    def __init__(self, config: ConfigDict, weights: Weights) -> None:
        self._describer = Batcher(functools.partial(_describe, config), weights, compile_quickly=True)

    def stems(
        self, recording: Recording, stretches: Chunks, stitched: Iterator[Stretch], count: int | None = None
    ) -> Stems:
        """The masks wait on the device until the speakers are known. Those beyond its budget are computed again."""
        held: list[Array] = []
        budget, later = Budget(), None

        def powers() -> Iterator[Array]:
            nonlocal later
            for number, (masked, again) in enumerate(stitched):
                its_powers, masks = _observe(masked)
                if number == len(held) and (budget.take(masks.nbytes) or not (again and held)):
                    held.append(masks)
                    later = again
                yield its_powers

        def all_masks() -> Iterator[Array]:
            yield from held
            yield from (_observe(masked)[1] for masked, _ in later()) if later else ()

        evidence = self.describe(stretches.frames, Stream(stretches, powers()), 3)
        labels, talking = diarization.diarize(evidence, count)
        frames = (np.arange(stretches.size) + start for start in itertools.count(0, stretches.size))
        routed = (
            _route(masks, _gains(labels, its, len(talking)))
            for masks, its in zip(all_masks(), frames, strict=False)
        )
        stages = [masks_at(pitch.HERTZ[_ROWS], stretches, routed, len(talking))] if len(talking) else []
        return named(recording, split(recording, *stages), talking, STEP_SECONDS)

    def describe(self, frames: int, powers: Stream, voices: int) -> Evidence:
        """From the band powers of so many voices, and last those in which to detect speech."""
        steps = Chunks(frames, _CHUNK_STEPS, _MARGIN_STEPS, bands.FRAMES)
        starts = (steps.start(number) * steps.hop for number in range(len(steps)))
        windows = ((powers.window(start, steps.size * steps.hop),) for start in starts)
        silence = Evidence(np.zeros((voices, DIM), "f2"), np.zeros(voices, "f4"), np.zeros((), "f4"))
        return steps.join(self._describer.map(windows), silence, "finding the speakers")


def names(count: int) -> list[str]:
    return [*(f"speaker_{number + 1}" for number in range(count)), RESIDUAL]


def named(recording: Recording, blocks: Iterator[Parts], talking: Talking, step_seconds: float) -> Stems:
    """The speakers' stems, with their turns."""
    turns = turns_of(talking, step_seconds, len(recording.samples) / recording.rate)
    return Stems(names(len(talking)), recording.shape, blocks, turns=turns)


def turns_of(talking: Talking, step_seconds: float, seconds: float = np.inf) -> list[Turn]:
    """In order of their starts. None ends after `seconds`."""
    turns = (
        Turn(name, round(run.start * step_seconds, 3), round(min(run.stop * step_seconds, seconds), 3))
        for name, row in zip(names(len(talking)), talking, strict=False)
        for run in true_runs(row)
    )
    return sorted(turns, key=lambda turn: turn.start)


def masks_at(
    hertz: Float[np.ndarray, " bands"], frames: Chunks, results: Iterable[Array], count: int
) -> Masks:
    """Either network's masks of [count, size, bands], as `split` takes them."""
    window, hop = 1 / hertz[1], frames.hop / RATE
    return Masks(frames, results, count, 1 / hop, hertz, window, hop, treble_hertz=(6000, 8000))


def speech_mask(
    config: ConfigDict, variables: Variables, spectrum: Complex[Array, "batch frames bins"]
) -> Float[Array, "batch frames bins"]:
    """The share of each bin that is not noise."""
    shares = networks.bind_speaker_networks(config, variables).denoiser(bands.pooled(spectrum))
    return exact(shares, bands.unpooling().T)


def _describe(
    config: ConfigDict, variables: Variables, powers: Float[Array, "batch voices+1 frames bands"]
) -> Evidence:
    batch, voices = len(powers), powers[:, :-1]
    embeddings = networks.bind_speaker_networks(config, variables).embed(
        voices.reshape(-1, *powers.shape[2:])
    )
    embeddings = embeddings.reshape(batch, -1, _CHUNK_STEPS, DIM).swapaxes(1, 2).astype(jnp.float16)
    # Rumble would outweigh the voices.
    levels = (
        (voices * (bands.HERTZ > 110))
        .reshape(batch, -1, _CHUNK_STEPS, bands.FRAMES * len(bands.HERTZ))
        .sum(3)
    )
    speech = jnp.ones((batch, _CHUNK_STEPS))
    if config.model.detector_width:
        speech = jax.nn.sigmoid(networks.bind_detector(config, variables)(powers[:, -1]))
    return Evidence(embeddings, levels.swapaxes(1, 2), speech)  # type: ignore[arg-type]


@functools.partial(Program, compile_quickly=True)
def _observe(masked: Masked) -> tuple[Float[Array, "4 frames bands"], Int8[Array, "3 frames rows"]]:
    """The powers of each slot, of their sum and of the mixture; and the first mask and the real sum of both."""
    voices, (first, second) = masked.masks * masked.spectrum, masked.masks[..., _ROWS]
    powers = bands.pooled(jnp.concatenate([voices, voices.sum(0)[None], masked.spectrum[None]]))
    masks = jnp.stack([first.real, first.imag, (first + second).real])
    return powers, (masks * _UNIT).round().clip(-127, 127).astype(jnp.int8)


@functools.partial(Program, compile_quickly=True)
def _route(
    masks: Int8[Array, "3 frames rows"], gains: Float[Array, "speakers 2 frames 1"]
) -> Complex[Array, "speakers frames rows"]:
    real, imaginary, both = masks / np.float32(_UNIT)
    return (gains[:, 0] - gains[:, 1]) * jax.lax.complex(real, imaginary) + gains[:, 1] * both


def _gains(labels: Labels, frames: np.ndarray, count: int) -> Float[np.ndarray, "speakers 2 frames 1"]:
    """A slot fades from one speaker to the next over a step. What is nobody's is left to the residual."""
    near = (frames[:, None] + np.arange(bands.FRAMES) - bands.FRAMES // 2) // bands.FRAMES
    is_theirs = labels[near.clip(0, len(labels) - 1), :, None] == np.arange(count)
    return is_theirs.mean(1, dtype=np.float32).T[..., None]
