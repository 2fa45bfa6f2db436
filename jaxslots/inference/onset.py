"""Finds where the main sound of a recording starts, to choose what to read. Preparing data uses it too."""

import numpy as np
from jaxtyping import Float

from jaxslots.io.buffer import Signal, iter_blocks

_FRAME_SECONDS = 0.005
_BODY_FRAMES = 30  # A sound has to last about this long to count; a click does not.
_LONGEST_ATTACK_FRAMES = 50
_FRAMES_AT_ONCE = 4096


def find_onset(samples: Signal, rate: int) -> int:
    """The first sample of the first sustained sound that comes within 10 dB of the loudest."""
    frame = round(rate * _FRAME_SECONDS)
    energies = [_energy(block, frame) for block in iter_blocks(samples, _FRAMES_AT_ONCE * frame)]
    energy = np.concatenate([*energies, np.zeros(_BODY_FRAMES)])
    bodies = np.lib.stride_tricks.sliding_window_view(energy, _BODY_FRAMES)
    body = np.concatenate([np.median(some, axis=1) for some in iter_blocks(bodies, _FRAMES_AT_ONCE)])
    if not body.any():
        return int(np.argmax(energy)) * frame
    inside = int(np.argmax(body >= body.max() / 10)) + _BODY_FRAMES // 2
    # Walk back down the attack until it sinks into the noise before it, or 25 dB under the sound.
    threshold = np.clip(3 * np.percentile(energy[:inside], 20), body.max() / 300, body.max() / 20)
    earliest = max(0, inside - _LONGEST_ATTACK_FRAMES)
    # The envelope spans three frames, since a low note's energy dips within each period.
    envelope = np.convolve(energy[: inside + 1], np.ones(3) / 3)[earliest : inside + 1]
    quiet = np.flatnonzero(envelope < threshold)
    return (earliest + (int(quiet[-1]) + 1 if len(quiet) else 0)) * frame


def _energy(samples: Float[np.ndarray, " samples"], frame: int) -> Float[np.ndarray, " frames"]:
    return (np.pad(samples.astype(np.float64), (0, -len(samples) % frame)).reshape(-1, frame) ** 2).mean(1)
