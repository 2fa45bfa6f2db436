"""Signal processing in JAX, for training and inference alike."""
