"""Data sets of songs as stems and notes, for Jointist. Speech, piano and annotated songs are stored the same way."""
