import ctypes.util
import shutil

import mido
import numpy as np
import pytest
import soundfile
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxslots.data.singing import pitch_tracking
from jaxslots.data.songs.crops import CropFormat, Crops
from jaxslots.data.songs.excerpts import StoredExcerpts
from jaxslots.data.songs.toy_songs import toy_song
from jaxslots.data.splits import SPLITS, split_by_name
from jaxslots.errors import JaxslotsError
from jaxslots.io.audio import RATE
from jaxslots.music import note_table
from jaxslots.music.instruments import DRUMS, INSTRUMENTS, NO_INSTRUMENT
from jaxslots.music.midi_writer import to_midi
from jaxslots.music.names import hertz_pitch, pitch_hertz
from jaxslots.music.parts import Part, read_parts
from jaxslots.music.synthesis import player
from jaxslots.music.synthesis.expression import with_expression
from jaxslots.music.synthesis.recorded import RecordedInstrument
from tests.helpers import make_task

BASS, FLUTE, VIOLIN = map(INSTRUMENTS.index, ("bass", "flute", "violin"))


def open_songs(name, path, split="train", **settings):
    settings = {f"data__{key}": value for key, value in settings.items()}
    return make_task("jointist:tiny", data__name=name, data__path=path, **settings).songs(split)


@pytest.fixture(scope="module")
def toys():
    return open_songs("toy_songs", "")


def test_a_song_comes_back_as_it_went_in(toys):
    stored, made = toys.read(3), toy_song(3)
    np.testing.assert_array_equal(stored.notes, made.notes)
    scale = made.mixture.std() / stored.mixture.std()
    for instrument, stem in made.stems.items():
        np.testing.assert_allclose(stored.stems[instrument] * scale, stem, atol=1e-4)


@settings(max_examples=25, derandomize=True, deadline=None, database=None)
@given(st.integers(0, 6 * RATE - 1), st.integers(1, 5 * RATE))
def test_a_crop_is_that_stretch_of_the_song(toys, start, length):
    whole, crop = toys.read(1), toys.read(1, start, length)
    np.testing.assert_allclose(
        crop.mixture, np.pad(whole.mixture, (0, length))[start : start + length], atol=1e-6
    )
    np.testing.assert_array_equal(
        crop.notes, note_table.excerpt(whole.notes, start / RATE, (start + length) / RATE)
    )


def test_a_crop_decodes_only_the_blocks_that_it_covers(toys, monkeypatch):
    records, asked = toys._records, []
    spy = type("Spy", (), {"__getitem__": lambda self, index: asked.append(index) or records[index]})
    monkeypatch.setattr(toys, "_records", spy())
    toys.read(2, 40_000, 10_000)
    assert asked == [2 * 3 + 1]


def test_a_song_keeps_its_split_whatever_joins_it_and_no_split_is_empty():
    names = [f"song {number}" for number in range(600)]
    splits = split_by_name(names, (0.05, 0.1))
    assert splits[:200] == split_by_name(names[:200], (0.05, 0.1))
    assert splits.count("test") == pytest.approx(60, abs=20)
    assert sorted(split_by_name(names[:3], (0.05, 0.1))) == sorted(SPLITS)
    assert (
        split_by_name(names[:1], (0.05, 0.1)) == ["train"]
        and split_by_name(names[:2], (0, 1)) == ["test"] * 2
    )


@pytest.mark.parametrize("layout", ["slakh2100_flac_redux", "babyslakh_16k"])
def test_slakh_layouts(outside_data, layout):
    root = outside_data("layouts") / "slakh" / layout
    song = open_songs("slakh", root).read(0)
    assert song.name == "Track00001" and len(song.mixture) == pytest.approx(2 * RATE, rel=0.05)
    assert len(song.notes) and (song.notes["offset"] <= len(song.mixture) / RATE).all()
    assert {BASS, DRUMS} <= set(open_songs("slakh", root).infos[0].instruments)


def test_slakhs_first_release_its_bass_and_its_faulty_tracks(outside_data, tmp_path, capsys):
    sample = outside_data("layouts") / "slakh/slakh2100_flac_redux/train/Track00001"
    for name in ("Track00001", "Track00002", "Track01501", "Track01876", "omitted/Track00003"):
        shutil.copytree(sample, tmp_path / name, copy_function=shutil.copyfile)
    (tmp_path / "Track00002/metadata.yaml").write_text("stems: [")
    metadata = yaml.safe_load((sample / "metadata.yaml").read_text())
    metadata["stems"]["S01"]["audio_rendered"] = False
    (tmp_path / "Track01876/metadata.yaml").write_text(yaml.safe_dump(metadata))
    soundfile.write(tmp_path / "Track00001/stems/S03.flac", np.sin(np.arange(60 * 8000) / 9), 8000)
    songs = {split: open_songs("slakh", tmp_path, split) for split in SPLITS}
    assert [[info.name for info in split.infos] for split in songs.values()] == [
        ["Track00001"],
        ["Track01501"],
        ["Track01876"],
    ]
    assert "Track00002/metadata.yaml: not Slakh's metadata" in capsys.readouterr().err
    assert DRUMS not in songs["test"].infos[0].instruments
    written = read_parts(sample / "MIDI/S03.mid")[0].keys["pitch"][0]
    for lower_bass in (True, False):
        notes = open_songs("slakh", tmp_path, lower_bass=lower_bass).read(0).notes
        assert notes["pitch"][notes["instrument"] == BASS][0] == written - 12 * lower_bass


def test_own_recordings_with_midi_or_stems(tmp_path, capsys):
    song = toy_song(1)
    for name in ("train/paired", "train/lonely", "train/broken", "test/held"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        soundfile.write(tmp_path / f"{name}.wav", np.repeat(song.mixture, 2), 2 * RATE)
        if "lonely" not in name:
            (tmp_path / f"{name}.MID").write_bytes(b"no" if "broken" in name else to_midi(song.notes, 120))
    (folder := tmp_path / "train/stems").mkdir()
    for name in ("Bass 1", "bass_2", "vocals", "other", "mixture"):
        soundfile.write(folder / f"{name}.flac", song.mixture / 4, RATE)
    songs = open_songs("own_songs", tmp_path)
    paired, stems = songs.read(0), songs.read(1)
    assert len(songs) == 2 and (paired.name, list(paired.stems)) == ("train/paired", [NO_INSTRUMENT])
    np.testing.assert_allclose(np.sort(paired.notes["onset"]), song.notes["onset"], atol=1e-3)
    assert stems.notes is None and set(stems.stems) == {BASS, INSTRUMENTS.index("voice"), NO_INSTRUMENT}
    assert stems.stems[BASS].std() == pytest.approx(2 * stems.stems[NO_INSTRUMENT].std(), rel=0.01)
    errors = capsys.readouterr().err
    assert "lonely.wav: there is no MIDI" in errors and "broken.MID: not a readable MIDI" in errors
    assert [info.name for info in open_songs("own_songs", tmp_path, "test").infos] == ["test/held"]
    crop = Crops(
        CropFormat(RATE, 160, 101, slots=2, whole_band=False, absent=1), 1, StoredExcerpts(songs, RATE)
    )[1]
    assert crop["has_stems"].tolist() == [1, 0]  # The absent one may be in other.flac.


def test_own_songs_are_told_apart_by_their_folders(tmp_path):
    layouts = {
        "a": ("audio.wav", "audio.mid"),
        "b": ("audio.wav", "audio.mid"),
        "c": ("bass.wav", "bass.mid", "drums.wav", "drums.mid"),
        "d": ("whole.wav", "whole.mid", "bass.wav", "drums.wav"),
        "e": ("e.wav", "bass.wav", "drums.wav"),
        "f": ("piano_1.wav", "piano_1.mid", "piano_2.wav", "piano_2.mid"),
    }
    for path in (tmp_path / folder / name for folder, names in layouts.items() for name in names):
        path.parent.mkdir(exist_ok=True)
        if path.suffix == ".wav":
            soundfile.write(path, np.sin(np.arange(RATE)), RATE)
        else:
            path.write_bytes(to_midi(note_table.table([0.1], [0.5], [60 + len(path.name)]), 120))
    songs = open_songs("own_songs", tmp_path, held_out=(0, 0))
    found = {
        s.name: (sorted(s.stems), 0 if s.notes is None else len(s.notes))
        for s in map(songs.read, range(len(songs)))
    }
    mixed = dict.fromkeys(("a/audio", "b/audio", "f/piano_1", "f/piano_2"), ([NO_INSTRUMENT], 1))
    assert found == {**mixed, "c": ([BASS, DRUMS], 2), "d": ([BASS, DRUMS], 1), "e": ([BASS, DRUMS], 0)}


@pytest.fixture
def midi_folder(tmp_path):
    """Never two notes at once. FluidR3's violin has no sound for pitch 94."""
    onsets = 0.5 + 1.5 * np.arange(5)
    notes = note_table.table(
        onsets, onsets + 0.7, [72, 45, 38, 94, 67], 100, [FLUTE, BASS, DRUMS, VIOLIN, VIOLIN]
    )
    (tmp_path / "tune.mid").write_bytes(to_midi(notes, 120))
    shutil.copy(tmp_path / "tune.mid", tmp_path / "tune again.mid")
    (tmp_path / "cut short.mid").write_bytes(to_midi(notes, 120)[:40])
    mido.MidiFile(tracks=[mido.MidiTrack()]).save(tmp_path / "empty.mid")
    return tmp_path


def test_midi_is_rendered_as_written_less_what_makes_no_sound(soundfont, midi_folder, capsys):
    songs = open_songs("midi_songs", midi_folder, "test", soundfonts=(str(soundfont),), held_out=(0, 1))
    assert len(songs) == 1 and songs.read(0).notes["pitch"].tolist() == [72, 45, 38, 67]
    assert set(songs.read(0).stems) == {FLUTE, BASS, DRUMS, VIOLIN}
    errors = capsys.readouterr().err
    assert "cut short.mid: not a readable" in errors and "empty.mid: it has no notes" in errors


def test_varied_renditions_sound_when_and_at_the_pitch_that_their_labels_say(soundfont, midi_folder):
    songs = open_songs(
        "midi_songs", midi_folder, soundfonts=(str(soundfont),), held_out=(0, 0), renditions=12
    )
    assert len(songs) == 12 and len({info.instruments for info in songs.infos}) > 2
    cents = np.arange(-300, 301, 5)
    for song in map(songs.read, range(12)):
        for onset, _, pitch, _, instrument in song.notes[:3].tolist():
            stem, start = song.stems[instrument], round(onset * RATE)
            assert stem[start - 1000 : start - 100].std() < 0.1 * stem[start : start + 3000].std()
            if instrument != DRUMS:
                power = np.abs(np.fft.rfft(stem[start : start + RATE // 2], 4 * RATE)) ** 2
                partials = np.outer(pitch_hertz(pitch + cents / 100), [1, 2, 3])
                assert abs(cents[power[np.rint(4 * partials).astype(int)].sum(1).argmax()]) <= 60


def test_what_rendering_lacks_is_named(soundfont, midi_folder, monkeypatch):
    with pytest.raises(JaxslotsError, match=r"gone\.sf2 does not exist"):
        open_songs("midi_songs", midi_folder, soundfonts=("gone.sf2",))
    (font := midi_folder / "cut.sf2").write_bytes(soundfont.open("rb").read(5000))
    with pytest.raises(JaxslotsError, match="cannot load this SoundFont"):
        open_songs("midi_songs", midi_folder, soundfonts=(str(font),))
    monkeypatch.setattr(ctypes.util, "find_library", lambda name: None)
    monkeypatch.setattr(player, "library", player.library.__wrapped__)
    with pytest.raises(JaxslotsError, match="apt-get install fluidsynth"):
        open_songs("midi_songs", midi_folder, soundfonts=(str(soundfont),))
    monkeypatch.setattr("jaxslots.music.synthesis.single_notes.DEBIAN_SOUNDFONTS", ())
    with pytest.raises(JaxslotsError, match="fluid-soundfont-gm"):
        open_songs("midi_songs", midi_folder)


def test_recorded_notes_and_vibrato_keep_the_labels_true(soundfont, tmp_path, capsys):
    onsets, time = 0.5 + 1.5 * np.arange(4), np.arange(2 * RATE) / RATE
    notes = note_table.table(onsets, onsets + 0.9, [45, 43, 38, 75], 100, [BASS, BASS, DRUMS, DRUMS])
    for folder in ("midi", "notes/bass", "notes/kit", "notes/other"):
        (tmp_path / folder).mkdir(parents=True)
    (tmp_path / "midi/tune.mid").write_bytes(to_midi(notes, 120))
    for pitch in (40, 46):  # Pure tones, which no SoundFont's bass is.
        soundfile.write(
            tmp_path / f"notes/bass/bass_{pitch}.wav", np.sin(2 * np.pi * pitch_hertz(pitch) * time), RATE
        )
    for name in ("kit/Kick 1", "kit/Snare_02", "kit/HiHat closed", "other/hum"):
        soundfile.write(
            tmp_path / f"notes/{name}.wav", np.sin(2 * np.pi * 3000 * time) * np.exp(-20 * time), RATE
        )
    settings = {"soundfonts": (str(soundfont),), "held_out": (0, 0), "renditions": 16, "expression": 1.0}
    songs = open_songs("midi_songs", tmp_path / "midi", note_paths=[tmp_path / "notes"], **settings)
    recorded_kits = 0
    for song in map(songs.read, range(16)):
        for onset, _, pitch, _, instrument in song.notes.tolist():
            stem, start = song.stems[instrument], round(onset * RATE)
            power = np.abs(np.fft.rfft(stem[start + 1800 * (instrument != DRUMS) :][:1600], RATE)) ** 2
            if instrument != DRUMS:
                partials = np.rint(np.outer(pitch_hertz(pitch + np.arange(-3, 4)), range(1, 7))).astype(int)
                assert np.sqrt(power)[partials].sum(1).argmax() == 3
            elif pitch == 38 and power[2400:3700].sum() > 0.9 * power.sum():
                recorded_kits += 1
                assert 75 not in song.notes["pitch"]  # The kit has no claves.
    assert 0 < recorded_kits < 16 and "other: it is neither a drum kit" in capsys.readouterr().err
    with pytest.raises(JaxslotsError, match="has no folder like bass/"):
        open_songs("midi_songs", tmp_path / "midi", note_paths=[tmp_path / "notes/other"], **settings)


def test_a_recorded_instrument_follows_the_wheel_and_expression_keeps_the_notes():
    onsets = 0.2 + np.arange(6.0)
    part = Part(27, note_table.table(onsets, onsets + 0.9, 64), np.zeros((0, 3)), np.zeros((0, 2)))
    tone = np.sin(2 * np.pi * pitch_hertz(62) * np.arange(2 * player.RATE) / player.RATE).astype(np.float32)
    for seed in range(3):
        bent = with_expression(rng := np.random.default_rng(seed), part)
        np.testing.assert_array_equal(bent.notes(), part.notes())
        sound, _ = RecordedInstrument(FLUTE, {62: [tone]}).play(rng, [bent], 6.2)
        hertz = pitch_tracking.track(sound, player.RATE, 320)
        wanted = 64 + np.interp(np.arange(len(hertz)) / 100, *bent.bends.T)
        errors = np.abs(hertz_pitch(hertz[hertz > 0]) - wanted[hertz > 0])
        assert np.ptp(wanted) > 0.25 and np.percentile(errors, 80) < 0.3
