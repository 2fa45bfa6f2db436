"""The shipped `band`, on songs made here and on real ones. The floors are what any usable model must reach."""

import jax
import numpy as np
import pytest
import scipy.signal

from jaxslots import get_config
from jaxslots.data.songs.song import Song
from jaxslots.data.songs.toy_songs import toy_song
from jaxslots.dsp import acoustics
from jaxslots.errors import JaxslotsError
from jaxslots.io import audio as audio_io
from jaxslots.io.audio import RATE
from jaxslots.metrics.separation import sdr
from jaxslots.metrics.transcription import note_f1
from jaxslots.music import note_table
from jaxslots.music.instruments import DRUMS, INSTRUMENTS
from jaxslots.music.midi_writer import to_midi
from jaxslots.music.parts import Part, read_parts
from jaxslots.music.synthesis import player, rendition, waves
from jaxslots.music.synthesis.player import Player
from tests.helpers import shipped

LEAST_F1, LEAST_SDR = 0.7, 3  # Half of a stem's power is right.


@pytest.fixture(scope="module")
def band():
    return shipped("band")


def as_table(notes):
    return note_table.table(
        *zip(*((*note[:4], INSTRUMENTS.index(note.instrument)) for note in notes), strict=True)
    )


def of(notes, name):
    """General MIDI's two kicks, and its two snares, count as one, as is usual in drum transcription."""
    own = notes[notes["instrument"] == INSTRUMENTS.index(name)]
    if name == "drums":
        own["pitch"] = np.select([own["pitch"] == 35, own["pitch"] == 40], [36, 38], own["pitch"])
    return own


@pytest.fixture
def quartet(soundfont, tmp_path):
    """Twelve seconds of bass, piano, flute and drums, played by FluidR3."""
    rng, beats = np.random.default_rng(0), 0.3 + 0.45 * np.arange(26)
    parts = {
        "bass": (beats, rng.choice([33, 36, 38, 40, 43], 26)),
        "piano": (
            np.repeat(beats[::2] + 0.225, 2),
            rng.choice([57, 60, 62], 13).repeat(2) + np.tile([0, 7], 13),
        ),
        "flute": (beats, rng.choice([76, 79, 81, 84, 86], 26)),
        "drums": (beats, np.tile([36, 38], 13)),
    }
    notes = note_table.join(
        note_table.table(t, t + 0.4, p, 100, INSTRUMENTS.index(name)) for name, (t, p) in parts.items()
    )
    (tmp_path / "song.mid").write_bytes(to_midi(notes, 120))
    stem_settings, synth = [rendition.StemSettings(soundfont)] * len(INSTRUMENTS), Player()
    song = Song(
        "quartet",
        *rendition.render(synth, read_parts(tmp_path / "song.mid"), stem_settings, 12.5, RATE, True),
    )
    synth.close()
    return song


def test_it_names_transcribes_and_separates_a_quartet(band, quartet):
    assert set(band.recognize(quartet.mixture, RATE)) == {"bass", "piano", "flute", "drums"}
    found, stems = (
        as_table(band.transcribe((quartet.mixture, RATE)).notes),
        band.separate(quartet.mixture, RATE),
    )
    for instrument, stem in quartet.stems.items():
        name = INSTRUMENTS[instrument]
        assert note_f1(of(quartet.notes, name), of(found, name)) > LEAST_F1, name
        assert sdr(stem, stems[name]) > LEAST_SDR, name


def test_asking_for_one_instrument_does_not_give_it_the_others_notes(band, quartet):
    result = band.transcribe(quartet.mixture, RATE, instruments=["bass"])
    assert (
        result.instruments == ("bass",)
        and note_f1(of(quartet.notes, "bass"), as_table(result.notes)) > LEAST_F1
    )
    stems = band.separate(quartet.mixture, RATE, instruments="drums")
    assert list(stems) == ["drums", "residual"] and sdr(quartet.stems[DRUMS], stems["drums"]) > LEAST_SDR


def test_the_stereo_image_is_kept(band, quartet):
    bass, piano, flute, drums = (
        quartet.stems[INSTRUMENTS.index(name)][: 6 * RATE] for name in ("bass", "piano", "flute", "drums")
    )
    middle = np.outer(bass + drums, [0.7, 0.7])
    left, right = band.separate(middle + np.c_[piano, flute], RATE)["piano"].T
    assert sdr(piano, left) > LEAST_SDR and right.std() < 10 ** (-25 / 20) * left.std()
    wide = np.c_[piano, -piano]
    assert sdr(wide, band.separate(middle + wide, RATE)["piano"]) > 10


def test_a_group_has_its_members_that_play_or_else_the_likeliest(band, quartet, monkeypatch):
    sound = quartet.mixture[: 4 * RATE]
    assert band.transcribe(sound, RATE, instruments="keys").instruments == ("piano",)
    stems = band.separate(sound, RATE, instruments="Keys, guitar")
    assert list(stems) == ["keys", "guitar", "residual"] and stems["guitar"].any()
    assert sdr(quartet.stems[INSTRUMENTS.index("piano")][: 4 * RATE], stems["keys"]) > LEAST_SDR
    # With no model of the stems, as after fine-tuning, a preset sorts the band's own.
    monkeypatch.setitem(band.config.eval, "stems", "")
    four = band.separate(sound, RATE, preset="four")
    assert not four["voice"].any() and sdr(quartet.stems[DRUMS][: 4 * RATE], four["drums"]) > LEAST_SDR


def test_level_rate_offset_and_a_dead_channel_do_not_matter(band, quartet):
    stereo = np.outer(audio_io.resample(quartet.mixture, RATE, 44100), [0.01, 0]).astype(np.float32) + 0.1
    found, stems = as_table(band.transcribe(stereo, 44100).notes), band.separate(stereo, 44100)
    for instrument, stem in quartet.stems.items():
        name = INSTRUMENTS[instrument]
        assert note_f1(of(quartet.notes, name), of(found, name)) > LEAST_F1, name
        assert sdr(stem, 100 * audio_io.resample(stems[name][:, 0], 44100, RATE)) > LEAST_SDR, name


@pytest.mark.parametrize("hertz", [432, 452])
def test_a_detuned_band_has_the_same_notes_and_stems(band, quartet, hertz):
    sound, rate = quartet.mixture[: 6 * RATE], round(RATE * hertz / 440)
    true, found = note_table.excerpt(quartet.notes, 0, 6), band.transcribe(sound, rate)
    true, notes = note_table.sped_up(true, rate / RATE), as_table(found.notes)
    assert note_f1(*(its[its["instrument"] != DRUMS] for its in (true, notes))) > 0.85
    stems = band.separate(sound, rate, instruments="flute")
    assert found.tuning == stems.tuning == pytest.approx(hertz, abs=1)
    assert sdr(quartet.stems[INSTRUMENTS.index("flute")][: 6 * RATE], stems["flute"]) > 10


@pytest.mark.parametrize("semitones", [0.5, 1])
def test_a_note_with_vibrato_is_one_note(band, soundfont, semitones):
    onsets, times, synth = np.array([0.2, 1.7, 3.2]), np.arange(0, 4.5, 0.01), Player()
    keys = note_table.table(onsets, onsets + 1.2, [65, 69, 67], 95)
    voice = Part(53, keys, np.zeros((0, 3)), np.c_[times, semitones * np.sin(34 * times)])
    sound, _ = synth.play(soundfont, [voice], 5)
    synth.close()
    notes = band.transcribe(sound, player.RATE).notes
    assert [note.pitch for note in notes] == [65, 69, 67]
    np.testing.assert_allclose([note.onset for note in notes], onsets, atol=0.06)


@pytest.mark.parametrize(("program", "key"), [(19, 60), (16, 55), (43, 45)])
def test_a_note_that_already_sounds_when_the_file_starts_is_written(band, soundfont, program, key):
    held, synth = (
        Part(program, note_table.table([0], [5], key, 90), *map(np.zeros, [(0, 3), (0, 2)])),
        Player(),
    )
    sound, _ = synth.play(soundfont, [held], 4)
    synth.close()
    result = band.transcribe(sound[player.RATE :], player.RATE)
    assert len(result.instruments) == 1
    assert any(note.pitch == key and note.onset < 0.05 for note in result.notes)


@pytest.mark.parametrize(("program", "drive"), [(24, 0.1), (25, 0.1), (27, 1), (27, 10)])
def test_a_lone_guitar_through_an_amplifier_in_a_room_has_one_track(band, soundfont, program, drive):
    rng, synth = np.random.default_rng(program), Player()
    chords = np.array([(40, 47, 52, 56, 59, 64), (45, 52, 57, 61, 64, 69)])[[0, 0, 1, 1, 0]]
    onsets = (0.2 + 0.9 * np.arange(5)[:, None] + 0.03 * np.arange(6)).ravel()
    keys = note_table.table(onsets, onsets + 0.85, chords.ravel(), 90)
    dry, _ = synth.play(soundfont, [Part(program, keys, np.zeros((0, 3)), np.zeros((0, 2)))], 5)
    synth.close()
    amplified = waves.amplified(rng, audio_io.resample(dry, player.RATE, RATE), RATE, drive)
    sound = scipy.signal.fftconvolve(amplified, acoustics.random_response(rng, RATE, RATE))[: 5 * RATE]
    assert len(band.transcribe(sound, RATE).instruments) == 1


def test_real_guitar_bands_get_under_one_invented_instrument_a_song(band, outside_data):
    """The recogniser was not calibrated on these. Each has a singer, electric guitars, a bass and drums."""
    playing, found = {"voice", "electric_guitar", "bass", "drums"}, []
    for title in ("If You Want Success", "Left Blind", "Four Graham"):
        stems = outside_data("real-stems").glob(f"* - {title}/*.opus")
        found.append(set(band.recognize(sum(audio_io.read(path).mono(RATE) for path in stems), RATE)))
    assert np.mean([len(its - playing) for its in found]) < 1, found
    assert np.mean([len(playing - its) for its in found]) < 1, found


def test_real_guitars_without_their_band_get_no_drums_and_no_bass(band, outside_data):
    (path,) = outside_data("real-stems").glob("* - Left Blind/other.opus")
    assert list(band.recognize(path)) == ["electric_guitar"]


def test_notes_at_the_very_start_and_after_ten_minutes_are_on_time(band, quartet):
    start = quartet.notes["onset"][0]
    sound = quartet.mixture[round(start * RATE) :]
    found = as_table(
        band.transcribe(np.concatenate([sound, np.zeros(600 * RATE - len(sound)), sound]), RATE).notes
    )
    for offset in (0, 600):
        true, near = (
            of(quartet.notes, "bass"),
            of(note_table.excerpt(found, offset - start, offset + 13), "bass"),
        )
        errors = near["onset"][np.abs(near["onset"] - true["onset"][:, None]).argmin(1)] - true["onset"]
        assert abs(errors[0]) < 0.03 and abs(np.median(errors)) < 0.01


@pytest.mark.parametrize("kind", ["silence", "constant", "noise", "one sample"])
def test_what_is_not_music_gives_no_notes(band, kind):
    noise = np.random.default_rng(0).normal(0, 0.1, 5 * RATE)
    sound = {"silence": 0 * noise, "constant": 0 * noise + 0.3, "noise": noise, "one sample": noise[:1]}[kind]
    assert band.transcribe(sound, RATE).notes == ()
    np.testing.assert_allclose(sum(band.separate(sound, RATE).values()), sound, atol=1e-6)


@pytest.mark.parametrize(("shape", "rate"), [((100,), 8000), ((30_001, 1), 22050), ((20_000, 6), 96000)])
def test_stems_have_the_inputs_shape_and_sum_to_it(band, shape, rate):
    sound = np.resize(toy_song(0).mixture[4000:], shape[::-1]).T
    stems = band.separate((sound * 30000).astype(np.int16), rate, instruments=["bass", "piano"])
    assert all(stem.shape == shape for stem in stems.values()) and stems["bass"].any()
    np.testing.assert_allclose(sum(stems.values()), sound * 30000 / 32768, atol=1e-4)


def test_apply_gives_the_instruments_their_rolls_and_stems(band, quartet):
    sound = quartet.mixture[: 2 * RATE]
    outputs = jax.device_get(jax.jit(band.apply)(band.variables, sound[None, :, None]))
    for instrument, stem in quartet.stems.items():
        assert outputs.presence[0, instrument] > 0.5
        assert sdr(stem[: len(sound)], outputs.stems[0, instrument, :, 0]) > LEAST_SDR
    flute = of(note_table.excerpt(quartet.notes, 0, 1.9), "flute")
    heard = outputs.onset[0, INSTRUMENTS.index("flute"), np.rint(flute["onset"] * RATE / 512).astype(int)]
    np.testing.assert_array_equal(heard.argmax(1) + 21, flute["pitch"])


def test_stems_unpack_into_three_and_know_their_tuning(band, quartet):
    names, shape, _ = stems = band.stems((quartet.mixture[:RATE], RATE), instruments="bass", tuning=442)
    assert (names, shape.length, stems.tuning) == (["bass", "residual"], RATE, 442)


def test_fine_tuning_keeps_all_of_its_network(band):
    assert get_config("jointist").model.to_dict() == band.config.model.to_dict()


def test_mistakes_are_named(band):
    with pytest.raises(JaxslotsError, match="did you mean 'drums'"):
        band.transcribe(np.zeros(100), RATE, instruments=["drumz"])
    with pytest.raises(JaxslotsError, match="did you mean 'karaoke'"):
        band.separate(np.zeros(100), RATE, preset="karaoki")
    with pytest.raises(JaxslotsError, match="not both"):
        band.separate(np.zeros(100), RATE, preset="four", instruments="bass")
    with pytest.raises(JaxslotsError, match="a file has its own sample rate"):
        band.separate("song.wav", ["bass"])
    with pytest.raises(JaxslotsError, match=r"a path or \(samples, sample_rate\)"):
        band.separate(np.zeros(100))
