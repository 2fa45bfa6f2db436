"""Masks at a recording's own rate, which know left from right."""

import jax
import numpy as np
import pytest
import scipy.signal

from jaxslots.inference import masking, programs
from jaxslots.inference.chunks import Chunks
from jaxslots.inference.masking import Masks
from jaxslots.io.audio import Audio
from jaxslots.metrics.separation import sdr

RATE, FRAME_RATE = 8000, 62.5
SECONDS = np.arange(4 * RATE) / RATE
NOISES = np.random.default_rng(0).normal(size=(3, len(SECONDS)))
TIMES, HERTZ = np.arange(251)[:, None] / FRAME_RATE, np.linspace(0, 4000, 257)


def swell(seconds):
    """The first source's share of the power."""
    return 0.5 + 0.45 * np.sin(9 * seconds)


SWELLING = swell(TIMES) + 0 * HERTZ


def stage(*masks, **options):
    """Masks of [times, hertz], in chunks with margins as a network gives them."""
    frames, chunks = np.stack(masks, 1), Chunks(len(TIMES), size=70, margin=5, lead=5)
    results = [jax.device_put(chunks.read(frames, n).swapaxes(0, 1)) for n in range(len(chunks))]
    results = [result if abs(result).any() else None for result in results]
    options = {"treble_hertz": (4000, 4000), **options}
    return Masks(chunks, results, len(masks), FRAME_RATE, HERTZ, 0.064, 0.016, **options)


def split(samples, *stages, rate=RATE, **options):
    audio = Audio(samples.astype(np.float32).reshape(len(samples), -1), rate)
    return np.concatenate(list(masking.split(audio, *stages, **options)), 1)


def test_masking_is_scipys():
    mask, sound = np.random.default_rng(1).random(SWELLING.shape), NOISES[0] - NOISES[0].mean()
    reference = scipy.signal.ShortTimeFFT.from_window("hann", RATE, 512, 384)
    held = mask[np.arange(reference.p_min, reference.p_max(len(sound))).clip(0, len(mask) - 1)]
    expected = reference.istft(reference.stft(sound) * held.T, k1=len(sound))
    np.testing.assert_allclose(split(sound, stage(mask))[0, :, 0], expected, atol=1e-4)


@pytest.mark.parametrize("rate", [RATE, 44100])
def test_masks_land_at_their_time_and_frequency_and_the_treble_stands_in_for_the_top(rate):
    seconds = np.arange(4 * rate) / rate
    low, middle, top = (np.sin(2 * np.pi * hertz * seconds) for hertz in (300, 1500, 0.45 * rate))
    mask = ((HERTZ < 1000) + 0.5 * (abs(HERTZ - 2500) < 600)) * (TIMES > 2.5)
    part = split(low + middle + top, stage(mask, treble_hertz=(2000, 3000)), rate=rate)[0, :, 0]
    settled = (np.abs(seconds - 2.5) > 0.06) & (seconds < 3.9)
    np.testing.assert_allclose(part[settled], ((low + top / 2) * (seconds > 2.5))[settled], atol=2e-3)


@pytest.mark.parametrize("length", [1, 100, 20_001])
def test_masks_that_sum_to_one_leave_only_the_offset(length):
    sound = NOISES.T[:length] + 5
    parts = split(sound, stage(SWELLING, 1 - SWELLING), rate=11025)
    np.testing.assert_allclose(parts.sum(0), sound, atol=1e-5)
    np.testing.assert_allclose(parts[2], 0 * sound + sound.mean(0), atol=1e-4)


@pytest.mark.parametrize("level", [1e-12, 1, 1e25])
def test_a_panned_source_stays_where_it_is(level):
    first = np.outer(NOISES[0] * swell(SECONDS) ** 0.5, [2, 0])
    mixture = first + np.outer(NOISES[1] * (1 - swell(SECONDS)) ** 0.5, [1, 1])
    plain, spatial = (
        split(level * mixture, stage(SWELLING, spatial=its))[0] / level for its in (False, True)
    )
    assert sdr(first, spatial) > sdr(first, plain) + 6
    assert spatial[:, 1].std() < 0.05 * spatial[:, 0].std()


@pytest.mark.parametrize("phase", [1, np.exp(0.7j)])
@pytest.mark.parametrize("gains", [[1, 1], [1, -0.3], [0, 1], [0, 0]])
def test_sources_in_one_place_get_just_their_masks(gains, phase):
    plain, spatial = (
        split(np.outer(NOISES[0], gains), stage(phase * SWELLING, spatial=its)) for its in (False, True)
    )
    np.testing.assert_allclose(spatial, plain, atol=0.04)


def test_a_complex_mask_turns_the_phase():
    turned = split(np.cos(900 * SECONDS), stage(np.full(SWELLING.shape, -1j)))
    np.testing.assert_allclose(turned[0, 600:-600, 0], np.sin(900 * SECONDS)[600:-600], atol=1e-3)


@pytest.mark.parametrize("spatial", [False, True])
def test_groups_are_sums_of_parts_and_all_sum_to_the_recording(spatial):
    masks = SWELLING, (1 - SWELLING) * (HERTZ < 900), (1 - SWELLING) * (HERTZ >= 900)
    mixture = NOISES[:2].T + np.outer(NOISES[2] * swell(SECONDS), [3, 1])
    parts = split(mixture, stage(*masks, spatial=spatial))
    np.testing.assert_allclose(parts[:3].sum(0), mixture, atol=1e-4)
    groups = split(mixture, stage(*masks, spatial=spatial, groups=[[2, 0], []]))
    np.testing.assert_allclose(groups, [parts[0] + parts[2], 0 * mixture, parts[1]], atol=1e-4)


def test_a_second_stage_masks_what_the_first_leaves_and_only_the_stems_come_back():
    sound, low = NOISES[0], 0 * SWELLING + (HERTZ < 900)
    first, rest = split(sound, stage(SWELLING))
    second, last = split(rest, stage(low))
    with programs.metered() as meter:
        found = split(sound, stage(SWELLING), stage(low), rows=[1, None, 0])
    np.testing.assert_allclose(found, [second, 0 * first, first, last], atol=1e-4)
    assert found.nbytes <= meter.to_host < 1.2 * found.nbytes and meter.to_device < 1.5 * first.nbytes
    np.testing.assert_allclose(split(sound, rows=[None])[..., 0], [0 * sound, sound], atol=1e-6)


def test_a_wide_recording_gets_shorter_blocks_and_the_same_parts(monkeypatch):
    whole = split(NOISES.T, stage(SWELLING), stage(SWELLING))
    monkeypatch.setattr(masking, "_BLOCK_VALUES", 1)
    np.testing.assert_allclose(split(NOISES.T, stage(SWELLING), stage(SWELLING)), whole, atol=1e-4)
