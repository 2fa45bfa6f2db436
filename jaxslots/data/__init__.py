"""TFDS builders and Grain pipelines."""
