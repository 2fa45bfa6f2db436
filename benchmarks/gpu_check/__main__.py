"""Measures jaxslots on the first GPU, with no network and no data.

    python -m benchmarks.gpu_check
    python -m benchmarks.gpu_check papers twins --only 'jointist*'

Each part ends within nine minutes, and adds its rows to one JSON file, which also has each step's ten dearest kernels.
Rows compile side by side, and all the others are stopped while one is timed. They can still disturb each other's
autotuning and cold times, which --jobs 1 rules out. A row that runs out of memory is tried again alone.

  % of peak   useful FLOPs over the card's fastest product of two random 8192 x 8192 matrices
  inexact     the same step with deterministic=False, which is the fair match for cudnn.benchmark
  launches    counted in the compiled program; traced_launches is the profiler's count
  with input  examples a second with the real input pipeline, on generated data
  twins       bfloat16 autocast, channels last, cudnn.benchmark and fused Adam; the faster of eager and compiled counts
  cold        from the start of a process, with no compilation cache, until it can be timed
  same        a note F1 of 0.99 and stems within 40 dB of the CPU's; or after a resume, equal weights
"""

import argparse
import fnmatch
import functools
import json
import os
import signal
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import jax

from benchmarks.gpu_check import parts, tables, turns
from jaxslots.cli.report import show_error
from jaxslots.devices.cores import usable_cores
from jaxslots.errors import JaxslotsError, check_choice
from jaxslots.io import files


def _parse(argv: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.gpu_check",
        description=__doc__,
        epilog="parts:\n"
        + "\n".join(f"  {name:11}{getattr(parts.Parts, name).__doc__}" for name in parts.NAMES),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("parts", nargs="*", default=parts.NAMES, metavar="PART", help="default: all")
    parser.add_argument(
        "--only", action="append", metavar="PATTERN", help="run only the rows with such names"
    )
    parser.add_argument("--output", type=Path, default=Path("gpu-check.json"), help="default: %(default)s")
    parser.add_argument("--jobs", type=int, default=usable_cores(), help="rows that compile at once")
    parser.add_argument("--seconds", type=float, default=520, help="a part's deadline (default: %(default)s)")
    parser.add_argument(
        "--tiny", action="store_true", help="try the check itself at tiny sizes, on any device"
    )
    args = parser.parse_args(argv)
    if args.jobs < 1 or not args.seconds > 0:
        parser.error("--jobs and --seconds must be greater than 0")
    return args


def _read(path: Path, tiny: bool) -> tables.Stored:
    try:
        content: Any = json.loads(path.read_bytes()) if path.exists() else {"tiny": tiny, "parts": {}}
        if content["tiny"] == tiny:
            return content["parts"]
    except (ValueError, KeyError, TypeError):
        pass
    raise JaxslotsError(f"{path} is not a report of this check at this size; choose another --output")


def _record(args: argparse.Namespace, card: turns.Report, part: str, name: str, report: turns.Report) -> None:
    stored = _read(args.output, args.tiny)
    stored = tables.with_ratios({**stored, part: {**stored.get(part, {}), name: card | report}})
    files.write_json(args.output, {"tiny": args.tiny, "parts": stored})
    print(f"{part}/{name}: {tables.line(stored[part][name])}", flush=True)


def _measure_card(args: argparse.Namespace) -> turns.Report:
    size = {"size": 256, "seconds": 0.01} if args.tiny else {"size": 8192, "seconds": 0.5}
    row = turns.Row(f"{__package__}.card:peak", size | {"needs_gpu": not args.tiny})
    card = turns.run({"card": row}, 1, args.seconds, lambda *_: None)["card"]
    if "error" in card:
        raise JaxslotsError(card["error"])
    print(f"{card['device']}, {card['peak_flops'] / 1e12:.3g} TFLOP/s, {card['cores']} cores", flush=True)
    return card


def _check(args: argparse.Namespace) -> None:
    started = time.monotonic()
    for part in args.parts:
        check_choice("part", part, parts.NAMES)
    files.write_json(args.output, {"tiny": args.tiny, "parts": _read(args.output, args.tiny)})
    card = _measure_card(args)
    reports: dict[str, turns.Report] = {}
    maker = parts.Parts(args.tiny, "cuda" if card["platform"] == "gpu" else "cpu")
    for part in args.parts:
        rows = {
            name: row
            for name, row in getattr(maker, part)().items()
            if any(fnmatch.fnmatchcase(name, pattern) for pattern in args.only or ["*"])
        }
        left = args.seconds - (time.monotonic() - started)
        ended = turns.run(rows, args.jobs, left, functools.partial(_record, args, card, part))
        reports |= {f"{part}/{name}": report for name, report in ended.items()}
        started = time.monotonic()
    if not reports:
        raise JaxslotsError("--only matches no row")
    for part, stored in _read(args.output, args.tiny).items():
        print(f"\n## {part}\n\n{tables.table(stored)}")
    if failed := [name for name, its in reports.items() if "error" in its or its.get("same") is False]:
        raise JaxslotsError(f"{len(failed)} of {len(reports)} rows failed: {', '.join(failed)}")


def main(argv: list[str] | None = None) -> int:
    args = _parse(argv)
    jax.config.update("jax_platforms", "cpu")  # The GPU is for the rows.
    signal.signal(signal.SIGTERM, lambda *_: signal.raise_signal(signal.SIGINT))  # So that the rows end too.
    with tempfile.TemporaryDirectory() as scratch:
        os.environ.update(JAXSLOTS_CACHE=scratch, TMPDIR=scratch, XLA_PYTHON_CLIENT_PREALLOCATE="false")
        os.environ["CUDA_VISIBLE_DEVICES"] = os.environ.get("CUDA_VISIBLE_DEVICES", "0").split(",")[0]
        if not args.tiny:
            os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
        try:
            _check(args)
        except (JaxslotsError, OSError) as error:
            show_error(error)
            return 1
        except KeyboardInterrupt:
            return 130
    return 0


if __name__ == "__main__":
    sys.exit(main())
