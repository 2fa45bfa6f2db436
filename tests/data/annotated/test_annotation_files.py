"""Beats, chords, keys and tags, as editors, data frames and spreadsheets save them."""

import pytest

from jaxslots.data import report
from jaxslots.data.annotated import annotation_files
from jaxslots.errors import JaxslotsError
from jaxslots.io import text_tables

TIMES = [round(58.25 + 0.48 * number, 2) for number in range(21)]  # In bars of three, after an upbeat.
PLACES = [(number + 2) % 3 + 1 for number in range(21)]
CHORDS = [(58.25, 60.5, "D:maj"), (60.5, 62.0, "B:min"), (62.0, 65.75, "G:maj7"), (65.75, 67.0, "A:7")]


@pytest.fixture
def read(tmp_path):
    def read_text(name, text, encoding="utf-8"):
        (path := tmp_path / name).parent.mkdir(exist_ok=True)
        path.write_text(text, encoding)
        with report.collected() as notices:
            labels = annotation_files.read(path, "tune").excerpt(0, 67 if "chord" in name else 100)
        assert not notices
        return labels

    return read_text


def spellings(name, time):
    return {
        name: time,
        f"{name}_comma": str(time).replace(".", ","),
        f"{name}_clock": f"{time // 60:.0f}:{time % 60:05.2f}",
        f"{name}_ms": round(time * 1000),
    }


def beat_table(form):
    header, _, row = form.rpartition("\n")
    rows = [
        row.format(
            **spellings("t", time),
            end=time + 0.48,
            i=i,
            n=i + 1,
            beat=place,
            zero=place - 1,
            bar=(i + 2) // 3 + 1,
            flag=int(place == 1),
            truth=place == 1,
            word="downbeat" if place == 1 else "beat",
            first=(i + 2) // 3 if place == 1 else "",
        )
        for i, (time, place) in enumerate(zip(TIMES, PLACES, strict=True))
    ]
    return "\n".join([header, *rows]).lstrip("\n")


def chord_table(form):
    header, _, row = form.rpartition("\n")
    rows = [
        row.format(**spellings("a", a), **spellings("b", b), **spellings("d", b - a), i=i, chord=chord)
        for i, (a, b, chord) in enumerate(CHORDS)
    ]
    return "\n".join([header, *rows]).lstrip("\n")


@pytest.mark.parametrize("name", ["tune.beats.csv", "tune.txt"])
@pytest.mark.parametrize(
    "form",
    [
        "{t} {beat}",
        "{t},{zero}",
        "{t},{beat}.0",
        "{t},{bar}.{beat}",
        '{t},"{bar}.{beat}"',
        "{t_comma};{bar},{beat}",
        "{t}\t{bar}:{beat}",
        "{t}\t{bar}|{beat}",
        "{bar}.{beat} {t}",
        "{t}\t{beat}\t{bar}",
        "{t}\t{bar}\t{beat}",
        "{bar},{beat},{t}",
        "{t},{bar}",
        "{i},{t},{beat}",
        "{t}\t{t}\t{beat}",
        "{t_comma}\t{t_comma}\t{bar}.{beat}",
        "{t_comma} {beat}",
        '"{t_comma}",{beat}',
        "{t_clock},{beat}",
        "{t},120.5,{beat}",
        "beat,time\n{beat},{t}",
        ",time,beat\n{i},{t},{beat}",
        ",0,1\n{i},{t},{beat}",
        "0,1\n{t},{beat}",
        "Unnamed: 0,bar,beat,seconds,confidence\n{i},{bar},{beat},{t},0.9",
        '"time" "beat"\n"{n}" {t} {beat}',
        "# time beat\n{t} {beat}",
        "time (ms)\tbeat\n{t_ms}\t{beat}",
        "sample,time,beat\n{t_ms}0,{t},{beat}",
        "Waltz no. 2, take 3\n\nTempo;125\nTakt;Schlag;Zeit\n{bar};{beat};{t_comma}",
        "My time of day\n{t},{beat}",
        "2024 rehearsal\n{t},{beat}",
        "sep=;\nütem;másodperc\n{beat};{t_comma}",
        "{t:.18e} {beat:.18e}",
        "{t} {t}\t{beat}",
        "{t},{bar}|{beat}",
        "time,beat\n(ms),\n{t_ms},{beat}",
        "Mesure;Temps;Secondes\n{bar};{beat};{t_comma}",
        "Tempo;Battito\n{t_comma};{beat}",
        "tempo,time_sig,time,beat\n125,3/4,{t},{beat}",
        "拍,時間\n{beat},{t}",
        "| time | beat |\n|---|---|\n| {t} | {beat} |",
    ],
)
def test_beats_with_their_places(read, name, form):
    beats = read(name, beat_table(form)).beats
    assert [beat.time for beat in beats] == pytest.approx(TIMES)
    assert [beat.position for beat in beats] == PLACES


@pytest.mark.parametrize(
    "form",
    ["{t},{flag}", "{t} 1.0 {flag}.0", "time,is_downbeat\n{t},{truth}", "{t}\t{t}\t{word}", "{t},{first}"],
)
def test_beats_with_downbeats_marked(read, form):
    assert [beat.position for beat in read("tune.txt", beat_table(form)).beats] == [min(p, 2) for p in PLACES]


@pytest.mark.parametrize("name", ["tune.beats.csv", "tune.txt"])
@pytest.mark.parametrize(
    "form",
    [
        "{t}",
        "{t_comma}",
        "Zeit\n{t_comma}",
        "0:0{t_clock}",
        "{t}\t{t}\t",
        "{t}\t{t}\tB",
        "{t}\t{t}\t{n}",
        "{t}\t{t}\tBeat {n}",
        '{t},"New Point"',
        ",time\n{i},{t}",
        ",0\n{i},{t}",
        "{n},{t}",
        "beat,time\n{n},{t}",
    ],
)
def test_beats_alone_get_no_downbeats(read, name, form):
    beats = read(name, beat_table(form)).beats
    assert [beat.time for beat in beats] == pytest.approx(TIMES) and {beat.position for beat in beats} == {0}


@pytest.mark.parametrize("name", ["tune.chords.csv", "chord.wav/tune.txt"])
@pytest.mark.parametrize(
    "form",
    [
        "{a} {b} {chord}",
        "{a},{chord}",
        "{chord},{a}",
        "{chord} {a} {b}",
        "{a}\t{a}\t{chord}",
        "{a},{d},{chord}",
        "{a},0,{d},{chord}",
        "{a},{b},{chord},0.9",
        "{a},{chord},{b}",
        "{i},{a},{chord}",
        "{i},{a},{b},{chord}",
        "{a_clock}\t{b_clock}\t{chord}",
        "{a_comma} {b_comma} {chord}",
        "{a}\t{b}\t{chord}\n\\\t100.0\t2000.0".replace("\n", "{nl}"),
        "time,duration,value,confidence\n{a},{d},{chord},",
        "chord,end,start\n{chord},{b},{a}",
        ",start,end,label\n{i},{a},{b},{chord}",
        "0,1,2\n{a},{b},{chord}",
        "start_ms,duration_ms,chord\n{a_ms},{d_ms},{chord}",
        "bar,time,chord,comment\n{i},{a},{chord},A",
        "#,Name,Start,End,Length\nR{i},{chord},{a_clock},{b_clock},{d_clock}",
        "Start Time\tEnd Time\tChord Name\n{a}\t{b}\t{chord}",
        "start time end time chord\n{a} {b} {chord}",
        "Chords of my song;;\n;;\nAkkord;Dauer;Anfang\n{chord};{d_comma};{a_comma}",
        "sep=;\nAccord;Durée;Début\n{chord};{d_comma};{a_comma}",
        'Аккорд,Конец,Начало\n{chord},"{b_comma}","{a_comma}"',
        "{a_clock} - {b_clock} {chord}",
        "{a_clock}-{b_clock}\t{chord}",
        "[{a_clock}]{chord}",
        "{a},{b},{chord},soft; then louder",
        "time,label,lyrics\n{a},{chord},la la",
        "Tempo inicial;Tempo final;Acorde\n{a_comma};{b_comma};{chord}",
        "hljómur;lengd;byrjun\n{chord};{d_comma};{a_comma}",
    ],
)
def test_chords(read, name, form):
    labels = read(name, chord_table(form.replace("{nl}", "\r")))
    assert list(labels.chords) == CHORDS and labels.beats is None and labels.keys is None


def test_a_header_in_a_legacy_code_page(read):
    text = "Durée;Début;Accord\n5;1;Ré m\n7;6;Sol\n"
    assert read("tune.csv", text, "cp1252").chords == ((1, 6, "D:min"), (6, 13, "G:maj"))


def test_roots_and_qualities_in_two_columns(read):
    assert read("tune.csv", "0,2,C,maj\n2,4,A,m7\n").chords == ((0, 2, "C:maj"), (2, 4, "A:min7"))


def test_beats_on_one_line(read):
    assert [beat.time for beat in read("tune.txt", str(TIMES)).beats] == TIMES


def test_one_table_of_beats_chords_and_key(read):
    labels = read("tune.csv", "time,beat,chord,key\n0.5,1,Am,a minor\n1,2,,\n1.5,3,E7,\n2,1,,\n")
    assert [beat.position for beat in labels.beats] == [1, 2, 3, 1] and labels.keys == ((0.5, 100, "A:min"),)
    assert labels.chords == ((0.5, 1.5, "A:min"), (1.5, 100, "E:7"))


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("tune-key.lab", "0 100 F#:min"),
        ("Key of tune.txt", "0 100 f# minor"),
        ("keys/tune.lab", "0,F#m"),
        ("tune.key", "Gb minor"),
        ("tune.txt", "F sharp minor"),
        ("tune.lab", "0 100 F# minor"),
        ("tune.csv", "Tonart;Anfang\nfis-Moll;0"),
        ("tune.csv", "key\n11A"),
        ("tune.csv", ",key\n0,F# / Gb minor"),
        ("tune.csv", "start,end,key,mode\n0,100,F#,minor"),
        ("tune.key.csv", "0,100,F#,min"),
    ],
)
def test_keys(read, name, text):
    labels = read(name, text)
    assert labels.keys == ((0, 100, "F#:min"),) and labels.chords is None


def test_a_songs_own_name_says_nothing_of_its_labels(tmp_path):
    (path := tmp_path / "In the key of C.lab").write_text("0 2 C\n2 4 G\n")
    assert annotation_files.read(path, "In the key of C").chords == ((0, 2, "C"), (2, 4, "G"))


@pytest.mark.parametrize(
    "text",
    [
        '"Hip Hop", jazz',
        ",tag\n0,hip hop\n1,Jazz\n",
        "sep=;\nGenre\nhip hop;jazz;\n",
        "My tune\ntag,by\nhip hop,me\njazz,Al",
    ],
)
def test_tags(read, text):
    assert read("tune.tags", text).tags == read("tune_tags.csv", text).tags == ("hip_hop", "jazz")


@pytest.mark.parametrize(
    ("name", "text", "reason"),
    [
        ("tune.lab", "0 60 C:maj", "may hold keys, or very long chords"),
        ("tune.lab", "0 9 intro\n9 30 verse", "'intro', 'verse'"),
        ("tune.sections.lab", "0 9 A\n9 30 B", "holds sections"),
        ("tune.csv", "start,section\n0,A\n9,B", "column 'section'"),
        ("tune.csv", "Durée;Début;Accord\n5;1;C\n7;9;G", "give it a header"),
        ("tune.csv", "3.5,0.9,C\n7.5,0.8,G\n9.5,0.9,F", "give it a header"),
        ("tune.csv", "start,end,chord\n0,5,1,25,C", "line 2: it has 5 cells"),
        ("tune.csv", "start,end,chord\n0,2,C\n2,1.5,G", "line 3: it ends at 1.5 s"),
        ("tune.csv", "start,end,chord\n0,2,C\n#N/A,4,G\n4,6,C", "line 3: expected a start"),
        ("tune.csv", "frame,beat\n22050,1\n44100,2", "'frame' is not in seconds"),
        ("tune.csv", "500\n1000\n1500\n2000", "500 apart"),
        ("tune.txt", "0.5\n1.0\nabout 1.5\n2.0", "line 3: expected a time"),
        ("tune.txt", "0.5 0.9 60\n1.0 1.4 64\n1.5 1.8 67", "starts and ends, and no chords"),
        ("tune.txt", "0.5,D\n1,B\n1.5,B\n2,D", "B and D may be chords"),
        ("tune.txt", "0 2 a\n2 4 c", "may be major or minor"),
        ("tune.txt", "Recorded at home.", "no rows of times"),
        ("tune.csv", "#N/A,C\n2.5,G\n4.5,C", "line 1: expected a start"),
        ("tune.csv", "0.5,C\n2.5,G\nn/a,C", "line 3: expected a start"),
        ("tune.csv", "0,25,1\n0,75,2\n1,25,3\n1,75,1", "decimal commas"),
        ("tune.csv", "0,5,2,5,C\n2,5,4,5,G", "decimal commas"),
        ("tune.txt", "1.1\n1.2\n1.3\n2.1\n2.2\n2.3", "bars and beats, and no times"),
        ("tune.txt", "1.1 C\n1.3 G\n2.1 F\n3.1 C", "may be bars or seconds"),
        ("tune.txt", "2.0 C\n2.0 G\n4.0 F\n2.0 C", "repeat"),
        ("tune.txt", "0 2 C\n2 4 AM", "'AM' may be major or minor"),
        ("tune.csv", "time,key,mode\n0,A,0", "'mode' in words"),
        ("tune.chords.txt", "0.5\n2.5", "no labels"),
    ],
)
def test_what_is_ambiguous_or_something_else_is_refused_with_the_reason(read, name, text, reason):
    with pytest.raises(JaxslotsError, match=f"{name}.*{reason}"):
        read(name, text)


@pytest.mark.parametrize("name", ["tune.txt", "tune.chords.lab", "tune.beats", "tune.key", "tune.tags"])
@pytest.mark.parametrize(
    "line", ["It was time to start, said the band.", "At 9 it was time for the band to start."]
)
def test_a_book_is_refused_by_its_opening(read, monkeypatch, name, line):
    split, lines = text_tables._split, []
    monkeypatch.setattr(text_tables, "_split", lambda *line: lines.append(line) or split(*line))
    with pytest.raises(JaxslotsError, match=f"{name}: .*(no rows of times|limit of 1000 lines)"):
        read(name, f"{line}\n" * 100_000)
    assert len(lines) < 3000


def test_a_book_after_some_labels_is_refused_where_it_starts(read):
    labels = "".join(f"{number / 2} C\n" for number in range(300))
    with pytest.raises(JaxslotsError, match="lines 401 to 600 are no rows of times"):
        read("tune.txt", labels + "It was time to start, said the band.\n" * 100_000)


def test_our_own_beats_of_the_last_release(read):
    beats = read("tune.beats.lab", beat_table("{t:.3f}\t{t:.3f}\t{beat}")).beats
    assert list(beats) == list(zip(TIMES, PLACES, strict=True))
