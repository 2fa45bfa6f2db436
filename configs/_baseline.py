"""The sizes that the MusicSlots baselines share."""

from ml_collections import ConfigDict


def sized(config: ConfigDict, size: str) -> ConfigDict:
    if size == "fast":
        config.steps = 10_000
        config.model.update(encoder="bands", features=32)
        config.optimizer.update(warmup_steps=200, beta2=0.99)
        config.eval_every = config.checkpoint_every = 2000
    elif size == "tiny":
        config.update(steps=40, batch_size=8, log_every=5)
        config.data.name = "jazznet_tiny"
        config.model.update(features=8, latent=16)
        config.eval.examples_in_training = 16
    if size != "paper" and "decoder" in config.model:
        config.model.decoder = "dense"
    if size == "tiny" and "probe" in config:
        config.probe.steps = 200
    return config
