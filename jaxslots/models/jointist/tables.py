"""The rows of the Jointist paper's tables, as configs, with the figures that the paper reports."""

from collections.abc import Mapping
from typing import Any

from jaxslots.models.table_row import Row

_TRANSCRIBER = {"model.modules": "T"}
# Trained alone, a module has a batch and a rate of its own, and gets one instrument that does not play.
_AT_PAPER_SIZE: dict[str, dict[str, Any]] = {
    "T": {"batch_size": 12, "steps": 107_400, "optimizer.learning_rate": 1e-3, "sources.absent": 1},
    "S": {"batch_size": 4, "steps": 322_250, "sources.absent": 1},
}


def _row(
    changes: Mapping[str, Any],
    names: tuple[str, ...],
    figures: tuple[float, ...],
    pretrained: bool = False,
    scale: float = 1,
) -> Row:
    changes = {"model.modules": "TS", **changes}
    reported = {("test", name): round(figure * scale, 4) for name, figure in zip(names, figures, strict=True)}
    first = _row(_TRANSCRIBER, (), ()) if pretrained else None
    return Row("jointist", changes, reported, first, _AT_PAPER_SIZE.get(changes["model.modules"], {}))


_RECOGNITION = ("clip_macro_map", "clip_weighted_map", "clip_macro_f1", "clip_weighted_f1")
_BY_LAYERS = {
    1: (71.8, 91.6, 61.5, 85.4),
    2: (72.1, 92.1, 65.0, 86.2),
    3: (73.7, 92.2, 63.7, 86.9),
    4: (77.4, 92.6, 70.3, 87.6),
}

_NOTES = tuple(
    f"{kind}_{score}_f1" for kind in ("given", "piece", "instrument") for score in ("onset", "offset")
)
_CONCAT = {"model.merge": "concat"}
_TRANSCRIPTION = {
    "T": (_TRANSCRIBER, (57.9, 25.1, 59.7, 27.2, 48.7, 23.2)),
    "pTS_sum": ({}, (58.4, 26.2, 61.2, 28.5, 50.6, 24.7)),
    "TS_sum": ({}, (47.9, 18.6, 45.7, 18.4, 34.9, 15.8)),
    "pTS_concat": (_CONCAT, (58.4, 26.3, 61.3, 28.6, 50.8, 24.8)),
    "TS_concat": (_CONCAT, (47.7, 18.6, 46.0, 18.0, 35.5, 16.2)),
}

_SDRS = ("instrument_sdr", "piece_sdr", "sdr")
_UNREFINED = {"eval.refine_rounds": 0}  # The networks' own masks are compared.
_SEPARATION = {
    "S": ({"model.modules": "S"}, (1.52, 3.24, 3.03)),
    "TS": ({}, (1.86, 3.55, 3.32)),
    "pTS": ({}, (2.01, 3.72, 3.50)),
    "upper_bound": ({"model.modules": "S", "model.roll": "truth"}, (4.06, 4.96, 4.81)),
}
# TS and pTS with the posteriorgram, then both with the straight-through roll.
_MERGES = {
    "sum": ((1.86, 3.55, 3.32), (2.01, 3.72, 3.50), (1.30, 3.30, 3.06), (1.67, 3.30, 3.06)),
    "concat": ((1.80, 3.53, 3.31), (1.92, 3.75, 3.52), (1.89, 3.60, 3.37), (1.72, 3.47, 3.22)),
    "spec_patch": ((1.79, 3.46, 3.24), (1.91, 3.61, 3.40), (1.74, 3.46, 3.24), (1.71, 3.47, 3.23)),
}
_ROLLS = [(roll, start) for roll in ("posterior", "straight_through") for start in ("TS", "pTS")]

TABLES = {
    "1": {
        f"layers_{layers}": _row(
            {"model.modules": "R", "model.layers": layers}, _RECOGNITION, figures, scale=0.01
        )._replace(config="recognizer")
        for layers, figures in _BY_LAYERS.items()
    },
    "2": {
        name: _row(changes, _NOTES, figures, name[0] == "p", 0.01)
        for name, (changes, figures) in _TRANSCRIPTION.items()
    },
    "4": {
        name: _row({**changes, **_UNREFINED}, _SDRS, figures, name[0] == "p")
        for name, (changes, figures) in _SEPARATION.items()
    },
    "9": {
        f"{merge}/{roll}/{start}": _row(
            {"model.merge": merge, "model.roll": roll, **_UNREFINED}, _SDRS, figures, start == "pTS"
        )
        for merge, rows in _MERGES.items()
        for (roll, start), figures in zip(_ROLLS, rows, strict=True)
    },
}
