import functools
import json

import jax
import jax.numpy as jnp
import pytest

from benchmarks.pod_check import faults
from jaxslots.nn import ConvTranspose
from jaxslots.training import hlo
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
    assert hlo.summarise(PROGRAM) == hlo.Summary(
        cycles={"layer": 500, "sum": 7},
        collectives={"all-gather": 5, "all-reduce": 1},
        collective_bytes=5 * 64 + 16,
        collectives_in_loops=1,
        host_transfers=1,
        float32_matmuls=1,
    )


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
    assert set(program.collectives) - {"reduce-scatter"} == {"all-reduce", *["all-gather"] * (shards - 1)}
    assert program.collectives_in_loops == program.host_transfers == 0


def test_pod_check_finds_waste():
    clean = dict.fromkeys(
        ("all_gather", "all_to_all", "collective_permute", "collectives_in_loops", "host_transfers"), 0
    )
    clean |= {"devices": 4, "flops_per_device": 100}
    assert not faults(clean, {**clean, "flops_per_device": 104})
    assert len(faults(clean, {**clean, "flops_per_device": 106, "all_gather": 1})) == 2
