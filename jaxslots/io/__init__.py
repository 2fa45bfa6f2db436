"""Bytes to arrays and back: audio, MIDI, paths, atomic writes and locks."""
