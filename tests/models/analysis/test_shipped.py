"""The shipped model on what it was not trained on: real songs, other sounds, odd meters and fuller chords."""

import contextlib
import functools

import mido
import numpy as np
import pytest

import jaxslots
from jaxslots.data import sources
from jaxslots.io import audio as audio_io
from jaxslots.metrics.analysis import beat_f1
from jaxslots.music import harmony, note_table
from jaxslots.music.instruments import INSTRUMENTS
from jaxslots.music.midi_writer import to_midi
from jaxslots.music.parts import read_parts
from jaxslots.music.synthesis import player
from jaxslots.music.transcription import Transcription
from tests.helpers import shipped
from tests.music.midi_files import timed

RATE = 16_000
TIME = np.arange(10 * RATE) / RATE
TRIADS = np.array([(60, 64, 67), (57, 60, 64), (53, 57, 60), (55, 59, 62)])  # C, Am, F and G.


def analyze(sound, **options):
    return shipped("analysis").analyze(sound, RATE, **options)


def labels(spans):
    return [span.label for span in spans]


def notes(instrument, onsets, seconds, pitches):
    return note_table.table(onsets, onsets + seconds, pitches, 90, INSTRUMENTS.index(instrument))


def drums(beats, meter=4):
    step, places = beats[1] - beats[0], np.arange(len(beats)) % meter
    kicks = (places == 0) | ((places == 2) & (meter == 4))
    return [
        notes("drums", beats, 0.1, np.where(kicks, 36, 38)),
        notes("drums", np.r_[beats, beats + step / 2], 0.1, 42),
    ]


def band(beats, meter=4, semitones=0):
    step, tones = beats[1] - beats[0], TRIADS[np.arange(len(beats)) // meter % 4] + semitones
    struck = np.arange(len(beats)) % meter % 2 == 0
    return [
        notes("piano", beats[struck].repeat(3), 0.95 * step, tones[struck].ravel()),
        notes("bass", beats, 0.85 * step, tones[:, 0] - 24),
        *drums(beats, meter),
    ]


@pytest.fixture(scope="module")
def synthesiser():
    with contextlib.ExitStack() as held:
        yield functools.cache(lambda: held.enter_context(contextlib.closing(player.Player())))


@pytest.fixture
def play(soundfont, synthesiser, tmp_path):
    def play(parts, seconds):
        (tmp_path / "score.mid").write_bytes(to_midi(note_table.join(parts), 120))
        sound, _ = synthesiser().play(soundfont, read_parts(tmp_path / "score.mid"), seconds)
        return audio_io.Audio(sound.reshape(len(sound), -1), player.RATE).mono(RATE)

    return play


def hum(rng, hertz):
    partials = (level * np.sin(2 * np.pi * k * hertz * TIME) for k, level in enumerate((1, 0.5, 0.3), 1))
    return 1e-3 * (sum(partials) + 0.3 * rng.normal(size=len(TIME)))


NOT_MUSIC = {
    "hiss": lambda rng: 1e-3 * rng.normal(size=len(TIME)),
    "dither": lambda rng: (rng.integers(0, 2, len(TIME)) - rng.integers(0, 2, len(TIME))).astype(np.int16),
    "hum at 50 Hz": lambda rng: hum(rng, 50),
    "hum at 60 Hz": lambda rng: hum(rng, 60),
    "speech": lambda rng: audio_io.read(jaxslots.example("voices")).mono(RATE),
}


@pytest.mark.parametrize("name", NOT_MUSIC)
def test_nothing_is_found_where_there_is_no_music(name):
    found = analyze(NOT_MUSIC[name](np.random.default_rng(0)))
    assert (found.beats, found.tempo, found.key, found.tags) == ((), None, "N", ())
    assert labels(found.chords) == labels(found.keys) == ["N"]


def test_a_song_after_noise_is_found_where_it_is():
    song = audio_io.read(jaxslots.example("song")).mono(RATE)
    found = analyze(np.r_[np.random.default_rng(0).normal(0, song.std() / 2, 14 * RATE), song])
    assert labels(found.keys) == ["N", "C:maj"] and found.key == "C:maj" and "drums" in found.tags
    assert 12 < found.beats[0] < 15 and 12 < found.chords[1].start < 15 and found.chords[0].label == "N"


def test_drums_have_no_key_and_a_drone_has_no_beats(play):
    found = analyze(play(drums(np.arange(0.3, 10, 0.5)), 10))
    assert round(found.tempo) == 120 and found.key == "N" and labels(found.chords) == ["N"]
    found = analyze(play([notes("synth_pad", np.zeros(3), 12, np.array([48, 55, 64]))], 12))
    assert found.beats == () and "C:maj" in labels(found.chords)


def test_a_metronome_has_a_tempo():
    found = analyze(np.sin(6400 * TIME) * np.exp(-200 * ((TIME - 0.2) % 0.5)))
    assert round(found.tempo) == 120 and found.key == "N"


@pytest.mark.parametrize("meter", [5, 6, 7])
def test_odd_meters(play, meter):
    beats = np.arange(0.3, 16, 60 / 130)
    found = analyze(play(band(beats, meter), 16))
    assert beat_f1(beats[::meter].tolist(), found.downbeats, (0, 16)) > 0.9


def broken_chords(eighths, per_bar, per_beat, with_drums):
    places, tones = np.arange(len(eighths)) % per_bar, TRIADS[np.arange(len(eighths)) // per_bar % 4]
    step, on_beat = eighths[1] - eighths[0], places % per_beat == 0
    figure = np.c_[tones, tones[:, 0] + 12][np.arange(len(places)), np.take((0, 1, 2, 3, 2, 1), places % 6)]
    kit = [
        notes("drums", eighths, 0.1, 42),
        notes("drums", eighths[on_beat], 0.1, np.where(places[on_beat] // per_beat % 2, 38, 36)),
    ]
    bass = notes("bass", eighths[on_beat], 0.9 * per_beat * step, tones[on_beat, 0] - 24)
    return [notes("piano", eighths, 0.9 * step, figure), bass, *kit * with_drums]


@pytest.mark.parametrize(
    ("tempo", "per_bar", "per_beat", "with_drums", "meter", "written"),
    [
        (66, 6, 3, True, None, (6, 8)),
        (66, 6, 3, True, 6, (6, 8)),
        (52.4, 6, 3, False, None, (6, 8)),
        (78.5, 12, 3, True, None, (12, 8)),
        (70, 9, 3, True, 9, (9, 8)),
        (99, 6, 2, True, None, (3, 4)),  # The first one's eighths, in twos.
        (117.6, 6, 2, False, None, (3, 4)),
    ],
)
def test_a_meter_is_written_with_its_exact_tempo(
    play, tmp_path, tempo, per_bar, per_beat, with_drums, meter, written
):
    eighths = np.arange(0.3, 18, 60 / tempo / per_beat)
    found = analyze(play(broken_chords(eighths, per_bar, per_beat, with_drums), 18), meter=meter)
    assert found.tempo == pytest.approx(tempo, abs=0.3) and found.compound == (per_beat == 3)
    assert beat_f1(eighths[::per_bar].tolist(), found.downbeats, (0, 18)) > 0.85
    Transcription(notes("piano", eighths, 0.1, 60), 18).save(tmp_path / "a.mid", beats=found, quantize=16)
    file = mido.MidiFile(tmp_path / "a.mid")
    last = timed(file, "time_signature")[-1][1]
    assert (last.numerator, last.denominator) == written
    assert mido.tempo2bpm(timed(file, "set_tempo")[-1][1].tempo) == pytest.approx(
        tempo * per_beat / 2, abs=0.3
    )
    np.testing.assert_allclose(read_parts(tmp_path / "a.mid")[0].keys["onset"], eighths, atol=0.04)


def test_a_quick_waltz_and_a_shuffle_are_no_compound_meters(play):
    beats = np.arange(0.3, 12, 60 / 168)
    tones, is_first = TRIADS[np.arange(len(beats)) // 6 % 4], np.arange(len(beats)) % 3 == 0
    oom = notes("bass", beats[is_first], 0.3, tones[is_first, 0] - 24)
    found = analyze(
        play([oom, notes("piano", beats[~is_first].repeat(3), 0.2, tones[~is_first].ravel())], 12)
    )
    assert not found.compound and found.tempo == pytest.approx(168, abs=0.3)
    beats = np.arange(0.3, 12, 0.6)
    found = analyze(play([*band(beats)[:-1], notes("drums", np.r_[beats, beats + 0.4], 0.1, 42)], 12))
    assert not found.compound and found.tempo == pytest.approx(100, abs=0.3)


def test_a_hint_gives_a_fast_tempo(play):
    assert round(analyze(play(band(np.arange(0.3, 10, 0.3)), 10), tempo=190).tempo) == 200


def test_a_modulation(play):
    parts = band(np.arange(0.3, 10, 0.5)) + band(np.arange(10.3, 20, 0.5), semitones=2)
    found = analyze(play(parts, 20))
    assert labels(found.keys) == ["C:maj", "D:maj"] and found.keys[1].start == pytest.approx(10.3, abs=0.5)
    assert found.labs()["key"].count("\n") == 2 and "key C:maj (also D:maj)" in found.summary()


def test_sevenths_and_inversions(play):
    voicings = {
        "C:maj": (36, 60, 64, 67),
        "G:maj/3": (35, 55, 62, 67),
        "A:min7": (33, 57, 60, 64, 67),
        "F:maj7": (41, 53, 57, 60, 64),
        "C:maj/5": (31, 60, 64, 67),
        "G:7": (31, 55, 59, 62, 65),
    }
    parts = []
    for bar, (low, *tones) in enumerate(voicings.values()):
        beats = 0.3 + 2 * bar + np.arange(4) / 2
        parts += [
            notes("bass", beats, 0.45, low),
            notes("piano", beats.repeat(len(tones)), 0.48, np.tile(tones, 4)),
        ]
    sound = play(parts, 12.3)
    found = analyze(sound, chords="full")
    assert [label for label in labels(found.chords) if label != "N"] == [*voicings]
    assert {"G/B", "Am7", "Fmaj7", "G7"} <= {text.get_text() for text in found.figure().axes[0].texts}
    assert labels(analyze(sound).chords)[-3:] == ["F:maj", "C:maj", "G:maj"]


@pytest.mark.parametrize(
    "given",
    [{"tempo": 0}, {"tempo": np.nan}, {"tempo": "fast"}, {"meter": 13}, {"meter": 3.5}, {"chords": "all"}],
)
def test_bad_options_are_refused(given):
    with pytest.raises(jaxslots.JaxslotsError, match=next(iter(given))):
        analyze(TIME, **given)


def test_real_songs_keep_their_beats_and_key_a_tone_higher_and_their_simple_meter(outside_data):
    """No setting was chosen on these songs. They have no labels, so each is held against itself."""
    speed, agreements = 2 ** (2 / 12), []
    for folder in sorted(outside_data("real-stems").glob("* - *"))[:10:2]:
        sound = sum(audio_io.read(stem).mono(RATE)[: 16 * RATE] for stem in sources.find_audio(folder))
        found, higher = analyze(sound), analyze(audio_io.resample(sound, RATE * speed, RATE))
        assert not found.compound and not higher.compound
        same_beats = beat_f1(found.beats, np.multiply(higher.beats, speed), (0, 16)) > 0.8
        agreements.append((same_beats, higher.key == harmony.transposed(found.key, 2) != "N"))
    assert (np.mean(agreements, 0) > 0.5).all(), agreements
