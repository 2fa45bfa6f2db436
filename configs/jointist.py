"""A song into its instruments' notes and stems.

    jaxslots train jointist --workdir runs/band --config.data.path=FOLDER_OF_MIDI

`paper` is the paper's transcriber and separator, trained together on Slakh2100. `fast` is our own design, with
its recogniser: the shipped model `band`. docs/jointist.md has the results.
"""

from jaxslots.configs._jointist import base_config
from ml_collections import ConfigDict


def get_config(size: str) -> ConfigDict:
    config = base_config(size)
    if size == "paper":
        # 1000 epochs, each one crop of each of redux's 1289 training songs, at the official code's batch.
        config.update(batch_size=2, steps=644_500)
        config.model.modules = "TS"
        config.remat = True  # Without it, that batch does not fit 16 GB.
        config.optimizer.learning_rate = 1e-4
    return config
