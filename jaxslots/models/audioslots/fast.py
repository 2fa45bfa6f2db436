"""The fast network: slots bind to voices by pitch and timbre, and each reads its mask out of the encoder's tokens."""

from typing import ClassVar

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from jaxslots.dsp.spectrogram import istft
from jaxslots.models.audioslots import fast_blocks as blocks
from jaxslots.models.audioslots import pitch, tokens
from jaxslots.models.audioslots.base import AudioSlotsNetwork, Losses, Predictions, Slots, Voices, matched
from jaxslots.nn.matching import match
from jaxslots.nn.norm import unit_rms
from jaxslots.nn.patches import FRAMES
from jaxslots.nn.products import Linear

_PITCH_WEIGHT, _CARRY_WEIGHT, _SILENCE_WEIGHT = 8.0, 0.3, 0.3
_SILENT = 1e-3  # A source's power against the mixture's.
_OFFSET_DB = 25.0  # The loss is the distance from here.


class FastAudioSlots(AudioSlotsNetwork):
    """A recurrent network over tokens of frequency and pitch, with `width` channels and `stages` decoder stages."""

    width: int = 64
    stages: int = 2

    fft_size: ClassVar[int] = pitch.FFT_SIZE
    hop: ClassVar[int] = pitch.HOP

    @nn.nowrap
    def crop_samples(self, wanted: int) -> int:
        token = FRAMES * self.hop
        return max(round(wanted / token), 2) * token - 1

    def setup(self) -> None:
        self.encoder, self.binding = blocks.Encoder(self.dtype, self.width), blocks.Binding(self.dtype)
        self.queries = self.param("queries", nn.initializers.normal(1.0), (self.sources, self.width))
        self.own_bins, self.own_pitches = blocks.Condition(self.dtype), blocks.Condition(self.dtype)
        stage = nn.remat(blocks.Stage) if self.remat else blocks.Stage
        self.stage = [stage(self.dtype, self.sources, first=not number) for number in range(self.stages)]
        self.output = Linear(3 * tokens.CELLS, 0.3, self.dtype)

    def first_slots(self, batch: int) -> Slots:
        return jnp.broadcast_to(unit_rms(self.queries), (batch, *self.queries.shape))

    def _decode(
        self, encoded: tokens.Features, slots: Slots
    ) -> tuple[Complex[Array, "batch slots time bins"], list[blocks.LogOdds]]:
        bins, pitches = self.own_bins(encoded.bins, slots), self.own_pitches(encoded.pitches, slots)
        odds = []
        for stage in self.stage:
            bins, pitches, its_odds = stage(bins, pitches)
            odds.append(its_odds)
        return tokens.to_masks(self.output(unit_rms(bins)), self.sources), odds

    def __call__(self, mixture: Float[Array, "batch samples"], slots: Slots | None = None) -> Predictions:
        encoded = self.encoder(tokens.features(self.spectrum(mixture)))
        slots = self.binding(self.first_slots(len(mixture)) if slots is None else slots, encoded.pitches)
        return Predictions(self._decode(encoded, slots)[0], slots)

    def losses(self, mixture: Float[Array, "batch windows samples"], voices: Voices, train: bool) -> Losses:
        batch, windows, samples = mixture.shape
        mixture, voices = mixture.reshape(-1, samples), voices.reshape(-1, self.sources, samples)
        spectrum = self.spectrum(mixture)
        encoded, slots = self.encoder(tokens.features(spectrum)), [self.first_slots(batch)]
        for window in range(windows):
            slots.append(self.binding(slots[-1], encoded.pitches[:, :, window::windows]))
        masks, odds = self._decode(encoded, jnp.stack(slots[1:], 1).reshape(len(mixture), self.sources, -1))

        separation = _separation_cost(mixture, voices, istft(masks * spectrum[:, None], self.hop, samples))
        following = _pitch_cost(voices, odds)
        # Each window is matched alone, or the masks would hedge whenever the slots might have changed places.
        order = match(separation + following)
        terms = {"separation": matched(separation, order), "pitch": matched(following, order)}
        terms = {name: values.reshape(batch, windows).mean(1) for name, values in terms.items()}
        if windows > 1:
            throughout = following.reshape(batch, windows, self.sources, -1).mean(1)
            terms["carry"] = _CARRY_WEIGHT * matched(throughout, match(throughout))
        return terms, masks.reshape(batch, windows, *masks.shape[1:])


def _separation_cost(
    mixture: Float[Array, "batch samples"],
    voices: Float[Array, "batch sources samples"],
    found: Float[Array, "batch slots samples"],
) -> Float[Array, "batch sources slots"]:
    """SI-SNR with soft limits; and against a silent source, the slot's level.

    Plain SNR would not do: training then settles on two copies of the mixture, one louder than the other.
    """
    scale = (jnp.mean(mixture**2, -1)[:, None, None] + 1e-20) ** -0.5
    voices, found = voices * scale, found * scale
    true_power, found_power = jnp.mean(voices**2, -1)[:, :, None], jnp.mean(found**2, -1)[:, None]
    shared = jnp.mean(voices[:, :, None] * found[:, None], -1)
    explained = shared * jnp.abs(shared) / (true_power * found_power + 1e-9)
    spoken = 10 * jnp.log10((1.003 - explained) / (jnp.maximum(explained, 0) + 0.02))
    silent = _SILENCE_WEIGHT * 10 * jnp.log10(found_power + _SILENT)
    return _OFFSET_DB + jnp.where(true_power > _SILENT, spoken, silent)


def _pitch_cost(
    voices: Float[Array, "batch sources samples"], odds: list[blocks.LogOdds]
) -> Float[Array, "batch sources slots"]:
    """Cross-entropy, over all stages. It teaches a slot to follow a voice long before the masks could."""
    pitches, voiced = pitch.true_pitch(voices)
    mean = jnp.mean(jnp.stack(odds), 0).reshape(*voiced.shape, -1)
    # In two terms, because XLA's GPU compiler fails on a softmax that feeds a concatenation.
    pitched = jnp.einsum("bstp,bktp->bsk", pitches * voiced[..., None], mean[..., :-1])
    unpitched = jnp.einsum("bst,bkt->bsk", 0.5 * (1 - voiced), mean[..., -1])
    return -_PITCH_WEIGHT * (pitched + unpitched) / voiced.shape[2]
