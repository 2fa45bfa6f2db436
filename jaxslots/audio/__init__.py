"""Reading, writing and analysing waveforms."""
