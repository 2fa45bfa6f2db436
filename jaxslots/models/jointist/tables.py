"""The rows of the Jointist paper's tables, as configs, with the figures that the paper reports."""

from collections.abc import Mapping, Sequence
from typing import Any

from jaxslots.models.table_row import Row

_TRANSCRIBER = Row("jointist", {"model.modules": "T"}, {})


def _row(
    recipe: str, changes: Mapping[str, Any], names: Sequence[str], figures: Sequence[float], scale: float = 1
) -> Row:
    """`recipe` names the modules, after a "p" if the transcriber is trained alone first."""
    reported = {("test", name): round(figure * scale, 4) for name, figure in zip(names, figures, strict=True)}
    return Row(
        "recognizer" if recipe == "R" else "jointist",
        {"model.modules": recipe.removeprefix("p"), **changes},
        reported,
        first=_TRANSCRIBER if recipe == "pTS" else None,
        at_paper_size={"pretrain.ratio": 0} if recipe == "TS" else {},
    )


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
    "T": ("T", {}, (57.9, 25.1, 59.7, 27.2, 48.7, 23.2)),
    "pTS_sum": ("pTS", {}, (58.4, 26.2, 61.2, 28.5, 50.6, 24.7)),
    "TS_sum": ("TS", {}, (47.9, 18.6, 45.7, 18.4, 34.9, 15.8)),
    "pTS_concat": ("pTS", _CONCAT, (58.4, 26.3, 61.3, 28.6, 50.8, 24.8)),
    "TS_concat": ("TS", _CONCAT, (47.7, 18.6, 46.0, 18.0, 35.5, 16.2)),
}
# With the recogniser's instruments, the paper gives flat scores only.
_RECOGNISED = {"iT": ("T", (58.0, 25.4)), "ipTS_sum": ("pTS", (58.4, 26.5))}

_SDRS = ("instrument_sdr", "piece_sdr", "sdr")
_UNREFINED = {"eval.refine_rounds": 0, "eval.vocals": ""}  # The networks' own masks are compared.
_SEPARATION = {
    "S": ("S", _UNREFINED, (1.52, 3.24, 3.03)),
    "TS": ("TS", _UNREFINED, (1.86, 3.55, 3.32)),
    "pTS": ("pTS", _UNREFINED, (2.01, 3.72, 3.50)),
    "upper_bound": ("S", {"model.roll": "truth", **_UNREFINED}, (4.06, 4.96, 4.81)),
}
# TS and pTS with the posteriorgram, then both with the straight-through roll.
_MERGES = {
    "sum": ((1.86, 3.55, 3.32), (2.01, 3.72, 3.50), (1.30, 3.30, 3.06), (1.67, 3.30, 3.06)),
    "concat": ((1.80, 3.53, 3.31), (1.92, 3.75, 3.52), (1.89, 3.60, 3.37), (1.72, 3.47, 3.22)),
    "spec_patch": ((1.79, 3.46, 3.24), (1.91, 3.61, 3.40), (1.74, 3.46, 3.24), (1.71, 3.47, 3.23)),
}
# The same on clips of 10 s.
_CLIPS = {
    "sum": ((3.47, 5.60, 4.54), (3.69, 5.86, 4.81), (2.40, 5.13, 4.16), (3.29, 5.36, 4.41)),
    "concat": ((3.21, 5.50, 4.51), (3.50, 6.03, 4.90), (3.63, 5.70, 4.66), (3.18, 5.78, 4.61)),
    "spec_patch": ((3.35, 5.30, 4.43), (3.58, 5.52, 4.65), (3.50, 5.28, 4.42), (3.28, 5.40, 4.53)),
}
_ROLLS = [(roll, start) for roll in ("posterior", "straight_through") for start in ("TS", "pTS")]

TABLES = {
    "1": {
        f"layers_{layers}": _row("R", {"model.layers": layers}, _RECOGNITION, figures, 0.01)
        for layers, figures in _BY_LAYERS.items()
    },
    "2": {
        name: _row(recipe, more, _NOTES, figures, 0.01)
        for name, (recipe, more, figures) in _TRANSCRIPTION.items()
    }
    | {
        name: _row(recipe, {}, ("onset_f1", "offset_f1"), figures, 0.01)._replace(
            recognizer=("1", "layers_4")
        )
        for name, (recipe, figures) in _RECOGNISED.items()
    },
    "4": {name: _row(recipe, more, _SDRS, figures) for name, (recipe, more, figures) in _SEPARATION.items()},
    "9": {
        f"{merge}/{roll}/{start}": _row(
            start,
            {"model.merge": merge, "model.roll": roll, **_UNREFINED},
            (*_SDRS, *(f"clip_{name}" for name in _SDRS)),
            whole + clips,
        )
        for merge, rows in _MERGES.items()
        for (roll, start), whole, clips in zip(_ROLLS, rows, _CLIPS[merge], strict=True)
    },
}
