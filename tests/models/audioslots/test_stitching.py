import itertools

import numpy as np
import pytest

from jaxslots.models.audioslots.stitching import Layout, Masked, stitch


def stitched(layout, chunks, frames, **options):
    stretches = itertools.islice(stitch(layout, chunks, **options), -(-frames // layout.stride))
    return np.concatenate([masked.masks for _, masked in stretches], 1)[:, :frames]


@pytest.mark.parametrize(("share", "slots"), [(0.5, 2), (0.75, 3), (0.2, 4)])
def test_shuffled_chunks_join_into_the_voices(share, slots):
    layout, rng = Layout(39, share, 1, 8, slots), np.random.default_rng(0)
    spectrum = np.exp(2j * np.pi * rng.random((300, 8))).astype("F")
    masks = rng.normal(size=(slots, 300, 8)).astype("F")
    for frames in (1, 39, 40, 41, 217):
        spans = [slice(start, start + layout.frames) for start in layout.starts(frames)]
        chunks = [
            Masked(spectrum[span], rng.permutation(masks[:, span]) if span.start else masks[:, span])
            for span in spans
        ]
        np.testing.assert_allclose(stitched(layout, chunks, frames), masks[:, :frames], atol=1e-5)


def test_a_quiet_overlap_leaves_the_order_to_the_slots_or_to_the_oracle():
    layout, rng = Layout(39, 0.5, 1, 8, 2), np.random.default_rng(0)
    spectrum, (first, second) = np.ones((60, 8), "F"), rng.normal(size=(2, 2, 40, 8)).astype("F")
    spectrum[20:40], second[:, :20] = 1e-3, first[::-1, 20:]
    chunks = [Masked(spectrum[:40], first), Masked(spectrum[20:], second)]
    np.testing.assert_array_equal(stitched(layout, chunks, 60)[:, 40:], second[:, 20:])
    true = [first * spectrum[:40], second[::-1] * spectrum[20:]]
    np.testing.assert_array_equal(stitched(layout, chunks, 60, true=true)[:, 40:], second[::-1, 20:])
