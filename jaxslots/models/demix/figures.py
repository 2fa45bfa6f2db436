"""Spectrograms and piano rolls as pictures."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure

from jaxslots.music.piano_roll import draw_rolls


def aligned(spectrograms: Mapping[str, Float[np.ndarray, "time bands"]], rate: float) -> Figure:
    """One above the other on one scale, as in the paper's Appendix E: red is positive, and blue negative."""
    figure = Figure(figsize=(9, 0.6 + 2.2 * len(spectrograms)), dpi=100, layout="constrained")
    shown = {name: np.sign(values) * np.abs(values) ** 0.5 for name, values in spectrograms.items()}
    top = max(np.percentile(np.stack(list(shown.values())), 99.9), 1e-6)
    axes = figure.subplots(len(shown), sharex=True, sharey=True)
    for axis, (name, values) in zip(axes, shown.items(), strict=True):
        extent = (0, len(values) / rate, 0, values.shape[1])
        axis.imshow(values.T, "RdBu_r", origin="lower", aspect="auto", extent=extent, vmin=-top, vmax=top)
        axis.set_title(name, fontsize=9)
    figure.supxlabel("seconds", fontsize=9)
    figure.supylabel("band", fontsize=9)
    return figure


def rolls_against_truth(
    onset: Float[np.ndarray, "2 time keys"], frame: Float[np.ndarray, "2 time keys"], rate: float
) -> Figure:
    figure = Figure(figsize=(9, 4.5), dpi=100, layout="constrained")
    for row, axis in enumerate(figure.subplots(1, 2, sharey=True)):
        draw_rolls(axis, onset[row], frame[row], rate)
        axis.set_title(("true", "heard")[row], fontsize=9)
    figure.supxlabel("seconds", fontsize=9)
    figure.supylabel("MIDI pitch", fontsize=9)
    return figure
