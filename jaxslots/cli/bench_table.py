"""`jaxslots bench all`: times many configs on the devices present, beside the compiler's estimates.

This process never touches the devices. Each config gets a process of its own, which may crash or be killed.
"""

import contextlib
import json
import multiprocessing
import os
import sys
from argparse import Namespace
from collections.abc import Mapping, Sequence
from multiprocessing.connection import Connection
from typing import Any

import jax

import jaxslots
from jaxslots.cli import markdown, runtime
from jaxslots.errors import JaxslotsError, cause, check_choice
from jaxslots.training import config_files, estimates


def run(args: Namespace) -> None:
    jax.config.update("jax_platforms", "cpu")  # A TPU takes one process at a time.
    known = estimates.read()
    configs = [config for given in (args.config, *args.others) for config in expand(given)]
    reports: dict[str, dict[str, Any]] = {}
    try:
        for number, config in enumerate(configs, 1):
            print(f"Timing {config} ({number} of {len(configs)})", file=sys.stderr)
            estimate = _with_step_time(known.get(config, {}))
            job = Namespace(
                **vars(args) | {"config": config, "overrides": estimate.get("settings", {}) | args.overrides}
            )
            reports[config] = _measure(job) | ({"estimate": estimate} if estimate else {})
    finally:  # After Ctrl-C, the finished rows are still worth having.
        if reports:
            print(json.dumps(reports) if args.json else _table(reports, args.overrides))
    if failed := [config for config, report in reports.items() if "error" in report]:
        raise JaxslotsError(f"{len(failed)} of {len(reports)} configs failed: {', '.join(failed)}")


def expand(given: str) -> list[str]:
    """Plain `all` is every config at full size, and every other size that has an estimate."""
    name, _, size = given.partition(":")
    if name != "all":
        return [f"{given}:fast" if given in config_files.shipped() else given]
    check_choice("size", size or "paper", config_files.SIZES)
    if size in ("fast", "tiny"):
        return [f"{name}:{size}" for name in config_files.shipped()]
    full = [estimates.full_size(name) for name in config_files.shipped()]
    return full if size else list(dict.fromkeys([*full, *estimates.read()]))


def _with_step_time(by_topology: Mapping[str, dict[str, Any]]) -> dict[str, Any]:
    """The first estimate that has a step time, which those for GPUs lack."""
    for topology, estimate in by_topology.items():
        if "estimated_examples_per_second" in estimate:
            return {"topology": topology, **estimate}
    return {}


def _measure(args: Namespace) -> dict[str, Any]:
    receiver, sender = multiprocessing.Pipe(duplex=False)
    process = multiprocessing.get_context("spawn").Process(target=_send_row, args=(args, sender))
    with sender:
        process.start()
    try:
        with receiver, contextlib.suppress(EOFError):
            return receiver.recv()
    finally:
        process.join()
    if process.exitcode == -9:
        return {"error": "killed (status -9), most likely for want of host memory"}
    return {"error": f"crashed with status {process.exitcode}"}


def _send_row(args: Namespace, sender: Connection) -> None:
    os.dup2(2, 1)  # Standard output is for the table.
    with contextlib.suppress(KeyboardInterrupt):  # The parent reports it.
        sender.send(_row(args))


def _row(args: Namespace) -> dict[str, Any]:
    """The `batch_size` is for one device."""
    try:
        runtime.start(args, compilation_cache=False)
        from jaxslots import api, models
        from jaxslots.training import bench, input_cost

        config = api.get_config(args.config, args.overrides)
        config.batch_size *= jax.device_count()
        task = input_cost.with_generated_fallback(models.make_task(config))
        return bench.measure(bench.CompiledStep(task), one_batch=True)
    except Exception as error:  # Whatever the device's libraries raise belongs in the table.
        return {"error": cause(error)}


def _table(reports: Mapping[str, Mapping[str, Any]], overrides: Mapping[str, str]) -> str:
    about = [f"jaxslots {jaxslots.__version__}"]
    if timed := next((report for report in reports.values() if "error" not in report), None):
        about += [
            f"JAX {timed['jax']}",
            f"{timed['devices']} x {timed['platform']} in {timed['hosts']} process(es)",
        ]
    about += [f"{key}={value}" for key, value in overrides.items()]
    header = (
        *("config", "dtype", "batch a device", "ms a step", "examples/s a device", "estimated"),
        *("TFLOP/s a device", "peak GB", "input examples/s a device", "compile, s"),
    )
    rows = [(f"`{config}`", *_cells(report)) for config, report in reports.items()]
    failures = [f"- `{config}`: {report['error']}" for config, report in reports.items() if "error" in report]
    return "\n\n".join(filter(None, [", ".join(about), markdown.table(header, rows), "\n".join(failures)]))


def _cells(report: Mapping[str, Any]) -> Sequence[markdown.Cell]:
    estimated = None
    if estimate := report.get("estimate"):
        rate, chip = estimate["estimated_examples_per_second"] / estimate["devices"], estimate["topology"]
        estimated = (
            f"{markdown.cell(rate)} on {chip.partition(':')[0]} at batch {estimate['settings']['batch_size']}"
        )
    if "error" in report:
        return None, None, "failed", None, estimated, None, None, None, None
    devices, peak = report["devices"], report["peak_bytes_per_device"]
    return (
        report["dtype"],
        report["batch_size"] // devices,
        report["seconds_per_step"] * 1e3,
        report["examples_per_second"] / devices,
        estimated,
        report["flops_per_step"] / report["seconds_per_step"] / devices / 1e12,
        peak and peak / 1e9,
        report["input_examples_per_second"] * report["hosts"] / devices,
        report["compile_seconds"],
    )
