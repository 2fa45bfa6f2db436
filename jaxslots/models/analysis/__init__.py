"""Beats, chords, key and tags: section 6 of the Jointist paper, and a fast network with four heads."""
