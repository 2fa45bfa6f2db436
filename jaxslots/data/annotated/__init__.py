"""Data sets of songs with beats, chords, keys and tags."""
