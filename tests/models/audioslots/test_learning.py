import functools

import jax
import numpy as np
import pytest

import jaxslots
from jaxslots.models.audioslots.tables import TABLES
from tests.data.test_speech import stacked
from tests.helpers import logged, make_task, random_variables


def test_the_fast_network_learns_to_separate_low_voices_from_high_ones(cli, tmp_path):
    jaxslots.train(jaxslots.get_config("audioslots:tiny", {"steps": 100, "batch_size": 4}), tmp_path)
    scores = cli.json("evaluate", tmp_path)
    assert scores["mixed_sex_si_snri"] > 4 and logged(tmp_path)[-1]["validation/crop_si_snri"] > 1.5, scores
    assert any((tmp_path / "figures").glob("voices-*.png"))


def test_the_speaker_networks_learn_and_leave_the_separator_as_it_is():
    task = make_task(
        "audioslots:tiny", model__speaker_width=16, model__speaker_classes=60, model__detector_width=8
    )
    batch, keys = stacked(task.examples("train"), range(4)), jax.random.split(jax.random.key(0), 4)
    constants = task.constants()
    params = random_variables(np.random.default_rng(0), task.init)["params"]

    @jax.jit
    @functools.partial(jax.grad, has_aux=True)
    def descend(params, constants):
        loss = task.loss({"params": params}, batch, constants, keys, 0)
        return loss.value.mean(), loss.metrics

    history = []
    for _ in range(24):
        gradients, terms = jax.device_get(descend(params, constants))
        params = jax.tree.map(lambda array, slope: array - 0.01 * np.sign(slope), params, gradients)
        history.append([terms[name].mean() for name in ("identity", "noise", "detection")])
    assert np.less(history[-1], 0.9 * np.array(history[0])).all(), history
    learning = {name for name, tree in gradients.items() if any(map(np.any, jax.tree.leaves(tree)))}
    assert learning == {"speakers", "detector"}
    only = make_task("audioslots:speakers", optimizer__freeze=("speakers/d*", "detector"))
    assert jax.eval_shape(only.play, batch, constants, keys).keys() == {"turns", "speaker", "speaking"}
    with pytest.raises(jaxslots.JaxslotsError, match="always gives 2 speakers"):
        make_task("audioslots:tiny").model({}).separate(np.zeros(9), 16000, speakers=3)


def test_every_row_of_the_papers_table_is_a_config_with_its_oracle_stitching():
    for row in TABLES["1"].values():
        task = make_task(f"{row.config}:paper", **row.settings("paper"))
        model = task.model({})
        assert task.config.eval.stitching == "oracle" and not model.carries_slots
        assert model.layout.samples in (8000, 16000)
