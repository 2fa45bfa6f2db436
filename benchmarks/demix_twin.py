"""The denoise-then-demix paper in plain PyTorch, written from its Appendices B and C."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor, nn


def _block(inputs: int, outputs: int) -> nn.ModuleDict:
    layers: dict[str, nn.Module] = {}
    for i, width in ((1, inputs), (2, outputs)):
        layers[f"conv{i}"] = nn.Conv2d(width, outputs, 3, padding=1, bias=False)
        layers[f"norm{i}"], layers[f"leak{i}"] = nn.BatchNorm2d(outputs), nn.LeakyReLU(0.01, inplace=True)
    return nn.ModuleDict(layers)


class Twin(nn.Module):
    def __init__(self, narrowing: int = 1) -> None:
        super().__init__()
        widths = {
            "down0": (0, 64),
            "down1": (64, 128),
            "down2": (128, 256),
            "down3": (256, 512),
            "down4": (512, 512),
        }
        widths |= {"up1": (1024, 256), "up2": (512, 128), "up3": (256, 64), "up4": (128, 64)}
        self.blocks = nn.ModuleDict(
            {
                name: _block(inputs // narrowing or 1, outputs // narrowing)
                for name, (inputs, outputs) in widths.items()
            }
        )
        self.output = nn.Conv2d(64 // narrowing, 1, 1)

    def forward(self, spectrogram: Float[Tensor, "batch time bands"]) -> Float[Tensor, "batch time bands"]:
        image = spectrogram[:, None]
        skips: list[Tensor] = []
        for name, block in self.blocks.items():
            if name.startswith("up"):
                enlarged = nn.functional.interpolate(
                    image, scale_factor=2, mode="bilinear", align_corners=True
                )
                image = torch.cat([skips.pop(), enlarged], 1)
            elif name != "down0":
                skips.append(image)
                image = nn.functional.max_pool2d(image, 2)
            for layer in block.children():
                image = layer(image)
        return self.output(image)[:, 0]


def to_torch(*collections: Mapping[str, Any]) -> dict[str, Tensor]:
    """Of parameters, their gradients, or batch statistics."""
    names = {
        "kernel": "weight",
        "scale": "weight",
        "bias": "bias",
        "mean": "running_mean",
        "var": "running_var",
    }
    state = {}
    for collection in collections:
        layers = {
            f"blocks.{block}.{name}": layer
            for block, its in collection.items()
            if block != "output"
            for name, layer in its.items()
        }
        for path, layer in (layers | {"output": collection.get("output", {})}).items():
            for name, array in layer.items():
                if name == "kernel":
                    array = np.reshape(array, (1, 1)[: 4 - array.ndim] + array.shape).transpose(3, 2, 0, 1)
                state[f"{path}.{names[name]}"] = torch.from_numpy(np.array(array))
    return state


def objective(
    templates: Float[Tensor, "templates bands"],
    spectrogram: Float[Tensor, "time bands"],
    activations: Float[Tensor, "time templates"],
    sparsity: float,
    continuity: float,
) -> Float[Tensor, ""]:
    """Equation 3, with every term a mean over frames."""
    error = (activations @ templates - spectrogram).square().sum(1).mean()
    sounding = activations[activations.any(1)]  # The ratio is not defined for the others.
    hoyer = (sounding.sum(1) / (sounding.square().sum(1) + 1e-8).sqrt()).sum() / len(activations)
    steps = torch.cat([(activations[lag:] - activations[:-lag]).square().sum(1) for lag in range(1, 5)])
    return error + sparsity * hoyer + continuity * steps.mean()
