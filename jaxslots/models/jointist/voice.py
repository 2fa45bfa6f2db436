"""Takes a real singer out of a recording, with a `vocals` model, before Jointist's network hears it."""

import numpy as np

from jaxslots.audio.mono import Mono
from jaxslots.errors import JaxslotsError
from jaxslots.io import audio as audio_io
from jaxslots.io.audio import RATE
from jaxslots.io.buffer import Buffer, View
from jaxslots.models.loading import load_local
from jaxslots.models.shared.singer import FindsSingers, Singer

# Backing with less of the voice's power is what the separation left of it. The network would turn it up, and
# find instruments in it.
_LEAST_BACKING = 0.01


def load_vocals(name: str) -> FindsSingers:
    """The model that `eval.vocals` names."""
    if not isinstance(model := load_local("eval.vocals", name), FindsSingers):
        raise JaxslotsError(f"eval.vocals: {name} is not a model of the singing voice")
    return model


def mono_backing(mono: Mono, singer: Singer) -> Mono:
    """The sound without the singer. It is silent where the singer is alone."""
    backing, scale = Buffer(), np.float32(mono.peak)
    for voice, rest in singer.split(
        audio_io.Recording(View(mono.at_peak(1), lambda block: block[:, None]), RATE)
    ):
        is_alone = np.square(rest).sum() < _LEAST_BACKING * np.square(voice).sum()
        backing.append(rest[:, 0] * (0 if is_alone else scale))
    return Mono(backing, 0.0, mono.seconds, 0.0)


def backing_of(recording: audio_io.Recording, singer: Singer) -> audio_io.Recording:
    """The recording without the singer, in a buffer."""
    blocks = (rest for _, rest in singer.split(recording))
    return audio_io.Recording(Buffer(recording.samples.shape[1:], blocks), recording.rate, recording.layout)
