import collections
import functools
import hashlib
import http.server
import json
import threading

import numpy as np
import pytest

from jaxslots.data import catalogue
from jaxslots.data.chords import chord_lists
from jaxslots.errors import JaxslotsError
from jaxslots.models.musicslots.chord_task import mix
from tests.helpers import make_task

SPLITS = ("train", "validation", "test")


def sizes(splits):
    return [[collections.Counter(map(len, splits[name]))[size] for size in (2, 3, 4)] for name in SPLITS]


def chorales(path, count):
    chords = [[48 + i % 12, 60 + i // 12, 76, 80] for i in range(count)]
    path.write_text(json.dumps({"train": [chords]}))
    return path


def test_jazznet_equals_table_4():
    splits = chord_lists.split_chords(chord_lists.jazznet_chords(), chord_lists.JAZZNET_COUNTS)
    assert len(chord_lists.jazznet_chords()) == 2227
    assert sizes(splits) == [[530, 544, 0], [124, 145, 0], [0, 0, 884]]


def test_jsb_equals_table_3(outside_data):
    folder = outside_data("jsb-chorales")
    chords = chord_lists.jsb_chords(str(folder), download=False)
    assert sizes(chord_lists.split_chords(chords, chord_lists.JSB_COUNTS)) == [
        [10, 270, 1910],
        [1, 85, 540],
        [1, 43, 271],
    ]
    assert len({pitch for chord in chords for pitch in chord}) == 52
    assert hashlib.sha256((folder / chord_lists.JSB_FILE).read_bytes()).hexdigest() == chord_lists.JSB_SHA256


@pytest.mark.parametrize(
    ("name", "counts"),
    [
        ("jazznet_single", (1074, 269, 884)),
        ("jazznet_multi", (19458, 5031, 71604)),
        ("jsb_single", (2190, 626, 315)),
        ("jsb_multi", (19719, 5634, 2826)),
    ],
)
def test_the_sets_equal_table_5_and_share_no_chord(name, counts, outside_data, tmp_path):
    path = str(outside_data("jsb-chorales")) if "jsb" in name else ""
    chords, seen = catalogue.builder_of(name)(tmp_path, bank="", path=path, download=False), set()
    for split, count in zip(SPLITS, counts, strict=True):
        voicings = chords.voicings(split)
        assert len(voicings) == len({*map(tuple, voicings)}) == count
        assert set(chords.bank.instrument[np.concatenate(voicings)]) == (
            {0, 1, 2} if "multi" in name else {0}
        )
        pitches = {tuple(chords.bank.pitch[rows].tolist()) for rows in voicings}
        assert not pitches & seen
        seen |= pitches


def test_a_built_set_holds_every_voicing_once_and_mixes_at_the_papers_level():
    task = make_task("musicslots:tiny")
    for split in SPLITS:
        notes = np.stack([example["notes"] for example in task.examples(split)])
        stored = [[row for row in rows if row >= 0] for rows in notes.tolist()]
        assert stored != (voicings := task.dataset.voicings(split)) and sorted(stored) == sorted(voicings)
    db = mix({"notes": notes[:64]}, task.constants()).db
    assert db.shape == (64, 128, 32) and -42 < db.mean() < -28


def test_changed_content_gets_a_new_folder_and_a_moved_file_does_not(tmp_path):
    def fingerprint(name, count):
        return make_task(
            "musicslots", data__name="jsb_single", data__path=chorales(tmp_path / name, count)
        ).prepare()

    assert fingerprint("a.json", 30) == fingerprint("b.json", 30) != fingerprint("a.json", 31)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "not in the layout"),
        ("[1]", "not in the layout"),
        ('{"train": [[["C"]]]}', "not in the layout"),
        ('{"train": [[[60, 64]]]}', "too few chords"),
        ('{"train": [[[60, 61, 62, 63, 64]]]}', "more than 4"),
        (json.dumps({"train": [[[low, 60, 64, 67] for low in range(20, 50)]]}), "no piano at pitch 20"),
    ],
)
def test_bad_chorales_name_their_cause(tmp_path, cli, content, cause):
    (tmp_path / "jsb.json").write_text(content)
    assert cause in cli.error(
        "data", "musicslots", "--config.data.name=jsb_multi", f"--config.data.path={tmp_path}/jsb.json"
    )


def test_download_only_on_request_and_only_the_right_file(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXSLOTS_CACHE", str(tmp_path / "cache"))
    content = chorales(tmp_path / "jsb.json", 30).read_bytes()
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        monkeypatch.setattr(chord_lists, "JSB_URL", f"http://127.0.0.1:{server.server_port}/jsb.json")
        with pytest.raises(JaxslotsError, match=r"data\.download=True"):
            chord_lists.jsb_chords("", download=False)
        with pytest.raises(JaxslotsError, match="checksum"):
            chord_lists.jsb_chords("", download=True)
        monkeypatch.setattr(chord_lists, "JSB_SHA256", hashlib.sha256(content).hexdigest())
        assert len(chord_lists.jsb_chords("", download=True)) == 30
        server.shutdown()
    assert len(chord_lists.jsb_chords("", download=False)) == 30


def test_damaged_data_says_how_to_rebuild(tmp_path, cli):
    args = ("data", "musicslots:tiny", f"--config.data.dir={tmp_path}")
    cli(*args)
    next(tmp_path.rglob("*train.array_record*")).write_bytes(b"cut")
    assert "delete the folder" in cli.error(*args)
