"""A song into its instruments' notes and stems.

    jaxslots train jointist --workdir runs/band --config.data.path=FOLDER_OF_MIDI

`paper` is the paper's best recipe, pTS, on Slakh2100: the transcriber alone, and then together with the separator.
`fast` is our own network, with its recogniser: the shipped model `band`. docs/papers/jointist.md has the results.
"""

from collections.abc import Mapping
from typing import Any

from jaxslots.configs._jointist import base_config, paper_config
from ml_collections import ConfigDict


def get_config(size: str, overrides: Mapping[str, Any] | None = None) -> ConfigDict:
    if size == "paper":
        return paper_config(str((overrides or {}).get("model.modules", "TS")))
    return base_config(size)
