"""From how strongly each key sounds to notes. One starts where its key rises, and stays higher than it was before."""

from collections.abc import Iterable

import jax.numpy as jnp
import numpy as np
import scipy.ndimage
from jaxtyping import Array, Float, UInt8

from jaxslots.decoding.notes import SILENT_FRAME, Peaks, find_peaks, pack, to_notes
from jaxslots.inference.activations import Stream
from jaxslots.inference.batcher import prefetch
from jaxslots.inference.chunks import Chunks
from jaxslots.inference.peaks import join_peaks
from jaxslots.inference.programs import Program, fetch
from jaxslots.music import note_table
from jaxslots.music.note_table import NoteTable

Roll = Float[Array, "time keys"]  # How strongly each key sounds.

_WINDOW_FRAMES, _MARGIN_FRAMES = 512, 20
# Against the loudest key nearby.
_RISE, _SOUNDING = 0.15, 0.07
_RISE_SECONDS, _NEARBY_SECONDS, _QUIETEST = 0.032, 2.0, 0.05

_loudest = Program(lambda activations: activations.max(1))


def decode(
    chunks: Chunks, results: Iterable[Roll | None], rate: float, threshold: float | None, instrument: int
) -> NoteTable:
    """It goes through `results` twice: for the levels that a note is judged against, and then for the notes."""
    loudest = chunks.join((None if its is None else fetch(_loudest(its)) for its in results), np.float32(0))
    nearby = scipy.ndimage.maximum_filter1d(loudest, round(_NEARBY_SECONDS * rate))
    levels = np.maximum(nearby, _QUIETEST * loudest.max() + 1e-9)
    stream = Stream(chunks, results)
    windows = Chunks(chunks.frames, _WINDOW_FRAMES, _MARGIN_FRAMES, lead=_MARGIN_FRAMES)

    def find(start: int) -> tuple[Peaks, UInt8[Array, "time bytes"]] | None:
        if (window := stream.window(start, windows.size)) is None:
            return None
        level = levels.take(range(start, start + windows.size), mode="clip")
        return _find_rises(window, level[:, None], np.float32(threshold or _RISE), rate=rate)

    found = prefetch((find(windows.start(number)) for number in range(len(windows))), 2)
    peaks, sounding = join_peaks(windows, map(fetch, found), SILENT_FRAME, rate, values=1)
    velocity = np.sqrt(peaks.values[:, 0] / (loudest.max() + 1e-9))
    return note_table.end_at_next_onset(to_notes(peaks, sounding, rate, velocity, instrument))


@Program
def _find_rises(
    activations: Roll, level: Float[Array, "time 1"], threshold: Float[Array, ""], *, rate: float
) -> tuple[Peaks, UInt8[Array, "time bytes"]]:
    later = {n: jnp.roll(activations, -n * round(_RISE_SECONDS * rate), 0) for n in range(-3, 4)}
    before, after = jnp.maximum(later[-2], later[-3]), jnp.minimum(later[2], later[3])
    rise = ((later[1] - later[-1]) / level).clip(0) * (after > before + _SOUNDING * level)
    peaks = find_peaks(rise, rate, threshold, jnp.maximum(later[1], later[2]))
    return peaks, pack(activations > _SOUNDING * level)
