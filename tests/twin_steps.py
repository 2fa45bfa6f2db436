"""Several optimiser steps of a network, against those of its PyTorch twin."""

import jax
import numpy as np

from jaxslots.training.config import override
from jaxslots.training.optimizer import make_optimizer

STEPS = 4


def assert_same_steps(config, params, gradients, twin, twin_loss, to_torch, tolerance):
    """`gradients(params, step)` and `twin_loss(step)` are of the same batch. The twin starts from `params`."""
    from benchmarks.twin_training import make_update

    # The warm-up and the decay both act within these few steps.
    config = override(config, {"optimizer.warmup_steps": 2, "optimizer.decay_steps": STEPS - 1})
    optimizer, update = make_optimizer(config), make_update(config, twin.parameters())
    leaves, structure = jax.tree.flatten(params)
    ends = np.cumsum([leaf.size for leaf in leaves])

    # The papers' optimisers treat all weights alike, and for one vector they compile at once.
    def joined(tree):
        return np.concatenate(jax.tree.leaves(jax.device_get(tree)), axis=None)

    def split(vector):
        parts = zip(np.split(vector, ends[:-1]), leaves, strict=True)
        return structure.unflatten([part.reshape(leaf.shape) for part, leaf in parts])

    vector, our_update = joined(params), jax.jit(optimizer.update)
    state = optimizer.init(vector)
    twin.zero_grad()
    for step in range(STEPS):
        change, state = our_update(joined(gradients(split(vector), step)), state, vector)
        vector = vector + np.asarray(change)
        twin_loss(step).backward()
        update()

    start, ours, theirs = to_torch(params), to_torch(split(vector)), twin.state_dict()
    error, moved = (
        sum(((its[name] - theirs[name]) ** 2).sum() for name in start) ** 0.5 for its in (ours, start)
    )
    assert error < tolerance * moved
