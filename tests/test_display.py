import base64
import copy
import io
import pickle
from html.parser import HTMLParser

import jax
import numpy as np
import pytest
import soundfile

from jaxslots.inference.separation import Separation
from jaxslots.io import display
from jaxslots.io.audio import Audio
from jaxslots.music import note_table
from jaxslots.music.analysis import Analysis
from jaxslots.music.annotations import Beat, Span
from jaxslots.music.instruments import DRUMS, INSTRUMENTS
from jaxslots.music.names import pitch_hertz
from jaxslots.music.transcription import Transcription
from tests.helpers import bank_notes, shipped


class Page(HTMLParser):
    """A result as a browser would read it. A player goes by the text before it."""

    def __init__(self, result):
        super().__init__()
        self.tags, self.texts, self.players, self.pictures = set(), [], {}, []
        self.html = result._repr_html_()
        self.feed(self.html)

    def handle_starttag(self, tag, attrs):
        self.tags |= {tag, *dict(attrs)}
        content = base64.b64decode(dict(attrs).get("src", ",").split(",")[1])
        if tag == "audio":
            self.players[self.texts[-1]], rate = soundfile.read(io.BytesIO(content))
            assert rate == display.RATE
        elif tag == "img":
            assert content.startswith(b"\x89PNG")
            self.pictures.append(content)

    def handle_data(self, data):
        self.texts.append(data)


def tone(hertz, seconds, rate):
    return np.sin(2 * np.pi * hertz * np.arange(round(seconds * rate)) / rate).astype(np.float32)


def strongest(sound):
    return np.abs(np.fft.rfft(sound)).argmax() * display.RATE / len(sound)


def test_stems_play_at_their_pitch_and_relative_level_without_clipping():
    low, high = 3 * tone(220, 1, 44100), 0.3 * tone(880, 1, 44100)
    page = Page(Separation({"low": np.c_[low, low], "high": np.c_[high, -high]}.items(), 44100))
    assert list(page.players) == ["all together", "low", "high"] and len(page.pictures) == 1
    assert [strongest(page.players[name]) for name in ("low", "high")] == pytest.approx([220, 880], abs=2)
    assert page.players["low"].std() / page.players["high"].std() == pytest.approx(10, rel=0.05)
    assert 0.5 < np.abs(page.players["all together"]).max() < 1
    assert "players hold" not in page.html


def test_stems_are_still_a_dict(tmp_path):
    plain = {"b": tone(220, 0.1, 8000), "a": tone(440, 0.1, 8000)}
    stems = Separation(plain.items(), 8000)
    assert isinstance(stems, dict) and stems == plain and repr(stems) == repr(plain)
    assert jax.tree.map(len, stems) == {"a": 800, "b": 800}
    for twin in (pickle.loads(pickle.dumps(stems)), copy.deepcopy(stems)):
        assert list(twin) == ["b", "a"] and twin.sample_rate == 8000
    stems.save(tmp_path / "new")
    samples, rate = soundfile.read(tmp_path / "new" / "a.wav", dtype="float32")
    assert rate == 8000 and np.array_equal(samples, plain["a"])
    stems["title"] = "mine"
    assert stems._repr_html_() is None
    stems.clear()
    assert stems._repr_html_() is None


def test_a_long_recording_gives_a_bounded_page_of_its_fullest_stretch(monkeypatch):
    monkeypatch.setattr(display, "RESULT_SECONDS", 12.0)
    steady = tone(200, 600, 1000)
    late = np.r_[np.zeros(400_000), tone(300, 4, 1000), np.zeros(196_000)]
    page = Page(Separation([("steady", steady), ("late", late)], 1000))
    assert [len(sound) / display.RATE for sound in page.players.values()] == pytest.approx([4] * 3, abs=0.1)
    assert page.players["late"].std() > 0.8 * page.players["steady"].std()
    assert "6:40 to 6:44 of 10:00" in page.html
    assert len(page.html) - len(page.pictures[0]) * 4 / 3 < 12 * 12_000


def test_names_are_text_and_never_markup():
    name = '"><script>x</script><b onclick="x">$\\oops$ &amp;'
    for result in (Separation([(name, tone(220, 0.1, 8000))], 8000), Analysis(1, tags={name: 0.9})):
        page = Page(result)
        assert not page.tags & {"script", "onclick"}
        assert sum(name in text for text in page.texts) == 2  # In the title, and in the table.


def test_a_transcription_plays_each_instrument_in_time(monkeypatch):
    monkeypatch.setattr(display, "PLAYER_SECONDS", 2.0)
    flute = INSTRUMENTS.index("flute")
    notes = note_table.table([0.2, 1, 3000], [0.3, 3600, 3001], [38, 69, 60], 100, [DRUMS, flute, flute])
    page = Page(Transcription(notes, 3600))
    assert list(page.players) == ["all together (3 notes)", "flute (2 notes)", "drums (1 note)"]
    _, flute, drums = page.players.values()
    assert strongest(flute) == pytest.approx(440, abs=2)
    starts = [np.argmax(np.abs(sound) > 0.05) / display.RATE for sound in (flute, drums)]
    assert starts == pytest.approx([1, 0.2], abs=0.05)
    assert "0:00 to 0:02 of 60:00" in page.html


def test_an_analysis_plays_its_beats_and_chords_over_the_recording():
    recording = Audio(0.01 * tone(100, 2, 8000)[:, None], 8000)
    beats, chords = [Beat(0.5, 1), Beat(1.5, 2)], [Span(0, 1, "N"), Span(1, 2, "A:min")]
    players = Page(Analysis(2, beats=beats, chords=chords, opening=recording)).players

    def heard(name, second, hertz):
        part = players[name][second * display.RATE :][: display.RATE]
        spectrum = np.abs(np.fft.rfft(part))
        return spectrum[round(float(hertz))] > 0.005 * spectrum[100] > 1

    assert [heard("with its beats", second, pitch_hertz(91)) for second in (0, 1)] == [True, False]
    assert [heard("with its chords", 1, pitch_hertz(pitch)) for pitch in (60, 61, 64, 69)] == [1, 0, 1, 1]
    assert not heard("with its chords", 0, pitch_hertz(69))


def test_a_chord_plays_its_notes_from_its_onset():
    chord = bank_notes(("piano", 60), ("flute", 78)).sum(0)
    page = Page(shipped("chords").decompose((np.pad(chord, (20 * 16000, 20 * 16000)), 16000)))
    assert page.texts[0] == "piano C4, flute F#5" and "0:20 to 0:28 of 0:41" in page.html
    _, piano, flute = (sound[: display.RATE] for sound in page.players.values())
    partials = np.array([strongest(piano), strongest(flute)]) / pitch_hertz(np.array([60, 78]))
    assert partials == pytest.approx(partials.round().clip(1, 3), abs=0.03)


def test_silence_and_a_single_sample_display():
    assert Page(shipped("chords").decompose((np.zeros(1), 96000))).texts[0] == "No notes"
    assert Page(Transcription(note_table.join([]), 1)).texts == ["No notes"]
    assert not Page(Separation([("a", np.zeros(1, np.float32))], 96000)).players
    assert not Page(Separation([("a", np.zeros(800, np.float32))], 8000)).players["a"].any()
    quiet = Analysis(1, beats=(), chords=[Span(0, 1, "N")], opening=Audio(np.zeros((800, 1), "f"), 8000))
    assert not Page(quiet).players["with its chords"].any()
