"""`jaxslots reproduce`: rows of a paper's table, over seeds, beside the paper's figures."""

import fnmatch
import importlib
import json
import math
import statistics
from argparse import Namespace
from collections.abc import Mapping, Sequence

from jaxslots.cli.report import show
from jaxslots.cli.table_runs import Scores, TableRuns
from jaxslots.errors import JaxslotsError, check_choice, unknown
from jaxslots.models.table_row import Row
from jaxslots.training import hosts, loop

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
        commands = {name: _command(row, args.size) for name, row in rows.items()}
        lines = (f"{name:30}{command}" for name, command in commands.items())
        _print(json.dumps(commands) if args.json else "\n".join(lines))
        return
    if args.seeds < 1 or "seed" in args.overrides:
        raise JaxslotsError("choose the seeds with --seeds N, with N at least 1")
    if any(key.startswith("pretrain.") for key in args.overrides):
        raise JaxslotsError("the rows say how they are pretrained, so leave the pretrain settings out")
    runs = TableRuns(tables, args.workdir, args.size, args.overrides)
    runs.prepare(args.table, list(rows))

    results: dict[str, float | None] = {}
    scores: dict[str, Sequence[Scores]] = {}
    for name, row in rows.items():
        scores[name], comparable = zip(
            *(runs.scores(args.table, name, seed) for seed in range(args.seeds)), strict=True
        )
        for (split, score), reported in row.reported.items():
            try:
                values = [its[split][score] for its in scores[name]]
            except KeyError:
                raise JaxslotsError(f"{name} is trained, but its {split} split gives no {score}") from None
            mean = statistics.fmean(values)
            deviation = statistics.stdev(values) if len(values) > 1 and math.isfinite(mean) else None
            figures = {"mean": mean, "deviation": deviation, "paper": reported if all(comparable) else None}
            results |= {f"{name}/{split}/{score}/{key}": value for key, value in figures.items()}
            if not args.json:
                spread = "" if deviation is None else f" +- {deviation:.2g}"
                paper = f"paper: {reported}" if all(comparable) else "not on the paper's test set"
                _print(f"{name:30}{split:12}{score:27}{f'{mean:.4g}{spread}':20}{paper}")
    if args.json:
        show(results, as_json=True)
    if panels := next(iter(rows.values())).distributions:
        from jaxslots.cli import plot

        path = runs.folder(args.table) / "distributions.png"
        hosts.on_leader(lambda: plot.write_distributions(scores, panels, path))
        loop.say(str(path))


def _print(text: str) -> None:
    if hosts.is_leader():
        print(text, flush=True)


def _select(table: Mapping[str, Row], patterns: Sequence[str]) -> dict[str, Row]:
    for pattern in patterns:
        if not fnmatch.filter(table, pattern):
            raise unknown("row", pattern, table)
    return {
        name: row for name, row in table.items() if any(fnmatch.fnmatch(name, p) for p in patterns or ["*"])
    }


def _command(row: Row, size: str) -> str:
    words = [row.config]
    for key, value in {**row.settings(size), **row.test_set}.items():
        words.append(f"--config.{key}={','.join(map(str, value)) if isinstance(value, tuple) else value}")
    if row.first:
        halved = "T_RUN has half of T's steps" if size == "paper" else "each for half of the steps"
        words.append(f"--config.init_from=T_RUN ({halved})")
    if row.recognizer:
        words.append("--config.eval.recognizer=R_RUN (Table {}'s {})".format(*row.recognizer))
    return " ".join(words)
