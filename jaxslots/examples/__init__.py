"""Short recordings to try the models on. `notebooks/render_examples.py` made them."""

from pathlib import Path

from jaxslots.errors import check_choice

FILES = {"chord": "chord.flac", "song": "song.ogg", "voices": "voices.ogg"}


def example(name: str) -> Path:
    """The file of a packaged recording: "chord", "song" or "voices"."""
    check_choice("example", name, FILES)
    return Path(__file__).parent / FILES[name]
