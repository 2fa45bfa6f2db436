"""A song into its instruments' notes and stems.

    jaxslots train jointist --workdir runs/band --config.data.path=FOLDER_OF_MIDI

`paper` is the paper's best recipe, pTS, on Slakh2100: the transcriber alone, and then together with the separator.
`narrow` is those networks made small enough for a CPU. `fast` is our own network, with its recogniser: the shipped
model `band`. docs/papers/jointist.md has the results.
"""

from collections.abc import Mapping
from typing import Any

from jaxslots.configs._jointist import base_config, paper_config
from ml_collections import ConfigDict

SIZES = ("paper", "fast", "tiny", "narrow")


def get_config(size: str, overrides: Mapping[str, Any] | None = None) -> ConfigDict:
    if size == "paper":
        return paper_config(str((overrides or {}).get("model.modules", "TS")))
    config = base_config(size)
    if size == "narrow":
        config.update(steps=1500, batch_size=6, eval_every=500, checkpoint_every=500)
        config.data.update(name="midi_songs", synthesised=1.0, crop_seconds=1.27, held_out_seconds=20.0)
        config.sources.update(present=1, rarity=0.0)
        config.model.update(modules="TS", narrowing=4, conv_blocks=1, separator_narrowing=2)
        config.model.update(merge="concat", separation_loss="sdr", dropout=False, priors=True)
        config.optimizer.update(name="muon", convolutions=True, learning_rate=6e-3, warmup_steps=30)
        config.optimizer.update(schedule="linear", decay_steps=0, final_fraction=0.02, beta2=0.99)
        config.pretrain.ratio, config.eval.onset_threshold = 3.0, 0.2
    return config
