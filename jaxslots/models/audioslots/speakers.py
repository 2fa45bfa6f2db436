"""Runs the speaker networks, and turns a recording's two slots into its speakers."""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact
from ml_collections import ConfigDict

from jaxslots.data.speech import bands
from jaxslots.decoding.paths import true_runs
from jaxslots.inference.activations import Budget, Stream
from jaxslots.inference.batcher import Batcher
from jaxslots.inference.chunks import Chunks
from jaxslots.inference.masking import Masks, split
from jaxslots.inference.model import Variables
from jaxslots.inference.programs import Program
from jaxslots.inference.stems import RESIDUAL, Stems
from jaxslots.inference.weights import Weights
from jaxslots.io.audio import RATE, Recording
from jaxslots.io.turns import Turn
from jaxslots.models.audioslots import diarization, networks, pitch
from jaxslots.models.audioslots.diarization import STEP_SECONDS, Evidence, Labels
from jaxslots.models.audioslots.speaker_networks import DIM
from jaxslots.models.audioslots.stitching import Masked
from jaxslots.nn.products import exact

# Stitched frames, and a function that computes those after them again, if they can be.
Stretch: TypeAlias = tuple[Masked, Callable[[], Iterator["Stretch"]] | None]

CHUNK_STEPS, MARGIN_STEPS = 128, 12
# The masks are smooth above the fine bins, so these bins say it all.
_ROWS = np.r_[: pitch.FINE, np.geomspace(pitch.FINE, len(pitch.HERTZ) - 1, 48).round()].astype(int)


class Speakers:
    """The speaker networks of a model, as programs."""

    def __init__(self, config: ConfigDict, weights: Weights) -> None:
        self.config, self.weights = config, weights
        self.describer = Batcher(functools.partial(_describe, config), weights, compile_quickly=True)
        self.denoiser = Batcher(
            functools.partial(_denoise, config), weights, on_device=True, compile_quickly=True
        )

    def stems(
        self, recording: Recording, stretches: Chunks, stitched: Iterator[Stretch], count: int | None = None
    ) -> Stems:
        """The masks wait on the device until the speakers are known. Those beyond its budget are computed again."""
        budget, held, later = Budget(), [], None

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

        steps, stream = (
            Chunks(stretches.length, CHUNK_STEPS, MARGIN_STEPS, bands.STEP),
            Stream(stretches, powers()),
        )
        windows = (
            stream.window(steps.start(number) * bands.FRAMES, steps.size * bands.FRAMES)
            for number in range(len(steps))
        )
        labels, talking = diarization.diarize(self.describe(steps, windows, 3), count)
        frames = (np.arange(stretches.size) + start for start in itertools.count(0, stretches.size))
        routed = (
            _route(masks, _gains(labels, its, len(talking)))
            for masks, its in zip(all_masks(), frames, strict=False)
        )
        stages = [masks_at(pitch.HERTZ[_ROWS], stretches, routed, len(talking))] if len(talking) else []
        return Stems(
            names(len(talking)), recording.shape, split(recording, *stages), turns=turns(talking, recording)
        )

    def describe(self, steps: Chunks, windows: Iterable[Array | None], voices: int) -> Evidence:
        """Each window has the band powers of so many voices, and last those in which to detect speech."""
        silence = Evidence(
            np.zeros((voices, DIM), np.float16), np.zeros(voices, np.float32), np.zeros((), np.float32)
        )
        return steps.join(self.describer.map((its,) for its in windows), silence, "finding the speakers")


def names(count: int) -> list[str]:
    return [*(f"speaker_{number + 1}" for number in range(count)), RESIDUAL]


def turns(talking: Bool[np.ndarray, "speakers steps"], recording: Recording) -> list[Turn]:
    seconds = len(recording.samples) / recording.rate
    found = (
        Turn(name, round(run.start * STEP_SECONDS, 3), round(min(run.stop * STEP_SECONDS, seconds), 3))
        for name, row in zip(names(len(talking)), talking, strict=False)
        for run in true_runs(row)
    )
    return sorted(found, key=lambda turn: turn.start)


def masks_at(
    hertz: Float[np.ndarray, " bands"],
    frames: Chunks,
    results: Iterable[Inexact[Array, "count size bands"]],
    count: int,
    spatial: bool = True,
) -> Masks:
    """Either network's masks, as `split` takes them."""
    window, hop = 1 / hertz[1], frames.hop / RATE
    return Masks(
        frames, results, count, 1 / hop, hertz, window, hop, treble_hertz=(6000, 8000), spatial=spatial
    )


def speech_mask(
    config: ConfigDict, variables: Variables, spectrum: Complex[Array, "batch frames bins"]
) -> Float[Array, "batch frames bins"]:
    """The share of each bin that is not noise."""
    return _denoise(config, variables, _pooled(spectrum))


def _pooled(spectrum: Complex[Array, "*batch bins"]) -> Float[Array, "*batch bands"]:
    return exact(spectrum.real**2 + spectrum.imag**2, bands.pooling())


def _denoise(
    config: ConfigDict, variables: Variables, powers: Float[Array, "batch frames bands"]
) -> Float[Array, "batch frames bins"]:
    return exact(networks.bind_speaker_networks(config, variables).denoise(powers), bands.unpooling().T)


def _describe(
    config: ConfigDict, variables: Variables, powers: Float[Array, "batch voices+1 frames bands"]
) -> Evidence:
    batch, voices = len(powers), powers[:, :-1]
    embeddings = networks.bind_speaker_networks(config, variables).embed(
        voices.reshape(-1, *powers.shape[2:])
    )
    embeddings = embeddings.reshape(batch, -1, CHUNK_STEPS, DIM).swapaxes(1, 2).astype(jnp.float16)
    # Rumble would outweigh the voices.
    levels = (
        (voices * (bands.HERTZ > 110)).reshape(batch, -1, CHUNK_STEPS, bands.FRAMES * len(bands.HERTZ)).sum(3)
    )
    speech = jnp.ones((batch, CHUNK_STEPS))
    if config.model.detector_width:
        speech = jax.nn.sigmoid(networks.bind_detector(config, variables)(powers[:, -1]))
    return Evidence(embeddings, levels.swapaxes(1, 2), speech)  # type: ignore[arg-type]


@functools.partial(Program, compile_quickly=True)
def _observe(masked: Masked) -> tuple[Float[Array, "4 frames bands"], Float[Array, "2 slots frames rows"]]:
    """The powers of each slot, of their sum and of the mixture; and the masks in a fifth of their bytes."""
    voices, rows = masked.masks * masked.spectrum, masked.masks[..., _ROWS]
    powers = _pooled(jnp.concatenate([voices, voices.sum(0)[None], masked.spectrum[None]]))
    return powers, jnp.stack([rows.real, rows.imag]).astype(jnp.float16)


@functools.partial(Program, compile_quickly=True)
def _route(
    masks: Float[Array, "2 slots frames rows"], gains: Float[Array, "speakers slots frames"]
) -> Complex[Array, "speakers frames rows"]:
    return (gains[..., None] * jax.lax.complex(*masks.astype(jnp.float32))).sum(1)


def _gains(labels: Labels, frames: np.ndarray, count: int) -> Float[np.ndarray, "speakers slots frames"]:
    """A slot fades from one speaker to the next over a step."""
    near = (frames[:, None] + np.arange(bands.FRAMES) - bands.FRAMES // 2) // bands.FRAMES
    return np.eye(count, dtype=np.float32)[labels[near.clip(0, len(labels) - 1)]].mean(1).T
