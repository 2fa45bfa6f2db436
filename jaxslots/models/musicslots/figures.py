"""Pictures of chords and their slots."""

from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure

from jaxslots.music.bank import MEL

Spectrogram = Float[np.ndarray, "freq time"]
Panel = tuple[str, Spectrogram] | None

_TICKS_HERTZ = (100, 500, 1000, 2000, 4000, 7000)


def panels(rows: Sequence[Sequence[Panel]], start_seconds: float = 0.0) -> Figure:
    """Titled spectrograms on one colour scale, which the first panel sets."""
    columns = max(map(len, rows))
    figure = Figure(figsize=(1.6 + 1.25 * columns, 0.4 + 2.8 * len(rows)), dpi=100, layout="constrained")
    axes = figure.subplots(len(rows), columns, squeeze=False)
    assert rows[0][0] is not None
    top = float(rows[0][0][1].max())
    extent = (start_seconds, start_seconds + MEL.frames * MEL.hop / MEL.rate, 0, MEL.bands)
    for (row, column), axis in np.ndenumerate(axes):
        panel = rows[row][column] if column < len(rows[row]) else None
        if panel is None:
            axis.set_axis_off()
            continue
        axis.imshow(
            panel[1],
            origin="lower",
            aspect="auto",
            cmap="magma",
            vmin=top - MEL.depth_db,
            vmax=top,
            extent=extent,
        )
        axis.set_title(panel[0], fontsize=9, parse_math=False)
        axis.tick_params(labelsize=7)
        axis.set_yticks([])
        if column == 0:
            axis.set_yticks(np.searchsorted(MEL.edges[1:-1], _TICKS_HERTZ), map(str, _TICKS_HERTZ))
            axis.set_ylabel("Hz", fontsize=8)
    figure.supxlabel("seconds", fontsize=8)
    scale = figure.colorbar(axes[0, 0].images[0], ax=axes, label="dB", aspect=20 * len(rows), pad=0.01)
    scale.ax.tick_params(labelsize=7)
    return figure


def slots_against_notes(
    chord: Spectrogram,
    mixture: Spectrogram,
    slots: Float[np.ndarray, "slots freq time"],
    notes: Mapping[int, tuple[str, Spectrogram]],
    attention: Float[np.ndarray, "slots rows columns"] | None = None,
) -> Figure:
    """The chord and its true notes above; below each, what the model made of it. `notes` is by matched slot.

    A third row shows each slot's attention weights, from 0 (black) to its largest (white).
    """
    order = [*notes, *(slot for slot in range(len(slots)) if slot not in notes)]
    found = [(f"slot {slot + 1}", slots[slot]) for slot in order]
    rows: list[Sequence[Panel]] = [[("chord", chord), *notes.values()], [("slots summed", mixture), *found]]
    if attention is None:
        return panels(rows)
    maps = attention / (attention.max((1, 2), keepdims=True) + 1e-30)
    figure = panels([*rows, [None, *(("its attention", maps[slot]) for slot in order)]])
    for axis in figure.axes[2 * len(rows[1]) + 1 : 3 * len(rows[1])]:
        axis.images[0].set(cmap="gray", clim=(0, 1), interpolation="nearest")
    return figure
