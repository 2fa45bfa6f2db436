"""CI has neither accelerator's compiler, so these read HLO as those compilers write it."""

import json
import os
import types
from unittest import mock

import jax
import pytest

from benchmarks import gpu_compile, pod_check
from jaxslots.errors import JaxslotsError
from jaxslots.training import estimates, hlo, input_cost, interconnect, pod
from jaxslots.training.chips import GPUS, TPUS
from jaxslots.training.hlo import Collective
from tests.helpers import make_task

GPU_PROGRAM = """HloModule step

%turned (a: f32[4,8]) -> bf16[8,4] {
  %a = f32[4,8]{1,0} parameter(0)
  %narrow = bf16[4,8]{1,0} convert(%a)
  ROOT %t = bf16[8,4]{1,0} transpose(%narrow), dimensions={1,0}
}

%product (b: bf16[8,4]) -> bf16[4,4] {
  %b = bf16[8,4]{1,0} parameter(0)
  %u = bf16[4,8]{1,0} transpose(%b), dimensions={1,0}
  ROOT %dot = bf16[4,4]{1,0} dot(%u, %b), lhs_contracting_dims={1}, rhs_contracting_dims={0}
}

%body (p: (s32[])) -> (s32[]) {
  %y = f32[4,8]{1,0} get-tuple-element(%p), index=1
  %moved = bf16[8,4]{1,0} fusion(%y), kind=kInput, calls=%turned
  %gemm = bf16[4,4]{1,0} fusion(%moved), kind=kCustom, calls=%product, config={"estimated_cycles":"300"}
}

ENTRY %main (x: f32[4,8]) -> f32[] {
  %x = f32[4,8]{1,0} parameter(0)
  %copy = f32[4,8]{0,1} copy(%x)
  %conv = (f32[4,8]{1,0}, u8[0]{0}) custom-call(%x, %copy), custom_call_target="__cudnn$convForward"
  %loop = (s32[]) while(%x), condition=%more, body=%body, metadata={op_name="gru"}, c={"known_trip_count":{"n":"10"}}
  %sum = f32[4,8]{1,0} all-reduce-start(%x), replica_groups=mesh['a'=2,'b'=1,'c'=4] {'a','c'}, to_apply=%add
  %done = f32[4,8]{1,0} all-reduce-done(%sum)
}
"""

COLLECTIVES = """HloModule step

%part (a: f32[4]) -> f32[8] {
  %g = f32[8]{0} all-gather(%a), channel_id=1, replica_groups={{0,1},{2,3}}, frontend_attributes={chain_id="0"}
}

ENTRY %main (x: f32[4]) -> f32[] {
  %x = f32[4]{0} parameter(0)
  %async-collective-start = f32[8]{0} fusion(%x), calls=%part
  %async-collective-done = f32[8]{0} fusion(%x), calls=%part
  %wide = (f32[4]{0}, f32[16]{0}) all-gather-start(%x), channel_id=1, replica_groups=[2,4]<=[8]
  %sum = f32[4]{0} all-reduce(%x), replica_groups=mesh['a'=2,'b'=8], device_ids=([8,2]T(1,0)) {'b'}, to_apply=%add
  %all = f32[4]{0} all-reduce(%x), replica_groups={}, to_apply=%add
  %choice = f32[4]{0} conditional(%i, %x, %x), branch_computations={%part, %part}
}
"""


def chips(*shape):
    return [
        types.SimpleNamespace(coords=(x, y, 0), process_index=x, platform="tpu")
        for x in range(shape[0])
        for y in range(shape[1])
    ]


def test_kernels_count_every_turn_and_copies_only_where_nothing_is_computed():
    launched = {"kernel_launches": 22, "kernel_launches_in_loops": 20}
    copied = {"layout_copies": 11, "layout_copy_bytes": 10 * 64 + 128}
    assert hlo.kernels(GPU_PROGRAM) == (launched | copied, {"gru": 20})
    program = hlo.summarise(GPU_PROGRAM)
    assert (program["float32_matmuls"], program["bfloat16_matmuls"]) == (1, 1)
    assert (program["loops"], program["loop_turns"]) == (1, 10)


def test_collectives_have_their_bytes_and_groups_and_count_once():
    found = [collective[:3] for collective in hlo.collectives(COLLECTIVES)]
    assert found == [
        ("all-gather", 32, 2),
        ("all-gather", 64, 4),
        ("all-reduce", 16, 8),
        ("all-reduce", 16, 0),
    ]
    assert hlo.cycles(COLLECTIVES)[1] == 1


@pytest.mark.parametrize(
    ("chip", "shape", "latency", "transfer"),
    [
        (TPUS["v5e"], (2, 2, 1), 2 * 2e-6, 2 * 3 / 4 / (2 * 45)),
        (TPUS["v5e"], (8, 16, 1), 2 * 15e-6, 2 * 127 / 128 / (3 * 45)),
        (TPUS["v5p"], (4, 4, 4), 2 * 6e-6, 2 * 63 / 64 / (6 * 90)),
        (GPUS["a100"], (1, 8), 4.4e-6 + 2 * 7 * 0.52e-6, 2 * 7 / 8 / 300),
        (GPUS["a100"], (32, 8), 4.4e-6 + 2 * (7 * 0.52e-6 + 25e-6), 2 * 31 / 32 / 200),
        (GPUS["t4"], (1, 1), 0, 0),
    ],
)
def test_an_all_reduce_takes_its_latency_and_its_transfer(chip, shape, latency, transfer):
    for size, expected in ((0, latency), (10**9, latency + transfer)):
        found = interconnect.seconds([Collective("all-reduce", size, 0, 3, False)], chip, shape)
        assert found == pytest.approx(3 * expected)


def test_one_compilation_gives_what_the_other_sizes_would():
    def program(count):
        return [
            Collective("all-reduce", 10**6, count, 1, False),
            Collective("all-gather", 10**6, 2, 1, False),
        ]

    scaled = interconnect.scaled_seconds(program(16), TPUS["v5e"], chips(4, 4), shards=2)
    for side in (2, 4, 8, 16):
        assert scaled[side**2] == interconnect.seconds(program(side**2), TPUS["v5e"], (side, side))
    assert not interconnect.scaled_seconds([], GPUS["t4"], chips(1, 1), shards=1)


@pytest.mark.parametrize(
    ("topology", "advice"),
    [
        ("v5e:2x2", r"jax\[tpu\]"),
        ("t4:1x1", r"jax\[cuda12\]"),
        ("a10:1x8", "'a100'.*pip install"),
        ("h100:1x1x8", "hosts x"),
    ],
)
def test_a_topology_that_cannot_be_compiled_says_what_to_do(topology, advice, monkeypatch):
    monkeypatch.setattr("importlib.util.find_spec", lambda _: None)
    with pytest.raises(JaxslotsError, match=advice):
        pod.describe(topology)


@pytest.mark.parametrize("kind", ["v5e", "a100"])
def test_only_a_tpu_gets_a_step_time_and_both_are_recorded(kind, monkeypatch, tmp_path):
    memory = dict.fromkeys(("argument", "output", "alias", "temp", "generated_code"), 5)
    compiled = types.SimpleNamespace(
        as_text=lambda: GPU_PROGRAM,
        memory_analysis=lambda: types.SimpleNamespace(**{f"{k}_size_in_bytes": v for k, v in memory.items()}),
        cost_analysis=lambda: {"flops": 1.0, "bytes accessed": 1.0} if kind in TPUS else None,
    )
    trainer = mock.Mock(
        **{"input_shapes.return_value": (), "step.lower.return_value.compile.return_value": compiled}
    )
    monkeypatch.setattr(pod, "Trainer", lambda *_: trainer)
    monkeypatch.setattr(pod, "step_flops", lambda *_: 8 * 197e6)
    monkeypatch.setattr(pod, "describe", lambda _: (pod.CHIPS[kind], chips(2, 4)))
    monkeypatch.setattr(input_cost, "examples_per_core_second", lambda _: 1000.0)
    monkeypatch.setattr(estimates, "PATH", tmp_path / "estimates.json")
    monkeypatch.setattr("os.environ", dict(os.environ))
    estimates.PATH.write_text("{}")
    topology = f"{kind}:2x4"
    arguments = ["recognizer", "--topology", topology, "--small", "none", "--record", "--hlo", str(tmp_path)]
    monkeypatch.setattr("sys.argv", ["", *arguments, "--set", "batch_size=2"])

    assert pod_check.main() == (kind in TPUS)  # So short a step scales badly.
    report = estimates.read()["recognizer:paper"][topology]
    assert (report["devices"], report["hosts"], report["hbm_bytes_per_device"]) == (8, 2, 15)
    assert report["estimated_collective_seconds"] > 0 and "in place of slakh" in report["input_data"]
    if kind in TPUS:
        assert report["estimated_seconds_per_step"] == 2e-6 and report["estimated_share_of_peak"] == 0.5
        assert report["estimated_host_cores"] == 16 / 2e-6 / 2 / 1000
    else:
        assert report["kernel_launches"] == 22 and "estimated_seconds_per_step" not in report
    assert (tmp_path / f"recognizer-paper-{kind}-2x4.hlo").read_text() == GPU_PROGRAM
    assert "| `recognizer:paper` | 2 |" in pod_check.table(topology)


def test_evaluation_and_inference_are_compiled_and_a_failure_is_a_row(monkeypatch, capsys):
    """The CPU stands in for the absent GPU."""
    monkeypatch.setattr(pod, "describe", lambda _: (GPUS["t4"], jax.devices()[:1]))
    monkeypatch.setenv("JAXSLOTS_BATCH_SIZE", "1")

    def run(command, check):
        status = -6 if "aborts" in command else gpu_compile.main(command[3:])
        return types.SimpleNamespace(returncode=status)

    monkeypatch.setattr(gpu_compile, "subprocess", types.SimpleNamespace(run=run))
    assert gpu_compile.main(["aborts", "absent:tiny", "vae:tiny", "--models", "chords", "--gpus", "t4"]) == 1
    aborted, failed, *rows = map(json.loads, capsys.readouterr().out.splitlines())
    assert "signal 6" in aborted["error"] and "absent" in failed["error"]
    assert [row["name"] for row in rows] == ["vae:tiny evaluation", "chords.decompose"]
    assert all(min(row["kernel_launches"], row["memory_bytes"]) > 0 for row in rows)


def test_input_is_timed_where_it_can_be(monkeypatch, tmp_path):
    monkeypatch.setattr(input_cost, "_SECONDS", 0)
    assert input_cost.host_cores(make_task("recognizer:tiny"), {})["input_examples_per_core_second"] > 0
    absent = make_task("recognizer:paper", data__path=tmp_path / "absent")
    assert input_cost.host_cores(absent, {})["input_data"].startswith("not timed: ")
