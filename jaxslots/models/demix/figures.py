"""Spectrograms as pictures."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure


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
