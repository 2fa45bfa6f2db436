import json
import uuid

import av
import jax
import numpy as np
import pytest
import soundfile

from jaxslots.data.speech.toy_speakers import toy_voice
from jaxslots.data.splits import SPLITS
from jaxslots.io.audio import FULL_RATE, RATE
from jaxslots.metrics.separation import si_snr
from jaxslots.music import note_table
from jaxslots.music.instruments import BASS, DRUMS, NO_INSTRUMENT, OTHER, VOICE
from jaxslots.music.midi_writer import to_midi
from jaxslots.music.synthesis.synthesizer import Patch
from tests.helpers import make_task

KEYS = {"vocals": VOICE, "drums": DRUMS, "bass": BASS, "other": OTHER}


def tones(seed):
    """A second of other tones in each channel, one of them in the top octave."""
    hertz = np.random.default_rng(seed).uniform((200, 11_000), (900, 14_000), (2, 2))
    return np.sin(2 * np.pi * np.arange(FULL_RATE)[:, None, None] * hertz / FULL_RATE).sum(2) / 10


SOUNDS = {name: tones(seed) for seed, name in enumerate(KEYS)}


def write(path, sound, rate=FULL_RATE):
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, sound, rate)


def write_stem_file(path, tracks):
    path.parent.mkdir(parents=True, exist_ok=True)
    with av.open(path, "w") as container:
        streams = [container.add_stream("aac", FULL_RATE, layout="stereo", bit_rate=256_000) for _ in tracks]
        for stream, sound in zip(streams, tracks, strict=True):
            frame = av.AudioFrame.from_ndarray(np.ascontiguousarray(sound.T, "f"), "fltp", "stereo")
            frame.sample_rate, frame.pts = FULL_RATE, 0
            container.mux(stream.encode(frame) + stream.encode(None))


def open_songs(path, split, **settings):
    settings = {f"data__{key}": value for key, value in settings.items()}
    return make_task("stems:tiny", data__name="stem_songs", data__path=path, **settings).open(split).songs


def assert_stems(song, expected, db):
    assert song.stems.keys() == expected.keys() and song.rate == FULL_RATE
    for key, sound in expected.items():
        assert si_snr(sound.T, song.stems[key][: len(sound)].T).min() > db


def test_both_forms_of_musdb_keep_their_channels_and_treble(tmp_path, capsys):
    for name, sound in (SOUNDS | {"mixture": sum(SOUNDS.values())}).items():
        write(tmp_path / f"train/A - One/{name}.wav", sound)
    tracks = [sum(SOUNDS.values()), *(SOUNDS[name] for name in ("drums", "bass", "other", "vocals"))]
    write_stem_file(tmp_path / "train/Leaf - Summerghost.stem.mp4", tracks)
    write_stem_file(tmp_path / "test/A - Two.stem.mp4", tracks)
    write_stem_file(tmp_path / "test/A - Cut.stem.mp4", tracks[:3])
    for split, db in zip(SPLITS, (60, 15, 15), strict=True):
        songs = open_songs(tmp_path, split)
        assert len(songs) == 1
        assert_stems(songs.read(0), {KEYS[name]: sound for name, sound in SOUNDS.items()}, db)
    assert "A - Cut.stem.mp4: it has fewer than 5 sound tracks" in capsys.readouterr().err


def test_moisesdb_is_split_by_artist_and_its_percussion_is_other(tmp_path):
    tracks = [*SOUNDS.items(), ("drums", tones(4)), ("percussion", tones(5)), ("guitar", tones(6))]
    for number, artist in enumerate(("AC/DC", "AC/DC", "Bo")):
        song = tmp_path / "moisesdb_v0.1" / str(uuid.UUID(int=number))
        for track, (stem, sound) in enumerate(tracks):
            write(song / stem / f"{uuid.UUID(int=track)}.wav", sound)
        (song / "data.json").write_text(json.dumps({"artist": artist}))
    train, test = (open_songs(tmp_path, split, test_singers=["AC DC"]) for split in ("train", "test"))
    assert (len(train), len(test)) == (1, 2)
    sums = {DRUMS: SOUNDS["drums"] + tones(4), OTHER: SOUNDS["other"] + tones(5) + tones(6)}
    assert_stems(train.read(0), {VOICE: SOUNDS["vocals"], BASS: SOUNDS["bass"], **sums}, 60)


def test_one_song_of_moisesdb_is_a_folder_of_songs_too(tmp_path):
    for track, (stem, sound) in enumerate(SOUNDS.items()):
        write(tmp_path / stem / f"{uuid.UUID(int=track)}.wav", sound)
    (tmp_path / "data.json").write_text(json.dumps({"artist": "Bo"}))
    song = open_songs(tmp_path, "test", test_singers=["Bo"]).read(0)
    assert_stems(song, {KEYS[name]: sound for name, sound in SOUNDS.items()}, 60)


def test_own_songs_in_a_train_folder_need_not_be_whole_and_a_title_names_no_stem(tmp_path):
    for song, names in ("whole", SOUNDS), ("duo", ("drums", "bass")):
        for name in names:
            write(tmp_path / f"songs/train/{song}/{name}.wav", SOUNDS[name])
    write(tmp_path / "more/Slow Jam - Bass.wav", SOUNDS["other"])
    songs = open_songs(tmp_path / "songs", "train", backing_paths=[tmp_path / "more"])
    assert [{*songs.read(n).stems} for n in range(len(songs))] == [
        {DRUMS, BASS},
        {*KEYS.values()},
        {NO_INSTRUMENT},
    ]


def test_a_narrow_voice_gets_treble_for_training_only_and_its_backing_is_not_split(tmp_path):
    voice = toy_voice(0, 1) + np.random.default_rng(0).normal(0, 0.01, RATE)
    for split in "train", "test":
        write(tmp_path / split / f"{split}_1/voice.wav", voice, RATE)
        write(tmp_path / split / f"{split}_1/backing.wav", SOUNDS["other"])
    shares = []
    for split in "train", "test":
        song = open_songs(tmp_path, split).read(0)
        assert song.stems.keys() == {VOICE, NO_INSTRUMENT} and song.pitch.any()
        power = np.abs(np.fft.rfft(song.stems[VOICE][:, 0])) ** 2
        shares.append(power[9000:13000].sum() / power[4000:8000].sum())
    assert shares[0] > 0.01 and shares[1] < 1e-4


def test_midi_files_become_produced_mixtures_with_the_voice_in_its_range(tmp_path, soundfont):
    write(tmp_path / "songs/ann_1/voice.wav", toy_voice(0, 2), RATE)
    write(tmp_path / "songs/ann_1/backing.wav", SOUNDS["other"])
    onsets = np.repeat(np.arange(12) / 4, 4)
    notes = note_table.table(onsets, onsets + 0.24, [36, 42, 33, 64] * 12, 100, [DRUMS, DRUMS, BASS, 0] * 12)
    (tmp_path / "tune.mid").write_bytes(to_midi(notes, 120))
    data = {"name": "stem_songs", "path": tmp_path / "songs", "midi_paths": [tmp_path], "held_out": (0, 0)}
    data |= {"soundfonts": [soundfont], "renditions": 6, "rendition_seconds": 1.5, "crop_seconds": 0.512}
    settings = {f"data__{key}": value for key, value in data.items()}
    task = make_task("stems:tiny", augment__remix=True, augment__produced=0.8, **settings)
    songs = task.open("train").songs
    assert [info.instruments for info in songs.infos[1:]] == [(BASS, DRUMS, OTHER)] * 6
    examples = task.examples("train")
    batch = jax.tree.map(lambda *rows: np.stack(rows), *(examples[number] for number in range(48)))
    sounds = np.asarray(
        jax.jit(task.play)(batch, task.constants(), jax.random.split(jax.random.key(0), 48)).sounds
    )
    assert np.isfinite(sounds).all() and not sounds[~batch["is_split"], 1:3].any()
    voice, band = sounds[:, 0].std((1, 2)), sounds[:, 1:].sum(1).std((1, 2))
    db = 20 * np.log10(voice[voice * band > 0] / band[voice * band > 0])
    assert db.min() < -10 and 2 < np.percentile(db, 90) < 7
    assert 0.5 < np.mean((sounds[:, :, 0] != sounds[:, :, 1]).any((1, 2))) < 1


@pytest.mark.parametrize("seed", range(6))
def test_a_synthetic_bass_plays_its_key_and_then_rests(seed):
    rng = np.random.default_rng(seed)
    sound = (
        Patch.random(rng, is_bass=True).play(rng, note_table.table(0.5, 1.5, 45, 100), 2 * RATE, RATE).sum(0)
    )
    peak = np.abs(np.fft.rfft(sound)).argmax() / 2 / 110
    assert round(peak) > 0 and peak / round(peak) == pytest.approx(1, abs=0.025)
    assert not sound[: RATE // 2].any() and not sound[-RATE // 10 :].any()
