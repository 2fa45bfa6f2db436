"""A config's optimiser in PyTorch, for the twins."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from ml_collections import ConfigDict
from torch import Tensor


def make_update(config: ConfigDict, parameters: Iterable[Tensor]) -> Callable[[], None]:
    """A function that takes one step along the parameters' gradients, and clears them."""
    settings, parameters = config.optimizer, list(parameters)
    groups: list[dict[str, Any]] = [
        {"params": [weights for weights in parameters if weights.ndim > 1]},
        {"params": [weights for weights in parameters if weights.ndim <= 1], "weight_decay": 0},
    ]
    optimizer = torch.optim.AdamW(
        groups,
        settings.learning_rate,
        betas=(0.9, settings.beta2),
        eps=settings.epsilon,
        weight_decay=settings.weight_decay,
        amsgrad={"adam": False, "amsgrad_torch": True}[settings.name],
        fused=parameters[0].is_cuda or None,
    )
    span, last = settings.decay_steps or config.steps, settings.final_fraction

    def share(step: int) -> float:
        decays = {
            "stairs": last ** (step // span),
            "cosine": last + (1 - last) * (1 + math.cos(math.pi * min(step / span, 1))) / 2,
        }
        return decays[settings.schedule] * min(1, (step + 1) / max(settings.warmup_steps, 1))

    schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, share)

    def update() -> None:
        if settings.clip_norm:
            torch.nn.utils.clip_grad_norm_(parameters, settings.clip_norm)
        optimizer.step()
        schedule.step()
        optimizer.zero_grad()

    return update
