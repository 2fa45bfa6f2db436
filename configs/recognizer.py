"""Which of 39 instruments play in a song.

    jaxslots train recognizer:paper --workdir runs/recognizer --config.data.path=SLAKH

Jointist's recogniser, trained alone. docs/papers/jointist.md has the results.
"""

from jaxslots.configs._jointist import base_config, paper_config
from ml_collections import ConfigDict


def get_config(size: str) -> ConfigDict:
    if size == "paper":
        return paper_config("R")
    config = base_config(size)
    config.model.modules, config.chosen = "R", ("model.modules",)
    if size == "fast":
        config.steps = 5000
    return config
