import numpy as np

import jaxslots
from jaxslots.models.audioslots.tables import TABLES
from tests.helpers import logged, make_task


def test_the_fast_network_learns_to_separate_low_voices_from_high_ones(cli, tmp_path):
    jaxslots.train(jaxslots.get_config("audioslots:tiny", {"steps": 100, "batch_size": 4}), tmp_path)
    scores = cli.json("evaluate", tmp_path)
    assert scores["mixed_sex_si_snri"] > 4 and logged(tmp_path)[-1]["validation/crop_si_snri"] > 1.5, scores
    assert any((tmp_path / "figures").glob("voices-*.png"))


def test_every_row_of_the_papers_table_is_a_config_with_its_oracle_stitching():
    for row in TABLES["1"].values():
        task = make_task(f"{row.config}:paper", **row.settings("paper"))
        model = task.model({})
        chunks = model.make_stitcher(16000, task.config.eval.stitching).split(
            [np.zeros(2 * model.chunk_samples)]
        )
        assert [len(chunk) for chunk in chunks] == [model.chunk_samples] * 2 and not model.carries_slots
        assert model.chunk_samples in (8000, 16000)
