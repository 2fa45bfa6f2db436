"""Data sets of chords, for MusicSlots."""
