"""`jaxslots evaluate --plot`: the scores that are given by instrument, as bars."""

import collections
from collections.abc import Mapping
from io import BytesIO

import numpy as np
from matplotlib.figure import Figure

from jaxslots import files
from jaxslots.errors import JaxslotsError


def check_target(path: files.PathLike) -> None:
    if files.local(path).suffix.lower() != ".png":
        raise JaxslotsError(f"--plot takes the name of a .png file, not {path}")


def write(scores: Mapping[str, float], path: files.PathLike) -> None:
    """A panel for each score among the keys "score/instrument", with a line at its mean."""
    panels: dict[str, dict[str, float]] = collections.defaultdict(dict)
    for key, value in scores.items():
        score, slash, instrument = key.partition("/")
        if slash:
            panels[score][instrument] = value
    if not panels:
        raise JaxslotsError("--plot: this model has no scores by instrument")
    names = list(dict.fromkeys(name for bars in panels.values() for name in bars))
    figure = Figure(figsize=(3 + 0.24 * len(names), 1.4 + 1.7 * len(panels)), dpi=100, layout="constrained")
    for axis, (score, bars) in zip(
        figure.subplots(len(panels), sharex=True, squeeze=False)[:, 0], panels.items(), strict=True
    ):
        axis.bar([names.index(name) for name in bars], list(bars.values()))
        axis.axhline(np.mean(list(bars.values())), color="red", linewidth=1)
        axis.set_ylabel(score, fontsize=9)
    axis.set_xticks(range(len(names)), names, rotation=90, fontsize=9)
    figure.savefig(picture := BytesIO(), format="png")
    files.write_bytes(path, picture.getvalue())
