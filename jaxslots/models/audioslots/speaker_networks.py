"""Small networks beside the separator, which tell speakers apart, take out noise, and detect speech."""

import functools
from collections.abc import Mapping

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxslots.data.speech.bands import FRAMES, HERTZ
from jaxslots.dsp.spectrogram import NEPERS_PER_DB
from jaxslots.nn.norm import unit_rms
from jaxslots.nn.products import exact
from jaxslots.nn.recurrent_block import GridModule, RecurrentBlock

Powers = Float[Array, "batch frames bands"]

DIM = 64  # Of an embedding.

# The embedder sees a second at a time. Given more, it takes two similar voices in turn for one, and blends them.
_WINDOW_STEPS = 16
_LEVEL_STEPS = 17  # The embedder takes the level out of about a second.
_SCALE, _MARGIN = 16.0, 0.15  # Of the additive-margin softmax (Wang et al., 2018).
_SILENT, _BEST_SNR, _NOISE_WEIGHT = 1e-30, 1e3, 0.2


class _Layers(GridModule):
    width: int

    def dense(self, name: str, x: Array, features: int) -> Array:
        bias = self.param(f"{name}_bias", nn.initializers.zeros, (features,))
        return nn.relu(self.linear(name, x, features, 1.4) + bias)

    def recurrent(self, name: str, x: Float[Array, "batch time dim"]) -> Float[Array, "batch time dim"]:
        return RecurrentBlock(1.5, self.dtype, name=name)(x.swapaxes(0, 1)).swapaxes(0, 1)


def _paired(x: Float[Array, "batch time dim"]) -> Float[Array, "batch time/2 2*dim"]:
    return x.reshape(len(x), -1, 2 * x.shape[-1])


def _normalised(x: Float[Array, "*batch dim"]) -> Float[Array, "*batch dim"]:
    return unit_rms(x) / x.shape[-1] ** 0.5


class Embedder(_Layers):
    """A unit vector for each step, which stands for the voice that is heard there."""

    @nn.compact
    def __call__(self, powers: Powers) -> Float[Array, "batch steps dim"]:
        level = powers.reshape(len(powers), powers.shape[1] // FRAMES, -1).sum(2) / FRAMES
        near = (
            jax.lax.reduce_window(level, 0.0, jax.lax.add, (1, _LEVEL_STEPS), (1, 1), "SAME") / _LEVEL_STEPS
        )
        level = jnp.repeat(near + 1e-3 * level.mean(1, keepdims=True) + _SILENT, FRAMES, 1)
        x = jnp.log(powers / level[..., None] + 2e-6) / 3 + 2.7
        x = self.dense("frames", _paired(x), 3 * self.width // 2)
        x = self.recurrent("first", self.linear("steps", _paired(x), self.width))
        x += self.linear("contract", self.dense("expand", unit_rms(x), 2 * self.width), self.width, 0.5)
        return _normalised(self.linear("output", unit_rms(self.recurrent("second", x)), DIM))


class Denoiser(_Layers):
    """The share of each band that is speech."""

    @nn.compact
    def __call__(self, powers: Powers) -> Powers:
        x = jnp.log(powers / (powers.sum(2, keepdims=True).mean(1, keepdims=True) + _SILENT) + 1e-6) / 3 + 2.5
        hidden = self.recurrent("time", self.dense("frames", _paired(x), self.width))
        hidden = self.dense("hidden", unit_rms(hidden), self.width)
        logits = self.linear("output", hidden, 2 * x.shape[-1], 0.3).reshape(x.shape)
        # The layers are too narrow to carry every harmonic, so each band also sees its own level.
        return nn.sigmoid(2 + 2 * logits + self.param("direct", nn.initializers.ones, x.shape[-1:]) * x)


class Detector(_Layers):
    """The logit that a step is in someone's turn. Each band loses its mean, which hides the microphone."""

    @nn.compact
    def __call__(self, powers: Powers) -> Float[Array, "batch steps"]:
        powers = powers[:, ::2] + powers[:, 1::2]
        x = jnp.log(powers / (powers.mean((1, 2), keepdims=True) + _SILENT) + 1e-6) / 3
        x -= x.mean(1, keepdims=True)
        harmonics = exact(x, _combs())
        held = harmonics + jnp.roll(harmonics, 1, 1)
        voicing = [its.reshape(*x.shape[:2], 4, -1).max(-1) for its in (harmonics, held / 2)]
        x = self.dense("frames", jnp.concatenate([x, *voicing], -1), self.width)
        x = self.recurrent("first", self.dense("steps", _paired(x), self.width))
        x = self.recurrent("second", x)
        return self.linear("output", self.dense("hidden", unit_rms(x), self.width), 1, 0.3)[..., 0]

    def loss(self, batch: Mapping[str, Array]) -> Float[Array, " batch"]:
        logits = self(batch["talk"])
        return (nn.softplus(logits) - batch["talking"] * logits).mean(1)


@functools.cache
def _combs() -> Float[np.ndarray, "bands pitches"]:
    """Each answers to the first harmonics of a pitch, and not to a smooth spectrum."""
    harmonic = HERTZ[:, None] / np.geomspace(70, 420, 80)
    weights = (harmonic > 0.5) * (harmonic < 8.5) * np.sqrt(harmonic)
    combs = weights * np.cos(2 * np.pi * harmonic)
    combs = combs - weights * combs.sum(0) / weights.sum(0)
    return (2 * combs / np.linalg.norm(combs, axis=0)).astype(np.float32)


class SpeakerNetworks(GridModule):
    """The embedder and the denoiser. `classes` is the number of voices that training can tell apart."""

    width: int
    classes: int

    def setup(self) -> None:
        self.embedder = Embedder(self.dtype, self.width)
        self.denoiser = Denoiser(self.dtype, 3 * self.width // 4)
        self.voices = self.param("voices", nn.initializers.normal(0.1), (self.classes, DIM))

    def __call__(self, powers: Powers) -> tuple[Float[Array, "batch steps dim"], Powers]:
        return self.embed(powers), self.denoiser(powers)

    def embed(self, powers: Powers) -> Float[Array, "batch steps dim"]:
        """From windows that overlap by half, and are faded into each other."""
        half, steps = _WINDOW_STEPS // 2, powers.shape[1] // FRAMES
        later = jnp.pad(powers, ((0, 0), (half * FRAMES, 0), (0, 0)))
        fade = np.sin(np.pi * (np.arange(steps, dtype=np.float32)[:, None] + 0.5) / _WINDOW_STEPS) ** 2
        return _normalised(fade * self._by_window(powers) + (1 - fade) * self._by_window(later)[:, half:])

    def _by_window(self, powers: Powers) -> Float[Array, "batch steps dim"]:
        batch, frames, bands = powers.shape
        size = _WINDOW_STEPS * FRAMES
        windows = jnp.pad(powers, ((0, 0), (0, -frames % size), (0, 0))).reshape(-1, size, bands)
        return self.embedder(windows).reshape(batch, -1, DIM)[:, : frames // FRAMES]

    def identity_loss(self, batch: Mapping[str, Array]) -> Float[Array, " batch"]:
        """Of every third step, since neighbours say much the same."""
        embeddings, speaker, speaking = (
            x[:, 1::3] for x in (self._by_window(batch["turns"]), batch["speaker"], batch["speaking"])
        )
        voices = _normalised(self.voices)
        own = _SCALE * ((embeddings * voices[speaker % self.classes]).sum(-1) - _MARGIN)
        # Cosines are bounded, so the sum needs no maximum taken out.
        total = jnp.exp(_SCALE * embeddings @ voices.T).sum(-1)
        total += jnp.exp(own) - jnp.exp(own + _SCALE * _MARGIN)
        return ((jnp.log(total) - own) * speaking).sum(1) / (speaking.sum(1) + 1e-3)

    def noise_loss(self, batch: Mapping[str, Array]) -> Float[Array, " batch"]:
        """The power of the lost speech and the kept noise, in decibels over the least that counts."""
        speech, noise = batch["speech"], batch["noise"]
        shares = self.denoiser(speech + noise)
        error = ((1 - shares) ** 2 * speech + shares**2 * noise).sum((1, 2))
        share = error / ((speech + noise).sum((1, 2)) + 1e-9)
        return _NOISE_WEIGHT * jnp.log1p(_BEST_SNR * share) / NEPERS_PER_DB
