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
    for axis, (head, values) in zip(
        figure.subplots(len(logits), squeeze=False)[:, 0], logits.items(), strict=True
    ):
        axis.set_title(head)
        if head == "downbeat":
            beat, true = expit(values[:, 0]), example["beat"][0]
            axis.plot(
                form.times(form.beat_stride),
                np.c_[beat, -beat * expit(values[:, 1])],
                color="black",
                linewidth=0.8,
            )
            axis.plot(
                form.times(form.beat_stride),
                np.c_[true, -true * example["downbeat"][0]],
                color="red",
                alpha=0.4,
            )
            axis.set_yticks((-0.5, 0.5), ("downbeat", "beat"))
        elif head == "tagging":
            axis.bar(range(len(values)), expit(values), color=np.where(example["tags"][0], "red", "grey"))
            axis.set_xticks(
                range(len(values)), form.tags, rotation=60, ha="right", fontsize=7, parse_math=False
            )
        else:
            times, known = form.times(form.harmony_stride), example[head] >= 0
            axis.pcolormesh(times, np.arange(len(TRIADS)), softmax(values, 1).T, cmap="Greys", vmin=0, vmax=1)
            axis.plot(times[known], example[head][known], ".", color="red", markersize=2)
            axis.set_yticks(range(len(TRIADS)), TRIADS, fontsize=6)
    return figure
