"""AudioSlots in PyTorch, to check and to race `audioslots:paper`. Its decoder splits its first layer as ours does."""

import itertools
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from flax import traverse_util
from jaxtyping import Float
from torch import Tensor, nn
from torch.nn import functional

from benchmarks.musicslots_twin import Position
from jaxslots.nn.fourier_decoder import fourier_features


class Block(nn.Module):
    def __init__(self, channels: int, features: int) -> None:
        super().__init__()
        self.stride = features // channels
        self.conv1 = nn.Conv2d(channels, features, 3, self.stride, 1, bias=False)
        self.conv2 = nn.Conv2d(features, features, 3, 1, 1, bias=False)
        self.norm1, self.norm2 = nn.BatchNorm2d(features), nn.BatchNorm2d(features)
        if self.stride > 1:
            self.project = nn.Conv2d(channels, features, 1, self.stride, bias=False)
            self.project_norm = nn.BatchNorm2d(features)

    def forward(
        self, image: Float[Tensor, "batch channels freq time"]
    ) -> Float[Tensor, "batch features rows columns"]:
        change = self.norm2(self.conv2(self.norm1(self.conv1(image)).relu_()))
        return (change + (self.project_norm(self.project(image)) if self.stride > 1 else image)).relu_()


class Transformer(nn.ModuleDict):
    def __init__(self, dim: int, features: int, inner: int, hidden: int) -> None:
        super().__init__({"input_norm": nn.LayerNorm(features), "output_norm": nn.LayerNorm(dim)})
        for i in range(4):
            for name, asked in ((f"self{i}", dim), (f"cross{i}", features)):
                sizes = {
                    "query": (dim, inner),
                    "key": (asked, inner),
                    "value": (asked, inner),
                    "output": (inner, dim),
                }
                self.update({f"{name}_{part}": nn.Linear(*size) for part, size in sizes.items()})
            self.update({f"{name}{i}_norm": nn.LayerNorm(dim) for name in ("self", "cross", "perceptron")})
            self.update({f"expand{i}": nn.Linear(dim, hidden), f"contract{i}": nn.Linear(hidden, dim)})

    def attend(self, name: str, asking: Tensor, asked: Tensor) -> Tensor:
        parts = (("query", asking), ("key", asked), ("value", asked))
        heads = [self[f"{name}_{part}"](x).unflatten(-1, (8, -1)).transpose(1, 2) for part, x in parts]
        attended = functional.scaled_dot_product_attention(heads[0], heads[1], heads[2])
        return self[f"{name}_output"](attended.transpose(1, 2).flatten(2))

    def forward(
        self, slots: Float[Tensor, "batch slots dim"], inputs: Float[Tensor, "batch inputs features"]
    ) -> Float[Tensor, "batch slots dim"]:
        inputs = self["input_norm"](inputs)
        for i in range(4):
            own = self[f"self{i}_norm"](slots)
            slots = slots + self.attend(f"self{i}", own, own)
            slots = slots + self.attend(f"cross{i}", self[f"cross{i}_norm"](slots), inputs)
            slots = slots + self[f"contract{i}"](
                self[f"expand{i}"](self[f"perceptron{i}_norm"](slots)).relu()
            )
        return self["output_norm"](slots)


class Twin(nn.Module):
    window: Tensor
    cells: Tensor
    orders: Tensor

    def __init__(self, model: Mapping[str, Any], sources: int, samples: int) -> None:
        """Takes a jaxslots `config.model`, and the shape of an example."""
        super().__init__()
        root, dim, inner, hidden, width = (size // model["narrowing"] for size in (64, 4096, 256, 512, 256))
        layers = {
            "root": nn.Conv2d(1, root, 7, 1, 3, bias=False),
            "root_norm": nn.BatchNorm2d(root),
            "relu": nn.ReLU(True),
        }
        for stage, depth in enumerate(model["depths"]):
            for number in range(depth):
                layers[f"block{stage}_{number}"] = Block(root << max(stage - (not number), 0), root << stage)
        self.encoder, self.position = nn.ModuleDict(layers), Position(8 * root)
        self.queries = nn.Parameter(torch.zeros(sources, dim))
        self.transformer = Transformer(dim, 8 * root, inner, hidden)
        self.decoder = nn.ModuleDict(
            {
                "slot": nn.Linear(dim, width),
                "cell": nn.Linear(256, width, bias=False),
                "output": nn.Linear(width, 1),
            }
            | {f"hidden{i}": nn.Linear(width, width) for i in (1, 2)}
        )
        cells = torch.from_numpy(fourier_features((257, 1 + samples // 125), 128))
        orders = torch.eye(sources)[torch.tensor(list(itertools.permutations(range(sources))))]
        for name, table in {"window": torch.hann_window(512), "cells": cells, "orders": orders}.items():
            self.register_buffer(name, table, persistent=False)

    def forward(self, voices: Float[Tensor, "batch sources samples"]) -> Float[Tensor, ""]:
        """The loss."""
        sounds = torch.cat([voices.sum(1, keepdim=True), voices], 1)
        spectra = torch.stft(sounds.flatten(0, 1), 512, 125, window=self.window, return_complex=True)
        compressed = spectra.abs().pow(0.3).unflatten(0, sounds.shape[:2])
        image = compressed[:, :1, :-1, :-1]
        for layer in self.encoder.values():
            image = layer(image)
        slots = self.transformer(self.queries.expand(len(voices), -1, -1), self.position(image).flatten(2).mT)

        hidden = (self.decoder["slot"](slots)[:, :, None, None] + self.decoder["cell"](self.cells)).relu_()
        for i in (1, 2):
            hidden = self.decoder[f"hidden{i}"](hidden).relu()
        cost = (
            (compressed[:, 1:, None] - self.decoder["output"](hidden)[:, None, ..., 0]).square().mean((3, 4))
        )
        # Trying every order keeps the matching on the device.
        return (cost[:, None] * self.orders).sum(3).mean(2).amin(1).mean()


def to_torch(*collections: Mapping[str, Any]) -> dict[str, Tensor]:
    """jaxslots variables, or gradients, under the twin's names and in its layouts."""
    renamed, state = {"kernel": "weight", "scale": "weight", "mean": "running_mean", "var": "running_var"}, {}
    for collection in collections:
        for (*path, leaf), array in traverse_util.flatten_dict(dict(collection)).items():
            name, array = re.sub(r"^position\.project", "position", ".".join(path)), np.asarray(array)
            if leaf == "kernel":
                array = array[None, None] if name.endswith(".project") else array
                array = array.T if array.ndim == 2 else array.transpose(3, 2, 0, 1)
            state[f"{name}.{renamed.get(leaf, leaf)}".lstrip(".")] = torch.from_numpy(
                np.array(array, order="C")
            )
    return state
