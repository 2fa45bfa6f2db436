"""Beats and chords as a picture, in lines like those of a lead sheet."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.colors import hsv_to_rgb
from matplotlib.figure import Figure

from jaxslots.music import harmony
from jaxslots.music.annotations import Beat, Span
from jaxslots.music.chord_symbols import BASS_DEGREES

_LINE_SECONDS, _MOST_LINES = 30, 24


def timeline(seconds: float, beats: Sequence[Beat], chords: Sequence[Span], title: str) -> Figure:
    """Hue goes round the circle of fifths, and minor chords are darker. Downbeats are the long strokes."""
    width = min(_LINE_SECONDS * math.ceil(seconds / _LINE_SECONDS / _MOST_LINES), seconds) or _LINE_SECONDS
    lines = max(math.ceil(seconds / width), 1)
    figure = Figure(figsize=(13, 1 + 0.6 * lines), dpi=100, layout="constrained")
    axis, boxes, colours = figure.subplots(), [], []
    for start, end, label in (span for span in chords if span.label != "N"):
        minor, root = divmod(harmony.triad_class(label), 12)
        for line in range(int(start // width), math.ceil(end / width)):
            left, right = max(start - line * width, 0), min(end - line * width, width)
            boxes.append([(left, line - 0.35), (right, line - 0.35), (right, line + 0.1), (left, line + 0.1)])
            colours.append(
                hsv_to_rgb(((root + 3 * minor) * 7 % 12 / 12, 0.35 + 0.15 * minor, 1 - 0.2 * minor))
            )
            if right - left > width / 45:
                name = _symbol(label)
                axis.text((left + right) / 2, line - 0.11, name, ha="center", va="center", fontsize=8)
    axis.add_collection(PolyCollection(boxes, facecolors=colours, edgecolors="white"))
    times, positions = np.reshape(beats, (-1, 2)).T
    rows, first = times // width + 0.12, positions == 1
    axis.vlines(
        times % width, rows, rows + np.where(first, 0.33, 0.14), "black", linewidths=np.where(first, 1.3, 0.6)
    )
    starts = (round(line * width) for line in range(lines))
    axis.set_yticks(range(lines), [f"{start // 60}:{start % 60:02}" for start in starts])
    axis.set(xlim=(0, width), ylim=(lines - 0.45, -0.5), xlabel="seconds into the line")
    axis.set_title(title, parse_math=False, wrap=False, fontsize=10)
    axis.spines[["top", "right", "left"]].set_visible(False)
    return figure


def _symbol(label: str) -> str:
    """As a lead sheet writes a chord: "Am7/C" for "A:min7/b3"."""
    chord, _, degree = label.partition("/")
    root, _, quality = chord.partition(":")
    bass = f"/{harmony.transposed(root, BASS_DEGREES.index(degree))}" if degree in BASS_DEGREES else ""
    return root + ("" if quality == "maj" else quality.replace("min", "m")) + bass
