import itertools

import jax
import numpy as np
import pytest

from jaxslots.models.musicslots import figures
from jaxslots.models.musicslots.selection import add_slots, select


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
    axes = figures.slots_against_notes(slots[0], slots[0], slots, {2: ("note", slots[0])}, attention).axes
    for (column, slot), (row, drawn) in itertools.product(
        enumerate([2, 0, 1], 1), enumerate([slots, attention], 1)
    ):
        assert np.array_equal(axes[4 * row + column].images[0].get_array(), drawn[slot])
    assert axes[-2].images[0].get_clim() == (0, 1)
