"""Compiles configs for a small and a large topology, and checks that they scale.

    make pod-check [CONFIGS='musicslots jointist:fast'] [TOPOLOGY=v5e:16x16]
    python -m benchmarks.pod_check jointist --small none --record --hlo runs/hlo
    python -m benchmarks.pod_check --table

A config with no size is `paper`, or `large` where there is no paper. Each compilation takes minutes.
Every figure is an estimate.
"""

import argparse
import json
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxslots.cli import markdown, runtime
from jaxslots.errors import JaxslotsError, describe
from jaxslots.io import files
from jaxslots.training import config_files

_LEAST_EFFICIENCY = 0.8
_SMALL = {"v5e": "2x2", "v6e": "2x2", "v5p": "2x2x1"}  # And one host of two GPUs.


def faults(*reports: Mapping[str, Any]) -> list[str]:
    """What is wrong with `jaxslots bench --topology` reports at one batch per chip, the smallest first."""
    wasteful = ("all_gather", "all_to_all", "collective_permute", "collectives_in_loops", "host_transfers")
    found = [
        f"{report[key]} {key} on {report['devices']} chips"
        for report in reports
        for key in wasteful
        if report[key]
    ]
    small, large = reports[0], reports[-1]
    if "flops_per_device" in large and abs(large["flops_per_device"] / small["flops_per_device"] - 1) > 0.05:
        found.append("FLOPs per chip change by over 5%")
    if (efficiency := _efficiency(large)) and efficiency < _LEAST_EFFICIENCY:
        found.append(f"the efficiency from 4 to 256 chips is {efficiency:.0%}, under {_LEAST_EFFICIENCY:.0%}")
    return found


def _efficiency(report: Mapping[str, Any]) -> float | None:
    """A chip's throughput among 256, over its throughput among 4."""
    few, many = (report.get(f"estimated_scaling_efficiency_on_{count}") for count in (4, 256))
    return many / few if few and many else None


def table(topology: str) -> str:
    """The recorded estimates for one topology, in Markdown."""
    from jaxslots.training import estimates

    recorded = {config: its[topology] for config, its in estimates.read().items() if topology in its}
    if not recorded:
        raise JaxslotsError(f"nothing is recorded for {topology}; compile with --record")
    rows = [{"config": f"`{config}`", **_columns(report)} for config, report in recorded.items()]
    return markdown.table(list(rows[0]), [list(row.values()) for row in rows])


def _columns(report: Mapping[str, Any]) -> dict[str, Any]:
    shared = {
        "batch a chip": report["batch_size"] // report["devices"],
        "GB a chip": report["hbm_bytes_per_device"] / 1e9,
        "all-reduces": report["all_reduce"],
        "collectives, ms": report["estimated_collective_seconds"] * 1e3,
    }
    if "kernel_launches" in report:
        return shared | {
            "loops": report["loops"],
            "kernel launches": report["kernel_launches"],
            "of them in loops": report["kernel_launches_in_loops"],
            "layout copies, MB": report["layout_copy_bytes"] / 1e6,
        }
    efficiency = _efficiency(report)
    return shared | {
        "step, ms": report["estimated_seconds_per_step"] * 1e3,
        "examples/s a chip": report["estimated_examples_per_second"] / report["devices"],
        "share of peak": f"{report['estimated_share_of_peak']:.1%}",
        "efficiency, 4 to 256 chips": efficiency and f"{efficiency:.1%}",
        "cores a host": report.get("estimated_host_cores"),
    }


def record(config: str, topology: str, settings: Mapping[str, Any], report: Mapping[str, Any]) -> None:
    """Replaces one entry. Several compilations may record at once."""
    import filelock
    import jax

    from jaxslots.training import estimates

    figures = {
        key: float(f"{value:.5g}") if isinstance(value, float) else value
        for key, value in report.items()
        if key == "input_data" or not isinstance(value, str)
    }
    files.cache_dir().mkdir(parents=True, exist_ok=True)
    with filelock.FileLock(files.cache_dir() / "estimates.lock"):
        known = estimates.read()
        known.setdefault(config, {})[topology] = {
            "jax": jax.__version__,
            "settings": dict(settings),
            **figures,
        }
        files.write_json(estimates.PATH, dict(sorted(known.items())))


def _compile(name: str, topology: str, args: argparse.Namespace) -> dict[str, Any]:
    from jaxslots import api, models
    from jaxslots.training import input_cost, pod
    from jaxslots.training.precision import suited_dtype

    chip, devices = pod.describe(topology)
    settings = {"dtype": suited_dtype(devices[0])} | dict(text.partition("=")[::2] for text in args.set)
    config = api.get_config(name, settings)
    each = config.batch_size
    config.batch_size *= len(devices)
    task = models.make_task(config)
    report, hlo = pod.estimate(task, chip, devices)
    if args.hlo:
        files.write_bytes(args.hlo / f"{Path(name).name}-{topology}.hlo".replace(":", "-"), hlo.encode())
    report |= input_cost.host_cores(task, report)
    print(json.dumps({"config": name.removesuffix(":paper"), "topology": topology, **report}), flush=True)
    if args.record and topology == args.topology:
        # `bench all` takes its settings from here, on machines that have no data.
        kept = {
            key: value for key, value in settings.items() if key not in ("dtype", "data.name", "data.path")
        }
        record(name, topology, kept | {"batch_size": each}, {**report, "dtype": config.dtype})
    return report


def _check(name: str, args: argparse.Namespace) -> list[str]:
    from jaxslots.training import estimates

    config, kind = name if ":" in name else estimates.full_size(name), args.topology.partition(":")[0]
    small = args.small or f"{kind}:{_SMALL.get(kind, '1x2')}"
    topologies = [args.topology] if small in ("none", args.topology) else [small, args.topology]
    try:
        reports = [_compile(config, each, args) for each in topologies]
    except (JaxslotsError, OSError) as error:
        return [describe(error)]
    if efficiency := _efficiency(reports[-1]):
        print(f"{name}: estimated efficiency from 4 to 256 chips {efficiency:.1%}", file=sys.stderr)
    return faults(*reports)


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("configs", nargs="*", default=list(config_files.shipped()))
    parser.add_argument("--topology", default="v5e:16x16")
    parser.add_argument(
        "--small", help="the topology to compare with, or none (default: the same chip's smallest)"
    )
    parser.add_argument(
        "--set", nargs="*", default=[], metavar="KEY=VALUE", help="settings; batch_size is per chip"
    )
    parser.add_argument("--hlo", type=Path, metavar="DIR", help="write each optimised HLO here")
    parser.add_argument("--record", action="store_true", help="update jaxslots/training/estimates.json")
    parser.add_argument("--table", action="store_true", help="only print what is recorded, in Markdown")
    args = parser.parse_args()
    runtime.without_tpus()
    if args.table:
        try:
            print(table(args.topology))
        except JaxslotsError as error:
            parser.exit(1, f"{error}\n")
        return 0

    failed = False
    for name in args.configs:
        for fault in _check(name, args):
            failed = True
            print(f"{name}: {fault}", file=sys.stderr)
    return int(failed)


if __name__ == "__main__":
    raise SystemExit(main())
