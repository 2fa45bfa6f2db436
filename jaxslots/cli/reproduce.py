"""`jaxslots reproduce`: rows of a paper's table, over seeds, beside the paper's figures."""

import fnmatch
import importlib
import json
import statistics
import sys
from argparse import Namespace
from collections.abc import Mapping, Sequence
from typing import Any

from ml_collections import ConfigDict

from jaxslots import api, files, models
from jaxslots.data.catalogue import DATASETS
from jaxslots.errors import JaxslotsError, check_choice, unknown
from jaxslots.models.table_row import Row

# The families that hold each paper's tables.
_PAPERS = {
    "musicslots": ("musicslots",),
    "audioslots": ("audioslots",),
    "jointist": ("jointist", "analysis"),
    "demix": ("demix",),
}


def run(args: Namespace) -> None:
    check_choice("paper", args.paper, _PAPERS)
    families = (importlib.import_module(f"jaxslots.models.{name}.tables") for name in _PAPERS[args.paper])
    tables = {number: table for family in families for number, table in family.TABLES.items()}
    check_choice("table", args.table, tables)
    rows = _select(tables[args.table], args.rows)
    if args.workdir is None:
        _list(rows, args.size, args.json)
        return
    if args.seeds < 1 or "seed" in args.overrides:
        raise JaxslotsError("choose the seeds with --seeds N, with N at least 1")
    configs = {name: _config(row, args.size, args.overrides) for name, row in rows.items()}
    for config in configs.values():
        models.make_task(config).prepare()  # A row that cannot run fails before any has trained for days.

    results: dict[str, float | None] = {}
    for name, row in rows.items():
        folder = files.resolve(args.workdir) / args.size / f"table-{args.table}" / name
        runs = []
        for seed in range(args.seeds):
            changes: dict[str, Any] = {"seed": seed}
            if row.first:  # It takes half of the steps, and one such run serves every row.
                changes["steps"] = -(-configs[name].steps // 2)
                changes["init_from"] = files.resolve(args.workdir) / args.size / "pretrained" / f"seed-{seed}"
                first = _config(row.first, args.size, {**args.overrides, "seed": seed})
                first.steps = max(first.steps // 2, 1)
                api.run_training(first, changes["init_from"])
            runs.append(_scores(api.get_config(configs[name], changes), row, folder / f"seed-{seed}"))
        for (split, score), reported in row.reported.items():
            values = [scores[split, score] for scores in runs]
            mean, deviation = statistics.fmean(values), statistics.stdev(values) if len(values) > 1 else None
            results |= {
                f"{name}/{split}/{score}/{k}": v
                for k, v in {"mean": mean, "deviation": deviation, "paper": reported}.items()
            }
            if not args.json:
                spread = "" if deviation is None else f" +- {deviation:.2g}"
                print(f"{name:30}{split:12}{score:27}{f'{mean:.4g}{spread}':20}paper: {reported}", flush=True)
    if args.json:
        print(json.dumps(results))


def _config(row: Row, size: str, overrides: Mapping[str, Any]) -> ConfigDict:
    config = api.get_config(f"{row.config}:{size}", {**row.settings(size), **overrides})
    if "data.name" in row.overrides and "path" not in DATASETS[row.overrides["data.name"]].settings:
        config.data.path = ""  # It was given for the table's other rows.
    if not config.eval.get("denoise", True):
        raise JaxslotsError("this table needs the denoiser, and eval.denoise is false")
    if _needs_probe(row) and config.get("probe", {}).get("steps") == 0:
        raise JaxslotsError("this table needs the probe, and probe.steps is 0")
    return config


def _needs_probe(row: Row) -> bool:
    return any(score == "chord_accuracy" for _, score in row.reported)


def _select(table: Mapping[str, Row], patterns: Sequence[str]) -> dict[str, Row]:
    for pattern in patterns:
        if not fnmatch.filter(table, pattern):
            raise unknown("row", pattern, table)
    return {
        name: row for name, row in table.items() if any(fnmatch.fnmatch(name, p) for p in patterns or ["*"])
    }


def _list(rows: Mapping[str, Row], size: str, as_json: bool) -> None:
    commands = {
        name: " ".join(
            [
                row.config,
                *(
                    f"--config.{k}={','.join(map(str, v)) if isinstance(v, tuple) else v}"
                    for k, v in row.settings(size).items()
                ),
                *(["--config.init_from=T_RUN (each for half of the steps)"] if row.first else []),
            ]
        )
        for name, row in rows.items()
    }
    print(
        json.dumps(commands)
        if as_json
        else "\n".join(f"{name:30}{command}" for name, command in commands.items())
    )


def _scores(config: ConfigDict, row: Row, workdir: files.PathLike) -> dict[tuple[str, str], float]:
    print(workdir, file=sys.stderr)
    model = api.train(config, workdir)
    overrides = {} if _needs_probe(row) or "probe" not in config else {"probe.steps": 0}
    splits = {
        split: api.evaluate(model, split, overrides)
        for split in dict.fromkeys(split for split, _ in row.reported)
    }
    return {(split, score): splits[split][score] for split, score in row.reported}
