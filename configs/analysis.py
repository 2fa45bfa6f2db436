"""Beats, chords, key and tags from one network.

    jaxslots train analysis --workdir runs/analysis --config.data.path=rwc-midi --config.data.extra_paths=pop909

`fast` is the shipped model `analysis`. The paper has no such network, so it has `large`, a wide one for
accelerators, on annotated recordings. docs/papers/jointist-analysis.md has the method.
"""

from jaxslots.configs._analysis import base_config
from ml_collections import ConfigDict

SIZES = ("large", "fast", "tiny")


def get_config(size: str) -> ConfigDict:
    large = size == "large"
    config = base_config("paper" if large else size, "downbeat", "chord", "key", "tagging")
    if size == "fast":
        config.eval.update(meters=(2, 3, 4, 5, 6, 7), detect_music=True)
    if large:
        config.model.update(design="fast", input="audio", channels=128, width=512, depth=3)
    return config
