import numpy as np
import pytest
import soundfile

from jaxslots.errors import JaxslotsError
from tests.helpers import make_task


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
