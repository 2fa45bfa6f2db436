"""Notes and piano rolls as pictures."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float
from matplotlib import colormaps
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

from jaxslots.music.instruments import DRUMS, INSTRUMENTS
from jaxslots.music.names import pitch_name
from jaxslots.music.note_table import NoteTable
from jaxslots.music.rolls import KEYS, LOWEST

_COLOURS = (*colormaps["tab20"](range(0, 20, 2)), *colormaps["tab20"](range(1, 20, 2)))


def piano_roll(notes: NoteTable, seconds: float) -> Figure:
    """Pitched notes in a colour for each instrument, and the drums by their General MIDI keys below."""
    figure = Figure(figsize=(float(np.clip(seconds / 6, 9, 32)), 6.5), dpi=100, layout="constrained")
    played = np.unique(notes["instrument"])
    axes = figure.subplots(
        1 + (DRUMS in played), squeeze=False, sharex=True, height_ratios=(4, 1)[: 1 + (DRUMS in played)]
    )[:, 0]
    for number, instrument in enumerate(played):
        own, drums = notes[notes["instrument"] == instrument], instrument == DRUMS
        corners = own["onset"], own["offset"], own["offset"], own["onset"]
        shapes = np.stack([corners, own["pitch"] + np.c_[[-0.45, -0.45, 0.45, 0.45]]]).T
        colour = "black" if drums else _COLOURS[number % len(_COLOURS)]
        style = {"color": colour, "linewidth": 0.2, "alpha": 0.85, "label": INSTRUMENTS[instrument]}
        axes[int(drums)].add_collection(PolyCollection(list(shapes), **style))
    pitches = notes["pitch"][notes["instrument"] != DRUMS]
    octaves = range(24, LOWEST + KEYS, 12)
    axes[0].set_yticks(octaves, map(pitch_name, octaves))
    axes[0].set_ylim(pitches.min(initial=48) - 2, pitches.max(initial=72) + 2)
    axes[0].grid(axis="y", linewidth=0.3)
    if DRUMS in played:
        axes[1].autoscale()
        axes[1].set_ylabel("drum key")
        axes[1].locator_params("y", integer=True, min_n_ticks=1)
    axes[-1].set(xlim=(0, max(seconds, 0.1)), xlabel="seconds")
    if len(played):
        figure.legend(loc="outside upper center", ncols=min(len(played), 7), frameon=False)
    return figure


def rolls_against_truth(rolls: Mapping[str, Float[np.ndarray, "2 2 time keys"]], rate: float) -> Figure:
    """For each title, the true rolls above the predicted ones. Of each pair, onsets are red and frames blue."""
    columns = max(len(rolls), 1)
    figure = Figure(figsize=(5 + 1.5 * columns, 5), dpi=100, layout="constrained")
    axes = figure.subplots(2, columns, squeeze=False, sharex=True, sharey=True)
    for column, (title, both) in zip(axes.T, rolls.items(), strict=False):
        for axis, kind, (onset, frame) in zip(
            column, ("true", "predicted"), both.astype("f").mT, strict=True
        ):
            image = 1 - np.stack([0.7 * frame * (1 - onset), np.maximum(0.5 * frame, onset), onset], -1)
            extent = (0, onset.shape[1] / rate, LOWEST - 0.5, LOWEST + KEYS - 0.5)
            axis.imshow(image.clip(0, 1), origin="lower", aspect="auto", extent=extent)
            axis.set_title(f"{title}, {kind}", fontsize=9)
    figure.supxlabel("seconds", fontsize=9)
    figure.supylabel("MIDI pitch", fontsize=9)
    return figure
