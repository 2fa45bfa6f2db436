"""Optimal matching of targets to slots, on the device."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, Int

from jaxslots.devices.batchwise import batchwise

_MOST_ASSIGNMENTS = 5040


def match(
    cost: Float[Array, "batch targets slots"], present: Bool[Array, "batch targets"] | None = None
) -> Int[Array, "batch targets"]:
    """The slot for each target, all distinct, with the least total cost.

    Targets that are not `present` are padding: they get leftover slots and do not sway the others.
    """
    targets, slots = cost.shape[1:]
    if targets > slots:
        raise ValueError(f"cannot match {targets} targets to {slots} slots")
    cost = jax.lax.stop_gradient(cost).astype(jnp.float32)
    if present is not None:
        cost = jnp.where(present[..., None], cost, 0.0)  # A large constant would swamp float32.
    if math.perm(slots, targets) <= _MOST_ASSIGNMENTS:
        # Trying every assignment is one matmul, with no loop whose length the devices must agree on.
        assignments = np.array(list(itertools.permutations(range(slots), targets)), np.int32)
        totals = jnp.einsum(
            "bts,ats->ba", cost, np.eye(slots, dtype=np.float32)[assignments], precision="highest"
        )
        return jnp.asarray(assignments)[totals.argmin(1)]
    rows, columns = batchwise(jax.vmap(optax.assignment.hungarian_algorithm), cost)
    return jnp.take_along_axis(columns, rows.argsort(1), 1)
