"""What an editor shows of a `mido.MidiFile`, in quarter notes."""

import numpy as np


def timed(file, kind):
    return [
        (tick / file.ticks_per_beat, message)
        for track in file.tracks
        for tick, message in zip(np.cumsum([message.time for message in track]), track, strict=True)
        if message.type == kind
    ]


def quarters(file):
    return np.array([at for at, _ in timed(file, "note_on")])


def bar_lines(file):
    """Up to the last note. Every time signature has to stand on one."""
    lengths = {at: 4 * m.numerator / m.denominator for at, m in timed(file, "time_signature")}
    lines, length, end = [0], 4, quarters(file).max()
    while lines[-1] <= end:
        lines.append(lines[-1] + (length := lengths.pop(lines[-1], length)))
    assert not lengths
    return np.array(lines)
