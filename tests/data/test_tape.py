"""Recordings that the devices hold give the examples of those that are streamed."""

import jax
import numpy as np
import pytest

from jaxslots.data import tape
from tests.helpers import make_task


def test_a_resident_tape_plays_what_is_streamed():
    songs = make_task("vocals:tiny").open("train").songs
    streamed, resident, large = (tape.Tape([songs, songs], 5000, size, lead=99) for size in (0, 64, 4))
    assert resident.resident and not streamed.resident and not large.resident
    play = jax.jit(tape.play, static_argnums=2)
    for number, start in (0, 31_000), (3, songs.samples(3) - 4990), (len(songs) + 1, -99):
        for source, stem in songs.read(number % len(songs), start, 5000).stems.items():
            for its in streamed, resident:
                crops = np.stack([its.crops(number, start)[source], its.silence])
                np.testing.assert_array_equal(play(its.constants(), crops, 5000)[:, 0], [stem, 0 * stem])


@pytest.mark.parametrize(
    ("config", "settings"),
    [
        ("analysis", {}),
        ("demix", {}),
        ("vocals", {"augment__remix": True}),
        ("audioslots", {"augment__perturb": True}),
        ("audioslots", {"model__speaker_width": 8, "optimizer__freeze": ("speakers/embedder",)}),
    ],
)
def test_a_family_gets_the_same_from_both(config, settings, monkeypatch):
    """All that follows `tape.play` is the same for both, so it is only traced. Jointist sums its stems in two ways."""
    tasks = [make_task(f"{config}:tiny", data__resident_mb=size, **settings) for size in (0, 64)]
    streamed, resident = (
        jax.tree.map(lambda *rows: np.stack(rows), *(task.examples("train")[n] for n in range(12)))
        for task in tasks
    )
    constants, play, lengths = tasks[1].constants(), jax.jit(tape.play, static_argnums=2), set()
    for task, batch in zip(tasks, (streamed, resident), strict=True):
        shapes = {name: jax.ShapeDtypeStruct(its.shape[1:], its.dtype) for name, its in batch.items()}
        assert shapes == task.example_shapes()
    for name, rows in streamed.items():
        if rows.dtype == np.int16:
            lengths.add(samples := rows.shape[-1])
            assert resident[name].shape[-1] == 2
            resident[name] = play({"tape": constants["tape"]}, resident[name], samples) * 2**15
        np.testing.assert_array_equal(resident[name], rows)
    monkeypatch.setattr(
        tape, "play", lambda _, crops, samples: lengths.add(samples) or play({}, crops, samples)
    )
    jax.eval_shape(tasks[0].play, streamed, constants, jax.random.split(jax.random.key(0), 12))
    assert len(lengths) == 1
