"""Pitches, instruments, synthesis and banks of notes."""
