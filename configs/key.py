"""A song's key.

    jaxslots train key --workdir runs/key --config.data.path=ANNOTATED_MIDI

`paper` is SpecTNT as in the Jointist paper's Table 10. docs/papers/jointist-analysis.md has the results.
"""

from jaxslots.configs._analysis import base_config
from ml_collections import ConfigDict


def get_config(size: str) -> ConfigDict:
    config = base_config(size, "key")
    if size == "paper":
        config.batch_size, config.data.crop_seconds = 8, 36.0
        config.model.update(channels=128, width=32, attention_heads=(8, 4))
    return config
