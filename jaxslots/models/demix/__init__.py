"""Solo piano: the denoise-then-demix paper, and a transcriber."""
