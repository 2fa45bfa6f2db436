"""Keeps the slots that a chord needs, and silences the others.

Slot attention fills every slot, so the spare ones copy a note, and each copy learns to be too quiet. Here a slot is
kept only if it lowers the reconstruction's error by more than a price, and is no copy of another kept slot.
One slot then has to draw the whole note.
"""

import functools
from operator import getitem

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Key

from jaxslots.devices.batchwise import batchwise
from jaxslots.dsp.spectrogram import NEPERS_PER_DB, SILENCE_DB, floor_db
from jaxslots.models.musicslots.base import Chord, Decomposition, MusicSlots, Progress, Slots, censored_error
from jaxslots.music.bank import MEL

Scalar = Float[Array, ""] | float
_Search = tuple[Int[Array, "batch slots"], Float[Array, " batch"]]  # The chosen proposals, and their cost.

_LOUDEST_DB = 60.0
# Until selection starts, slots add up by a p-norm of their powers, so that a copy costs a note 1 dB and not 3.
_FIRST_EXPONENT = 2.5
_COPY_DISTANCE = 25.0  # In dB². Two slots whose difference varies less than this are copies.
_SWEEPS = 2  # Of a search, over all slots.
_MOST_SEARCHES = 3
COMPARED_FRAMES = slice(2, None, 4)


class SelectiveMusicSlots(MusicSlots):
    """`MusicSlots` whose binding proposes slots, of which those that are worth their price are kept.

    Attributes:
        select_from: The share of the training during which every slot is kept.
        first_price, last_price: Of a slot, in dB² of mean squared error, when selection starts and at the end.
        starts: Outside training, the binding runs from so many random starts, and all their slots compete.
    """

    select_from: float = 0.1
    first_price: float = 0.7
    last_price: float = 0.3
    starts: int = 1

    def __call__(self, chord: Chord, keys: Key[Array, " batch"], progress: Progress = None) -> Decomposition:
        starts = self.starts if progress is None else 1
        tokens = jnp.repeat(self.encoder(chord), starts, 0)
        keys = jax.vmap(lambda key: jax.random.split(key, starts))(keys).reshape(-1)
        slots = self.binding(tokens, self.decoder, keys, progress)
        count = slots.vectors.shape[1]
        slots = jax.tree.map(lambda part: part.reshape(len(chord.db), -1, *part.shape[2:]), slots)
        db = self.decoder(slots, progress)[..., 0].astype(jnp.float32)

        search = functools.partial(select, count=count)
        sampled = (part[..., COMPARED_FRAMES] for part in (jax.lax.stop_gradient(db), chord.db))
        kept = batchwise(search, *sampled, shared=(self._price(progress), self.exponent(progress)))
        if progress is not None:
            kept |= progress < self.select_from
        if starts > 1:
            order = jnp.argsort(~kept, 1, stable=True)[:, :count]
            slots, db, kept = jax.tree.map(lambda part: jax.vmap(getitem)(part, order), (slots, db, kept))
        db = jnp.where(kept[..., None, None], db, 2 * SILENCE_DB)
        attention = slots.attention * kept[..., None]
        return Decomposition(Slots(slots.vectors, active=kept, attention=attention), db)

    def exponent(self, progress: Progress) -> Scalar:
        """Of the p-norm by which the slots' powers add up. It falls to 1 soon after selection starts."""
        if progress is None or not self.select_from:
            return 1.0
        fallen = jnp.clip(2 * (progress / self.select_from - 1), 0, 1)
        return _FIRST_EXPONENT + (1 - _FIRST_EXPONENT) * fallen

    def _price(self, progress: Progress) -> Scalar:
        if progress is None:
            return self.last_price
        done = (progress - self.select_from) / (1 - self.select_from)
        return self.first_price + done * (self.last_price - self.first_price)


def add_slots(db: Float[Array, "batch slots freq time"], exponent: Scalar) -> Float[Array, "batch freq time"]:
    """The p-norm of the slots' powers, in decibels. With an exponent of 1 it is their sum."""
    # Additions fuse with their neighbours where a reduction would not.
    return _to_db(functools.reduce(jnp.add, jnp.unstack(_to_power(db, exponent), axis=1)), exponent)


def select(
    price: Scalar,
    exponent: Scalar,
    proposals: Float[Array, "batch proposals freq time"],
    chord: Float[Array, "batch freq time"],
    *,
    count: int,
) -> Bool[Array, "batch proposals"]:
    """At most `count` proposals, by coordinate descent on the mean squared error plus `price` for each.

    The slots start with `count` neighbouring proposals. Each in turn takes the best one beside those of the others,
    or none. It may not take a copy of one that another slot has. A search can get stuck on a proposal that draws two
    notes at once, so further searches start from the next proposals, and the one that ends best counts.
    """
    batch, empty = proposals.shape[:2]
    powers = jnp.pad(_to_power(proposals, exponent).reshape(batch, empty, -1), ((0, 0), (0, 1), (0, 0)))
    is_proposal = jnp.arange(empty + 1) < empty
    copies = jnp.pad(are_copies(proposals), ((0, 0), (0, 1), (0, 1)))

    def improve(step: Array, search: _Search) -> _Search:
        slot, (choices, _) = step % count, search
        taken = (jax.nn.one_hot(choices, empty + 1) * (jnp.arange(count) != slot)[:, None]).sum(1)
        others = jnp.matmul(taken[:, None], powers, precision="highest")
        mixtures = _to_db(others + powers, exponent).reshape(batch, -1, *chord.shape[1:])
        costs = (censored_error(mixtures, chord[:, None]) ** 2).mean((2, 3)) + price * is_proposal
        barred = (copies & (taken > 0)[..., None]).any(1)
        costs = jnp.where(barred, jnp.inf, costs)
        return choices.at[:, slot].set(costs.argmin(1)), costs.min(1) + price * taken[:, :empty].sum(1)

    def search_from(first: Int[Array, " slots"]) -> _Search:
        start = (jnp.broadcast_to(first, (batch, count)), jnp.zeros_like(chord[:, 0, 0]))
        return jax.lax.fori_loop(0, _SWEEPS * count, improve, start)

    searches = min(empty // count, _MOST_SEARCHES)
    choices, costs = jax.lax.map(search_from, jnp.arange(searches * count).reshape(searches, count))
    return jax.nn.one_hot(choices[costs.argmin(0), jnp.arange(batch)], empty, dtype=bool).any(1)


def are_copies(db: Float[Array, "batch slots freq time"]) -> Bool[Array, "batch slots slots"]:
    """Whether two slots draw the same thing, at any level."""
    shapes = floor_db(db, MEL.depth_db).reshape(*db.shape[:2], -1)
    shapes -= shapes.mean(2, keepdims=True)
    covariance = jnp.matmul(shapes, shapes.swapaxes(1, 2), precision="highest") / shapes.shape[2]
    variance = jnp.diagonal(covariance, axis1=1, axis2=2)
    return variance[:, None] + variance[..., None] - 2 * covariance < _COPY_DISTANCE


def _to_power(db: Array, exponent: Scalar) -> Array:
    return jnp.exp(db.clip(SILENCE_DB, _LOUDEST_DB) * (NEPERS_PER_DB * exponent))


def _to_db(power: Array, exponent: Scalar) -> Array:
    return jnp.log(power + 1e-30) / (NEPERS_PER_DB * exponent)
