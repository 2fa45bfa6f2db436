import jax
import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

import jaxslots
from jaxslots.models.musicslots import probes
from jaxslots.models.musicslots.base import Chord
from jaxslots.music.bank import MEL
from tests.helpers import bank_notes, make_task, random_variables


@pytest.fixture(scope="module")
def fast(tmp_path_factory):
    settings = {"data.name": "jazznet_single", "steps": 300, "eval_every": 0, "model.timbres": 2}
    return jaxslots.train(jaxslots.get_config("musicslots:fast", settings), tmp_path_factory.mktemp("fast"))


def test_fast_finds_the_notes_of_larger_chords_than_it_saw(fast):
    scores = jaxslots.evaluate(fast, overrides={"probe.steps": 2000, "eval.examples": 500})
    # The paper's best on this set: 44.49 and 0.76.
    assert scores["note_mse"] < 30 and scores["miou"] > 0.85 and scores["chord_accuracy"] > 70


def test_scores_equal_the_official_recipe_in_numpy(fast):
    task, mses, ious = make_task(fast.config), [], []
    chords = [
        task.constants()["waveforms"][rows[rows >= 0]]
        for rows in (task.examples("validation")[i]["notes"] for i in range(37))
    ]
    all_slots = fast.decompose_spectrograms(MEL(np.stack([notes.sum(0) for notes in chords])))
    for notes, slots in zip(chords, all_slots, strict=True):
        assert slots.min() == pytest.approx(slots.max() - 80, abs=1e-3)
        notes = np.asarray(MEL(notes))[:, None]
        mse = ((notes - slots) ** 2).mean((2, 3))
        iou = ((notes >= -30) & (slots >= -30)).sum((2, 3)) / ((notes >= -30) | (slots >= -30)).sum((2, 3))
        mses.append(mse[linear_sum_assignment(mse)].mean())
        ious.append(iou[linear_sum_assignment(iou, maximize=True)].mean())
    scores = jaxslots.evaluate(fast, "validation", {"eval.examples": 37, "probe.steps": 0})
    assert (scores["note_mse"], scores["miou"]) == pytest.approx((np.mean(mses), np.mean(ious)), rel=1e-4)


def test_a_model_without_labels_names_notes_at_any_level(fast):
    chord = bank_notes(("piano", 60), ("piano", 64), ("piano", 69)).sum(0)
    notes = fast.decompose((np.pad(chord / 50, (9000, 0)), MEL.rate)).notes
    assert [(note.instrument, note.pitch) for note in notes] == [("piano", 60), ("piano", 64), ("piano", 69)]


@pytest.mark.parametrize("size", ["fast", "tiny"])
def test_the_loss_sees_the_mixture_and_nothing_else(size, unoptimised):
    """The same sound, as three notes or as one premixed row with no labels, gives the same gradient."""
    task, notes = make_task(f"musicslots:{size}"), bank_notes(("piano", 50), ("violin", 62), ("flute", 77))
    key = jax.random.key(0)

    @jax.jit
    def gradient(rows, waveforms):
        def loss(variables):
            return task.loss(variables, {"notes": rows}, {"waveforms": waveforms}, key[None], 0.9).value.sum()

        return jax.numpy.concatenate(
            [leaf.ravel() for leaf in jax.tree.leaves(jax.grad(loss)(task.init(key)))]
        )

    apart = gradient(np.array([[0, 1, 2, -1]]), notes)
    premixed = gradient(np.array([[0, -1, -1, -1]]), np.stack([notes.sum(0)] * 3))
    assert np.linalg.norm(apart - premixed) < 1e-3 * np.linalg.norm(apart)


def test_the_chords_recipe_learns_pitches(tmp_path, stop_optimising):
    data = {"data.soundfonts": (), "data.synthetic_notes": 100, "data.chords": 2000}
    small = {"steps": 180, "batch_size": 16, "model.features": 32, "model.blocks": 1, "eval_every": 0}
    optimizer = {"optimizer.warmup_steps": 10, "optimizer.learning_rate": 1e-2}
    model = jaxslots.train(jaxslots.get_config("musicslots:chords", data | small | optimizer), tmp_path)
    stop_optimising()
    assert jaxslots.evaluate(model, "validation", {"eval.examples": 128})["pitch_f1"] > 0.6


def test_the_narrow_size_has_its_widths_and_works_in_standardized_decibels(unoptimised):
    def slots(standardize, db):
        network = make_task("musicslots:narrow", model__standardize=standardize).network
        return jax.jit(network.apply)(variables, Chord(db), jax.random.key(0)[None]).spectrograms

    variables = random_variables(np.random.default_rng(0), make_task("musicslots:narrow").init)
    encoder, decoder = variables["params"]["encoder"], variables["params"]["decoder"]["image"]
    assert [layer["bias"].size for layer in encoder["trunk"].values()] == [16, 16, 32, 64]
    assert [decoder["upsampler"][f"up_{i}"]["bias"].size for i in range(4)] == [64, 24, 8, 4]
    assert [part["position"]["cells"].shape for part in (encoder, decoder)] == [(128, 2, 64), (8, 2, 64)]
    values = np.random.default_rng(0).normal(size=(1, 128, 32)).astype("f")
    np.testing.assert_allclose(slots(True, 20 * values - 32), 20 * slots(False, values) - 32, atol=0.01)


@pytest.mark.parametrize("config", ["musicslots:tiny", "musicslots:fast"])
def test_bfloat16_is_near_float32_and_not_the_same(config, unoptimised):
    def loss(dtype):
        task, keys = (
            make_task(config, dtype=dtype, data__name="jazznet_tiny"),
            jax.random.split(jax.random.key(0), 2),
        )
        batch = {"notes": np.stack([task.examples("train")[i]["notes"] for i in range(2)])}
        return float(
            jax.jit(lambda c: task.loss(task.init(keys[0]), batch, c, keys, 0.5).value.mean())(
                task.constants()
            )
        )

    assert 0 < abs(loss("bfloat16") / loss("float32") - 1) < 0.05


@pytest.mark.parametrize(
    ("size", "key", "value", "needed"),
    [
        ("fast", "features", 8, "binding=attention"),
        ("paper", "timbres", 2, "binding=pursuit"),
        ("paper", "last_price", 2, "select=True"),
        ("paper", "starts", 2, "select=True"),
        ("tiny", "standardize", True, "decoder=broadcast"),
    ],
)
def test_a_setting_that_nothing_would_read_is_refused(size, key, value, needed):
    with pytest.raises(jaxslots.JaxslotsError, match=f"model.{key} needs model.{needed}"):
        make_task(f"musicslots:{size}", **{f"model__{key}": value})


def test_probes_read_what_is_there_and_nothing_else():
    rng, config = (
        np.random.default_rng(0),
        jaxslots.get_config("musicslots", {"probe.steps": 1000, "probe.learning_rate": 0.03}),
    )
    pitch, instrument = rng.integers(60, 66, (300, 3)), rng.integers(3, size=(300, 3))
    codes = np.eye(18, dtype=np.float32)[(pitch - 60) * 3 + instrument]
    present = np.tile([True, True, False], (300, 1))
    slots = {
        "features": codes * present[..., None],
        "pitch": pitch,
        "instrument": instrument,
        "present": present,
    }
    latents = {"features": codes.max(1), "notes": codes.any(1)}
    for probe, chords in ((probes.slot_accuracy, slots), (probes.latent_accuracy, latents)):
        assert probe(chords, chords, config) == 100
        assert probe(chords, {**chords, "features": chords["features"][::-1]}, config) < 5
