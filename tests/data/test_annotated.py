import shutil

import jax
import numpy as np
import pytest
import scipy.signal
import soundfile

from jaxslots.data import sources
from jaxslots.data.annotated import annotation_files
from jaxslots.data.annotated.annotated_crops import HELD, STRUCK, AnalysisFormat
from jaxslots.data.annotated.annotated_playback import beat_curves, tables
from jaxslots.data.splits import SPLITS, split_by_name
from jaxslots.errors import JaxslotsError
from jaxslots.music import harmony, note_table
from jaxslots.music.annotations import Annotations, Beat, Span
from jaxslots.music.instruments import DRUMS
from tests.helpers import make_task, played


def record(path, seconds=20):
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, np.sin(np.arange(8000 * seconds) / 3) / 2, 8000, format="WAV")


def built(path, name="annotated_audio", split="train", **settings):
    held_out = {} if name == "magnatagatune" else {"data__held_out": (0, 0)}
    builder = make_task("analysis:tiny", data__name=name, data__path=path, **held_out | settings).builder(
        split
    )
    return {info.name: labels for info, labels in zip(builder.songs.infos, builder.annotations, strict=True)}


def test_isophonics_billboard_and_ballroom(outside_data, tmp_path, capsys):
    for name in ("isophonics", "billboard", "ballroom"):
        shutil.copytree(outside_data("layouts") / name, tmp_path / name)
    album = "audio/01_-_Please_Please_Me"
    secret, misery = f"{album}/11_-_Do_You_Want_To_Know_A_Secret", f"{album}/02_-_Misery"
    hendrix = "billboard/McGill-Billboard/0035/audio"
    for name in (secret, misery, hendrix, "0003", "Waltz/Media-104716", "stranger"):
        record(tmp_path / f"{name}.wav")
    songs = built(tmp_path)
    assert "stranger.wav: there is no file of its beats" in capsys.readouterr().err and len(songs) == 5
    assert songs[secret].beats[3] == (14.965, 1) and songs[secret].main_key() == "E:maj"
    assert songs[secret].chords[1] == (4.586464, 6.98973, "E:min")
    assert songs[misery].beats[:2] == ((0.395, 1), (1.324, 2)) and songs[misery].chords is None
    assert songs["Waltz/Media-104716"].beats[1] == (0.36, 2)
    assert songs[hendrix].main_key() == "C:maj" and songs[hendrix].chords[-1][1:] == (20, "C:7(#9)")
    table = np.reshape((tmp_path / "billboard/McGill-Billboard/0003/full.lab").read_text().split(), (-1, 3))
    assert [span.label for span in songs["0003"].chords] == table[table[:, 0].astype(float) < 20, 2].tolist()


def test_namesakes_go_by_their_albums(tmp_path):
    for album, label in (("first", "C"), ("second", "D:min")):
        record(tmp_path / "audio" / album / "01.wav", 1)
        (tmp_path / "chords" / album).mkdir(parents=True)
        (tmp_path / "chords" / album / "01.lab").write_text(f"0 1 {label}")
    found = {name: song.chords[0].label for name, song in built(tmp_path).items()}
    assert found == {"audio/first/01": "C", "audio/second/01": "D:min"}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r", "\n\n"])
@pytest.mark.parametrize("separator", [" ", "\t", ",", ";", ", ", "|", "   "])
def test_every_form_of_a_table_reads_the_same(tmp_path, encoding, ending, separator):
    def read(name, *rows):
        (tmp_path / name).write_bytes(ending.join(map(separator.join, rows)).encode(encoding))
        return annotation_files.read(tmp_path / name)

    rows = (("start", "end", "chord"), ("0", "1.5", "C:7(b9,#11)"), ("1.5", "2e0", "N"))
    assert read("a.lab", *rows).chords == ((0, 1.5, "C:7(b9,#11)"), (1.5, 2, "N"))
    assert read("a.txt", ("0.5", "4"), ("1", "1")).beats == ((0.5, 4), (1, 1))
    assert read("b.lab", ("0", "9", "Key", "Gb:minor")).keys == ((0, 9, "F#:min"),)


def test_decimal_commas_point_labels_and_tags(tmp_path):
    (tmp_path / "a.csv").write_text("t;beat\n0,5;1\n1,25;2\n")
    (tmp_path / "a.lab").write_text("0.5\t0.5\t1\n1.25\t1.25\t2\n")
    (tmp_path / "a.tags").write_text("Hip Hop, jazz\n")
    for name in ("a.csv", "a.lab"):
        assert annotation_files.read(tmp_path / name).beats == ((0.5, 1), (1.25, 2))
    assert annotation_files.read(tmp_path / "a.tags").tags == ("hip_hop", "jazz")


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.lab", "0 1 C\n1 2 H:maj", "line 2: 'H:maj' is not a chord"),
        ("a.lab", "0 1 C\n1 G", "line 2: expected a start and an end"),
        ("a.beats", "0 1\n1e999 2", "line 2: expected a time"),
        ("a.key.lab", "0 1 sharp", "line 1: 'sharp' is not a key"),
    ],
)
def test_a_bad_line_is_named(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(JaxslotsError, match=message):
        annotation_files.read(tmp_path / name)


def test_mangled_annotations_are_read_or_refused(tmp_path):
    rng, path, outcomes = np.random.default_rng(0), tmp_path / "a.txt", set()
    seeds = (
        "0 1 C:min7/b3\n1 2 N\n",
        "0.1 1\n0.6 2\n",
        "0 9 Key A:minor\n",
        "# tonic: A\n0.1\t| A:min |\n9\tend\n",
    )
    pieces = [*'\n\t ;,:#b/()*-.e019CNX"\0', "1e400", "1e300", "nan", "# tonic:", "Key", "٣"]
    form = AnalysisFormat(16000, 320, 16, 1, 4, 0, ("jazz",))
    curves = jax.jit(lambda beats: beat_curves(beats, 5, form))
    for _ in range(300):
        text = list(rng.choice(seeds))
        for _ in range(rng.integers(1, 4)):
            at = rng.integers(len(text))
            text[at : at + rng.integers(2)] = [pieces[rng.integers(len(pieces))]]
        path.write_text("".join(text))
        try:
            labels = annotation_files.read(path).excerpt(0, 5).moved(3, 1.1)
        except JaxslotsError:
            outcomes.add("refused")
            continue
        targets = form.targets(labels, 5)
        targets |= curves(targets.pop("beats"))
        assert all(np.isfinite(target).all() for target in targets.values())
        outcomes.add("read")
    assert outcomes == {"read", "refused"}


def test_magnatagatune_splits_by_folder_and_drops_untagged_clips(tmp_path):
    rows = [("clip_id", "no vocals", "clarinet", "mp3_path")]
    for number, (folder, common) in enumerate(zip("0bcf1", "11110", strict=True)):
        record(tmp_path / folder / "a.mp3", 1)
        rows.append((str(number), common, "1", f"{folder}/a.mp3"))
    (tmp_path / "annotations_final.csv").write_text(
        "\n".join("\t".join(f'"{cell}"' for cell in row) for row in rows)
    )
    splits = [built(tmp_path, "magnatagatune", split) for split in ("train", "validation", "test")]
    assert [list(split) for split in splits] == [["0/a", "b/a"], ["c/a"], ["f/a"]]
    assert splits[0]["b/a"].tags == ("no_vocals", "clarinet")


def test_rendered_songs_keep_their_labels_in_place(outside_data, soundfont, tmp_path):
    rwc = outside_data("rwc-midi")
    shutil.copytree(outside_data("pop909") / "POP909/003", tmp_path / "003")
    for name in (
        "MIDI_aligned/RWC-P/RWC_P001.mid",
        "beats/RWC-P/RWC_P001.csv",
        "chords/RWC-P/RWC_P001.csv",
        "metadata.csv",
    ):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(rwc / name, tmp_path / name)
    data = {"name": "annotated_midi", "path": tmp_path, "held_out": (0, 0), "soundfonts": (soundfont,)}
    data |= {"renditions": 2, "rendition_seconds": 10, "crop_seconds": 8}
    task = make_task("analysis:tiny", **{f"data__{key}": value for key, value in data.items()})
    pop, _, band, _ = task.builder("train").annotations
    assert pop.keys and pop.tags is None and band.tags == ("pop",) and "bass" in band.instruments
    fits, accents = np.zeros(12), np.zeros(21)
    assert task.builder("train").dry == [True] * 4
    for crop in played(task, 8):  # Transposed and stretched twice: as rendered, and as cropped.
        frames = np.lib.stride_tricks.sliding_window_view(crop["sound"], 2560)[::1280] * np.hanning(2560)
        pitches = np.rint(12 * np.log2(np.arange(16, 320) * 16000 / 2560 / 440) + 69)
        chroma = (pitches % 12 == np.arange(12)[:, None]) @ np.abs(np.fft.rfft(frames))[:, 16:320].T
        known = (chord := crop["chord"][:-1]) % 25 < 24
        fits += [
            (harmony.triad_tones()[chord[known]] * np.roll(chroma, -i, 0).T[known]).sum() for i in range(12)
        ]
        rises = np.diff(np.log(crop["sound"].reshape(-1, 320).std(1) + 1e-4), prepend=0)
        accents += [np.roll(crop["beat"][0], lag) @ rises for lag in range(-10, 11)]
    assert fits.argmax() == 0 and abs(accents.argmax() - 10) <= 1


def test_only_songs_that_are_stored_dry_get_a_room_and_it_keeps_their_time():
    task = make_task("analysis:tiny", data__crop_seconds=6.4, data__resident_mb=0, augment__semitones=0)
    example = task.examples("train")[0]
    batch = jax.tree.map(lambda array: np.stack([array] * 17), dict(example))
    assert task.builder("train").dry == [False] * len(task.builder("train").songs)
    batch["is_dry"][1:], keys = True, jax.random.split(jax.random.key(0), 17)
    kept, *heard = np.asarray(jax.jit(task.play)(batch, tables(16000), keys)["sound"])
    np.testing.assert_allclose(kept, example["sound"][0] / 2**15, atol=1e-6)
    assert 8 < sum(np.abs(sound - kept).mean() > 0.1 * kept.std() for sound in heard) < 16
    for half in (slice(0, 49152), slice(49152, 98304)):  # Rooms are applied block by block.
        lags = [scipy.signal.correlate(sound[half], kept[half]).argmax() - 49151 for sound in heard]
        assert np.median(np.abs(lags)) == 0


def test_held_out_songs_are_those_that_band_never_trained_on(outside_data):
    import jaxslots
    from jaxslots.data.annotated import annotated_builder

    rwc, band = str(outside_data("rwc-midi")), jaxslots.load("band").config.data
    theirs = sources.midi_splits([str(outside_data("game-midi")), rwc], band.held_out)
    trained = {file.stem for file in theirs["train"]}
    ours = [
        song.path.stem
        for song in annotated_builder.find(
            rwc, [str(outside_data("pop909"))], lambda root: sources.find(root, (".mid",)), "MIDI"
        )
    ]
    splits = split_by_name(ours, jaxslots.get_config("analysis").data.held_out)
    held_out = {name for name, split in zip(ours, splits, strict=True) if split != "train"}
    assert any(name.startswith("RWC") for name in held_out) and not held_out & trained


def test_targets_mask_what_is_not_known():
    form = AnalysisFormat(16000, 320, 200, 1, 4, 2, ("jazz", "bass", "drums"))
    chords = (Span(0, 1, "A:min7"), Span(1, 2, "C:sus4"))
    targets = form.targets(Annotations((Beat(0.5, 0), Beat(1, 1)), chords, instruments=("bass",)), 3)
    targets |= jax.device_get(jax.jit(beat_curves, static_argnums=2)(targets["beats"], 3, form))
    assert (
        np.flatnonzero(targets["beat"][0] > 0.9999).tolist() == [25, 50]
        and not targets["beat"][1, 100:].any()
    )
    np.testing.assert_allclose(targets["downbeat"][:, [25, 50]], [[0, 1], [0, 1]], atol=1e-5)
    assert targets["chord"][[5, 20, 30, 45]].tolist() == [21, -1, -1, harmony.NONE]
    assert targets["tags"].tolist() == [[0, 1, 0], [0, 1, 1]]
    made = jax.jit(form.rolls)(form.events(note_table.table([-1, 1], [0.1, 1.02], [21, 36], 100, [0, DRUMS])))
    assert made["rolls"][:7, 0, 0].tolist() == [HELD] * 6 + [0]
    assert made["rolls"][49:53, 15, 1].tolist() == [0, STRUCK, HELD, 0] and made["playing"][50, DRUMS]


def test_a_recording_is_not_scored_when_another_split_has_it(tmp_path):
    """Two of Ballroom's pairs, which differ in their bytes, and a plain copy."""
    folder = tmp_path / "ballroom"
    lengths = {
        **{
            "train/Albums-Latin_Jam-04": 1,
            "test/Albums-Latin_Jam-13": 2,
            "train/a": 3,
            "validation/a copy": 3,
        },
        **{"validation/Media-103402": 4, "test/Media-103415": 5, "validation/b": 6},
    }
    for name, seconds in lengths.items():
        record(folder / f"{name}.wav", seconds)
        (folder / f"{name}.beats").write_text("0.1 1\n0.6 2\n")
    for path in (folder, ""):
        task = make_task(
            "analysis:tiny", data__name="annotated_audio", data__path=path, data__dir=tmp_path / "data"
        )
        scored = [
            task.builder(split).songs.infos[number].name
            for split in SPLITS
            for number in task.labelled(split)
        ]
        assert scored == ["train/Albums-Latin_Jam-04", "train/a", "validation/b", "test/Media-103415"]
        # Every song is still stored, in the split that it has always had.
        assert [len(task.builder(split).songs) for split in SPLITS] == [2, 3, 2]
