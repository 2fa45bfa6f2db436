import jax
import numpy as np
import pytest

import jaxslots
from benchmarks.overfit import overfit
from jaxslots.data.annotated.toy_tunes import toy_tune
from jaxslots.errors import JaxslotsError
from jaxslots.models.analysis.paper_front import HarmonicSpectrogram
from jaxslots.models.analysis.transcriber import Transcriber
from jaxslots.music import note_table
from tests.helpers import make_task, played, random_variables


def test_the_harmonic_spectrogram_is_triangles_over_librosas_stft():
    import librosa

    sound = np.random.default_rng(0).normal(size=4096).astype("f")
    found = jax.jit(HarmonicSpectrogram().apply)({"params": {"q": np.float32(0.8)}}, sound[None])[0]
    power = np.abs(librosa.stft(sound, n_fft=512, hop_length=256, pad_mode="reflect"))[:, :16] ** 2
    assert found.shape == (16, 128, 6)
    for band, harmonic in ((127, 5), (90, 0), (40, 2), (0, 3)):
        centre = librosa.midi_to_hz(24 + band / 2) * (harmonic + 1)
        half = (0.1079 * centre + 24.7) / 0.8 / 2
        weights = np.interp(np.arange(257) * 16000 / 512, (centre - half, centre, centre + half), (0, 1, 0))
        np.testing.assert_allclose(found[:, band, harmonic], 10 * np.log10(weights @ power), atol=0.01)


@pytest.mark.parametrize(
    ("config", "seconds", "k", "d"), [("downbeat", 6, 128, 96), ("chord", 12, 64, 256), ("key", 36, 128, 32)]
)
def test_spectnt_has_the_sizes_of_table_10(config, seconds, k, d):
    task = make_task(f"{config}:paper")
    params = jax.eval_shape(task.init, jax.random.key(0))["params"]
    assert task.format.samples / 16000 == pytest.approx(seconds, abs=0.04)
    assert params["front"]["block0"]["conv_first"]["kernel"].shape == (3, 3, 8, k)
    assert params["roll_projection"]["kernel"].shape == (88, 128)
    assert params["frequency_positions"].shape == (17, k) and params["temporal4"]["output"][
        "kernel"
    ].shape == (d, d)


@pytest.mark.parametrize(
    ("config", "changes"),
    [
        ("chord", {"model__heads": "downbeat,chord,key", "steps": 55}),
        ("tagging", {"model__tags": "drums,flute", "steps": 10}),
    ],
)
def test_the_papers_hybrid_networks_overfit_a_batch(config, changes, unoptimised, monkeypatch):
    notes = note_table.table(np.arange(8.0), np.arange(8.0) + 0.5, np.arange(8) + 60)
    monkeypatch.setattr(Transcriber, "__call__", lambda *_: notes)
    monkeypatch.setattr(Transcriber, "digest", "a scale")
    small = {"model__channels": 8, "model__width": 16, "model__depth": 1, "model__attention_heads": (2, 2)}
    run = {"batch_size": 2, "optimizer__learning_rate": 1e-2, "optimizer__warmup_steps": 3}
    run["optimizer__final_fraction"] = 0.5
    terms = overfit(
        make_task(f"{config}:paper", data__name="toy_tunes", data__crop_seconds=0.8, **small | run | changes)
    )
    assert all(last < 0.5 * first for first, last in terms.values()), terms


def test_transposed_rolls_transpose_the_harmony_stream():
    from jaxslots.models.analysis.fast import ClassBlock

    block, classes = ClassBlock(2, True, "float32"), np.random.default_rng(0).normal(size=(1, 6, 12, 4))
    variables = random_variables(np.random.default_rng(1), lambda key: block.init(key, classes))
    plain, moved = (jax.jit(block.apply)(variables, np.roll(classes, shift, 2)) for shift in (0, 5))
    np.testing.assert_allclose(np.roll(plain, 5, 2), moved, atol=1e-5)
    assert np.abs(plain - moved).max() > 0.1


def test_rolls_come_from_the_transcriber_once(tmp_path, capsys, unoptimised):
    import soundfile

    tune = toy_tune(1, seconds=3)
    soundfile.write(tmp_path / "a.wav", tune.mixture / 2, 16000)
    (tmp_path / "a.tags").write_text("drums")
    data = {"data__name": "annotated_audio", "data__path": tmp_path, "data__held_out": (0, 0)}
    task = make_task("tagging:tiny", model__input="rolls", **data)
    fingerprint, notes = task.prepare(), task.notes("train")[0]
    assert np.abs(notes["onset"][:, None] - [time for time, _ in tune.annotations.beats]).min(0).max() < 0.05
    assert played(task, 1)[0]["rolls"].any() and "Building transcribed" in capsys.readouterr().err
    assert make_task("tagging:tiny", model__input="hybrid", **data).prepare() == fingerprint
    assert "Building" not in capsys.readouterr().err
    with pytest.raises(JaxslotsError, match="no training song has labels for key"):
        make_task("key:tiny", **data).prepare()


@pytest.mark.parametrize(
    ("config", "settings", "message"),
    [
        ("chord", {"model.heads": "cord"}, "did you mean 'chord'"),
        ("chord", {"model.input": "midi"}, "model.input"),
        ("chord", {"model.attention_heads": "2,2"}, "use the size :paper"),
        ("chord", {"eval.meters": "0"}, "eval.meters"),
        ("chord:paper", {"model.attention_heads": "7,8"}, "divide"),
        ("chord:paper", {"model.heads": "chord,tagging"}, "network of its own"),
        ("chord:tiny", {"model.input": "rolls", "data.transcriber": "piano"}, "not a Jointist model"),
        ("chord:tiny", {"model.input": "rolls", "data.transcriber": "gs://a/b"}, "local path"),
    ],
)
def test_bad_settings_are_refused(config, settings, message, tmp_path):
    with pytest.raises(JaxslotsError, match=message):
        jaxslots.train(jaxslots.get_config(config, settings), tmp_path)
