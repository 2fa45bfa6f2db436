"""MusicSlots' autoencoder baseline.

    jaxslots train autoencoder --workdir runs/autoencoder

`paper` is Tables 8, 9 and 13 of the paper. docs/papers/musicslots.md has the results.
"""

from jaxslots.configs._baseline import sized
from ml_collections import ConfigDict

from jaxslots.models.musicslots.baseline_tasks import AutoEncoderTask


def get_config(size: str) -> ConfigDict:
    config = AutoEncoderTask.default_config()
    if size == "paper":
        config.update(steps=100_000, eval_every=5000)
        config.optimizer.learning_rate = 1e-4
    elif size == "fast":
        config.optimizer.learning_rate = 2e-3
        config.model.reconstruction_weight = 64.0  # At 1, so small a VAE leaves most of its latent unused.
        config.probe.learning_rate = 1e-2  # At the paper's rate, the probe stops long before it fits.
    return sized(config, size)
