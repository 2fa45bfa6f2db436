import csv
import shutil

import jax
import numpy as np
import pytest
import soundfile

from jaxslots import JaxslotsError
from jaxslots.data.speech import band_mixing
from jaxslots.data.speech.bands import FRAMES, HERTZ
from jaxslots.data.speech.conversations import Kind, conversation
from jaxslots.data.speech.speech_builder import speakers_of
from jaxslots.models.audioslots.pitch import PITCHES, true_pitch
from tests.helpers import make_task

SPLITS = ("train", "validation", "test")


def write(path, seed, rate=16000, seconds=0.6):
    path.parent.mkdir(parents=True, exist_ok=True)
    samples = np.random.default_rng(seed).normal(0, 0.02 * (1 + seed % 3), round(rate * seconds))
    soundfile.write(path, samples, rate)
    return samples


def speech_task(name, path, **overrides):
    return make_task("audioslots:tiny", data__name=name, data__path=path, **overrides)


def stacked(examples, numbers):
    return jax.tree.map(lambda *rows: np.stack(rows), *(examples[number] for number in numbers))


def mixed(task, numbers):
    """Those training examples as the host sends them, and as the step makes them."""
    batch, keys = stacked(task.examples("train"), numbers), jax.random.split(jax.random.key(0), len(numbers))
    assert {name: (its.shape[1:], its.dtype) for name, its in batch.items()} == {
        name: (its.shape, its.dtype) for name, its in task.example_shapes().items()
    }
    return batch, jax.device_get(jax.jit(task.play)(batch, task.constants(), keys))


def hum(folder, hertz, harmonics=1):
    """A speaker with one steady pitch."""
    folder.mkdir(parents=True)
    phases = 2 * np.pi * hertz * np.arange(16000) / 16000
    soundfile.write(
        folder / "1.wav", sum(0.1 / k * np.sin(k * phases) for k in range(1, harmonics + 1)), 16000
    )


def speakers(task):
    return [{s for info in task.open(split).songs.infos for s in speakers_of(info.name)} for split in SPLITS]


def test_a_folder_of_speakers_is_split_by_speaker_and_bad_files_are_skipped(tmp_path, capsys):
    for number in range(8):
        for take in ("a.wav", "deep/b.FLAC"):
            write(tmp_path / "all" / f"Zoë {number}" / take, number, 22050)
    (tmp_path / "all" / "Zoë 0" / "broken.wav").write_text("no")
    train, validation, test = speakers(task := speech_task("speakers", tmp_path))
    assert (len(train), len(validation), len(test), len(train | validation | test)) == (4, 2, 2, 8)
    assert "broken.wav" in capsys.readouterr().err
    (mixture,) = task.mixtures("test")
    assert set(mixture.speakers) == test and mixture.voices.shape == (2, 9600)
    assert abs(20 * np.log10(mixture.voices[0].std() / mixture.voices[1].std())) <= 8


def test_librispeechs_folders_set_the_split_and_its_table_the_sexes(tmp_path):
    folders = {
        "train-clean-100": (1, 2, 5),
        "train-other-500": (7,),
        "dev-clean": (3, 4),
        "test-clean": (5, 6),
    }
    for folder, numbers in folders.items():
        for n in numbers:
            write(tmp_path / "LibriSpeech" / folder / str(n) / "9" / f"{n}-9-0000.flac", n)
    (tmp_path / "LibriSpeech" / "SPEAKERS.TXT").write_text(";ID |SEX| NAME\n5 | F | a | b\n6 | M | |c|\n")
    task = speech_task("speakers", tmp_path)
    assert speakers(task) == [{"1", "2", "7"}, {"3", "4"}, {"5", "6"}]
    assert task.open("test").sexes == {"5": "F", "6": "M"}


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ("train/a/1 train/b/1 val/c/1 val/d/1 test/e/1 test/f/1 noise/1", ["a b", "c d", "e f"]),
        ("intro wav/Dev/1 wav/Dev/2 wav/Ann/1 wav/Bo/1", ["Ann Bo Dev", "", ""]),
        ("test-clean/1/2/1-2-0 test-clean/3/2/3-2-0", ["", "", "1 3"]),
    ],
)
def test_folders_are_told_from_speakers(tmp_path, names, expected):
    for name in names.split():
        write(tmp_path / f"{name}.wav", 0)
    assert speakers(speech_task("speakers", tmp_path)) == [set(split.split()) for split in expected]


def test_the_small_librispeech_has_disjoint_speakers_of_known_sex(outside_data):
    from jaxslots.data.speech.speakers import Speakers

    data = {"path": outside_data("librispeech-mini"), "held_out": (0.07, 0.1), "sources": 2}
    splits = [Speakers("unused", split, **data) for split in SPLITS]
    names = [{recording.speakers[0] for recording in split.items} for split in splits]
    assert (
        sum(map(len, names)) == len(set.union(*names)) == 251 and set.union(*names) <= splits[0].sexes.keys()
    )


@pytest.mark.parametrize(
    ("names", "cause"), [((), "holds no audio"), (("1/2/1-2-3.wav", "1/2/1-2-4.wav"), "1 readable speaker")]
)
def test_too_few_speakers_are_refused(tmp_path, names, cause):
    for name in names:
        write(tmp_path / name, 0)
    with pytest.raises(JaxslotsError, match=cause):
        speech_task("speakers", tmp_path).prepare()


def generate(root, recipes, sources=2, rate=16000):
    """A tree as LibriMix's script leaves it, for the first real mixture names. Returns the voices by name."""
    tree, voices = root / f"Libri{sources}Mix" / f"wav{rate // 1000}k" / "min", {}
    (tree / "metadata").mkdir(parents=True)
    for split, recipe in (("train-100", "train-clean-100"), ("dev", "dev-clean"), ("test", "test-clean")):
        rows = list(csv.DictReader((recipes / f"libri2mix_{recipe}.csv").read_text().splitlines()))
        table = ["mixture_ID,mixture_path,source_1_path,source_2_path,length"]
        for row in rows[:2]:
            name = row["mixture_ID"] + f"_{len(voices)}-1-0000" * (sources - 2)
            paths = [tree / split / folder / f"{name}.wav" for folder in ("mix_clean", "s1", "s2", "s3")]
            voices[name] = [
                write(path, len(voices) + i, rate) for i, path in enumerate(paths[1 : sources + 1])
            ]
            table.append(",".join([name, *map(str, paths[:3]), "9600"]))
        (tree / "metadata" / f"mixture_{split}_mix_clean.csv").write_text("\n".join(table))
    return voices


def test_a_moved_librimix_keeps_its_mixtures_and_their_balance(tmp_path, outside_data, capsys):
    layout = outside_data("layouts") / "librimix"
    shutil.copytree(layout, tmp_path / "old")
    voices = generate(tmp_path / "old", layout / "metadata" / "Libri2Mix")
    for folder in ("s1", "s2"):  # Its first speaker is one of the test split's.
        write(tmp_path / "old/Libri2Mix/wav16k/min/train-100" / folder / "4077-1-0001_8-1-0001.wav", 0)
    (tmp_path / "old").rename(tmp_path / "new")
    task = speech_task("librimix", tmp_path / "new" / "Libri2Mix")
    assert [task.split_size(split) for split in SPLITS] == [2, 2, 2]
    assert "their speakers are held out" in capsys.readouterr().err
    mixture, true = task.mixtures("test")[0], np.array(voices["4077-13754-0001_5142-33396-0065"])
    assert [task.open("test").sexes[speaker] for speaker in mixture.speakers] == ["M", "F"]
    np.testing.assert_allclose(mixture.voices, true - true.mean(1, keepdims=True), atol=1e-4)
    # Crops of a stored mixture are taken from one place in it.
    crop = task.play(stacked(task.examples("test"), [0]), {}, None).voices[0, 0]
    start = np.correlate(mixture.voices[0], crop[0]).argmax()
    np.testing.assert_allclose(crop, mixture.voices[:, start : start + crop.shape[1]], rtol=1e-6)


def test_libri3mix_at_8_khz_asks_for_three_sources(tmp_path, outside_data):
    generate(tmp_path, outside_data("layouts") / "librimix" / "metadata" / "Libri2Mix", 3, 8000)
    with pytest.raises(JaxslotsError, match=r"set --config\.data\.sources=3"):
        speech_task("librimix", tmp_path).prepare()
    with pytest.raises(JaxslotsError, match="has no train-360"):
        speech_task("librimix", tmp_path, data__sources=3, data__subset="train-360").prepare()
    with pytest.raises(JaxslotsError, match="holds no LibriMix tree"):
        speech_task("librimix", outside_data("layouts") / "librimix").prepare()
    assert speech_task("librimix", tmp_path, data__sources=3).mixtures("test")[0].voices.shape == (3, 9600)


def test_held_out_crops_are_those_of_the_release():
    task = make_task("audioslots:tiny", augment__perturb=True, augment__pauses=True)
    voices, noise = jax.jit(task.play)(stacked(task.examples("validation"), [5]), {}, None)
    np.testing.assert_allclose(
        voices[0, ..., 1000].ravel(), [-0.0141132, 0.00440142, 0.00449478, 0.0504045], rtol=1e-4
    )
    assert not noise.any()


def test_examples_sometimes_hold_one_voice_or_noise():
    _, made = mixed(make_task("audioslots:tiny", augment__perturb=True, augment__pauses=True), range(150))
    speaking = made.voices.any((1, 3)).sum(1)
    assert 3 < (speaking == 1).sum() < 35 and 5 < made.noise.any((1, 2)).sum() < 45


def test_voices_take_turns_and_their_pitch_labels_follow_their_speed(tmp_path):
    for name in "ab":
        hum(tmp_path / name, 150, harmonics=9)
    settings = {"data__held_out": (0, 0), "data__crop_seconds": 0.768, "data__windows": 1}
    batch, made = mixed(
        speech_task("speakers", tmp_path, **settings, augment__perturb=True, augment__turns=1.0), range(40)
    )
    voices = made.voices[:, 0]
    pitches, voiced = jax.device_get(jax.jit(true_pitch)(voices))
    is_heard = np.abs(np.pad(voices, ((0, 0), (0, 0), (0, 1)))).reshape(*voiced.shape, -1).max(-1) > 0
    errors = np.log(PITCHES[pitches.argmax(-1)] / 150 / batch["speed"][..., None])
    assert np.ptp(np.log(batch["speed"])) > 0.2 and np.quantile(np.abs(errors[voiced > 0.5]), 0.95) < 0.02
    assert voiced[is_heard].mean() > 0.8 and voiced[~is_heard].mean() < 0.02
    first, last = is_heard[..., 0], is_heard[..., -1]
    hand_over, are_alone = (first != last).all(1), ~is_heard.any(2).all(1)
    assert 10 < hand_over.sum() < 28 and 6 < are_alone.sum() < 24 and (first[hand_over].sum(1) == 1).all()


def test_the_speaker_networks_labels_say_who_is_heard_and_when(tmp_path, monkeypatch):
    monkeypatch.setattr(band_mixing, "_BURSTS", 0)  # They may be louder than any voice.
    for name, hertz in zip("ab", (500, 2000), strict=True):
        hum(tmp_path / name, hertz)
    settings = {"data__held_out": (0, 0), "model__speaker_width": 8, "model__detector_width": 8}
    task = speech_task("speakers", tmp_path, **settings, optimizer__freeze=("speakers/denoiser",))
    _, made = mixed(task, range(40))
    assert made.keys() == {"turns", "speaker", "speaking", "talk", "talking"}

    turns, talk = (made[name].reshape(40, -1, FRAMES, len(HERTZ)).mean(2) for name in ("turns", "talk"))
    person, shift = np.divmod(made["speaker"], len(band_mixing.SHIFTS))
    octaves = np.log2(HERTZ[turns.argmax(2)] / np.array([500, 2000])[person])
    errors = (16 * octaves - np.array(band_mixing.SHIFTS)[shift])[made["speaking"] > 0.9]
    assert np.mean(np.abs(errors) < 6) > 0.93 and np.median(np.abs(errors)) < 2
    assert 5 < (person[:, 0] != person[:, -1]).sum() < 20
    peaks, is_talking = talk.max(2), made["talking"] > 0
    assert 0.2 < is_talking.mean() < 0.8 and np.mean((peaks > 0.01) == is_talking) > 0.9


def test_extra_folders_add_training_speakers_who_mix_only_with_each_other(tmp_path):
    for folder, hertz in (("own", 500), ("extra", 2000)):
        for speaker in "ab":
            hum(tmp_path / folder / speaker, hertz)
    extra = (str(tmp_path / "extra"),)
    task = speech_task("speakers", tmp_path / "own", data__held_out=(0, 0), data__extra_paths=extra)
    half = len(task.examples("train")) // 2
    peaks = np.abs(np.fft.rfft(mixed(task, (0, half - 1, half, -1))[1].voices, 16000)).argmax(-1)
    assert (peaks.T == [500, 500, 2000, 2000]).all()


def test_a_conversation_alternates_and_holds_its_pause():
    mixtures = make_task("audioslots:tiny").mixtures("test")
    voices, noise, turns = conversation(mixtures, Kind(turns=4, pause_seconds=10, noise_db=-20), 0)
    assert [speaker for speaker, _ in turns] == [0, 1, 0, 1]
    assert 9.7 <= (turns[2][1].start - turns[1][1].stop) / 16000 <= 10.5
    spoken = np.concatenate([voices[speaker, span] for speaker, span in turns])
    assert (spoken**2).sum() == pytest.approx((voices**2).sum(), rel=1e-4)
    assert noise.std() == pytest.approx(0.1 * spoken.std(), rel=0.1)
