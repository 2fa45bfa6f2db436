"""Voices as pictures."""

import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure

from jaxslots.io.audio import RATE

_TOP_HERTZ = 4000


def against_truth(
    true: Float[np.ndarray, "sources time bins"],
    found: Float[np.ndarray, "sources time bins"],
    seconds: float,
) -> Figure:
    """Magnitudes to the power 0.3: the true voices, above those that were found."""
    figure = Figure(figsize=(0.8 + 4 * len(true), 5.5), dpi=100, layout="constrained")
    axes = figure.subplots(2, len(true), squeeze=False, sharex=True, sharey=True)
    for (row, column), axis in np.ndenumerate(axes):
        image, extent = (true, found)[row][column].T ** 0.3, (0, seconds, 0, RATE / 2)
        axis.imshow(
            image, "magma", vmin=0, vmax=true.max() ** 0.3, origin="lower", aspect="auto", extent=extent
        )
        axis.set_ylim(0, _TOP_HERTZ)
        axis.set_title(f"voice {column + 1}, {('true', 'found')[row]}", fontsize=9)
    figure.supxlabel("seconds", fontsize=9)
    figure.supylabel("hertz", fontsize=9)
    return figure
