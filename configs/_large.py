"""The sizes of a network that no paper has."""

from jaxslots.errors import warn_once

SIZES = ("large", "fast", "tiny", "paper")


def own_size(name: str, size: str) -> str:
    """`paper` is an older name of `large`."""
    if size == "paper":
        warn_once(f"no paper has this network: {name}:paper is {name}:large, a wide one of our own")
        return "large"
    return size
