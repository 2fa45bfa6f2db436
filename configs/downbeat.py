"""Beats and downbeats.

    jaxslots train downbeat --workdir runs/downbeat --config.data.path=ANNOTATED_MIDI

`paper` is SpecTNT as in the Jointist paper's Table 10. docs/papers/jointist-analysis.md has the results.
"""

from jaxslots.configs._analysis import base_config
from ml_collections import ConfigDict


def get_config(size: str) -> ConfigDict:
    config = base_config(size, "downbeat")
    if size == "paper":
        config.data.crop_seconds = 6.0
        config.model.update(channels=128, width=96, attention_heads=(4, 8))
    return config
