"""Rewrites of layers that are faster on a CPU. The public layers choose them."""
