import numpy as np
import pytest
import soundfile

from jaxslots.errors import JaxslotsError
from tests.helpers import make_task, played


def test_a_test_collection_is_all_of_the_test_split_and_none_of_the_others(tmp_path):
    folders = [tmp_path / name for name in ("billboard", "RWC-Pop", "isophonics")]
    for number, song in enumerate(folder / f"{folder.name}-{i}" for folder in folders for i in range(2)):
        song.parent.mkdir(exist_ok=True)
        soundfile.write(f"{song}.wav", np.sin(np.arange(8000) / (3 + number)) / 2, 8000)
        song.with_suffix(".lab").write_text("0 1 C")
    data = {"data__name": "annotated_audio", "data__path": folders[0], "data__extra_paths": folders[1:]}
    task = make_task("chord:tiny", **data, data__test_collection="rwc_pop")
    train, validation, test = (
        sorted(labels.collection for labels in task.builder(split).annotations)
        for split in ("train", "validation", "test")
    )
    assert test == ["RWC-Pop"] * 2 and sorted(train + validation) == ["billboard"] * 2 + ["isophonics"] * 2
    with pytest.raises(JaxslotsError, match="a folder named gtzan"):
        make_task("chord:tiny", **data, data__test_collection="gtzan")


def test_in_fine_tuning_what_no_song_is_labelled_with_is_unknown(tmp_path, capsys):
    for number, tag in enumerate(("jazz", "pop")):
        soundfile.write(tmp_path / f"{tag}.wav", np.sin(np.arange(16000) / (3 + number)) / 2, 8000)
        (tmp_path / f"{tag}.tags").write_text(tag)
        (tmp_path / f"{tag}.beats").write_text("0.2\n0.7\n1.2\n1.7\n")
    data = {"data__name": "annotated_audio", "data__path": tmp_path, "data__held_out": (0, 0)}
    for init_from, known in (("", {"jazz", "pop", "drums"}), ("analysis", {"jazz", "pop"})):
        task = make_task("analysis:tiny", model__tags="jazz,pop,drums", init_from=init_from, **data)
        task.prepare()
        (crop,) = played(task, 1)
        assert {tag for tag, its in zip(task.format.tags, crop["tags"][1], strict=True) if its} == known
        assert crop["beat"][1].any() and not crop["downbeat"][1].any()
        assert not np.isin([crop["chord"], crop["key"]], range(24)).any()
    assert "labels for chord or key" in capsys.readouterr().err
