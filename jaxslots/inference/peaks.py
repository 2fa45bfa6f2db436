"""The peaks that the device found in each chunk, as those of the whole recording."""

from collections.abc import Iterable, Iterator

import numpy as np
from jaxtyping import PyTree

from jaxslots.decoding.notes import Peaks, reach
from jaxslots.inference.chunks import Chunks


def join_peaks(
    chunks: Chunks,
    results: Iterable[tuple[Peaks, PyTree[np.ndarray]] | None],
    silence: PyTree[np.ndarray],
    rate: float,
    values: int = 0,
) -> tuple[Peaks, PyTree[np.ndarray]]:
    """Each chunk's fetched peaks, with so many `values`, and its small arrays, which `Chunks.join` joins.

    The peaks come by key and then by time. Those in the chunks' lead count: a note that sounds from the first sample
    starts there, against the silence.
    """
    ints, floats = np.zeros(0, int), np.zeros(0, np.float32)
    found = [Peaks(ints, ints, floats, floats, np.zeros((0, values), np.float32))]

    def frames() -> Iterator[PyTree[np.ndarray] | None]:
        for number, result in enumerate(results):
            if result is not None:
                peaks, kept = result[0], chunks.kept(number)
                peaks = peaks._replace(frame=peaks.frame + chunks.start(number))
                # Two chunks may each see a peak just on the other's side of their border.
                is_own = (peaks.frame >= kept.start - reach(rate)) & (peaks.frame < kept.stop)
                found.append(peaks.select(is_own & (peaks.strength > 0)))
            yield result and result[1]

    joined = chunks.join(frames(), silence, "transcribing")
    peaks = Peaks(*map(np.concatenate, zip(*found, strict=True)))
    peaks = peaks.select(np.lexsort((peaks.frame, peaks.key)))
    is_new = (np.diff(peaks.key, prepend=-1) > 0) | (np.diff(peaks.frame, prepend=0) > reach(rate))
    return peaks.select(is_new), joined
