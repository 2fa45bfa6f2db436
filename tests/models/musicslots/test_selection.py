import itertools

import jax
import numpy as np
import optax
import pytest

from jaxslots.models.musicslots import figures
from jaxslots.models.musicslots.base import Chord
from jaxslots.models.musicslots.selection import add_slots, select
from jaxslots.training.optimizer import make_optimizer
from tests.helpers import make_task


def in_db(power):
    return 10 * np.log10(power)


@pytest.fixture(scope="module")
def choose():
    compiled = jax.jit(lambda price, *rest: select(price, 1.0, *rest, count=4))
    return lambda price, proposals, chord: np.flatnonzero(compiled(price, proposals[None], chord[None])[0])


@pytest.mark.parametrize("seed", range(5))
def test_the_true_notes_are_kept_among_strangers_and_copies(choose, seed):
    rng = np.random.default_rng(seed)
    notes = rng.normal(-20, 10, (6, 16, 8)).astype(np.float32)
    chord = in_db((10 ** (notes[:3] / 10)).sum(0))
    order = rng.permutation(8)
    proposals = np.concatenate([notes, notes[:2] - 3])[order]
    assert sorted(order[choose(0.3, proposals, chord)]) == [0, 1, 2]
    assert len(choose(1e5, proposals, chord)) == 0


def test_a_proposal_of_two_notes_at_once_does_not_trap_the_search(choose):
    """No single change improves on it: either note alone fits worse in its place, and is too loud beside it."""
    rng = np.random.default_rng(0)
    notes, strangers = np.split(rng.normal(-20, 10, (7, 16, 8)).astype(np.float32), [2])
    chord = in_db((10 ** (notes / 10)).sum(0))
    both = chord + rng.normal(0, 1, chord.shape).astype(np.float32)
    proposals = np.stack([both, *strangers + 20, *notes])
    assert list(choose(0.1, proposals, chord)) == [6, 7]


def test_two_halves_of_a_note_are_never_both_kept(choose):
    note, *strangers = np.random.default_rng(0).normal(-20, 10, (7, 16, 8)).astype(np.float32)
    assert list(choose(0.0, np.stack([note - 3, note - 3, *np.add(strangers, 20)]), note)) in ([0], [1])


@pytest.mark.parametrize("exponent", [1.0, 2.5])
def test_slots_add_up_by_a_norm_of_their_powers(exponent):
    db = np.random.default_rng(0).normal(-20, 10, (2, 3, 4, 5))
    assert np.allclose(
        add_slots(db, exponent), in_db(np.linalg.norm(10 ** (db / 10), exponent, 1)), atol=1e-3
    )


def test_each_attention_map_is_drawn_under_its_slot():
    rng = np.random.default_rng(0)
    slots, attention = rng.normal(size=(3, 128, 32)), rng.random((3, 64, 1))
    attention[:, 0] = 1
    axes = figures.slots_against_notes(slots[0], slots[0], slots, {2: ("note", slots[0])}, attention / 4).axes
    for (column, slot), (row, drawn) in itertools.product(
        enumerate([2, 0, 1], 1), enumerate([slots, attention], 1)
    ):
        assert np.array_equal(axes[4 * row + column].images[0].get_array(), drawn[slot])
    assert axes[-2].images[0].get_clim() == (0, 1)
    assert axes[-1].get_ylim() == pytest.approx((slots[0].max() - 80, slots[0].max()))


def test_slot_attention_separates_toy_notes():
    """A note is two random bars that fade, with no pitch and no harmonics. The network sees only pairs, mixed."""
    rng, steps, unseen = np.random.default_rng(0), 800, 8
    spectra = np.where(rng.random((10, 32, 1)).argsort(1) < 2, 0, -50).repeat(4, 1)
    notes = (spectra - rng.uniform(0, 0.5, (10, 1, 1)) * np.arange(32)).astype(np.float32)
    pairs = notes[rng.permutation(list(itertools.combinations(range(10), 2)))]
    chords = in_db((10 ** (pairs / 10)).sum(1))
    sizes = {"model__features": 32, "model__slots": 4, "model__iterations": 2, "model__select_from": 0.7}
    task = make_task("musicslots:attention", steps=steps, optimizer__learning_rate=8e-3, **sizes)
    network, optimizer = task.network, make_optimizer(task.config)

    def loss(variables, db, keys, progress):
        slots = network.apply(variables, Chord(db), keys, progress).spectrograms
        return ((add_slots(slots, network.exponent(progress)) - db) ** 2).mean()

    def step(carry, inputs):
        variables, state = carry
        changes, state = optimizer.update(jax.grad(loss)(variables, *inputs), state, variables)
        return (optax.apply_updates(variables, changes), state), None

    @jax.jit
    def train_and_decompose(batches):
        keys = jax.random.split(jax.random.key(0), batches.shape[:2])
        variables, inputs = task.init(keys[0, 0]), (batches, keys, np.linspace(0, 1, steps))
        (variables, _), _ = jax.lax.scan(step, (variables, optimizer.init(variables)), inputs)
        return network.apply(variables, Chord(chords[:unseen]), keys[:unseen, 0])

    result = jax.device_get(train_and_decompose(rng.choice(chords[unseen:], (steps, 8))))
    errors = ((pairs[:unseen, :, None] - result.spectrograms[:, None]) ** 2).mean((3, 4)).min(2)
    assert (
        errors.mean() < ((pairs - chords[:, None]) ** 2).mean() / 5
    )  # The chord itself as a guess for each note.
    assert np.median(result.slots.active.sum(1)) == 2
