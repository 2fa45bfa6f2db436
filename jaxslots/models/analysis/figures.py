"""A crop's curves against its labels."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure
from scipy.special import expit, softmax

from jaxslots.data.annotated.annotated_crops import AnalysisFormat
from jaxslots.data.pipeline import Example
from jaxslots.music.harmony import TRIADS


def against_truth(logits: Mapping[str, np.ndarray], example: Example, form: AnalysisFormat) -> Figure:
    """The labels are in red."""
    figure = Figure(figsize=(11, 3.2 * len(logits)), layout="constrained")
    for number, (head, values) in enumerate(logits.items(), 1):
        axis = figure.add_subplot(len(logits), 1, number, title=head)
        if head == "downbeat":
            times, true = form.times(form.beat_stride), (example["beat"][0], example["downbeat"][0])
            for (beat, downbeat), colour in ((expit(values.T), "black"), (true, "red")):
                axis.plot(times, np.c_[beat, -beat * downbeat], color=colour, linewidth=0.8, alpha=0.6)
            axis.set_yticks((-0.5, 0.5), ("downbeat", "beat"))
        elif head == "tagging":
            axis.barh(range(len(values)), expit(values), color=np.where(example["tags"][0], "red", "grey"))
            axis.set_yticks(range(len(values)), form.tags, fontsize=6, parse_math=False)
        else:
            times, known = form.times(form.harmony_stride), example[head] >= 0
            axis.pcolormesh(times, np.arange(len(TRIADS)), softmax(values, 1).T, cmap="Greys", vmin=0, vmax=1)
            axis.plot(times[known], example[head][known], ".", color="red", markersize=2)
            axis.set_yticks(range(len(TRIADS)), TRIADS, fontsize=6)
    return figure
