"""The parts of the fast network. Where a grid has a copy for each slot, its batch axis is batch * slots."""

import functools

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxslots.models.audioslots import pitch, tokens
from jaxslots.models.audioslots.base import Slots
from jaxslots.models.audioslots.tokens import CELLS, FINE_PLACES
from jaxslots.nn.norm import unit_rms
from jaxslots.nn.patches import Grid, to_planes, to_tokens
from jaxslots.nn.products import Linear, exact, unfused
from jaxslots.nn.recurrent_block import GridModule, RecurrentBlock

LogOdds = Float[Array, "batch*slots frames pitches+1"]  # Log probabilities. The last is for no pitch.

_ITERATIONS, _KEY_WIDTH, _SUMMARY_WIDTH = 2, 32, 8


class _Part(GridModule):
    def gather(self, pitches: Grid, bins: Grid) -> Grid:
        """Adds to each pitch's token a projection of the tokens at its harmonics."""
        projected = self.linear("to_comb", unit_rms(bins[:FINE_PLACES]), len(tokens.COMBS) * CELLS)
        return pitches + self.linear("from_comb", tokens.gather_harmonics(projected), pitches.shape[-1], 0.5)


class Encoder(_Part):
    """Embeds the features of bins and pitches as tokens of `width` channels."""

    width: int

    @nn.compact
    def __call__(self, features: tokens.Features) -> tokens.Features:
        def places(name: str, count: int) -> Array:
            return self.param(name, nn.initializers.normal(0.2), (count, 1, 1, self.width))

        fine = self.linear("fine", features.bins[:FINE_PLACES], self.width)
        pooled = self.linear("pooled", features.bins[FINE_PLACES:, ..., : 2 * CELLS], self.width)
        # Added before they are joined: for an H100, XLA cannot compile the norm of a slice of such a sum.
        own = places("bin_places", len(features.bins))
        bins = jnp.concatenate([fine + own[:FINE_PLACES], pooled + own[FINE_PLACES:]])
        pitches = self.linear("pitches", features.pitches, self.width, 1.4)
        pitches += places("pitch_places", len(pitches))
        pitches = self.along_time("time", self.gather(pitches, bins))
        return tokens.Features(bins, RecurrentBlock(1.0, self.dtype, name="pitch")(pitches))


class Binding(_Part):
    """Slot attention over the tokens of pitch, each weighted by how much it is likely to say about a voice."""

    @nn.compact
    def __call__(self, slots: Slots, pitches: Grid) -> Slots:
        dim, linear = slots.shape[-1], functools.partial(Linear, dtype=self.dtype)
        keys = self.linear("keys", unit_rms(pitches), 1 + _KEY_WIDTH)
        keys = jnp.moveaxis(keys, 2, 0).reshape(len(slots), -1, 1 + _KEY_WIDTH)
        weights, keys = nn.softmax(2 * keys[..., 0])[:, None], keys[..., 1:]
        query, expand = linear(_KEY_WIDTH, name="query"), linear(2 * dim, name="expand")
        contract = linear(dim, 0.5, name="contract")
        for _ in range(_ITERATIONS):
            logits = jnp.einsum("bsd,bnd->bsn", query(slots), keys) / _KEY_WIDTH**0.5
            attention = nn.softmax(logits, 1) * weights
            share = attention.sum(-1, keepdims=True)
            found = jnp.einsum("bsn,bnd->bsd", attention, keys) / (share + 0.02)
            seen = [slots, found, found - found.mean(1, keepdims=True), 2 * share - 1]
            slots = unit_rms(slots + contract(nn.gelu(expand(jnp.concatenate([*map(unfused, seen)], -1)))))
        return slots


class Condition(_Part):
    """A copy of a grid for each slot, scaled and shifted by it."""

    @nn.compact
    def __call__(self, grid: Grid, slots: Slots) -> Grid:
        scale, shift = (self.linear(name, slots, grid.shape[-1], 0.3) for name in ("scale", "shift"))
        return (grid[:, :, :, None] * (1 + scale) + shift).reshape(*grid.shape[:2], -1, grid.shape[-1])


class Stage(_Part):
    """Each slot follows its pitch, and then works out which bins are its own."""

    slots: int
    first: bool

    def others(self, x: Array, axis: int) -> Array:
        """The sum over each slot's rivals."""
        apart = x.reshape(*x.shape[:axis], -1, self.slots, *x.shape[axis + 1 :])
        turned = [jnp.roll(apart, shift, axis + 1) for shift in range(1, self.slots)]
        return sum(turned[1:], turned[0]).reshape(x.shape)

    @nn.compact
    def __call__(self, bins: Grid, pitches: Grid) -> tuple[Grid, Grid, LogOdds]:
        width = bins.shape[-1]
        if not self.first:
            bins = self.recall(bins)
            pitches = self.gather(pitches, bins)
        pitches = self.along_time("pitch_time", pitches)
        pitches += self.linear("rivals", self.others(unit_rms(pitches), 2), width, 0.3)
        logits = to_planes(self.linear("odds", unit_rms(pitches), CELLS, 0.5))[0]
        odds = nn.log_softmax(jnp.pad(logits, ((0, 0), (0, 0), (0, 1)), constant_values=3.0))

        likely, (cosine, _, peaks) = jnp.exp(odds[..., :-1]), pitch.combs()
        harmonics = jnp.stack([exact(likely, cosine.T), exact(likely, 2 * peaks.T)], -1)
        harmonics = to_tokens(jnp.concatenate([harmonics, self.others(harmonics, 0)], -1))
        padding = ((0, len(bins) - FINE_PLACES), (0, 0), (0, 0), (0, 0))
        bins += jnp.pad(self.linear("harmonics", harmonics, width, 2.0), padding)
        return RecurrentBlock(1.0, self.dtype, name="frequency")(self.along_time("time", bins)), pitches, odds

    def recall(self, bins: Grid) -> Grid:
        """Whole frames, which show a timbre, go through a long memory and are handed back to their tokens."""
        places, time, batch, width = bins.shape
        summary = self.linear("summary", unit_rms(bins), _SUMMARY_WIDTH).transpose(1, 2, 0, 3)
        frames = self.linear("frames", summary.reshape(time, batch, -1), 2 * width)
        frames = RecurrentBlock(2.0, self.dtype, name="near")(
            RecurrentBlock(3.0, self.dtype, name="far")(frames)
        )
        hidden = nn.relu(self.linear("expand", unit_rms(frames), 4 * width))
        frames = unit_rms(frames + self.linear("contract", hidden, 2 * width, 0.3))
        spread = self.linear("spread", frames, places * _SUMMARY_WIDTH, 0.5).reshape(time, batch, places, -1)
        scaled = bins * (1 + self.linear("scale", frames, width, 0.2))
        return scaled + self.linear("shift", spread.transpose(2, 0, 1, 3), width)
