"""SpecTNT in ordinary PyTorch, to check and to race `chord:paper`, `downbeat:paper` and `key:paper`.

Images are [batch, channels, time, freq].
"""

from collections.abc import Mapping
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor, nn
from torch.nn import functional

from benchmarks.jointist_twin import Layer


class Harmonics(nn.Module):
    """The harmonic filter bank of Won et al. (2020)."""

    window: Tensor
    distances: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.q = nn.Parameter(torch.ones(()))
        quarter_tones = 440 * 2 ** ((torch.arange(128).double() / 2 - 45) / 12)  # From C1.
        centres = torch.outer(torch.arange(1, 7), quarter_tones).flatten()
        distances = (torch.linspace(0, 8000, 257)[:, None] - centres).abs() / (0.1079 * centres + 24.7)
        self.register_buffer("window", torch.hann_window(512), persistent=False)
        self.register_buffer("distances", distances.float(), persistent=False)

    def forward(self, sound: Float[Tensor, "batch samples"]) -> Float[Tensor, "batch 6 time 128"]:
        power = torch.stft(sound, 512, 256, window=self.window, return_complex=True)[..., :-1].abs() ** 2
        bands = power.mT @ (1 - 2 * self.q * self.distances).relu()
        return 10 * bands.float().clamp(min=1e-10).log10().unflatten(2, (6, 128)).transpose(1, 2)


class Block(nn.ModuleDict):
    def __init__(self, channels: int, features: int) -> None:
        super().__init__()
        inputs = {"first": channels, "second": features} | (
            {"shortcut": channels} if channels != features else {}
        )
        for name, width in inputs.items():
            self[f"conv_{name}"] = nn.Conv2d(width, features, 3, padding=1, bias=False)
            self[f"norm_{name}"] = nn.BatchNorm2d(features)

    def layer(self, name: str, image: Tensor) -> Tensor:
        return self[f"norm_{name}"](self[f"conv_{name}"](image))

    def forward(self, image: Tensor) -> Tensor:
        shortcut = self.layer("shortcut", image) if "conv_shortcut" in self else image
        return (shortcut + self.layer("second", self.layer("first", image).relu_())).relu_()


class Twin(nn.Module):
    def __init__(self, model: Mapping[str, Any], frames: int) -> None:
        """Takes a jaxslots `config.model` with hybrid input and one head, and the number of frames that it predicts."""
        super().__init__()
        (self.head,), k, d, self.depth = model["heads"], model["channels"], model["width"], model["depth"]
        self.harmonics, self.roll_projection = Harmonics(), nn.Linear(88, 128)
        self.input_norm = nn.BatchNorm2d(8)
        self.front = nn.ModuleDict({"block": nn.ModuleList(Block(channels, k) for channels in (8, k, k))})
        self.frequency_positions = nn.Parameter(0.02 * torch.randn(17, k))
        self.temporal_embeddings = nn.Parameter(0.02 * torch.randn(frames, d))
        for i in range(self.depth):
            self.add_module(f"to_spectral{i}", nn.Linear(d, k))
            self.add_module(f"spectral{i}", Layer(k, model["attention_heads"][0], k, 0.15))
            self.add_module(f"to_temporal{i}", nn.Linear(k, d))
            self.add_module(f"temporal{i}", Layer(d, model["attention_heads"][1], d, 0.15))
        self.add_module(self.head, nn.Linear(d, 3 if self.head == "downbeat" else 25))

    def logits(
        self, sound: Float[Tensor, "batch samples"], rolls: Float[Tensor, "batch time 88 2"]
    ) -> Float[Tensor, "batch frames classes"]:
        notes = self.roll_projection((rolls > 0).float().permute(0, 3, 1, 2))
        image = self.input_norm(torch.cat([self.harmonics(sound), notes], 1))
        for block, along_time in zip(self.front["block"].children(), (2, 2, 1), strict=True):
            image = functional.max_pool2d(block(image), (along_time, 2))
        tokens = functional.pad(image.permute(0, 2, 3, 1).flatten(0, 1), (0, 0, 1, 0))
        spectral = tokens + self.frequency_positions.to(image.dtype)
        temporal = self.temporal_embeddings.expand(len(image), -1, -1)
        for i in range(self.depth):
            class_token = getattr(self, f"to_spectral{i}")(temporal).flatten(0, 1)[:, None]
            spectral = torch.cat([spectral[:, :1] + class_token, spectral[:, 1:]], 1)
            spectral = getattr(self, f"spectral{i}")(spectral)
            temporal = temporal + getattr(self, f"to_temporal{i}")(spectral[:, 0]).view_as(temporal)
            temporal = getattr(self, f"temporal{i}")(temporal)
        return getattr(self, self.head)(temporal).float()

    def forward(self, batch: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """The terms of the loss, unweighted. What is not known counts as 0."""
        logits = self.logits(batch["sound"], batch["rolls"])
        if self.head != "downbeat":
            classes = batch[self.head].long().flatten()
            return {
                self.head: functional.cross_entropy(
                    logits.flatten(0, 1), classes, ignore_index=-1, reduction="none"
                ).mean()
            }
        odds = {
            "beat": logits[..., 1:].logsumexp(2) - logits[..., 0],
            "downbeat": logits[..., 2] - logits[..., 1],
        }
        return {
            name: functional.binary_cross_entropy_with_logits(values, batch[name][:, 0], batch[name][:, 1])
            for name, values in odds.items()
        }
