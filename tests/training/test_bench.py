import functools
import json
from argparse import Namespace

import jax
import jax.numpy as jnp
import pytest
from jax.sharding import AxisType

from benchmarks.pod_check import faults, record
from jaxslots import api
from jaxslots.cli import bench_table
from jaxslots.devices.batchwise import batchwise
from jaxslots.nn import ConvTranspose
from jaxslots.training import bench, config_files, estimates, hlo
from jaxslots.training.flops import matmul_flops
from tests.helpers import finish, start

PROGRAM = """HloModule step

%product (a: f32[8,8], b: bf16[8,8]) -> f32[8,8] {
  %a = f32[8,8]{1,0} parameter(0)
  %b = bf16[8,8]{1,0} parameter(1)
  %mixed = f32[8,8]{1,0} convolution(%a, %b), dim_labels=bf_io->bf
  ROOT %wide = f32[8,8]{1,0} convolution(%a, %mixed), dim_labels=bf_io->bf
}

%more (p: (s32[])) -> pred[] {
  %limit = s32[]{:T(128)} constant(5)
  ROOT %less = pred[] compare(%count, %limit), direction=LT
}

%body (p: (s32[])) -> (s32[]) {
  %f = f32[8,8]{1,0:T(8,128)} fusion(%x), calls=%product, metadata={op_name="layer"}, config={"estimated_cycles":"100"}
  %gather = bf16[4,8]{1,0} all-gather(%x), dimensions={0}
}

ENTRY %main (x: f32[8,8]) -> f32[] {
  %loop = (s32[]) while(%start), condition=%more, body=%body
  %out = token[] outfeed(%x, %token)
  ROOT %sum = (f32[3]{0}, /*index=1*/f32[]) all-reduce(%x, %y), to_apply=%add, backend_config={"estimated_cycles":"7"}
}
"""


def test_hlo_summary_follows_loops_and_fusions():
    assert hlo.cycles(PROGRAM)[0] == {"layer": 500, "sum": 7}
    assert +hlo.summarise(PROGRAM) == {
        **{"all_gather": 5, "all_reduce": 1, "collective_bytes": 5 * 64 + 16, "collectives_in_loops": 1},
        **{"loops": 1, "loop_turns": 5, "host_transfers": 1, "float32_matmuls": 1, "bfloat16_matmuls": 1},
    }


def test_flops_count_loops_in_full_and_convolutions_as_written():
    layer, image = ConvTranspose(40, (5, 5)), jnp.zeros((2, 6, 4, 32))
    params = jax.eval_shape(layer.init, jax.random.key(0), image)
    step = jax.value_and_grad(lambda *inputs: (layer.apply(*inputs) ** 2).sum(), (0, 1))
    assert matmul_flops(jax.make_jaxpr(step)(params, image)) == 3 * 2 * (2 * 6 * 4) * 25 * 32 * 40
    loop = functools.partial(jax.lax.fori_loop, 0, 7, lambda _, x: x @ x)
    assert matmul_flops(jax.make_jaxpr(loop)(jnp.eye(3))) == 7 * 2 * 27


@pytest.mark.parametrize("shards", [1, 2])
def test_bench_reports_and_devices_exchange_only_what_they_must(shards, tmp_path):
    args = (
        "bench",
        "musicslots:tiny",
        "--json",
        "--hlo",
        tmp_path / "hlo",
        f"--config.parameter_shards={shards}",
    )
    report = json.loads(finish(start(*args, devices=4))[0])
    assert report["examples_per_second"] == pytest.approx(8 / report["seconds_per_step"])
    assert (
        report["flops_per_step"] > 0 < report["compile_seconds"] and 0 <= report["input_wait_fraction"] <= 1
    )
    program = hlo.summarise((tmp_path / "hlo").read_text())
    assert program["all_reduce"] and bool(program["all_gather"]) == (shards > 1)
    assert program["all_to_all"] == program["collective_permute"] == 0
    assert program["collectives_in_loops"] == program["host_transfers"] == 0


def test_pod_check_finds_waste():
    clean = dict.fromkeys(
        ("all_gather", "all_to_all", "collective_permute", "collectives_in_loops", "host_transfers"), 0
    )
    clean |= {"devices": 4, "flops_per_device": 100}
    assert not faults(clean, {**clean, "flops_per_device": 104})
    assert len(faults(clean, {**clean, "flops_per_device": 106, "all_gather": 1})) == 2


def test_flops_leave_out_recomputation_and_count_every_device():
    def loss(weights, rows):
        return jnp.tanh(jnp.tanh(rows @ weights) @ weights).sum()

    def count(function):
        return matmul_flops(jax.make_jaxpr(jax.value_and_grad(function))(jnp.eye(3), jnp.ones((8, 3))))

    assert count(loss) == count(jax.checkpoint(loss)) == 5 * 2 * 8 * 9
    with jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((4,), ("data",), (AxisType.Auto,))):
        program = jax.make_jaxpr(lambda rows: batchwise(lambda own: own @ jnp.eye(3), rows))(jnp.ones((8, 3)))
    assert "shard_map" in str(program) and matmul_flops(program) == 2 * 8 * 9


def test_pod_check_fails_on_poor_scaling():
    report = dict.fromkeys(("all_gather", "all_to_all", "collective_permute", "collectives_in_loops"), 0)
    report |= {"host_transfers": 0, "estimated_scaling_efficiency_on_4": 0.9}
    assert not faults(report | {"estimated_scaling_efficiency_on_256": 0.75})
    assert "78%" in faults(report | {"estimated_scaling_efficiency_on_256": 0.7})[0]


def test_a_failed_config_costs_only_its_row(cli, monkeypatch):
    timed = {"jax": "1", "platform": "TPU", "devices": 4, "hosts": 1, "dtype": "bfloat16", "batch_size": 8}
    timed |= {"seconds_per_step": 0.5, "examples_per_second": 16.0, "flops_per_step": 2e12}
    timed |= {"peak_bytes_per_device": 3e9, "input_examples_per_second": 400.0, "compile_seconds": 9.0}
    estimate = {"settings": {"batch_size": 2}, "devices": 256, "estimated_examples_per_second": 1280.0}
    monkeypatch.setattr(estimates, "read", lambda: {"key:fast": {"a100:1x8": {}, "v5e:16x16": estimate}})
    jobs = {}

    def measure(job):
        jobs[job.config] = job.overrides
        return {"error": "killed"} if job.config == "chord:fast" else timed

    monkeypatch.setattr(bench_table, "_measure", measure)
    status, out, err = cli.run("bench", "all:fast", "--config.remat=True")
    assert status == 1 and err.endswith("configs failed: chord:fast\n")
    assert list(jobs) == [f"{name}:fast" for name in config_files.shipped()]
    assert jobs["key:fast"] == {"batch_size": 2, "remat": "True"}
    assert "| `key:fast` | bfloat16 | 2 | 500 | 4 | 5 on v5e at batch 2 | 1 | 3 | 100 | 9 |" in out
    assert "- `chord:fast`: killed" in out


def test_a_row_needs_no_data_and_reports_its_failure(monkeypatch):
    def compile_step(task):
        assert task.config.data.name == "toy_songs"
        raise RuntimeError("RESOURCE_EXHAUSTED: 20 GB")

    monkeypatch.setattr(bench, "CompiledStep", compile_step)
    assert bench_table._row(Namespace(config="recognizer:paper", overrides={})) == {"error": "out of memory"}


@pytest.mark.parametrize(
    ("last_words", "error"),
    [
        ("os._exit(9)", "crashed with status 9"),
        ("os.kill(os.getpid(), 9)", "killed (status -9), most likely for want of host memory"),
        ("raise ValueError('mine')", "line 3: ValueError: mine"),
    ],
)
def test_a_row_whose_process_dies_is_reported(tmp_path, capfd, last_words, error):
    (code := tmp_path / "dies.py").write_text(f"import os\nprint('noise', flush=True)\n{last_words}")
    assert bench_table._measure(Namespace(code=[code]))["error"].endswith(error)
    assert tuple(capfd.readouterr()) == ("", "noise\n")


def test_recording_replaces_one_estimate(monkeypatch, tmp_path):
    for config, by_topology in estimates.read().items():
        for estimate in by_topology.values():
            api.get_config(config, estimate["settings"])
    monkeypatch.setattr(estimates, "PATH", tmp_path / "estimates.json")
    estimates.PATH.write_text("{}")
    for config, devices in (("key:paper", 1), ("chord:paper", 2), ("key:paper", 3)):
        record(config, "t4:1x1", {"batch_size": 8}, {"devices": devices})
    assert [its["t4:1x1"]["devices"] for its in estimates.read().values()] == [2, 3]
