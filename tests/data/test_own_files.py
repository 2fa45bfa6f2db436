"""A user's own folders: what is paired, what is left out, and what is said about it."""

from pathlib import Path

import numpy as np
import pytest
import soundfile

from jaxslots.data import midi_checks, pairing, report, sources
from jaxslots.data.annotated import annotation_files
from jaxslots.data.songs import mix_detection, song_files
from jaxslots.data.songs.toy_songs import toy_note, toy_song
from jaxslots.io.audio import RATE
from jaxslots.music import note_table
from jaxslots.music.instruments import BASS, INSTRUMENTS, NO_INSTRUMENT, VOICE
from jaxslots.music.midi_writer import to_midi
from tests.helpers import make_task


def etude(seed, seconds=6):
    """Its sound and its notes."""
    rng = np.random.default_rng(seed)
    onsets = np.sort(rng.uniform(0.5, seconds - 0.5, 5 * seconds))
    notes = note_table.table(onsets, onsets + 0.2, rng.integers(48, 84, len(onsets)))
    sound = np.zeros(seconds * RATE)
    for onset, pitch in notes[["onset", "pitch"]].tolist():
        sound[round(onset * RATE) :][: RATE // 5] += toy_note(rng, "piano", pitch, 0.2)
    return sound / 2, notes


def moved(notes, seconds=0.0, stretch=1.0):
    onsets = notes["onset"] * stretch + seconds
    return note_table.table(onsets, onsets + 0.2, notes["pitch"])


def write(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, bytes):
        path.write_bytes(content)
    else:
        soundfile.write(path, content, RATE)


def data_flags(name, folder):
    return f"--config.data.name={name}", f"--config.data.path={folder}"


def test_the_command_says_what_it_paired_and_what_it_left_out(cli, tmp_path):
    sound, notes = etude(0)
    for name in ("Etude 1.wav", "late.caf", "lonely.flac"):
        write(tmp_path / "audio" / name, sound)
    (tmp_path / "audio/late.caf").rename(tmp_path / "audio/late.take")
    write(tmp_path / "audio/broken.wav", b"no sound")
    for name, shift in (("etude_1.MID", 0), ("late.midi", -0.15), ("broken.mid", 0), ("stray.mid", 0)):
        write(tmp_path / "midi" / name, to_midi(moved(notes, shift), 120))
    for _ in ("built", "opened again"):
        status, out, err = cli.run(
            "data", "piano:tiny", *data_flags("own_piano", tmp_path), "--config.data.held_out=0,1"
        )
        err = err.replace(f"{tmp_path}/", "")
        assert status == 0 and out.split() == ["train", "0", "validation", "0", "test", "2"]
        assert "Paired audio/Etude 1.wav with midi/etude_1.MID (30 notes)" in err
        assert "Skipped audio/lonely.flac: there is no MIDI" in err and "Skipped audio/broken.wav" in err
        assert "Skipped midi/stray.mid: there is no recording" in err
        assert err.count("out of step") == 1 and "midi/late.midi: it is out of step" in err


def test_folders_split_midi_files_but_neither_the_root_nor_a_files_name_does(tmp_path):
    for name in ("train/a", "test/b", "validation/bach/c", "loose/test"):
        write(tmp_path / "test" / f"{name}.mid", name.encode())
    splits = sources.midi_splits([str(tmp_path / "test")], (0, 0))
    names = {split: [file.stem for file in its] for split, its in splits.items()}
    assert names == {"train": ["a", "test"], "validation": ["c"], "test": ["b"]}


def test_a_folder_with_nothing_usable_is_an_error(cli, tmp_path):
    write(tmp_path / "a.wav", etude(0)[0])
    write(tmp_path / "a.mid", b"no notes")
    assert "none of the files" in cli.error("data", "piano:tiny", *data_flags("own_piano", tmp_path))


@pytest.mark.parametrize(
    ("shift", "stretch", "seed", "warning"),
    [
        (0, 1, 0, ""),
        (0.01, 1, 0, ""),
        (-0.1, 1, 0, "ms early"),
        (1.5, 1, 0, "ms late"),
        (0, 1.01, 0, "drifts"),
        (0, 1, 1, "another take"),
    ],
)
def test_midi_is_compared_with_its_sound(shift, stretch, seed, warning):
    sound, notes = etude(0, 20)[0], moved(etude(seed, 20)[1], shift, stretch)
    with report.collected() as notices:
        midi_checks.warn_if_out_of_step("a.mid", sound, RATE, notes, 0.03)
    assert [warning in notice.text for notice in notices] == [True] * bool(warning)


@pytest.mark.parametrize(
    ("recording", "label"),
    [
        ("audio/a.wav", "midi/a.mid"),
        ("wav/live/a.wav", "midi/live/a.mid"),
        ("a_audio.wav", "a_midi.mid"),
        ("Für Elise.m4a", "fu\u0308r-elise.MID"),
        ("op.9/take.wav", "op.9/score.mid"),
        ("Key Largo.wav", "labels/Key Largo - chords.txt"),
    ],
)
def test_files_find_their_recordings(tmp_path, recording, label):
    recordings = [tmp_path / name for name in (recording, "wav/studio/a2.wav", "wav/studio/b.wav")]
    found = pairing.pair(recordings, [tmp_path / label], annotation_files.KIND_OF_WORD)
    assert [*found.values()] == [[tmp_path / label], [], []]


def test_a_file_that_fits_two_recordings_goes_to_neither(tmp_path):
    with report.collected() as notices:
        found = pairing.pair([tmp_path / "x/a.wav", tmp_path / "y/a.wav"], [tmp_path / "midi/a.mid"])
    assert not any(found.values()) and "may belong to" in notices[0].text


@pytest.mark.parametrize(
    "layout",
    [
        "s/Lead Vocals=voice, s/guitar=electric_guitar, s/master=, s/other=?",
        "s/01_Kick In=drums, s/02_BassDI=bass, s/BVs L=voice, s/Ac Gtr 2=acoustic_guitar, s/Full Mix v2=",
        "Piano Man/Piano Man - Bass=bass, Piano Man/Piano Man - Vox=voice, Piano Man/Piano Man=",
        "s/stems/Gesang=voice, s/stems/Schlagzeug=drums, s/mixdown=",
        "a_bass=bass, a_drums=drums, b_bass=bass, b_keys=piano",
        "s/vocals=voice, s/no_vocals=?, s/Bass + Drums=?",
        "s/a_(Vocals)_model=voice, s/a_(Instrumental)_model=?",
        "vocals/a=voice, bass/a=bass, other/a=?, mixes/a=, vocals/b=voice, bass/b=bass",
    ],
)
def test_stems_are_known_by_their_names(tmp_path, layout):
    expected = dict(entry.split("=") for entry in layout.split(", "))
    for name in expected:
        write(tmp_path / f"{name}.wav", b"")
    with report.collected() as notices:
        songs = song_files.find(tmp_path)
    found = dict.fromkeys(expected, "")
    for file, name in (entry for song in songs for entry in song.audio.items()):
        instrument = "?" if name.instrument == NO_INSTRUMENT else INSTRUMENTS[name.instrument]
        found[file.relative_to(tmp_path).with_suffix("").as_posix()] = instrument
    assert found == expected and len(notices) == [*expected.values()].count("")


@pytest.fixture(scope="module")
def band():
    return next(song for song in map(toy_song, range(20)) if len(song.stems) == 4)


@pytest.mark.parametrize("named_as", [NO_INSTRUMENT, INSTRUMENTS.index("voice")])
def test_a_mastered_mix_is_known_by_its_sound(band, named_as):
    classes = {Path(INSTRUMENTS[its]): its for its in band.stems}
    sounds = {file: band.stems[its] for file, its in classes.items()}
    sounds[Path("final")] = np.tanh(2 * np.r_[np.zeros(600), band.mixture])
    with report.collected() as notices:
        assert mix_detection.without_mixes(classes, sounds) == classes and not notices
        assert mix_detection.without_mixes({Path("final"): named_as, **classes}, sounds) == classes
    assert len(notices) == 1 and notices[0].text.startswith("final: by its sound it is a mix")


@pytest.mark.parametrize(("named_as", "warnings"), [(NO_INSTRUMENT, 1), (VOICE, 1), (BASS, 0)])
def test_a_copy_of_a_stem_is_kept_and_warned_of_unless_it_is_the_same_instrument(band, named_as, warnings):
    classes = {Path("bass"): BASS, Path("copy"): named_as}
    with report.collected() as notices:
        assert mix_detection.without_mixes(classes, dict.fromkeys(classes, band.stems[BASS])) == classes
    assert [notice.kind for notice in notices] == [report.WARNING] * warnings


def test_a_mix_among_the_stems_is_left_out_and_an_unknown_stem_is_named(tmp_path, capsys, band):
    for name, stem in zip(("Lead Vocals", "guitar", "Bass", "Audio 7"), band.stems.values(), strict=True):
        write(tmp_path / f"song/{name}.wav", stem)
    write(tmp_path / "song/for Anna.wav", band.mixture / 2)
    task = make_task("jointist:tiny", data__name="own_songs", data__path=tmp_path, data__held_out=(0, 0))
    song, err = task.songs("train").read(0), capsys.readouterr().err
    assert len(song.stems) == 4 and np.corrcoef(song.mixture, band.mixture)[0, 1] > 0.9999
    assert "for Anna.wav: by its sound it is a mix" in err and "Audio 7.wav: its name gives no" in err


def test_a_renamed_label_file_is_read_again_under_the_same_fingerprint(tmp_path, capsys):
    def opened():
        folders = {"data__path": tmp_path / "songs", "data__dir": tmp_path / "data"}
        task = make_task("analysis:tiny", data__name="annotated_audio", data__held_out=(0, 0), **folders)
        return task.builder("train")

    write(tmp_path / "songs/a.wav", etude(0)[0])
    write(tmp_path / "songs/a.chords.lab", b"0 1 C:maj\n")
    old = opened()
    (tmp_path / "songs/a.chords.lab").rename(tmp_path / "songs/a.key.lab")
    new = opened()
    assert old.annotations[0].chords and not new.annotations[0].chords and new.annotations[0].keys
    assert new.fingerprint == old.fingerprint
    capsys.readouterr()
    assert opened().folder_name == new.folder_name
    (tmp_path / "songs").rename(tmp_path / "gone")
    assert opened().annotations == new.annotations and "Building" not in capsys.readouterr().err
