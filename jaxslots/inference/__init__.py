"""Applies any model's function to a long recording, over chunks and devices."""
