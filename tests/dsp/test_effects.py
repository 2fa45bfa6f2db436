import jax
import numpy as np
import pytest
import scipy.signal
import scipy.stats
import soxr

from jaxslots.data.singing import pitch_tracking
from jaxslots.dsp import effects, filters
from jaxslots.dsp.dice import Dice
from jaxslots.metrics.separation import sdr

RATE, KEY = 16000, jax.random.key(0)
TIME = np.arange(2 * RATE) / RATE
HERTZ = np.fft.rfftfreq(len(TIME), 1 / RATE)


def vowel(hertz=150, formant=1000):
    partials = hertz * np.arange(1, 4000 // hertz)[:, None]
    levels = 1 / (1 + ((partials - formant) / 300) ** 2)
    return (levels * np.sin(2 * np.pi * partials * TIME)).sum(0).astype(np.float32)


def run(function, *arguments):
    return np.asarray(jax.jit(lambda: function(*arguments))())


def pitch_of(sound):
    return np.median(pitch_tracking.track(sound, RATE, 256))


def centroid(sound):
    return np.average(HERTZ, weights=np.abs(np.fft.rfft(sound)) ** 2)


def test_dice_give_independent_draws_beyond_their_first_words():
    def draws():
        dice = Dice(KEY)
        return [
            dice.normal(0, 1, 100),
            dice.normal(0, 1, 100),
            dice.normal(0, 1, 100),
            Dice(dice.key()).normal(0, 1, 100),
        ]

    rows = run(draws)
    assert scipy.stats.kstest(rows.ravel(), "norm").pvalue > 0.01
    assert np.abs(np.corrcoef(rows) - np.eye(4)).max() < 0.35


@pytest.mark.parametrize("semitones", [-4.5, 3])
def test_a_change_of_speed_is_soxrs(semitones):
    true = soxr.resample(vowel(), 2 ** (semitones / 12), 1)[:RATE]
    found = run(effects.change_speed, np.stack([vowel(), -vowel()]), semitones, RATE)
    assert sdr(np.stack([true, -true])[:, 100:], found[:, 100:]) > 40


@pytest.mark.parametrize("semitones", [-4, 0, 4])
def test_formants_move_and_the_pitch_stays(semitones):
    moved = run(effects.shift_formants, vowel(), RATE, semitones)
    assert pitch_of(moved) == pytest.approx(150, rel=0.005)
    assert centroid(moved) / centroid(vowel()) == pytest.approx(2 ** (semitones / 12), rel=0.06)
    assert (sdr(vowel(), moved) > 60) == (not semitones)


@pytest.mark.parametrize("semitones", [-5, 4])
def test_a_harmony_has_its_interval(semitones):
    shifted = run(effects.shift_pitch, vowel(200, 300), RATE, semitones)
    assert 12 * np.log2(pitch_of(shifted) / 200) == pytest.approx(semitones, abs=0.3)


def test_a_compressor_divides_a_step_in_level_by_its_ratio():
    sound = (np.sin(2 * np.pi * 800 * TIME) * np.where(TIME < 1, 0.5, 1)).astype(np.float32)
    gains = run(effects.compression, KEY, sound, RATE, (3, 3), (-12, -12))
    soft, loud = (sound * gains).reshape(2, -1)[:, 2000:-2000].std(1)
    assert 20 * np.log10(loud / soft) == pytest.approx(2, abs=0.05)


def test_distortion_adds_harmonics_at_about_the_same_level():
    tone = np.sin(2 * np.pi * 200 * TIME).astype(np.float32)
    for drive, least, most in (0.02, 200, 201), (10, 230, 600):
        clipped = run(effects.distort, KEY, tone, (drive, drive))
        assert least <= centroid(clipped - clipped.mean()) < most and 0.8 < clipped.std() / tone.std() < 1.1


def test_panning_keeps_the_power_and_a_width_of_zero_is_mono():
    keys, sound = jax.random.split(KEY, 16), np.stack([vowel(), vowel()])
    powers = run(jax.vmap(lambda key: effects.pan(key, sound, 0.5)), keys).var(2)
    np.testing.assert_allclose(powers.mean(1), vowel().var(), rtol=1e-4)
    assert (powers[:, 0] / powers[:, 1]).min() < 0.5 < 2 < (powers[:, 0] / powers[:, 1]).max()
    narrowed = run(effects.pan, KEY, np.stack([vowel(), vowel(200)]), 0, (0, 0))
    np.testing.assert_allclose(narrowed, [(vowel() + vowel(200)) / 2] * 2, atol=1e-5)


def test_a_room_is_a_convolution_and_noise_has_its_level():
    response, sound = np.random.default_rng(0).normal(size=500), vowel() * (TIME < 1)
    rooms = np.fft.rfft(response, len(TIME))[None].astype(np.complex64)
    wet = run(lambda: filters.apply(sound, filters.room(KEY, rooms, (-20, -20))))
    assert sdr(scipy.signal.convolve(sound, response / 10)[: len(TIME)], wet) > 80
    noisy = run(effects.add_noise, KEY, sound, np.sign(response)[None], (-17, -17))
    assert sdr(sound, noisy) == pytest.approx(17, abs=0.01)


def test_filters_pass_what_they_should():
    def db(function, *arguments, at):
        gains = run(lambda: function(KEY, filters.frequencies(len(TIME), RATE), *arguments))
        return 20 * np.log10(np.interp(at, HERTZ, gains) + 1e-9)

    np.testing.assert_allclose(db(filters.high_pass, (400, 400), at=[25, 50, 8000]), [-48, -36, 0], atol=0.3)
    np.testing.assert_allclose(db(filters.shelf, (500, 500), (9, 9), at=[20, 8000]), [0, 9], atol=0.1)
    np.testing.assert_allclose(db(filters.band_limit, (4000, 4000), at=[3700, 4001]), [0, -180], atol=0.1)
    assert (
        not db(filters.equalizer, 0, at=HERTZ).round(4).any()
        and db(filters.equalizer, 3, at=HERTZ).std() > 0.5
    )
