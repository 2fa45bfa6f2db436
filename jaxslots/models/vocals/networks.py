"""A recurrent network over tokens of frequency and of pitch. It follows the voice's pitch, and then masks the voice."""

from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Key
from ml_collections import ConfigDict

from jaxslots.dsp.spectrogram import stft
from jaxslots.inference.model import Variables
from jaxslots.io.audio import RATE
from jaxslots.models.vocals import tokens
from jaxslots.models.vocals.tokens import HIGH_CELLS, HIGH_SIZE, HOP, LOW_CELLS, LOW_PLACES, PITCH_SIZE
from jaxslots.nn.norm import unit_rms
from jaxslots.nn.patches import FRAMES, Grid, to_planes
from jaxslots.nn.recurrent_block import GridModule, RecurrentBlock

# Log probabilities of `tokens.PITCHES`, and last of no pitch.
PitchOdds = Float[Array, "batch frames pitches+1"]

_SUMMARY_WIDTH = 8  # What a token gives to its frame, and gets back.


class Predictions(NamedTuple):
    """The network's outputs for each frame of the mixture's STFT."""

    spectrum: Complex[Array, "batch frames bins"]  # The mixture's.
    mask: Complex[Array, "batch frames rows"]  # The voice's.
    pitch_odds: list[PitchOdds]  # Of each stage.


class _Part(GridModule):
    def along_both(self, grid: Grid) -> Grid:
        return RecurrentBlock(1.0, self.dtype, name="frequency")(self.along_time("time", grid))


class Stage(_Part):
    """Finds the voice in whole frames, then its pitch, and then its bins."""

    first: bool

    @nn.compact
    def __call__(self, rows: Grid, pitches: Grid) -> tuple[Grid, Grid, PitchOdds]:
        places, time, batch, width = rows.shape
        frames = self._frames(rows)
        spread = self.linear("spread", frames, places * _SUMMARY_WIDTH, 0.5).reshape(time, batch, places, -1)
        rows = rows * (1 + self.linear("scale", frames, width, 0.2))
        rows += self.linear("shift", spread.transpose(2, 0, 1, 3), width)

        channels = len(tokens.COMBS) * LOW_CELLS
        gathered = tokens.gather_harmonics(self.linear("to_comb", unit_rms(rows[:LOW_PLACES]), channels))
        pitches += self.linear("from_comb", gathered, width, 0.5) + self.linear("tell", frames, width, 0.3)
        pitches = self.along_time("pitch_time", pitches)
        if self.first:
            pitches = RecurrentBlock(1.0, self.dtype, name="pitch")(pitches)
        logits = to_planes(self.linear("odds", unit_rms(pitches), FRAMES * PITCH_SIZE, 0.5), PITCH_SIZE)[0]
        silent = to_planes(self.linear("silent", frames, FRAMES, 0.5)[None], 1)[0] + 4
        odds = nn.log_softmax(jnp.concatenate([logits, silent], -1))

        low, high = tokens.spread_harmonics(jnp.exp(odds[..., :-1]))
        rows += jnp.concatenate([self.linear("low", low, width, 2.0), self.linear("high", high, width, 2.0)])
        return self.along_both(rows), pitches, odds

    def _frames(self, rows: Grid) -> Float[Array, "time batch dim"]:
        """A wide vector for each frame, with a long memory. Only a whole frame shows a voice's timbre."""
        _, time, batch, width = rows.shape
        summary = self.linear("summary", unit_rms(rows), _SUMMARY_WIDTH).transpose(1, 2, 0, 3)
        frames = self.linear("frames", summary.reshape(time, batch, -1), 3 * width)
        frames = RecurrentBlock(2.5, self.dtype, name="memory")(frames)
        hidden = nn.relu(self.linear("expand", unit_rms(frames), 6 * width))
        return unit_rms(frames + self.linear("contract", hidden, 3 * width, 0.3))


class VocalsNet(_Part):
    """From a mixture at 16 kHz to the voice's mask and pitch, with `width` channels and `stages` stages."""

    width: int = 64
    stages: int = 2
    remat: bool = False

    @nn.compact
    def __call__(self, mixture: Float[Array, "batch samples"]) -> Predictions:
        """`samples` is a result of `crop_samples`."""

        def embed(name: str, grid: Grid) -> Grid:
            places = self.param(f"{name}_places", nn.initializers.normal(0.2), (len(grid), 1, 1, self.width))
            return self.linear(name, grid, self.width) + places

        spectrum = stft(mixture, tokens.FFT_SIZE, HOP, mixture.shape[1] // HOP)
        features = tokens.features(spectrum)
        rows = self.along_both(jnp.concatenate([embed("low", features.low), embed("high", features.high)]))
        pitches, pitch_odds = embed("pitches", features.pitches), []
        for number in range(self.stages):
            stage = (nn.remat(Stage) if self.remat else Stage)(self.dtype, not number, name=f"stage{number}")
            rows, pitches, odds = stage(rows, pitches)
            pitch_odds.append(odds)

        rows = unit_rms(rows)
        gate, real, imaginary = to_planes(self.linear("low_mask", rows[:LOW_PLACES], 3 * LOW_CELLS, 0.3))
        high = to_planes(self.linear("high_mask", rows[LOW_PLACES:], HIGH_CELLS, 0.3), HIGH_SIZE)[0]
        gate = nn.sigmoid(2 * gate)
        low = jax.lax.complex(gate * (1 + real), gate * imaginary)
        return Predictions(spectrum, jnp.concatenate([low, nn.sigmoid(2 * high)], -1), pitch_odds)


def crop_samples(seconds: float) -> int:
    """The nearest number of samples that the network takes."""
    return round(seconds * RATE / (FRAMES * HOP)) * FRAMES * HOP


def make_network(config: ConfigDict) -> VocalsNet:
    """The network that `config.model` describes."""
    return VocalsNet(config.dtype, config.model.width, config.model.stages, config.remat)


def init(config: ConfigDict, network: VocalsNet, key: Key[Array, ""]) -> Variables:
    """Fresh variables."""
    return dict(network.init(key, jnp.zeros((1, 4 * FRAMES * HOP))))


def likeliest_pitch(odds: PitchOdds) -> tuple[Float[Array, "batch frames"], Float[Array, "batch frames"]]:
    """The mean of the pitches within a semitone of the likeliest, and the probability that there is a pitch."""
    probabilities = nn.softmax(odds[..., :-1])
    near = jnp.abs(jnp.arange(len(tokens.PITCHES)) - probabilities.argmax(-1)[..., None]) <= 3
    weights = probabilities * near
    return (weights * tokens.PITCHES).sum(-1) / weights.sum(-1), 1 - jnp.exp(odds[..., -1])
