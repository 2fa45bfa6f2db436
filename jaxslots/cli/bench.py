"""`jaxslots bench`."""

import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Callable

from jaxslots.cli.report import show
from jaxslots.errors import JaxslotsError


def add_command(command: Callable[..., ArgumentParser], config_help: str) -> None:
    parser = command("bench", "time a training step, or compile it for TPUs or GPUs", json=True, hosts=True)
    parser.add_argument(
        "config", metavar="CONFIG", help=f"{config_help}; or all, for a table of every config"
    )
    parser.add_argument("others", nargs="*", metavar="CONFIG", help="more configs, for a table of them")
    parser.add_argument(
        "--topology",
        help="compile for a TPU slice, such as v5e:16x16, or for hosts x GPUs, such as a100:1x8, and print estimates",
    )
    parser.add_argument("--hlo", metavar="FILE", help="also write the optimised HLO here")


def run(args: Namespace) -> None:
    if args.others or args.config.partition(":")[0] == "all":
        if args.topology or args.hlo:
            raise JaxslotsError("--topology and --hlo take one config")
        from jaxslots.cli import bench_table

        bench_table.run(args)
        return
    from jaxslots.cli import runtime

    if args.topology:
        runtime.without_tpus()
    runtime.start(args, compilation_cache=False)
    from jaxslots import api, models
    from jaxslots.io import files
    from jaxslots.training import bench, input_cost, pod

    config = api.get_config(args.config, args.overrides)
    if args.topology:
        chip, devices = pod.describe(args.topology)
        if config.batch_size % len(devices) and "batch_size" not in args.overrides:
            print(
                f"batch_size {config.batch_size} cannot be split over {len(devices)} chips, so each gets that many",
                file=sys.stderr,
            )
            config.batch_size *= len(devices)
        task = models.make_task(config)
        report, hlo = pod.estimate(task, chip, devices)
        report |= input_cost.host_cores(task, report)
    else:
        report, hlo = bench.measure(models.make_task(config))
    if args.hlo:
        files.write_bytes(args.hlo, hlo.encode())
    show(report, args.json)
