"""Data sets of solo piano, for the denoiser and the transcriber."""
