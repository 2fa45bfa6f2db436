"""Beats, chords, key and tags from one network.

    jaxslots train analysis --workdir runs/analysis --config.data.path=rwc-midi --config.data.extra_paths=pop909

`fast` is the shipped model `analysis`. The paper has no such network, so `paper` is a wide one for accelerators, on
annotated recordings. docs/analysis.md has the method.
"""

from jaxslots.configs._analysis import base_config
from ml_collections import ConfigDict


def get_config(size: str) -> ConfigDict:
    config = base_config(size, "downbeat", "chord", "key", "tagging")
    if size == "paper":
        config.model.update(design="fast", input="audio", channels=128, width=512, depth=3)
    return config
