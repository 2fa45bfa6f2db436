import jax
import numpy as np

from jaxslots import api
from tests.helpers import logged


def test_the_joint_stage_starts_from_the_pretrained_transcriber(tmp_path, cli):
    # The second stage's rate is too low to move a weight.
    settings = {
        "steps": 1,
        "batch_size": 1,
        "eval_every": 0,
        "optimizer.learning_rate": 1e-20,
        "model.modules": "TS",
    }
    settings |= {"model.layers": 0, "pretrain.ratio": 2, "pretrain.optimizer.learning_rate": 0.01}
    cli("train", "jointist:tiny", "--workdir", tmp_path, *(f"--config.{k}={v}" for k, v in settings.items()))
    alone, joint = logged(tmp_path / "pretrain"), logged(tmp_path)
    assert [row["step"] for row in alone] == [1, 2] and "separation" in joint[0].keys() - alone[0].keys()
    first, second = (api.load(path).variables["params"] for path in (tmp_path / "pretrain", tmp_path))
    assert second.keys() - first.keys() == {"separator"}
    for name, module in first.items():
        jax.tree.map(lambda *both: np.testing.assert_allclose(*both, atol=1e-12), module, second[name])
