"""A song's genre and instruments.

    jaxslots train tagging --workdir runs/tagging --config.data.path=ANNOTATED_MIDI

`paper` is the music tagging transformer, on MagnaTagATune. docs/papers/jointist-analysis.md has the results.
"""

from jaxslots.configs._analysis import base_config
from ml_collections import ConfigDict

from jaxslots.data.annotated.magnatagatune import TOP_TAGS


def get_config(size: str) -> ConfigDict:
    config = base_config(size, "tagging")
    if size == "paper":
        config.update(batch_size=8, steps=200_000)
        config.data.update(name="magnatagatune", crop_seconds=29.1)
        config.augment.semitones = 0
        config.model.update(channels=128, width=256, depth=4, tags=TOP_TAGS)
        config.optimizer.update(learning_rate=1e-4, weight_decay=0.0)
    return config
