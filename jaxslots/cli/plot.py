"""Pictures of the scores that are given for each instrument or piece, under keys like "score/instrument"."""

import collections
from collections.abc import Mapping, Sequence
from io import BytesIO

import numpy as np
from matplotlib.figure import Figure

from jaxslots.errors import JaxslotsError
from jaxslots.io import files


def check_target(path: files.PathLike) -> None:
    """Raises unless `path` names a local .png file."""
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
        raise JaxslotsError("--plot: this model has no scores by instrument or piece")
    names = list(dict.fromkeys(name for bars in panels.values() for name in bars))
    figure = Figure(figsize=(3 + 0.24 * len(names), 1.4 + 1.7 * len(panels)), dpi=100, layout="constrained")
    for axis, (score, bars) in zip(
        figure.subplots(len(panels), sharex=True, squeeze=False)[:, 0], panels.items(), strict=True
    ):
        axis.bar([names.index(name) for name in bars], list(bars.values()))
        axis.axhline(np.mean(list(bars.values())), color="red", linewidth=1)
        axis.set_ylabel(score, fontsize=9)
    axis.set_xticks(range(len(names)), names, rotation=90, fontsize=9)
    _save(figure, path)


def write_distributions(
    rows: Mapping[str, Sequence[Mapping[str, Mapping[str, float]]]],
    panels: Mapping[str, Mapping[str, str]],
    path: files.PathLike,
) -> None:
    """Violins over pieces, with their medians. `rows` has each seed's scores by split, and the seeds are pooled.

    `panels` has, for each axis, the label and the score of each violin of a split.
    """
    figure = Figure(figsize=(0.8 + 4.5 * len(rows), 2.6 * len(panels)), dpi=100, layout="constrained")
    axes = figure.subplots(len(panels), len(rows), sharey="row", squeeze=False)
    for column, (name, seeds) in enumerate(rows.items()):
        axes[0, column].set_title(name, fontsize=9)
        for axis, (title, curves) in zip(axes[:, column], panels.items(), strict=True):
            violins = {
                f"{label}\n{split}": [
                    value for its in seeds for key, value in its[split].items() if key.startswith(f"{score}/")
                ]
                for split in seeds[0]
                for label, score in curves.items()
            }
            axis.violinplot(list(violins.values()), range(len(violins)), showmedians=True)
            axis.set_xticks(range(len(violins)), list(violins), fontsize=6)
            axis.set_ylabel(title, fontsize=9)
    _save(figure, path)


def _save(figure: Figure, path: files.PathLike) -> None:
    figure.savefig(picture := BytesIO(), format="png")
    files.write_bytes(path, picture.getvalue())
