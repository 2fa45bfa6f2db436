"""`jaxslots bench`."""

from argparse import ArgumentParser, Namespace
from collections.abc import Callable

from jaxslots import pretrained
from jaxslots.cli import runtime
from jaxslots.cli.report import show, tell
from jaxslots.errors import JaxslotsError


def add_command(command: Callable[..., ArgumentParser], config_help: str) -> None:
    summary = "time a model's jobs or a training step, or compile the step for TPUs or GPUs"
    parser = command("bench", summary, json=True, hosts=True)
    what = f"a shipped model, a work directory or an export; or {config_help}; or all, for every config"
    parser.add_argument("config", metavar="MODEL|CONFIG", help=what)
    parser.add_argument("others", nargs="*", metavar="CONFIG", help="more configs, for a table of them")
    parser.add_argument(
        "--topology",
        help="compile for a TPU slice, such as v5e:16x16, or for hosts x GPUs, such as a100:1x8, and print estimates",
    )
    parser.add_argument("--hlo", metavar="FILE", help="also write the optimised HLO here")
    parser.add_argument("--recording", metavar="FILE", help="time a model on this, not on an example")


def _names_a_model(args: Namespace) -> bool:
    """`piano` is a model and a config. Alone it is the model, since the config needs a setting to find its data."""
    from jaxslots.io import files
    from jaxslots.training import config_files

    name = args.config
    for_a_config = bool(args.others or args.overrides or args.topology or args.hlo)
    if name.partition(":")[0] in ("all", *config_files.shipped()):
        return name in pretrained.shipped() and not for_a_config
    is_model = name in pretrained.shipped() or name.endswith(".safetensors") or files.resolve(name).is_dir()
    if is_model and for_a_config:
        raise JaxslotsError(f"{name} is a model, which takes no other name, --config., --topology or --hlo")
    return is_model


def run(args: Namespace) -> None:
    if _names_a_model(args):
        runtime.start(args)
        from jaxslots.cli import bench_model

        return bench_model.run(args)
    if args.recording:
        raise JaxslotsError(f"--recording is for a model, and {args.config} is read as a config here")
    if args.others or args.config.partition(":")[0] == "all":
        if args.topology or args.hlo:
            raise JaxslotsError("--topology and --hlo take one config")
        from jaxslots.cli import bench_table

        return bench_table.run(args)
    if args.topology:
        runtime.without_tpus()
    runtime.start(args, compilation_cache=False)
    from jaxslots import api, models
    from jaxslots.io import files
    from jaxslots.training import bench, input_cost, pod, precision

    config = api.get_config(args.config, args.overrides)
    if args.topology:
        chip, devices = pod.describe(args.topology)
        if config.batch_size % len(devices) and "batch_size" not in args.overrides:
            tell(f"batch_size {config.batch_size} does not divide among the chips, so each gets that many")
            config.batch_size *= len(devices)
        if config.dtype == "auto":
            config.dtype = precision.suited_dtype(devices[0])
        task = models.make_task(config)
        report, hlo = pod.estimate(task, chip, devices)
        report |= input_cost.host_cores(task, report)
    else:
        step = bench.CompiledStep(models.make_task(config))
        report, hlo = bench.measure(step), step.program.as_text() or ""
    if args.hlo:
        files.write_bytes(args.hlo, hlo.encode())
    show(report, args.json)
