"""A transcriber of solo piano: onsets, offsets with and without the pedal, and velocities."""
