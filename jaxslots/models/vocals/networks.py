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


class Part(GridModule):
    """The steps that every stage has."""

    def along_both(self, grid: Grid) -> Grid:
        return RecurrentBlock(1.0, self.dtype, name="frequency")(self.along_time("time", grid))

    def embed(self, name: str, grid: Grid, width: int) -> Grid:
        places = self.param(f"{name}_places", nn.initializers.normal(0.2), (len(grid), 1, 1, width))
        return self.linear(name, grid, width) + places

    def with_frames(self, rows: Grid) -> tuple[Grid, Float[Array, "time batch dim"]]:
        """The rows, told of a wide vector for each frame, which has a long memory. Only a frame shows a timbre."""
        places, time, batch, width = rows.shape
        summary = self.linear("summary", unit_rms(rows), _SUMMARY_WIDTH).transpose(1, 2, 0, 3)
        frames = self.linear("frames", summary.reshape(time, batch, -1), 3 * width)
        frames = RecurrentBlock(2.5, self.dtype, name="memory")(frames)
        hidden = nn.relu(self.linear("expand", unit_rms(frames), 6 * width))
        frames = unit_rms(frames + self.linear("contract", hidden, 3 * width, 0.3))
        spread = self.linear("spread", frames, places * _SUMMARY_WIDTH, 0.5).reshape(time, batch, places, -1)
        rows = rows * (1 + self.linear("scale", frames, width, 0.2))
        return rows + self.linear("shift", spread.transpose(2, 0, 1, 3), width), frames


class Stage(Part):
    """Finds the voice in whole frames, then its pitch, and then its bins."""

    first: bool

    @nn.compact
    def __call__(self, rows: Grid, pitches: Grid) -> tuple[Grid, Grid, PitchOdds]:
        (rows, frames), width = self.with_frames(rows), rows.shape[-1]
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


class VoiceTrunk(Part):
    """The layers that follow the voice, with `width` channels and `stages` stages."""

    width: int = 64
    stages: int = 2
    remat: bool = False

    def follow_voice(self, features: tokens.Features, more: Grid | float = 0) -> tuple[Grid, list[PitchOdds]]:
        """The rows' last tokens, and each stage's pitch. `more` is added to the first tokens."""
        low, high = (self.embed(name, getattr(features, name), self.width) for name in ("low", "high"))
        rows = self.along_both(jnp.concatenate([low, high]) + more)
        pitches, pitch_odds = self.embed("pitches", features.pitches, self.width), []
        for number in range(self.stages):
            stage = (nn.remat(Stage) if self.remat else Stage)(self.dtype, not number, name=f"stage{number}")
            rows, pitches, odds = stage(rows, pitches)
            pitch_odds.append(odds)
        return unit_rms(rows), pitch_odds

    def voice_mask(
        self, rows: Grid
    ) -> tuple[Float[Array, "batch frames rows"], Float[Array, "2 batch frames low"]]:
        """Its logits, and for the low rows a complex correction, as `complex_mask` takes it."""
        low = to_planes(self.linear("low_mask", rows[:LOW_PLACES], 3 * LOW_CELLS, 0.3))
        high = to_planes(self.linear("high_mask", rows[LOW_PLACES:], HIGH_CELLS, 0.3), HIGH_SIZE)[0]
        return 2 * jnp.concatenate([low[0], high], -1), low[1:]


class VocalsNet(VoiceTrunk):
    """From a mixture at 16 kHz to the voice's mask and pitch."""

    @nn.compact
    def __call__(self, mixture: Float[Array, "batch samples"]) -> Predictions:
        """`samples` is a result of `crop_samples`."""
        spectrum = stft(mixture, tokens.FFT_SIZE, HOP, mixture.shape[1] // HOP)
        rows, pitch_odds = self.follow_voice(tokens.features(spectrum))
        logits, correction = self.voice_mask(rows)
        return Predictions(
            spectrum, jax.lax.complex(*complex_mask(nn.sigmoid(logits), correction)), pitch_odds
        )


def complex_mask(
    shares: Float[Array, "*batch rows"], correction: Float[Array, "2 *batch low"]
) -> tuple[Float[Array, "*batch rows"], Float[Array, "*batch rows"]]:
    """The real and imaginary parts of `shares` times 1 plus the correction, which covers the lowest rows."""
    real, imaginary = jnp.pad(
        correction, [(0, 0)] * shares.ndim + [(0, shares.shape[-1] - correction.shape[-1])]
    )
    return shares * (1 + real), shares * imaginary


def crop_samples(seconds: float, hop: int = HOP) -> int:
    """The nearest number of samples that a network takes, whose frames of about 16 ms have this hop."""
    return round(seconds * RATE / (FRAMES * HOP)) * FRAMES * hop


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
