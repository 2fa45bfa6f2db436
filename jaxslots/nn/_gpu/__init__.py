"""Rewrites of layers for a GPU. The public layers choose them."""
