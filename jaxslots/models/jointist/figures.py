"""Piano rolls as pictures."""

import numpy as np
from matplotlib.figure import Figure

from jaxslots.inference.model import Arrays
from jaxslots.music.figures import draw_rolls
from jaxslots.music.instruments import INSTRUMENTS


def rolls_against_truth(kept: Arrays, rate: float) -> Figure:
    """For each instrument of the first crop, its true frames and onsets above the predicted ones."""
    slots = [slot for slot, instrument in enumerate(kept["instrument"][0]) if instrument >= 0]
    figure = Figure(figsize=(0.8 + 2 * max(len(slots), 1), 5), dpi=100, layout="constrained")
    for (row, column), axis in np.ndenumerate(
        figure.subplots(2, max(len(slots), 1), squeeze=False, sharex=True, sharey=True)
    ):
        if slots:
            onset, frame = (kept[name][row][0, slots[column]] for name in ("onset", "frame"))
            draw_rolls(axis, onset, frame, rate)
            name = INSTRUMENTS[kept["instrument"][0, slots[column]]]
            axis.set_title(f"{name}, {('true', 'predicted')[row]}", fontsize=9)
    figure.supxlabel("seconds", fontsize=9)
    figure.supylabel("MIDI pitch", fontsize=9)
    return figure
