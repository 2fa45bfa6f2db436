"""Labels and metadata as people and spreadsheets save them."""

import os

import pytest

from jaxslots.data.chords import chord_lists
from jaxslots.data.piano import maps, recordings
from jaxslots.data.singing import pitch_curves
from jaxslots.data.songs import slakh
from jaxslots.data.speech.speech_builder import read_sexes
from jaxslots.errors import JaxslotsError
from jaxslots.io import files
from tests.helpers import mutations


def notes(path):
    return maps.read_labels([path])[0][["onset", "offset", "pitch"]].tolist()


NOTES = [(0.5, 1.25, 60), (1, 2, 61)]
# The file's name, its text with | for the separator, how it is read, and what it says.
SAMPLES = {
    "maps": ("a.txt", "OnsetTime|OffsetTime|MidiPitch\n0.5|1.25|60\n1|2|61\n", notes, NOTES),
    "maestro": (
        "a.csv",
        'title|split|audio_filename\n"Étude, Op. 1; live"|train|a.wav\nB|test|b.wav\n',
        recordings._splits,
        {"a.wav": "train", "b.wav": "test"},
    ),
    "librimix": (
        "metadata/Libri2Mix/a_info.csv",
        "speaker_1_ID|speaker_1_sex|speaker_2_ID|speaker_2_sex\n14.0|F|17.0|M\n",
        lambda path: read_sexes([path.parents[2]]),
        {"14": "F", "17": "M"},
    ),
    "librispeech": (
        "SPEAKERS.TXT",
        ";ID|SEX|NAME\n14|F|Ann, of A; B\n17|M|Bo\n",
        lambda path: read_sexes([path.parent]),
        {"14": "F", "17": "M"},
    ),
    "maestro json": (
        "a.json",
        '[{"split": "test",\n"audio_filename": "é.wav"}]\n',
        recordings._splits,
        {"é.wav": "test"},
    ),
    "slakh": (
        "a.yaml",
        "stems:\n  S00: {is_drum: false, program_num: 33, audio_rendered: true, midi_saved: true}\n",
        slakh._rendered_stems,
        {"S00": 33},
    ),
    "jsb": (
        "a.json",
        '{"train":\n[[[60, 64]]]}\n',
        lambda path: chord_lists.jsb_chords(str(path), False),
        [(60, 64)],
    ),
}


@pytest.fixture(params=SAMPLES)
def sample(request, tmp_path):
    name, *rest = SAMPLES[request.param]
    (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
    return tmp_path / name, *rest


def test_encodings_line_ends_separators_and_blank_lines_do_not_matter(sample):
    path, text, read, expected = sample
    for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"):
        for end, separator in (("\n", ","), ("\r\n", ";"), ("\r", "\t"), ("\n\n  \n", " | ")):
            path.write_bytes(("\n" + text).replace("\n", end).replace("|", separator).encode(encoding))
            assert read(path) == expected, (encoding, end, separator)


def test_damaged_files_are_refused_or_read_and_never_crash(sample):
    path, text, read, expected = sample
    changed = 0
    for content in mutations(text.replace("|", ",").encode(), int(os.environ.get("JAXSLOTS_FUZZ", 150))):
        path.write_bytes(content)
        try:
            changed += read(path) != expected
        except JaxslotsError as error:
            changed += str(path) in str(error)
    assert changed > 20


@pytest.mark.parametrize(
    "text",
    [
        "sep=;\n0,5;1,25;60\n;;\n1;2;61;\n",
        "0,5 1,25 60\n1  2  61\n",
        'My take 2\n"0.5", "1.25", "60"\n# 9 9 9\n1e0,2,61\nEnd\n',
        "row,pitch,onset,offset\n1,60,0.5,1.25\n2,61,1,2\n",
    ],
)
def test_notes_as_spreadsheets_and_people_write_them(tmp_path, text):
    (tmp_path / "a.txt").write_text(text)
    assert notes(tmp_path / "a.txt") == NOTES


@pytest.mark.parametrize("row", ["#N/A,2,61", "about 1,2,61", "1,,61", "1,2,61.5", "1,2,61,80"])
def test_a_bad_row_is_named_and_not_dropped(tmp_path, row):
    (tmp_path / "a.txt").write_text(f"0,1,60\n\n{row}\n")
    with pytest.raises(JaxslotsError, match="line 3"):
        notes(tmp_path / "a.txt")


def test_too_large_a_text_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "MOST_TEXT_BYTES", 1 << 20)
    (tmp_path / "a.txt").write_bytes(b"\n" * (2 << 20))
    with pytest.raises(JaxslotsError, match="limit of 1 MB"):
        notes(tmp_path / "a.txt")


def test_a_header_says_whether_notes_have_offsets_or_durations(tmp_path):
    (path := tmp_path / "a.txt").write_text("onset,duration,pitch\n0.5,0.75,60\n1,1,C#4\n")
    assert notes(path) == NOTES
    path.write_text("0.5,0.75,60\n1.5,0.5,61\n")
    with pytest.raises(JaxslotsError, match=r"line 2 .* ends before it starts"):
        notes(path)


@pytest.mark.parametrize(
    ("header", "value", "pitch"),
    [("time,midi", 57, 57), ("", 57, 57), ("t,midi", 84, 84), ("", 220, 57), ("time,f0 (Hz)", 55, 33)],
)
def test_a_pitch_curve_is_in_hertz_or_in_midi_numbers(tmp_path, header, value, pitch):
    (path := tmp_path / "voice.f0.csv").write_text(
        "\n".join([header, *(f"{n / 50},{value}" for n in range(50))])
    )
    assert pitch_curves.read(path, 16_000) == pytest.approx(pitch)


@pytest.mark.parametrize("text", ["B♭\nAm", "C♯m C♯m", "música\nАккорд;(s)", "1 é C°", "#\n", "時間"])  # noqa: RUF001
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_short_text_is_not_taken_for_another_encoding(tmp_path, text, encoding):
    (tmp_path / "a.txt").write_text(text, encoding)
    assert files.read_text(tmp_path / "a.txt") == text
