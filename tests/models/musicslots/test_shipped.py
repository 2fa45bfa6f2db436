import jax
import numpy as np
import pytest
import soxr

import jaxslots
from benchmarks import real_chords
from jaxslots import pretrained
from jaxslots.data.chords.varied_notes import recorded_notes
from jaxslots.music.bank import MEL, ONSET
from tests.helpers import bank_notes

NOTES = [("piano", 48), ("violin", 64), ("flute", 79)]


@pytest.fixture(scope="module")
def model():
    return jaxslots.load("chords")


def test_real_notes_that_it_never_trained_on(model, outside_data):
    notes = [note for note in recorded_notes(outside_data("notes-iowa")) if note.split == "test"]
    scores = real_chords.score(model, notes, chords=40, room=False)
    assert (
        scores["pitch_f1"] >= 0.85
        and scores["upper_octave_recall"] >= 0.7
        and scores["median_sdr_gain_db"] > 8
    )


@pytest.mark.parametrize(
    ("rate", "gain", "lead", "channels"), [(16000, 1, 0.0, 1), (44100, 1e-4, 2.3, 2), (8000, 500, 0.4, 6)]
)
def test_any_rate_level_onset_and_channels(model, rate, gain, lead, channels):
    parts = soxr.resample(bank_notes(*NOTES)[:, ONSET:].T, MEL.rate, rate) * gain
    parts = np.pad(parts, ((round(lead * rate), 0), (0, 0)))
    samples = np.pad(parts.sum(1, keepdims=True), ((0, 0), (channels - 1, 0)))
    result = model.decompose((samples, rate))
    assert [note.pitch for note in result.notes] == [pitch for _, pitch in NOTES]
    if rate >= MEL.rate:  # Without its treble a violin can pass for a flute, as the model card says.
        assert [note.instrument for note in result.notes] == [instrument for instrument, _ in NOTES]
    assert result.onset == pytest.approx(lead, abs=0.03)
    np.testing.assert_allclose(result.audio.sum(0), samples, atol=1e-5 * gain)
    assert min(map(real_chords.sdr, parts.T, result.audio[..., -1])) > 5


@pytest.mark.parametrize(
    "samples",
    [np.zeros(1), np.zeros(20000), np.full(20000, 0.25), np.random.default_rng(0).normal(size=20000)],
)
def test_silence_and_noise_have_no_notes(model, samples):
    assert model.decompose((samples, 22050)).notes == ()


def test_spectrograms_alone_are_enough(model, unoptimised):
    notes = bank_notes(*NOTES)
    slots = model.decompose_spectrograms(MEL(notes.sum(0))[None])
    peaks = [np.asarray(MEL(note)).max(1).argmax() for note in notes]
    assert slots.shape == (1, 7, 128, 32)
    assert (slots.max((2, 3)) > slots.max() - 30).sum() == 3
    assert len({slots[0, :, band].max(1).argmax() for band in peaks}) == 3
    assert model.decompose_spectrograms(np.zeros((0, 128, 32))).shape == (0, 7, 128, 32)
    with pytest.raises(jaxslots.JaxslotsError, match=r"\[batch, 128, 32\]"):
        model.decompose_spectrograms(np.zeros((128, 32)))


def test_spectrograms_pass_through_a_users_jit_and_grad(model, unoptimised):
    db = np.asarray(MEL(bank_notes(*NOTES).sum(0)))[None]
    summed = jax.jit(jax.value_and_grad(lambda db: model.decompose_spectrograms(db).sum()))
    value, gradient = summed(db)
    assert value == pytest.approx(model.decompose_spectrograms(db).sum(), rel=1e-4)
    # A decibel more in the chord is a decibel more in every cell of every slot.
    assert gradient.sum() == pytest.approx(7 * 128 * 32, rel=1e-2)


def test_any_number_of_spectrograms_is_decomposed_as_each_alone_also_as_a_constant_under_jit(
    model, monkeypatch, unoptimised
):
    monkeypatch.setattr("jaxslots.models.musicslots.inference._BATCH", 2)
    db = np.asarray(MEL(bank_notes(*NOTES)))
    alone = np.concatenate([model.decompose_spectrograms(one[None]) for one in db])
    np.testing.assert_allclose(jax.jit(lambda: model.decompose_spectrograms(db))(), alone, atol=0.01)


def test_new_variables_take_effect(model, monkeypatch):
    sound = bank_notes(*NOTES).sum(0)
    db, before = MEL(sound)[None], model.decompose((sound, MEL.rate))
    slots = model.decompose_spectrograms(db)
    monkeypatch.setattr(model, "variables", jax.tree.map(np.zeros_like, model.variables))
    assert before.notes and not model.decompose((sound, MEL.rate)).notes
    assert np.abs(model.decompose_spectrograms(db) - slots).max() > 20


def test_apply_names_the_chord_of_each_clip(model, unoptimised):
    sound = np.r_[bank_notes(*NOTES).sum(0), bank_notes(("piano", 60))[0, :12_000]]
    outputs = jax.jit(model.apply)(model.variables, sound[None, :, None])
    assert outputs.spectrograms.shape == (1, 2, 7, 128, 32)
    assert [(21 + np.flatnonzero(its > 0)).tolist() for its in outputs.pitch_logits[0]] == [
        [48, 64, 79],
        [60],
    ]


def test_weights_are_small_and_have_cards():
    sizes = [path.stat().st_size for path in pretrained.shipped().values()]
    assert max(sizes) <= 16e6 and sum(sizes) <= 45e6
    assert all(pretrained.summary(name) for name in pretrained.shipped())
