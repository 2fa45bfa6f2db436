"""Follows harmonic tones through a mixture, as ridges of the salience of each pitch in time."""

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from jaxslots.decoding.bent_notes import Ridges
from jaxslots.dsp.salience import FRAME_RATE, overhang, salient_pitches
from jaxslots.inference.programs import Program, fetch
from jaxslots.io.buffer import Signal, cut

_BLOCK_FRAMES = 256
_FASTEST_SEMITONES = 0.7  # From frame to frame: twice a vibrato of a semitone each way at 7 Hz.

_salient_pitches = Program(salient_pitches)


def find_ridges(sound: Signal, rate: int, frames: range) -> Ridges:
    """Frame `i` is centred on `i / FRAME_RATE` seconds. `rate` is a multiple of FRAME_RATE."""
    hop, reach = rate // FRAME_RATE, overhang(rate)
    blocks = (
        cut(sound, first * hop - reach, _BLOCK_FRAMES * hop + 2 * reach) for first in frames[::_BLOCK_FRAMES]
    )
    found = fetch([_salient_pitches(block, rate=rate) for block in blocks])
    pitch, level = (np.concatenate(column)[: len(frames)] for column in zip(*found, strict=True))
    frame, pitch, level = np.nonzero(pitch)[0], pitch[pitch > 0].astype(np.float64), level[pitch > 0]
    # With the frames laid end to end, a peak's successor is found by one search.
    places = 128.0 * frame + pitch
    following = np.searchsorted((places[:-1] + places[1:]) / 2, places + 128)
    linked = np.flatnonzero(np.abs(places[following] - places - 128) <= _FASTEST_SEMITONES)
    links = scipy.sparse.coo_matrix((np.ones(len(linked)), (linked, following[linked])), (len(places),) * 2)
    return Ridges(frames.start + frame, pitch, level, connected_components(links, False)[1])
