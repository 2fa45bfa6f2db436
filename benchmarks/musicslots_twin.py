"""MusicSlots in PyTorch, written from the paper's Tables 6 and 7, to check and to race `musicslots:paper`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor, nn
from torch.nn import functional


class Position(nn.Linear):
    def __init__(self, dim: int) -> None:
        super().__init__(4, dim)

    def forward(
        self, grid: Float[Tensor, "batch dim rows columns"]
    ) -> Float[Tensor, "batch dim rows columns"]:
        ramps = [torch.linspace(0, 1, size, device=grid.device) for size in grid.shape[2:]]
        down, across = torch.meshgrid(ramps, indexing="ij")
        edges = torch.stack([down, across, 1 - down, 1 - across], -1).to(grid.dtype)
        return grid + super().forward(edges).permute(2, 0, 1)


class Cell(nn.GRUCell):
    def forward(self, input: Tensor, hx: Tensor | None = None) -> Tensor:
        """`torch.compile` cannot trace CUDA's fused cell, and would give up the whole loop around it."""
        if hx is None or not torch.compiler.is_compiling():
            return super().forward(input, hx)
        given = functional.linear(input, self.weight_ih, self.bias_ih).chunk(3, 1)
        kept = functional.linear(hx, self.weight_hh, self.bias_hh).chunk(3, 1)
        reset, update = (given[0] + kept[0]).sigmoid(), (given[1] + kept[1]).sigmoid()
        return (1 - update) * (given[2] + reset * kept[2]).tanh() + update * hx


class Twin(nn.Module):
    def __init__(self, model: Mapping[str, Any]) -> None:
        """Takes a jaxslots `config.model`."""
        super().__init__()
        self.settings, dim = model, model["features"]
        self.down = nn.ModuleList(nn.Conv2d(c, dim, 5, model["strides"], 2) for c in (1, dim, dim, dim))
        self.encoder_position, self.decoder_position = Position(dim), Position(dim)
        self.encoder_in, self.encoder_out, self.mlp_in, self.mlp_out = (nn.Linear(dim, dim) for _ in range(4))
        self.mean, self.log_sigma = (nn.Parameter(torch.zeros(model["slots"], dim)) for _ in range(2))
        self.input_norm, self.slot_norm, self.mlp_norm = (nn.LayerNorm(dim) for _ in range(3))
        self.query, self.key, self.value = (nn.Linear(dim, dim, bias=False) for _ in range(3))
        self.gru = Cell(dim, dim)
        self.up = nn.ModuleList(nn.ConvTranspose2d(dim, dim, 5, 2, 2, 1) for _ in range(4))
        self.refine = nn.ConvTranspose2d(dim, dim, 5, 1, 2)
        self.output = nn.ConvTranspose2d(dim, 1 if model["mask"] == "none" else 2, 3, 1, 1)

    def forward(
        self, db: Float[Tensor, "batch freq time"], noise: Float[Tensor, "batch slots dim"]
    ) -> tuple[Float[Tensor, "batch slots freq time"], Float[Tensor, ""]]:
        """Each slot's power, and the loss."""
        power = self.decode(self.bind(self.encode(db), self.mean + self.log_sigma.exp() * noise))
        chord = 10 * power.sum(1).clamp(min=1e-10).log10()
        chord = torch.maximum(chord, chord.amax((1, 2), keepdim=True) - 80)
        return power, functional.mse_loss(chord, db)

    def encode(self, db: Float[Tensor, "batch freq time"]) -> Float[Tensor, "batch inputs dim"]:
        grid = db[:, None]
        for layer in self.down:
            grid = layer(grid).relu_()
        inputs = self.encoder_position(grid).flatten(2).transpose(1, 2)
        return self.encoder_out(self.encoder_in(functional.layer_norm(inputs, inputs.shape[1:])).relu())

    def bind(
        self, inputs: Float[Tensor, "batch inputs dim"], slots: Float[Tensor, "batch slots dim"]
    ) -> Float[Tensor, "batch slots dim"]:
        inputs, scale = self.input_norm(inputs), slots.shape[-1] ** -0.5
        keys, values = self.key(inputs), self.value(inputs)
        for _ in range(self.settings["iterations"]):
            slots = slots.detach() if self.settings["implicit"] else slots
            logits = self.query(self.slot_norm(slots)) @ keys.transpose(1, 2)
            if self.settings["softmax_over"] == "slots":
                weights = functional.normalize((scale * logits).softmax(1) + 1e-8, p=1, dim=2)
            else:
                weights = scale * logits.softmax(2)
                weights = weights / (weights + 1e-8).sum(1, keepdim=True)
            slots = self.gru((weights @ values).flatten(0, 1), slots.flatten(0, 1)).view_as(slots)
            slots = slots + self.mlp_out(self.mlp_in(self.mlp_norm(slots)).relu())
        return slots

    def decode(self, slots: Float[Tensor, "batch slots dim"]) -> Float[Tensor, "batch slots freq time"]:
        grid = self.decoder_position(slots.flatten(0, 1)[..., None, None].expand(-1, -1, 8, 2))
        for layer in (*self.up, self.refine):
            grid = layer(grid).relu_()
        image = self.output(grid).unflatten(0, slots.shape[:2])
        power = 10 ** (image[:, :, 0] / 10)
        if self.settings["mask"] == "none":
            return power
        return power * (
            image[:, :, 1].sigmoid() if self.settings["mask"] == "sigmoid" else image[:, :, 1].softmax(1)
        )


def to_torch(params: Mapping[str, Any]) -> dict[str, Tensor]:
    """jaxslots parameters, or their gradients, under the twin's names and in its layouts."""
    encoder = params["encoder"]
    attention = params["binding"]["attention"]
    decoder = params["decoder"]["image"]
    dense = {
        "encoder_position": encoder["position"]["project"],
        "decoder_position": decoder["position"]["project"],
        "encoder_in": encoder["mlp_in"],
        "encoder_out": encoder["mlp_out"],
        **{name: attention[name] for name in ("query", "key", "value", "mlp_in", "mlp_out")},
    }
    transposed = {name.replace("_", "."): layer for name, layer in decoder["upsampler"].items()}
    down = {f"down.{i}": encoder["trunk"][f"conv_{i}"] for i in range(4)}
    norms = {name: attention[name] for name in ("input_norm", "slot_norm", "mlp_norm")}

    arrays = dict(params["binding"]["initial"])
    arrays |= {f"{name}.weight": layer["kernel"].T for name, layer in dense.items()}
    arrays |= {f"{name}.weight": layer["kernel"].transpose(3, 2, 0, 1) for name, layer in down.items()}
    arrays |= {
        f"{name}.weight": layer["kernel"][::-1, ::-1].transpose(2, 3, 0, 1)
        for name, layer in transposed.items()
    }
    arrays |= {f"{name}.weight": layer["scale"] for name, layer in norms.items()}
    arrays |= {
        f"{name}.bias": layer["bias"]
        for name, layer in (dense | down | transposed | norms).items()
        if "bias" in layer
    }
    for ours, theirs in (("input", "ih"), ("state", "hh")):
        arrays[f"gru.weight_{theirs}"] = attention["gru"][ours]["kernel"].T
        arrays[f"gru.bias_{theirs}"] = attention["gru"][ours]["bias"]
    return {name: torch.from_numpy(np.array(array, order="C")) for name, array in arrays.items()}
