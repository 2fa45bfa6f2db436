"""What is stored, as Markdown. The figures that join two rows are worked out here."""

from collections.abc import Mapping
from typing import Any

from benchmarks.gpu_check.turns import Report
from jaxslots.cli import markdown

Stored = Mapping[str, Mapping[str, Report]]  # By part, and by row.

# A figure's heading, and the factor to that heading's unit.
_COLUMNS = {
    "batch_size": ("batch", 1),
    "seconds_per_step": ("ms a step", 1e3),
    "share_of_peak": ("% of peak", 100),
    "cost_of_exactness": ("% slower for being exact", 100),
    "twin_over_ours": ("twin's time over ours", 1),
    "kernel_launches": ("launches", 1),
    "examples_per_second": ("examples/s", 1),
    "examples_per_second_with_input": ("with input", 1),
    "peak_bytes_per_device": ("GB", 1e-9),
    "cold_seconds": ("cold, s", 1),
    "warm_seconds": ("warm, s", 1),
    "times_real_time": ("times real time", 1),
    "note_f1": ("note F1", 1),
    "worst_stem_db": ("worst stem, dB", 1),
    "resumed_from": ("resumed from", 1),
    "largest_difference": ("largest difference", 1),
    "same": ("same", None),
    "skipped": ("skipped", None),
    "error": ("error", None),
}


def with_ratios(stored: Stored) -> dict[str, dict[str, Report]]:
    """Rows are compared only with rows that were timed on the same kind of device."""
    times = {
        (name, report["device"]): report["seconds_per_step"]
        for reports in stored.values()
        for name, report in reports.items()
        if "seconds_per_step" in report
    }

    def ratios(name: str, report: Report) -> Report:
        if "flops_per_step" not in report:
            return report
        seconds, device, config = report["seconds_per_step"], report["device"], name.split()[0]
        inexact = times.get((f"{name} inexact", device))
        twins = [times.get((f"{config} {kind}", device)) for kind in ("eager", "compiled")]
        return report | {
            "share_of_peak": report["flops_per_step"] / seconds / report["peak_flops"],
            "cost_of_exactness": inexact and seconds / inexact - 1,
            "twin_over_ours": min((twin / seconds for twin in twins if twin), default=None),
        }

    return {
        part: {name: ratios(name, report) for name, report in reports.items()}
        for part, reports in stored.items()
    }


def line(report: Report) -> str:
    return "; ".join(f"{_COLUMNS[key][0]}: {_cell(report, key)}" for key in _filled(report))


def table(reports: Mapping[str, Report]) -> str:
    keys = _filled(*reports.values())
    rows = [[f"`{name}`", *(_cell(report, key) for key in keys)] for name, report in sorted(reports.items())]
    return markdown.table(["", *(_COLUMNS[key][0] for key in keys)], rows)


def _filled(*reports: Report) -> list[str]:
    return [key for key in _COLUMNS if any(report.get(key) is not None for report in reports)]


def _cell(report: Mapping[str, Any], key: str) -> str:
    value, factor = report.get(key), _COLUMNS[key][1]
    return "" if value is None else markdown.cell(value * factor) if factor else str(value)
