"""Major and minor chords.

    jaxslots train chord --workdir runs/chord --config.data.path=ANNOTATED_MIDI

`paper` is SpecTNT as in the Jointist paper's Table 10. docs/papers/jointist-analysis.md has the results.
"""

from jaxslots.configs._analysis import base_config
from ml_collections import ConfigDict


def get_config(size: str) -> ConfigDict:
    config = base_config(size, "chord")
    if size == "paper":
        config.data.crop_seconds = 12.0
        config.model.update(channels=64, width=256, attention_heads=(8, 8))
    return config
