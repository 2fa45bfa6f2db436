"""Piano rolls as pictures."""

import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure

from jaxslots.music.figures import draw_rolls


def rolls_against_truth(
    onset: Float[np.ndarray, "2 time keys"], frame: Float[np.ndarray, "2 time keys"], rate: float
) -> Figure:
    """The true rolls beside the predicted ones, at `rate` frames a second."""
    figure = Figure(figsize=(9, 4.5), dpi=100, layout="constrained")
    for row, axis in enumerate(figure.subplots(1, 2, sharey=True)):
        draw_rolls(axis, onset[row], frame[row], rate)
        axis.set_title(("true", "predicted")[row], fontsize=9)
    figure.supxlabel("seconds", fontsize=9)
    figure.supylabel("MIDI pitch", fontsize=9)
    return figure
