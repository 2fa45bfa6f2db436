import jax
import numpy as np
import pytest
import soundfile

from jaxslots.data.singing import pitch_curves, pitch_tracking
from jaxslots.data.songs.song import PITCH_HOP
from jaxslots.data.speech.toy_speakers import toy_voice
from jaxslots.data.splits import SPLITS
from jaxslots.errors import JaxslotsError
from jaxslots.io.audio import RATE
from jaxslots.music import note_table
from jaxslots.music.instruments import DRUMS, INSTRUMENTS, NO_INSTRUMENT, VOICE
from jaxslots.music.midi_writer import to_midi
from jaxslots.music.names import hertz_pitch
from tests.helpers import make_task

BASS = INSTRUMENTS.index("bass")


def write(path, sound=None, rate=RATE, channels=1):
    path.parent.mkdir(parents=True, exist_ok=True)
    if sound is None:
        sound = np.random.default_rng(list("/".join(path.parts[-2:]).encode())).normal(0, 0.05, rate)
    soundfile.write(path, np.repeat(sound[:, None], channels, 1), rate)


def sing(folder, seed=0):
    write(folder / "voice.wav", toy_voice(seed, 1))
    write(folder / "backing.wav")


def open_songs(config, name, path, split="train", **settings):
    settings = {f"data__{key}": value for key, value in settings.items()}
    task = make_task(f"{config}:tiny", data__name=name, data__path=path, **settings)
    return task.songs(split) if config == "jointist" else task.open(split).songs


def names(songs):
    return [info.name for info in songs.infos]


def test_a_singer_is_in_one_split_and_the_extras_have_their_kinds(tmp_path, soundfont, capsys):
    for seed, name in enumerate(("ann_1", "ann_2", "bo_1", "Cy Do - A song")):
        sing(tmp_path / "songs" / name, seed)
    write(tmp_path / "songs/band_1/bass.wav"), write(tmp_path / "songs/band_1/drums.wav")
    write(tmp_path / "talk/a.wav", toy_voice(5, 1))
    for name in ("rock/guitar.wav", "rock/song.wav", "one.wav", "sung/vocals.wav"):
        write(tmp_path / "more" / name)
    (tmp_path / "midi").mkdir()
    notes = note_table.table([0, 0], 0.5, [38, 110], 100, [DRUMS, VOICE])
    (tmp_path / "midi/tune.mid").write_bytes(to_midi(notes, 120))
    extras = {"speech_paths": "talk", "backing_paths": "more", "midi_paths": "midi"}
    settings = {key: [tmp_path / name] for key, name in extras.items()}
    settings |= {"soundfonts": [soundfont], "held_out": (0, 0), "test_singers": ["ann"]}
    train, test = (
        open_songs("vocals", "sung_songs", tmp_path / "songs", its, **settings) for its in ("train", "test")
    )
    assert names(test) == ["sung/ann_1", "sung/ann_2"]
    assert set(names(train)) == {
        *("sung/bo_1", "sung/Cy Do - A song", "speech/a.wav"),
        *("instrumental/more/rock", "instrumental/more/one", "rendered/tune"),
    }
    for number, name in enumerate(names(train)):
        song, has_voice = train.read(number), name.startswith("s")
        assert (VOICE in song.stems) == song.pitch.any() == has_voice
    errors = capsys.readouterr().err
    assert (
        "band_1: no stem of it is named as a voice" in errors and "sung: by its name it has a voice" in errors
    )
    with pytest.raises(JaxslotsError, match="singer 'an'"):
        open_songs("vocals", "sung_songs", tmp_path / "songs", test_singers=["an"])
    with pytest.raises(JaxslotsError, match="no folder of stems with a voice"):
        open_songs("vocals", "sung_songs", tmp_path / "talk")


def test_a_pitch_table_labels_the_voice_also_in_a_crop(tmp_path):
    write(tmp_path / "a/vocals.wav", toy_voice(0, 3)), write(tmp_path / "a/other.wav")
    rows = [f"{time:.2f},{220 * 2 ** (time / 12) if time > 1 else 0}" for time in np.arange(0, 3, 0.02)]
    (tmp_path / "a/vocals.f0.csv").write_text("\n".join(["time,frequency", *rows]))
    songs = open_songs("vocals", "sung_songs", tmp_path, held_out=(0, 0))
    times = np.arange(len(whole := songs.read(0).pitch)) * PITCH_HOP / RATE
    np.testing.assert_allclose(whole, np.where(times > 1.01, 57 + times, 0), atol=0.02)
    np.testing.assert_array_equal(songs.read(0, 100 * PITCH_HOP, 50 * PITCH_HOP).pitch, whole[100:150])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0,0\n0.5,0", "not a voice's pitch"),
        ("", "not a voice's pitch"),
        ("0,0.9\n0.5,0.8", "not a voice's pitch"),
        ("0,200\n500,200", "not rising seconds"),
        ("0,200\noops,200", "line 2"),
    ],
)
def test_a_bad_pitch_table_is_refused(tmp_path, text, cause):
    (path := tmp_path / "voice.f0.csv").write_text(text)
    with pytest.raises(JaxslotsError, match=cause):
        pitch_curves.read(path, RATE)


def test_a_table_without_rows_for_the_rests_has_rests(tmp_path):
    (path := tmp_path / "voice.f0.txt").write_text("0.10\t440\n0.11\t440\n0.90\t440\n0.91\t440")
    assert pitch_curves.read(path, RATE)[[0, 7, 30, 56]].tolist() == [0, 69, 0, 69]


def test_musdb_has_its_official_splits_for_both_families(tmp_path, capsys):
    songs = ("train/A - One", "train/Leaf - Summerghost", "test/A - Two")
    for song in (*songs, "train/B - Cut"):
        for stem in ("mixture", "vocals", "drums", "bass", "other")[: 3 if "Cut" in song else 5]:
            write(tmp_path / song / f"{stem}.wav", rate=44100, channels=2)
    for split, song in zip(SPLITS, songs, strict=True):
        band = open_songs("jointist", "musdb", tmp_path, split)
        assert names(band) == [song] and set(band.read(0).stems) == {VOICE, DRUMS, BASS, NO_INSTRUMENT}
        sung = open_songs("vocals", "sung_songs", tmp_path, split)
        np.testing.assert_array_equal(sung.read(0).stems[VOICE], band.read(0).stems[VOICE])
        assert names(sung) == [f"sung/{song}"] and band.read(0).notes is None
    assert "B - Cut: it lacks bass.wav and other.wav" in capsys.readouterr().err
    with pytest.raises(JaxslotsError, match="has no train/SONG/"):
        open_songs("jointist", "musdb", tmp_path / "train")


def test_remixed_voices_have_the_pitch_of_their_labels():
    task = make_task("vocals:tiny", augment__remix=True, augment__produced=0.5, data__crop_seconds=1.024)
    examples, keys = task.examples("train"), jax.random.split(jax.random.key(0), 32)
    batch = jax.tree.map(lambda *rows: np.stack(rows), *(examples[number] for number in range(32)))
    mix = jax.jit(task.play)
    (sounds, pitches), right = jax.device_get(mix(batch, task.constants(), keys)), []
    assert np.isfinite(sounds).all()
    for voice, pitch in zip(sounds[:, 0, 0], pitches, strict=True):
        assert voice.any() or not pitch.any()
        found = pitch_tracking.track(voice, RATE, PITCH_HOP)
        both = (found > 0) & (pitch > 0)
        right += list(np.abs(hertz_pitch(found[both]) - pitch[both]) < 0.5)
    assert len(right) > 800 and np.mean(right) > 0.9
    assert 0 < sum(not voice.any() for voice in sounds[:, 0]) < 8
    # An example follows from its own key, wherever it is in a batch.
    backwards = mix(jax.tree.map(lambda rows: rows[::-1], batch), task.constants(), keys[::-1])
    np.testing.assert_array_equal(backwards.sounds[::-1], sounds)
