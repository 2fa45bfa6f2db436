"""Rewrites of layers that are faster on a TPU. The public layers choose them."""
