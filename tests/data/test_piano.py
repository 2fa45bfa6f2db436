import collections
import json
import shutil

import jax
import numpy as np
import pytest
import soundfile

from jaxslots.data.note_recordings import pitch_in_name
from jaxslots.data.piano import disklavier, maps
from jaxslots.data.songs.toy_songs import toy_bank
from jaxslots.errors import JaxslotsError
from jaxslots.music import keyboard, midi_writer, note_table, rolls, similarity
from jaxslots.music.names import pitch_hertz
from jaxslots.music.sample_bank import SampleBank
from jaxslots.music.synthesis.modal_piano import ModalPiano
from jaxslots.music.synthesis.sampler import RecordedPiano
from tests.helpers import make_task, played

RATE = 16000


def tune(seed, count=24):
    onsets = 0.3 + 0.25 * np.arange(count)
    return note_table.table(onsets, onsets + 0.15, np.random.default_rng(seed).integers(55, 80, count), 80)


def record(path, notes, labels=".mid"):
    path.parent.mkdir(parents=True, exist_ok=True)
    sound = ModalPiano(np.random.default_rng(0), RATE).play(
        keyboard.piano_part(notes), notes["offset"].max() + 0.5
    )
    soundfile.write(path.with_suffix(".wav"), sound, RATE, "FLOAT")
    if labels == ".mid":
        path.with_suffix(labels).write_bytes(midi_writer.to_midi(notes, 120))
    elif labels:
        np.savetxt(
            path.with_suffix(labels), notes[["onset", "offset", "pitch"]].tolist(), header="On Off Pitch"
        )


def names(task, split):
    task.prepare_split(split)
    return sorted({info.name for builder in task._builders(split) for info in builder.songs.infos})


def rises_at(sound, onset, pitch, rate=RATE):
    """Whether a pitch's fundamental is far stronger just after a time than just before it."""
    size = rate // 16
    probe = np.hanning(size) * np.exp(2j * np.pi * pitch_hertz(pitch) * np.arange(size) / rate)
    before, after = (abs(probe @ sound[round(onset * rate) + shift :][:size]) for shift in (-size, 0))
    return after > 2 * before


def test_the_papers_two_splits_of_all_of_maps(outside_data):
    everything = (outside_data("maps-mus") / "all_270_names.txt").read_text().split()
    both, apart = (maps.split_names(everything, overlap) for overlap in (True, False))
    assert collections.Counter(both.values()) == {"train": 180, "validation": 30, "test": 60}
    assert {name[-8:] for name, split in both.items() if split == "validation"} == {"StbgTGd2"}
    tested = {name[9:-9] for name, split in apart.items() if split == "test"}
    others = [name[9:-9] for name, split in apart.items() if split != "test"]
    aliased = sum("chpn_op10_e01" in name for name in everything)
    # 139 is the count of the usual "configuration 2" of Sigtia et al.
    assert tested == disklavier.PIECES and len(others) == 139 - aliased and not tested & {*others}


def test_the_disklaviers_pieces_are_known_under_other_names(outside_data):
    tested = maps.disklavier_phrases(str(outside_data("maps-mus")))
    twin = outside_data("maps-mus") / "AkPnCGdD/MUS/MAPS_MUS-chpn_op10_e01_AkPnCGdD.tsv"
    assert similarity.is_among(similarity.phrases(maps.read_labels([twin])[1]), tested)
    for file in (outside_data("asap-midi") / "Chopin/Etudes_op_10").rglob("*.mid"):
        by_notes = similarity.is_among(similarity.phrases(maps.read_labels([file])[1]), tested)
        assert by_notes == disklavier.named_as_its_piece(file) == (file.parent.name == "1"), file


def test_the_pedal_gives_the_offsets_of_maps_own_tables(outside_data):
    midi = outside_data("maps-mus") / "ENSTDkCl/MUS/MAPS_MUS-chpn-p19_ENSTDkCl.mid"
    tables = maps.read_labels([midi.with_suffix(".txt"), midi.with_suffix(".tsv")])
    for ours, theirs in zip(maps.read_labels([midi]), tables, strict=True):
        ours, theirs = (np.sort(notes, order=("pitch", "onset"))["offset"] for notes in (ours, theirs))
        assert np.mean(np.abs(ours - theirs) < 0.003) > 0.99
    assert (tables[0]["offset"] > tables[1]["offset"] + 0.1).mean() > 0.3


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_table_of_labels_in_any_usual_form_or_a_reason(tmp_path, encoding):
    (path := tmp_path / "a.txt").write_text("0.5,1,60\r\n\r\n1;2;61\r\n", encoding)
    assert maps.read_labels([path])[0][["offset", "pitch"]].tolist() == [(1, 60), (2, 61)]
    for text in ("1 2", "1 2 nan", "1 2 60\n3 4", "-1 2 60", "1 1e99 60"):
        path.write_text(text, encoding)
        with pytest.raises(JaxslotsError, match=r"a\.txt: not a table"):
            maps.read_labels([path])


def test_maps_and_midi_train_together_with_no_test_piece(tmp_path, soundfont, capsys):
    pieces = {
        "one_ENSTDkCl": 0,
        "renamed_AkPnBcht": 0,
        "ty_mai_AkPnBcht": 1,
        "two_AkPnBcht": 2,
        "three_StbgTGd2": 3,
    }
    for name, seed in pieces.items():
        record(
            tmp_path / f"maps/{name[-8:]}/MUS/MAPS_MUS-{name}", tune(seed), ".txt" if seed == 2 else ".mid"
        )
    record(tmp_path / "maps/AkPnBcht/MUS/MAPS_MUS-bare_AkPnBcht", tune(4), "")
    record(tmp_path / "maps/AkPnBcht/ISOL/MAPS_ISOL_NO_F_S0_M60_AkPnBcht", tune(5))
    for name, seed in {"copy": 0, "deb_clai": 6, "new": 7}.items():
        record(tmp_path / "midi" / name, tune(seed))
    (tmp_path / "midi/broken.mid").write_text("no")
    settings = {"data__path": tmp_path / "maps", "data__midi_paths": str(tmp_path / "midi")}
    task = make_task("demix", data__soundfonts=str(soundfont), **settings)
    assert names(task, "train") == ["MAPS_MUS-two_AkPnBcht", "new"]
    reported = capsys.readouterr().err
    assert all(name in reported for name in ("bare_AkPnBcht", "broken.mid", "copy.mid"))
    assert (names(task, "validation"), names(task, "test")) == (
        ["MAPS_MUS-three_StbgTGd2"],
        ["MAPS_MUS-one_ENSTDkCl"],
    )

    paper = make_task("demix:paper", data__path=tmp_path / "maps", data__overlap=True)
    assert len(names(paper, "train")) == 3
    piece = paper.pieces("test").read(0)
    for sound in (piece.sound, piece.canonical):
        assert sound.std() == pytest.approx(1, abs=0.01)
        assert (
            np.mean([rises_at(sound, *note, 44100) for note in piece.keys[["onset", "pitch"]].tolist()]) > 0.8
        )
    assert {name: array.shape for name, array in paper.examples("train")[0].items()} == {
        name: array.shape for name, array in paper.example_shapes().items()
    }


def test_maestro_by_its_own_index(outside_data, tmp_path):
    root = shutil.copytree(
        outside_data("layouts") / "maestro", tmp_path / "maestro", copy_function=shutil.copyfile
    )
    root.chmod(0o755)
    for index in ("maestro-v3.0.0.head.csv", "maestro-v2.0.0.json"):
        task = make_task("piano", data__name="maestro", data__path=root)
        assert (task.split_size("train"), task.split_size("test")) == (1, 0)
        (root / index).unlink()
    audio = next(root.rglob("*.wav")).relative_to(root).as_posix()
    (root / "maestro-v3.0.0.json").write_text(
        json.dumps({"split": {"0": "test"}, "audio_filename": {"0": audio}})
    )
    assert make_task("piano", data__name="maestro", data__path=root).split_size("test") == 1
    (root / "maestro-v3.0.0.json").write_text("[1]")
    with pytest.raises(JaxslotsError, match="not a table with the columns"):
        make_task("piano", data__name="maestro", data__path=root).prepare()


def test_crops_keep_their_labels_when_retuned_and_when_played_again_on_a_banks_piano(tmp_path):
    record(tmp_path / "train/a", tune(0))
    record(tmp_path / "test/b", tune(1))
    patches = toy_bank().patches
    SampleBank(RATE, patches).save(tmp_path / "band")
    SampleBank(RATE, [its for its in patches if its.program]).save(tmp_path / "others")

    def task(bank, share):
        data = {"data__name": "own_piano", "data__path": tmp_path, "data__frames": 64}
        bank = {"data__bank": bank and tmp_path / bank, "data__synthesised": share}
        return make_task("piano:tiny", augment__retune=True, **data | bank)

    plain, mixed = task("", 0), task("band", 0.6)
    assert plain.prepare() != mixed.prepare() and (names(plain, "train"), names(plain, "test")) == (
        ["a"],
        ["b"],
    )
    assert len({round(float(plain.examples("train")[number]["semitones"])) for number in range(16)}) == 5
    pairs = [*zip(played(plain, 16), played(mixed, 16), strict=True)]
    again = [(old, new) for old, new in pairs if np.abs(old["sound"] - new["sound"]).max() > 0.1]
    assert 4 < len(again) < 14 and all(np.array_equal(old["onset"], new["onset"]) for old, new in again)
    np.testing.assert_allclose(
        *np.array([[its["sound"].std() for its in pair] for pair in again]).T, rtol=0.02
    )
    for crops in [old for old, _ in pairs], [new for _, new in again]:
        heard = [
            rises_at(crop["sound"], (plain.format.lead + 512 * (frame + 3)) / RATE - 0.01, key + 21)
            for crop in crops
            for frame, key in np.argwhere(crop["onset"][3:-4] > 0.68)
        ]
        assert len(heard) > 30 and np.mean(heard) > 0.8
    for bank, message in (("", "needs a data.bank"), ("others", "has no piano"), ("train", "not a bank")):
        with pytest.raises(JaxslotsError, match=message):
            played(task(bank, 1), 1)


def test_a_held_out_crop_is_a_stretch_of_its_piece():
    form = (task := make_task("demix:tiny")).format
    batch = jax.tree.map(lambda array: array[None], dict(task.examples("validation")[0]))
    crop, piece = jax.jit(task.play)(batch, {}, None), task.pieces("validation").read(0)
    padded = np.pad(piece.sound, form.samples)[form.samples - form.lead :]
    step = form.frames * form.hop // 2
    errors = [
        np.abs(padded[at:][: form.samples] - crop["sound"]).max() for at in range(0, len(piece.sound), step)
    ]
    notes = note_table.excerpt(piece.keys, np.argmin(errors) * step / RATE, np.inf)
    assert min(errors) < 1e-5 and crop["keys"].any()
    np.testing.assert_array_equal(crop["keys"][0], rolls.to_rolls(notes, form.frames, RATE / form.hop).frame)


@pytest.mark.parametrize("seed", range(3))
def test_made_up_and_recorded_pianos_play_in_tune_and_damp(seed):
    rng, time = np.random.default_rng(seed), np.arange(2 * RATE) / RATE
    takes = {pitch: [np.sin(2 * np.pi * pitch_hertz(pitch) * time).astype("f")] for pitch in range(60, 82, 3)}
    for piano in (ModalPiano(rng, RATE), RecordedPiano(rng, RATE, takes)):
        sound = piano.play(keyboard.piano_part(note_table.table([0.5], [1.0], 70, 80)), 2)
        spectrum = np.abs(np.fft.rfft(sound, 4 * RATE))
        assert abs(1200 * np.log2((1600 + spectrum[1600:2200].argmax()) / 4 / pitch_hertz(70))) < 20
        assert not sound[: RATE // 2].any() and sound[-RATE // 2 :].std() < 0.01 * sound.std()


@pytest.mark.parametrize(
    ("name", "pitch"),
    {
        "C4": 60,
        "D#1v16": 27,
        "Piano.ff.Db4": 61,
        "Fs3": 54,
        "piano_061_ff": 61,
        "2024_60": 60,
        "take 3": None,
    }.items(),
)
def test_a_notes_pitch_is_read_from_its_name(name, pitch):
    assert pitch_in_name(name) == pitch


def test_midi_on_every_kind_of_piano_and_in_rooms_keeps_its_labels(tmp_path, soundfont, outside_data):
    for seed in range(6):
        (tmp_path / f"{seed}.mid").write_bytes(midi_writer.to_midi(tune(seed), 120))
    (notes := tmp_path / "notes").mkdir()
    for file in sorted((outside_data("notes-iowa") / "piano").iterdir())[::4]:
        (notes / file.name).symlink_to(file)
    settings = {
        "data__soundfonts": str(soundfont),
        "data__note_paths": str(notes),
        "data__rendition_seconds": 6,
    }
    task = make_task("piano", data__name="piano_midi", data__path=tmp_path, data__renditions=8, **settings)
    assert sorted(name for split in ("train", "validation", "test") for name in names(task, split)) == [
        *"012345"
    ]
    pieces = task.pieces("train")
    shares = [
        np.mean([rises_at(np.pad(piece.sound, RATE), note[0] + 1, note[2]) for note in piece.keys.tolist()])
        for piece in map(pieces.read, range(len(pieces)))
    ]
    assert len(shares) == 16 and np.median(shares) > 0.8 and min(shares) > 0.4, shares

    task = make_task("piano", data__name="piano_midi", data__path=tmp_path, augment__retune=False, **settings)
    batch = jax.tree.map(lambda array: np.stack([array] * 16), dict(task.examples("test")[0]))
    heard = jax.jit(task.play)(batch, task.constants(), jax.random.split(jax.random.key(0), 16))["sound"]
    heard, dry = np.asarray(heard)[:, task.format.lead :], batch["sound"][0, 0, task.format.lead :]
    dry = dry * batch["gain"][0] / 2**15
    np.testing.assert_allclose(heard.std(1), dry.std(), rtol=0.15)
    envelopes = [np.abs(sound).reshape(-1, 256).mean(1) for sound in (dry, *heard)]
    delays = [
        np.argmax([envelopes[0] @ np.roll(its, -lag) for lag in range(-6, 7)]) - 6 for its in envelopes[1:]
    ]
    assert 0 <= np.median(delays) <= 2 and min(np.abs(heard - dry).mean(1)) > 0
