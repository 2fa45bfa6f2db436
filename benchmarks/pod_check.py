"""Compiles each config's `paper` size for a small and a large TPU slice, and checks that it scales.

    make pod-check [CONFIGS=musicslots] [TOPOLOGY=v5e:16x16]

Each compilation takes minutes. Every figure is the compiler's estimate.
"""

import argparse
import json
import sys
from collections.abc import Mapping
from typing import Any

from jaxslots import config_files
from jaxslots.cli import runtime


def faults(small: Mapping[str, Any], large: Mapping[str, Any]) -> list[str]:
    """What is wrong with a pair of `jaxslots bench --topology` reports at one batch per chip."""
    wasteful = ("all_gather", "all_to_all", "collective_permute", "collectives_in_loops", "host_transfers")
    found = [
        f"{report[key]} {key} on {report['devices']} chips"
        for report in (small, large)
        for key in wasteful
        if report[key]
    ]
    if abs(large["flops_per_device"] / small["flops_per_device"] - 1) > 0.05:
        found.append("FLOPs per chip change by over 5%")
    return found


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("configs", nargs="*", default=list(config_files.shipped()))
    parser.add_argument("--topology", default="v5e:16x16")
    parser.add_argument("--small", default="v5e:2x2")
    parser.add_argument(
        "--set", nargs="*", default=[], metavar="KEY=VALUE", help="settings; batch_size is per chip"
    )
    args = parser.parse_args()
    runtime.without_tpus()
    from jaxslots import api, models
    from jaxslots.training import pod

    failed = False
    for name in args.configs:
        reports = []
        for topology in (args.small, args.topology):
            chip, devices = pod.describe(topology)
            config = api.get_config(
                f"{name}:paper", {"dtype": "bfloat16"} | dict(text.split("=", 1) for text in args.set)
            )
            config.batch_size *= len(devices)
            reports.append(pod.estimate(models.make_task(config), chip, devices)[0])
            print(json.dumps({"config": name, "topology": topology, **reports[-1]}), flush=True)
        for fault in faults(*reports):
            failed = True
            print(f"{name}: {fault}", file=sys.stderr)
    return int(failed)


if __name__ == "__main__":
    raise SystemExit(main())
