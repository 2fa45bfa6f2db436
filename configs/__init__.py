"""Shipped configs: one file per experiment, each with `get_config(size)`."""
