import importlib.util
import json
import os
import pkgutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import psutil
import pytest

from benchmarks.gpu_check import inference, parts, tables, training, turns
from jaxslots import api
from jaxslots.errors import JaxslotsError
from jaxslots.music import note_table
from tests.conftest import lacking

ROOT = Path(__file__).parents[2]


def check(*arguments, **environment):
    command = [sys.executable, "-m", "benchmarks.gpu_check", *map(str, arguments)]
    environment = {**os.environ, "JAX_DISABLE_MOST_OPTIMIZATIONS": "1", **environment}
    return subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True, check=False)


@pytest.fixture
def run_here(monkeypatch):
    """Runs a tiny row in this process, which has imported the libraries already."""

    def run(part, name):
        for module in (training, inference):
            monkeypatch.setattr(module, "take_turn", lambda: None)
        row, report = getattr(parts.Parts(True, "cpu"), part)()[name], {}
        for figures in pkgutil.resolve_name(row.function)(**json.loads(json.dumps(row.arguments))):
            report |= json.loads(json.dumps(figures))
        return report

    return run


@pytest.fixture
def torch(torch):
    """At these sizes, its threads would spend their time waiting for each other."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    yield torch
    torch.set_num_threads(threads)


def run_rows(monkeypatch, seconds=600, **rows):
    monkeypatch.chdir(ROOT)
    rows = {name: turns.Row(f"tests.benchmarks.rows:{name}", arguments) for name, arguments in rows.items()}
    return turns.run(rows, 2, seconds, lambda *_: None)


def test_the_command_adds_to_its_report_and_needs_no_pyav(tmp_path):
    (tmp_path / "av.py").write_text("raise ModuleNotFoundError(name='av')")
    output, earlier = tmp_path / "report.json", {"resume": {"earlier": {"same": True}}}
    output.write_text(json.dumps({"tiny": True, "parts": earlier}))
    rows = ("--only", "autoencoder:tiny", "--only", "chords decompose")
    done = check("others", "models", "--tiny", "--output", output, *rows, PYTHONPATH=str(tmp_path))
    assert done.returncode == 0, done.stderr
    stored = json.loads(output.read_text())["parts"]
    step, job = stored["others"]["autoencoder:tiny"], stored["models"]["chords decompose"]
    assert stored["resume"] == earlier["resume"] and "| `earlier` | True |" in done.stdout
    assert step["share_of_peak"] == step["flops_per_step"] / step["seconds_per_step"] / step["peak_flops"]
    assert min(step["kernel_launches"], step["traced_launches"], step["examples_per_second_with_input"]) > 0
    assert len(step["dearest_kernels"]) == 10 and any(its["source"] for its in step["dearest_kernels"])
    assert job["times_real_time"] == pytest.approx(1 / job["warm_seconds"]) and job["cold_seconds"] > 0


def test_another_file_is_not_replaced(tmp_path):
    from benchmarks.gpu_check.__main__ import _read

    for content in ("notes", "[]", '{"tiny": true, "parts": {}}'):
        (tmp_path / "other").write_text(content)
        with pytest.raises(JaxslotsError, match="choose another --output"):
            _read(tmp_path / "other", tiny=False)


@pytest.mark.parametrize("tiny", [False, True])
def test_every_row_names_a_config_and_its_settings(tiny):
    maker = parts.Parts(tiny, "cuda")
    for part in set(parts.NAMES) - {"models", "agreement"}:
        for row in getattr(maker, part)().values():
            config = api.get_config(row.arguments["config"], row.arguments.get("overrides"))
            assert config.deterministic == row.arguments.get("whole", True)


def test_a_step_that_need_not_be_exact_is_timed(run_here):
    assert run_here("others", "autoencoder:tiny inexact")["seconds_per_step"] > 0


def test_a_twin_is_traced_and_timed(torch, run_here):
    assert run_here("twins", "musicslots:paper compiled")["seconds_per_step"] > 0


def test_hybrid_demucs_is_timed(torch, run_here):
    if importlib.util.find_spec("torchaudio") is None:
        lacking("torchaudio is not installed; `make twins` installs it")
    assert run_here("models", "hdemucs float32")["times_real_time"] > 0


def test_two_processes_agree_on_notes(run_here):
    report = run_here("agreement", "chords decompose")
    assert report["same"] and report["notes"] > 1


def test_a_killed_run_resumes(monkeypatch):
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
    killed, ended = training.resume("autoencoder:tiny", 16)
    assert ended["same"] and 0 < killed["resumed_from"] < killed["steps"]


def test_a_failing_row_costs_only_itself(monkeypatch, tmp_path):
    marker = {"marker": str(tmp_path / "marker")}
    assert run_rows(monkeypatch, raises={}, crashes={}, lacks_torch={}, fits_the_second_time=marker) == {
        "raises": {"kept": 1, "undefined": None, "error": "ValueError: wrong"},
        "crashes": {"error": "crashed with status 3"},
        "lacks_torch": {"skipped": "torch is not installed"},
        "fits_the_second_time": {"fitted": True},
    }
    assert run_rows(monkeypatch, 0.5, hangs={}) == {"hangs": {"error": "out of time"}}


def test_the_other_rows_and_their_workers_stop_for_a_turn_and_none_is_left(monkeypatch, tmp_path):
    folder = {"folder": str(tmp_path)}
    reports = run_rows(monkeypatch, 100, waits_with_a_worker=folder, looks_at_the_others=folder)
    assert reports["looks_at_the_others"]["alone"] and reports["waits_with_a_worker"] == {"went_on": True}
    pids = set(map(int, (tmp_path / "pids").read_text().split()))
    left = psutil.wait_procs([process for process in psutil.process_iter() if process.pid in pids], 5)[1]
    assert all(process.status() == psutil.STATUS_ZOMBIE for process in left)


def test_ratios_take_the_faster_twin_of_the_same_card():
    def timed(seconds, device="H100", **more):
        return {"seconds_per_step": seconds, "device": device, **more}

    ours = {"flops_per_step": 6.0, "peak_flops": 8.0}
    papers = {"a": timed(3, **ours), "a inexact": timed(2, **ours), "b": timed(1, **ours)}
    twins = {"a eager": timed(9), "a compiled": timed(6), "b eager": timed(5, "H200")}
    rows = tables.with_ratios({"papers": papers, "twins": twins})["papers"].values()
    ratios = [(row["share_of_peak"], row["cost_of_exactness"], row["twin_over_ours"]) for row in rows]
    assert ratios == [(0.25, 0.5, 2), (0.375, None, 3), (0.75, None, None)]


def test_results_that_differ_are_told_apart():
    stems = dict(zip("ab", np.random.default_rng(0).normal(size=(2, 999)), strict=True))
    for gain, decibels in ((1.001, 60), (1.1, 20)):
        report = inference.compare_stems(stems, stems | {"b": gain * stems["b"]})
        assert report["worst_stem_db"] == pytest.approx(decibels) and report["same"] == (decibels > 40)
    assert not inference.compare_stems(stems, stems | {"b": np.nan * stems["b"]})["same"]
    notes = note_table.table(np.arange(10), np.arange(10) + 1, 60)
    report = inference.compare_notes({"piano": notes}, {"piano": notes[1:], "bass": notes[:1]})
    assert report == {"notes": 10, "note_f1": 0.9, "same": False}


def test_a_gpus_kernels_are_read_from_its_streams_alone():
    def events(*pairs):
        stats = 'stats { metadata_id: 1 str_value: "fusion.1" }'
        return "".join(f"events {{ metadata_id: {i} duration_ps: {ms * 10**9} {stats} }}" for i, ms in pairs)

    trace = f"""planes {{
        name: "/device:GPU:0"
        lines {{ name: "Stream #13(Compute)" {events((1, 1), (2, 5), (1, 1), (1, 1), (2, 5), (1, 1))} }}
        lines {{ name: "XLA Ops" {events((1, 99))} }}
        event_metadata {{ key: 1 value {{ id: 1 name: "add" }} }}
        event_metadata {{ key: 2 value {{ id: 2 name: "gemm" }} }}
        stat_metadata {{ key: 1 value {{ id: 1 name: "hlo_op" }} }}
    }}"""
    read = jax.profiler.ProfileData.from_text_proto
    with pytest.raises(JaxslotsError, match="CUPTI"):  # The host's events must not pass for kernels.
        training.summarise_kernels(read(trace.replace("Stream #", "Thread ")), {}, 2, on_gpu=True)
    report = training.summarise_kernels(read(trace), {"fusion.1": "gru"}, 2, on_gpu=True)
    assert report["traced_launches"] == 3
    assert [tuple(its.values()) for its in report["dearest_kernels"]] == [
        ("gemm", "gru", 1, pytest.approx(0.005)),
        ("add", "gru", 2, pytest.approx(0.002)),
    ]
