"""Checks that each shipped config gets by being shipped, through the real command."""

import shutil

import filelock
import jax
import numpy as np
import orbax.checkpoint as ocp
import pytest

from jaxslots import api, config_files, models
from jaxslots.training.step import Trainer
from tests.helpers import cluster, finish, logged, start, wait_for

STEPS = 24
SETTINGS = (f"--config.steps={STEPS}", "--config.log_every=1", "--config.eval_every=0")


@pytest.fixture(scope="module", params=config_files.shipped())
def config(request):
    return request.param


# `recognizer` is `jointist` less two modules, `autoencoder` is `vae` less its noise, and `piano` is `demix` with
# another head. They would only repeat the slowest of these tests.
REPEATS = ("recognizer", "autoencoder", "piano")
distinct = pytest.mark.parametrize(
    "config", [name for name in config_files.shipped() if name not in REPEATS], indirect=True
)


def train(config, workdir, *args, **options):
    return start("train", f"{config}:tiny", "--workdir", workdir, *SETTINGS, *args, **options)


@pytest.fixture
def unbroken(config, shared):
    workdir = shared / f"unbroken-{config}"
    with filelock.FileLock(f"{workdir}.lock"):
        if not (workdir / "checkpoints" / str(STEPS)).exists():
            finish(train(config, workdir, f"--config.checkpoint_every={STEPS // 2}"))
    return workdir


def losses(workdir):
    rows = logged(workdir)
    assert [row["step"] for row in rows] == list(range(1, STEPS + 1))
    return np.array([row["loss"] for row in rows])


def test_it_learns(unbroken):
    assert losses(unbroken)[-4:].mean() < 0.9 * losses(unbroken)[:4].mean()


@distinct
def test_two_processes_give_the_loss_of_one(config, unbroken, tmp_path):
    for process in [train(config, tmp_path, *place) for place in cluster(2)]:
        finish(process)
    np.testing.assert_allclose(losses(tmp_path), losses(unbroken), rtol=2e-3)
    assert len(list(tmp_path.glob("events.*"))) == 1


@distinct
def test_a_run_killed_in_a_save_resumes_bit_for_bit(config, unbroken, tmp_path):
    process, checkpoints = train(config, tmp_path, "--config.checkpoint_every=2"), tmp_path / "checkpoints"
    wait_for(lambda: any(checkpoints.glob("[2468]")) and any(checkpoints.glob("*tmp*")), process)
    process.kill()
    finish(process, -9)
    assert "Resuming at step" in finish(train(config, tmp_path))[1]
    np.testing.assert_array_equal(losses(tmp_path), losses(unbroken))
    for item in ("variables", "progress"):
        ours, theirs = (
            ocp.StandardCheckpointer().restore(workdir / "checkpoints" / str(STEPS) / item)
            for workdir in (tmp_path, unbroken)
        )
        jax.tree.map(np.testing.assert_array_equal, ours, theirs)
    assert not any(checkpoints.glob("*tmp*"))


@distinct
def test_four_sharded_devices_with_microbatches_and_remat_continue_the_run_of_one(config, unbroken, tmp_path):
    workdir = shutil.copytree(unbroken, tmp_path / "moved")
    shutil.rmtree(workdir / "checkpoints" / str(STEPS))
    thrifty = ("--config.parameter_shards=2", "--config.microbatches=2", "--config.remat=True")
    process = train(config, workdir, *thrifty, devices=4)
    said = finish(process)[1]
    assert f"Resuming at step {STEPS // 2}" in said and "4 device(s)" in said
    np.testing.assert_allclose(losses(workdir), losses(unbroken), rtol=2e-3)
    moved, stayed = (
        np.concatenate(jax.tree.leaves(api.load(path).variables), axis=None) for path in (workdir, unbroken)
    )
    assert np.linalg.norm(moved - stayed) < 1e-2 * np.linalg.norm(stayed)


def test_paper_size_lowers_for_accelerators_in_bfloat16(config):
    data = {f"data.{key}": value for key, value in api.get_config(f"{config}:tiny").data.items()}
    trainer = Trainer(models.make_task(api.get_config(f"{config}:paper", {"dtype": "bfloat16", **data})))
    traced = trainer.step.trace(*trainer.input_shapes())
    for platform in ("tpu", "cuda"):
        text = traced.lower(lowering_platforms=(platform,)).as_text()
        products = [
            line for line in text.splitlines() if "stablehlo.convolution" in line or "dot_general" in line
        ]
        in_float32 = [line for line in products if "xf32>," in line and "HIGHEST" not in line]
        assert products and not in_float32
        assert "callback" not in text
