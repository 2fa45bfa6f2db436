import jax
import numpy as np
import pytest
import scipy.optimize

from jaxslots.errors import JaxslotsError
from jaxslots.models.musicslots.remixing import matched_error, remix
from tests.helpers import make_task


def test_a_chord_is_the_sum_of_distinct_loud_kept_slots_of_full_chords():
    slots = np.random.default_rng(0).normal(-20, 10, (3, 4, 16, 8)).astype(np.float32)
    slots[0, 2] -= 40
    kept = np.array([[1, 1, 1, 0], [1, 0, 1, 0], [0, 1, 0, 0]], bool)
    chords, notes, present = jax.device_get(
        jax.jit(remix)(slots, kept, jax.random.split(jax.random.key(0), 16))
    )
    drawn = (notes[:, :, None] == slots.reshape(12, 16, 8)).all((3, 4)).argmax(2)
    assert set(drawn.ravel()) == {0, 1, 4, 6}
    for chord, its, rows, chosen in zip(chords, notes, drawn, present, strict=True):
        assert sorted(rows[chosen]) == sorted(set(rows))
        np.testing.assert_allclose(chord, 10 * np.log10((10 ** (its[chosen] / 10)).sum(0)), atol=1e-3)


@pytest.mark.parametrize(("progress", "hidden_db"), [(0.5, -np.inf), (0.9, -20)])
def test_the_error_is_that_of_the_best_assignment_and_later_spares_what_is_hidden(progress, hidden_db):
    rng = np.random.default_rng(0)
    slots = rng.normal(-20, 10, (1, 5, 16, 8)).astype(np.float32)
    notes = slots[:, [3, 3, 0, 1]] + rng.normal(0, 1, (1, 4, 16, 8)).astype(np.float32)
    present = np.array([[1, 0, 1, 1]], bool)
    chord, pairs = np.full((1, 16, 8), -14.0), (notes[present][:, None], slots)
    table = (np.subtract(*pairs) ** 2 * (np.maximum(*pairs) > hidden_db)).mean((2, 3))
    wanted = table[scipy.optimize.linear_sum_assignment(table)].mean()
    np.testing.assert_allclose(
        jax.jit(matched_error)(chord, notes, present, slots, progress), [wanted], rtol=1e-4
    )


def test_remixing_needs_selection():
    with pytest.raises(JaxslotsError, match="remix_weight needs"):
        make_task("musicslots:tiny", remix_weight=0.3)
