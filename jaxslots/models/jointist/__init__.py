"""Jointist: a song into its instruments, their notes and their stems."""
