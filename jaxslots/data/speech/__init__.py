"""Data sets of speech, for AudioSlots."""
