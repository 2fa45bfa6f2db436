"""Which `dtype` suits a device. Weights are float32 under either, so a model moves freely between devices."""

import re

import jax
from ml_collections import ConfigDict

from jaxslots.training.config import override


def suited_dtype(device: jax.Device | None = None) -> str:
    """bfloat16 on TPUs and on GPUs that have units for it. CPUs, and NVIDIA's before Ampere, would emulate it."""
    device = device or jax.config.values["jax_default_device"]
    if not hasattr(device, "platform"):
        device = jax.local_devices(backend=device)[0]
    before_ampere = re.fullmatch(r"[1-7]\.\d", str(getattr(device, "compute_capability", "")))
    return "float32" if device.platform == "cpu" or before_ampere else "bfloat16"


def for_inference(config: ConfigDict) -> ConfigDict:
    """A model computes as it was trained, unless that was in bfloat16 and this device has none."""
    if config.dtype not in ("auto", "bfloat16"):
        return config
    return override(config, {"dtype": suited_dtype()})
