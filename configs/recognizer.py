"""Which of 39 instruments play in a song.

    jaxslots train recognizer:paper --workdir runs/recognizer --config.data.path=SLAKH

Jointist's recogniser, trained alone. docs/jointist.md has the results.
"""

from jaxslots.configs._jointist import base_config
from ml_collections import ConfigDict


def get_config(size: str) -> ConfigDict:
    config = base_config(size)
    config.model.modules = "R"
    if size == "paper":
        config.update(batch_size=32, steps=12_100)  # 300 epochs.
    elif size == "fast":
        config.steps = 5000
    return config
