"""The Jointist paper's three networks in ordinary PyTorch, to check ours against and to race.

Images are [batch, channels, time, freq]. As in the authors' code, every instrument is a row of its own.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from flax import traverse_util
from ml_collections import ConfigDict
from torch import Tensor, nn
from torch.nn import functional

from jaxslots.models.jointist.base import Crop
from jaxslots.models.jointist.paper import MEL


class Block(nn.Module):
    def __init__(
        self, channels: int, features: int, momentum: float, leak: float = 0.0, film: bool = True
    ) -> None:
        super().__init__()
        self.leak = leak
        for i, inputs in ((1, channels), (2, features)):
            self.add_module(f"conv{i}", nn.Conv2d(inputs, features, 3, padding=1, bias=False))
            self.add_module(f"norm{i}", nn.BatchNorm2d(features, momentum=momentum))
            if film:
                self.add_module(f"shift{i}", nn.Linear(40, features))

    def forward(self, x: Tensor, condition: Tensor | None = None) -> Tensor:
        for i in (1, 2):
            x = getattr(self, f"norm{i}")(getattr(self, f"conv{i}")(x))
            if condition is not None:
                x = x + getattr(self, f"shift{i}")(condition)[..., None, None]
            x = functional.leaky_relu_(x, self.leak) if self.leak else functional.relu_(x)
        return x


def _per_band(norm: nn.Module, image: Tensor) -> Tensor:
    return norm(image.transpose(1, 3)).transpose(1, 3)


@torch.compiler.disable  # It cannot trace a GRU, and would give up the whole function around the loop.
def _recur(x: Tensor, *layers: nn.Module) -> Tensor:
    for layer in layers:
        x = layer(x.float())[0]  # Every version gives float32 to cuDNN, and autocast then narrows it.
    return x


class Layer(nn.Module):
    def __init__(self, width: int, heads: int, hidden: int, dropout: float) -> None:
        super().__init__()
        self.heads = heads
        self.attention_norm, self.perceptron_norm = nn.LayerNorm(width), nn.LayerNorm(width)
        self.qkv, self.output = nn.Linear(width, 3 * width, bias=False), nn.Linear(width, width)
        self.expand, self.contract = nn.Linear(width, hidden), nn.Linear(hidden, width)
        self.drop = nn.Dropout(dropout)

    def forward(self, x: Tensor) -> Tensor:
        queries, keys, values = (
            self.qkv(self.attention_norm(x)).unflatten(-1, (3, self.heads, -1)).permute(2, 0, 3, 1, 4)
        )
        x = x + self.drop(
            self.output(
                functional.scaled_dot_product_attention(queries, keys, values).transpose(1, 2).flatten(2)
            )
        )
        return x + self.drop(self.contract(self.drop(functional.gelu(self.expand(self.perceptron_norm(x))))))


class Recognizer(nn.Module):
    def __init__(self, layers: int, narrowing: int) -> None:
        super().__init__()
        widths, width = [1, *(64 * 2**i // narrowing for i in range(6))], 256 // narrowing
        self.input_norm = nn.BatchNorm2d(229)
        self.block = nn.ModuleList(Block(widths[i], widths[i + 1], 0.1, film=False) for i in range(6))
        self.embed, self.output = nn.Linear(3 * widths[-1], width), nn.Linear(width, 39)
        self.class_token = nn.Parameter(torch.randn(width))
        self.positions = nn.Parameter(torch.randn(513, width))
        self.layer = nn.ModuleList(Layer(width, 8, 4 * width, 0.1) for _ in range(layers))
        self.drop = nn.ModuleList(nn.Dropout(rate) for rate in (0.2, 0.1, 0.5))

    def forward(self, mel: Tensor) -> Tensor:
        x = _per_band(self.input_norm, mel[:, None])
        for block in self.block:
            x = self.drop[0](functional.avg_pool2d(block(x), 2))
        x = self.embed(x.permute(0, 2, 3, 1).flatten(2))
        x = torch.cat([self.class_token.expand(len(x), 1, -1), x], 1)
        x = self.drop[1](x + self.positions[: x.shape[1]])
        for layer in self.layer:
            x = layer(x)
        return self.output(self.drop[2](x[:, 0]))


class Branch(nn.Module):
    def __init__(self, narrowing: int) -> None:
        super().__init__()
        widths = [1, *(width // narrowing for width in (48, 64, 96, 128))]
        wide, state = 768 // narrowing, 256 // narrowing
        self.block = nn.ModuleList(Block(widths[i], widths[i + 1], 0.01) for i in range(4))
        self.dense = nn.Linear(14 * widths[-1], wide, bias=False)
        self.norm = nn.BatchNorm1d(wide, momentum=0.01)
        self.gru = nn.ModuleList(
            nn.GRU(size, state, batch_first=True, bidirectional=True) for size in (wide, 2 * state)
        )
        self.output, self.drop = nn.Linear(2 * state, 88), nn.ModuleList([nn.Dropout(0.2), nn.Dropout(0.5)])

    def forward(self, x: Tensor, condition: Tensor) -> Tensor:
        for block in self.block:
            x = self.drop[0](functional.avg_pool2d(block(x, condition), (1, 2)))
        x = self.dense(x.permute(0, 2, 3, 1).flatten(2))
        x = self.drop[1](functional.relu(self.norm(x.transpose(1, 2)).transpose(1, 2)))
        return self.output(self.drop[1](_recur(x, *self.gru)))


class Transcriber(nn.Module):
    def __init__(self, narrowing: int) -> None:
        super().__init__()
        self.input_norm = nn.BatchNorm2d(229, momentum=0.01)
        self.onset, self.frame = Branch(narrowing), Branch(narrowing)
        self.gru = nn.GRU(176, 256 // narrowing, batch_first=True, bidirectional=True)
        self.output, self.drop = nn.Linear(512 // narrowing, 88), nn.Dropout(0.5)

    def forward(self, mel: Tensor, condition: Tensor) -> tuple[Tensor, Tensor]:
        x = _per_band(self.input_norm, mel[:, None])
        onset, frame = self.onset(x, condition), self.frame(x, condition)
        return onset, self.output(
            self.drop(_recur(torch.cat([frame, onset.detach()], -1).sigmoid(), self.gru))
        )


class UNet(nn.Module):
    def __init__(self, channels: int, narrowing: int) -> None:
        super().__init__()
        widths = [width // narrowing for width in (32, 64, 128, 256, 384, 384)]
        self.down = nn.ModuleList(
            Block(a, b, 0.01, 0.01) for a, b in zip([channels, *widths], widths, strict=False)
        )
        self.middle, self.last = (Block(width, width, 0.01, 0.01) for width in (widths[-1], widths[0]))
        below = [*widths[1:], widths[-1]]
        self.enlarge = nn.ModuleList(
            nn.ConvTranspose2d(a, b, 2, 2, bias=False) for a, b in zip(below, widths, strict=True)
        )
        self.norm = nn.ModuleList(nn.BatchNorm2d(width, momentum=0.01) for width in widths)
        self.up = nn.ModuleList(Block(2 * width, width, 0.01, 0.01) for width in widths)
        self.output = nn.Conv2d(widths[0], 1, 1)

    def forward(self, x: Tensor, condition: Tensor) -> Tensor:
        skips = []
        for block in self.down:
            skips.append(block(x, condition))
            x = functional.avg_pool2d(skips[-1], 2)
        x = self.middle(x, condition)
        for i in reversed(range(6)):
            x = functional.leaky_relu_(self.norm[i](self.enlarge[i](x)), 0.01)
            x = self.up[i](torch.cat([x, skips[i]], 1), condition)
        return self.output(self.last(x, condition))[:, 0]


class Separator(nn.Module):
    def __init__(self, merge: str, has_roll: bool, narrowing: int) -> None:
        super().__init__()
        self.merge, self.input_norm = merge, nn.BatchNorm2d(513, momentum=0.01)
        self.roll = nn.Linear(88, 513) if has_roll else None
        self.unet = UNet(1 + (has_roll and merge == "concat"), narrowing)

    def forward(self, magnitude: Tensor, roll: Tensor | None, condition: Tensor) -> Tensor:
        x, length = magnitude[:, None], magnitude.shape[1]
        if self.roll is not None:
            notes = self.roll(roll)
            x = torch.stack([magnitude, notes], 1) if self.merge == "concat" else x + notes[:, None]
            magnitude = magnitude + notes if self.merge == "spec_patch" else magnitude
        x = functional.pad(_per_band(self.input_norm, x)[..., :-1], (0, 0, 0, -length % 64))
        return magnitude * functional.pad(self.unet(x, condition)[:, :length], (0, 1)).sigmoid()


class Twin(nn.Module):
    """`forward` takes the fields of a `Crop`, and returns the terms of the loss."""

    long_window: Tensor
    window: Tensor
    filters: Tensor

    def __init__(self, model: ConfigDict) -> None:
        super().__init__()
        self.settings, has_roll = model, "T" in model.modules or model.roll == "truth"
        self.recognizer = Recognizer(model.layers, model.narrowing) if "R" in model.modules else None
        self.transcriber = Transcriber(model.narrowing) if "T" in model.modules else None
        self.separator = Separator(model.merge, has_roll, model.narrowing) if "S" in model.modules else None
        self.register_buffer("long_window", torch.hann_window(2048), persistent=False)
        self.register_buffer("window", torch.hann_window(1024), persistent=False)
        self.register_buffer("filters", torch.tensor(MEL.filters), persistent=False)

    def forward(self, crop: Mapping[str, Tensor]) -> dict[str, Tensor]:
        mixture, slots, losses = crop["mixture"], crop["instrument"].shape[1], {}
        condition = functional.one_hot(crop["instrument"].flatten().long(), 40).float()
        power = torch.stft(mixture, 2048, 160, window=self.long_window, return_complex=True).abs() ** 2 / 768
        mel, roll = (power.mT @ self.filters + 1e-10).float().log(), None
        if self.recognizer is not None:
            losses["presence"] = functional.binary_cross_entropy_with_logits(
                self.recognizer(mel), crop["present"]
            )
        if self.transcriber is not None:
            outputs = self.transcriber(mel.repeat_interleave(slots, 0), condition)
            for name, logits in zip(("onset", "frame"), outputs, strict=True):
                losses[name] = functional.binary_cross_entropy_with_logits(
                    logits, crop[name][:, :-1].flatten(0, 1)
                )
            roll = outputs[1].sigmoid()
        if self.separator is not None:
            if self.settings.roll == "truth":
                roll = crop["true_roll"].flatten(0, 1)
            elif self.settings.roll == "straight_through" and roll is not None:
                roll = (roll > 0.1).float() + (roll - roll.detach())
                roll.register_hook(lambda gradient: gradient.clamp(-1, 1))
            spectrum = torch.stft(mixture, 1024, 160, window=self.window, return_complex=True)
            spectrum = spectrum.repeat_interleave(slots, 0)
            magnitude = self.separator(spectrum.abs().mT, roll, condition).mT
            stems = torch.istft(
                magnitude * spectrum.sgn(), 1024, 160, window=self.window, length=mixture.shape[1]
            )
            distance = functional.l1_loss if self.settings.separation_loss == "l1" else functional.mse_loss
            losses["separation"] = distance(stems, crop["stems"].flatten(0, 1))
        return losses


_LISTS = ("block", "layer", "gru", "down", "up", "enlarge", "norm")
_LEAVES = {"kernel": "weight", "scale": "weight", "mean": "running_mean", "var": "running_var"}


def to_torch(*collections: Mapping[str, Any]) -> dict[str, Tensor]:
    """Our parameters, their gradients or our batch statistics, under the twin's names and in its layouts."""
    converted = {}
    for collection in collections:
        for (*path, leaf), value in traverse_util.flatten_dict(collection).items():
            array = np.array(value)
            in_block = [
                i and path[i - 1].startswith(("block", "down", "up", "middle", "last"))
                for i in range(len(path))
            ]
            path = [
                f"{name[:-1]}.{name[-1]}" if name[:-1] in _LISTS and not inside else name
                for name, inside in zip(path, in_block, strict=True)
            ]
            if any(name.startswith("gru") for name in path):
                from_input = path[-1] == "input"
                halves = np.split(array, 2, -1) if from_input else array
                name = f"{'bias' if 'bias' in leaf else 'weight'}_{'ih' if from_input else 'hh'}_l0"
                for half, suffix in zip(halves, ("", "_reverse"), strict=True):
                    key = ".".join([*path[: len(path) - from_input], name + suffix])
                    converted[key] = half.ravel() if "bias" in leaf else half.T
                continue
            if leaf == "kernel" and path[-1].startswith("enlarge"):
                array = array.reshape(len(array), 2, 2, -1).transpose(0, 3, 1, 2)
            elif leaf == "kernel" and path[-2:] == ["unet", "output"]:
                array = array.T[..., None, None]
            elif leaf == "kernel":
                array = array.T if array.ndim == 2 else array.transpose(3, 2, 0, 1)
            converted[".".join([*path, _LEAVES.get(leaf, leaf)])] = array
    return {name: torch.from_numpy(np.array(array, order="C")) for name, array in converted.items()}


def crop_to_torch(crop: Crop) -> dict[str, Tensor]:
    arrays = {**crop._asdict(), "true_roll": crop.true_roll}
    return {name: torch.from_numpy(np.array(array)) for name, array in arrays.items()}
