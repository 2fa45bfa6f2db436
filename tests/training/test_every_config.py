"""Checks that each shipped config gets by being shipped."""

import pkgutil
import re
import shutil

import filelock
import jax
import numpy as np
import orbax.checkpoint as ocp
import pytest

from jaxslots import api, models
from jaxslots.cli.main import main
from jaxslots.training import config_files, estimates
from jaxslots.training.step import Trainer
from tests.helpers import cluster, finish, logged, make_task, start, wait_for

STEPS = 24
SETTINGS = (f"--config.steps={STEPS}", "--config.log_every=1", "--config.eval_every=0")

# These train some of the heads of `analysis`, with its network and its losses.
HEADS = {"chord", "downbeat", "key", "tagging"}
each_config = pytest.mark.parametrize("config", sorted(config_files.shipped().keys() - HEADS))
# The slowest checks are for the config that is named after each family. Its others are made of the same parts, and
# `demix` has the network of `piano`.
FAMILIES = {family.name for family in pkgutil.iter_modules(models.__path__) if family.ispkg} - {
    "shared",
    "piano",
}
each_family = pytest.mark.parametrize("config", sorted(FAMILIES))


def train(config, workdir, *args, **options):
    return start("train", f"{config}:tiny", "--workdir", workdir, *SETTINGS, *args, **options)


@pytest.fixture
def unbroken(config, shared):
    workdir = shared / f"unbroken-{config}"
    with filelock.FileLock(f"{workdir}.lock"):
        if not (workdir / "checkpoints" / str(STEPS)).exists():
            settings = (*SETTINGS, f"--config.checkpoint_every={STEPS // 2}")
            assert main(["train", f"{config}:tiny", "--workdir", str(workdir), *settings]) == 0
    return workdir


@pytest.fixture
def halfway(unbroken, tmp_path):
    workdir = shutil.copytree(unbroken, tmp_path / "halfway")
    shutil.rmtree(workdir / "checkpoints" / str(STEPS))
    return workdir


def losses(workdir):
    rows = logged(workdir)
    assert [row["step"] for row in rows] == list(range(1, STEPS + 1))
    return np.array([row["loss"] for row in rows])


def assert_same_run(*workdirs):
    np.testing.assert_array_equal(*map(losses, workdirs))
    for item in ("variables", "progress"):
        paths = [workdir / "checkpoints" / str(STEPS) / item for workdir in workdirs]
        jax.tree.map(np.testing.assert_array_equal, *map(ocp.StandardCheckpointer().restore, paths))


@each_config
def test_it_learns(unbroken):
    assert losses(unbroken)[-4:].mean() < 0.9 * losses(unbroken)[:4].mean()


@pytest.mark.parametrize("config", sorted(HEADS))
def test_a_single_head_has_examples_and_a_step(config):
    (task := make_task(f"{config}:tiny")).prepare()
    trainer = Trainer(task)
    assert task.examples("train")[0].keys() == task.example_shapes().keys()
    assert trainer.step.eval_shape(*trainer.input_shapes())[1]["loss"].shape == ()


# The other families resume in a new process on four devices, where rounding differs.
@pytest.mark.parametrize("config", ["musicslots"])
def test_a_run_killed_in_a_save_resumes_bit_for_bit(config, unbroken, tmp_path):
    process, checkpoints = train(config, tmp_path, "--config.checkpoint_every=2"), tmp_path / "checkpoints"
    wait_for(lambda: any(checkpoints.glob("[2468]")) and any(checkpoints.glob("*tmp*")), process)
    process.kill()
    finish(process, -9)
    assert "Resuming at step" in finish(train(config, tmp_path))[1]
    assert_same_run(tmp_path, unbroken)
    assert not any(checkpoints.glob("*tmp*"))


@each_family
def test_four_devices_with_shards_microbatches_and_remat_continue_the_run_of_one(config, unbroken, halfway):
    thrifty = ("--config.parameter_shards=2", "--config.microbatches=2", "--config.remat=True")
    # Each process compiles the step for itself, and what passes between them is the loop's alone.
    places = cluster(2) if config == "musicslots" else [()]
    processes = [train(config, halfway, *thrifty, *place, devices=4 // len(places)) for place in places]
    said, *_ = (finish(process)[1] for process in processes)
    assert f"Resuming at step {STEPS // 2}" in said and "4 device(s)" in said
    np.testing.assert_allclose(losses(halfway), losses(unbroken), rtol=2e-3)
    moved, stayed = (
        np.concatenate(jax.tree.leaves(api.load(path).variables), axis=None) for path in (halfway, unbroken)
    )
    assert np.linalg.norm(moved - stayed) < 1e-2 * np.linalg.norm(stayed)


# `downbeat` and `key` have the network of `chord`.
@pytest.mark.parametrize("config", sorted(config_files.shipped().keys() - {"downbeat", "key"}))
def test_paper_size_lowers_for_accelerators_in_bfloat16(config):
    data = {f"data.{key}": value for key, value in api.get_config(f"{config}:tiny").data.items()}
    trainer = Trainer(
        models.make_task(api.get_config(estimates.full_size(config), {"dtype": "bfloat16", **data}))
    )
    traced = trainer.step.trace(*trainer.input_shapes())
    for platform in ("tpu", "cuda"):
        text = traced.lower(lowering_platforms=(platform,)).as_text()
        products = [
            line for line in text.splitlines() if "stablehlo.convolution" in line or "dot_general" in line
        ]
        # `jax.nn.dot_product_attention` keeps the gradient of its logits in float32, by batch and head.
        attention = re.compile(
            r"batching_dims = \[0, 1\] x \[0, 2\].*\(tensor<(\d+x){5}f32>, tensor<(\d+x)+bf16>\)"
        )
        in_float32 = [
            line
            for line in products
            if "xf32>," in line and "HIGHEST" not in line and not attention.search(line)
        ]
        assert products and not in_float32
        assert "callback" not in text
