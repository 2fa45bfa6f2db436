"""Takes a real singer out of a recording, with a `vocals` model, before Jointist's network hears it."""

import numpy as np

from jaxslots.errors import JaxslotsError
from jaxslots.inference.mono import Mono
from jaxslots.io.audio import RATE
from jaxslots.io.buffer import Buffer, iter_blocks
from jaxslots.models.loading import load_local
from jaxslots.models.shared.singer import FindsSingers, Singer

# Backing with less of the voice's power is what the separation left of it. The network would turn it up, and
# find instruments in it.
_LEAST_BACKING = 0.01
_BLOCK = 3 * RATE // 2


def load_vocals(name: str) -> FindsSingers:
    """The model that `eval.vocals` names."""
    if not isinstance(model := load_local("eval.vocals", name), FindsSingers):
        raise JaxslotsError(f"eval.vocals: {name} is not a model of the singing voice")
    return model


def mono_backing(mono: Mono, singer: Singer) -> Mono:
    """The sound without the singer. It is silent where the singer is alone."""
    backing = Buffer()
    for mixture, voice in zip(
        *(iter_blocks(its, _BLOCK) for its in (mono.at_unit_power(), singer.voice)), strict=True
    ):
        is_alone = np.square(mixture - voice).sum() < _LEAST_BACKING * np.square(voice).sum()
        backing.append((mixture - voice) * np.float32(0 if is_alone else mono.rms))
    return Mono(backing, 0.0, mono.seconds, 0.0)
