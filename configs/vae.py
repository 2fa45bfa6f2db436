"""MusicSlots' VAE baseline; with model.beta=0.5, its beta-VAE.

    jaxslots train vae --workdir runs/beta_vae --config.model.beta=0.5

docs/papers/musicslots.md has the results.
"""

from jaxslots.configs import autoencoder
from ml_collections import ConfigDict


def get_config(size: str) -> ConfigDict:
    config = autoencoder.get_config(size)
    config.model.beta, config.chosen = 1.0, ("model.beta",)
    return config
