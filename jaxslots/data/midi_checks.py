"""Warns of a user's MIDI file that does not fit its recording."""

import numpy as np
from jaxtyping import Float

from jaxslots.data import report
from jaxslots.music import alignment
from jaxslots.music.note_table import NoteTable

_SPARE_SECONDS = 2.0  # A recording may be cut off during the last notes.


def warn_if_out_of_step(
    midi: object, sound: Float[np.ndarray, " samples"], rate: int, notes: NoteTable, tolerance: float
) -> None:
    """Warns if the notes are more than `tolerance` seconds early or late, drift, or are of another piece."""
    seconds = len(sound) / rate
    if (last := notes["onset"].max(initial=0)) > seconds + _SPARE_SECONDS:
        report.warn(f"{midi}: its notes go on until {last:.1f} s, and its recording ends at {seconds:.1f} s")
    lags = alignment.lags(sound, rate, notes)
    measured = [(time, lag) for time, lag in lags if lag is not None]
    values = [lag for _, lag in measured]
    if lags and not measured:
        report.warn(
            f"{midi}: it is out of step with its sound, which it fits at no shift of up to "
            f"{alignment.MOST_LAG_SECONDS} s; is it of another take, tempo or key?"
        )
    elif np.ptp(values or [0]) > 2 * tolerance:
        places = ", ".join(f"{_described(lag)} at {time:.0f} s" for time, lag in measured)
        report.warn(f"{midi}: it drifts out of step with its sound ({places}); is its tempo right?")
    elif abs(lag := float(np.median(values or [0]))) > tolerance:
        report.warn(
            f"{midi}: it is out of step with its sound: its notes are {_described(lag)}; "
            f"move them {'later' if lag > 0 else 'earlier'} by that much"
        )


def _described(lag: float) -> str:
    return f"{abs(lag) * 1000:.0f} ms {'early' if lag > 0 else 'late'}"
