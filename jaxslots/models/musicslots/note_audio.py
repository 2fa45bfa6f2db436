"""Each note's sound, cut out of the recording by masks that follow its slot."""

import math
from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxslots.dsp.masking import interpolate
from jaxslots.dsp.spectrogram import to_power
from jaxslots.inference.chunks import Chunks
from jaxslots.inference.masking import Masks, Parts, split
from jaxslots.inference.programs import Program
from jaxslots.io.audio import Recording
from jaxslots.music.bank import MEL
from jaxslots.music.names import pitch_hertz

_WINDOW_SECONDS = 0.256
_HERTZ = np.arange(0, MEL.rate / 2, 1 / _WINDOW_SECONDS, dtype=np.float32)
_FRAME_RATE, _CHUNK_FRAMES = 4 / _WINDOW_SECONDS, 48
_BETWEEN_PARTIALS = 0.02
_LAST_TRUSTED_FRAME = 26


def split_notes(
    audio: Recording,
    start_seconds: float,
    pitches: list[int],
    spectrograms: Float[np.ndarray, "notes freq time"],
) -> Iterator[Parts]:
    """Parts that sum to the recording, a block at a time. Outside the slots' second, their edges are held."""
    if len(pitches) < 2:
        return split(audio) if pitches else iter(())
    chunks = Chunks(math.ceil(len(audio.samples) / audio.rate * _FRAME_RATE) + 1, _CHUNK_FRAMES, margin=0)

    def shares(number: int) -> Float[Array, "notes-1 frames bands"]:
        seconds = (chunks.start(number) + np.arange(chunks.size)) / _FRAME_RATE - start_seconds
        places = (seconds * MEL.rate / MEL.hop).clip(0, _LAST_TRUSTED_FRAME)
        return _shares(spectrograms, pitch_hertz(np.array(pitches))[:, None], places)

    results, framing = map(shares, range(len(chunks))), (_WINDOW_SECONDS, 1 / _FRAME_RATE)
    return split(
        audio, Masks(chunks, results, len(pitches) - 1, _FRAME_RATE, _HERTZ, *framing, spatial=False)
    )


@Program
def _shares(
    db: Float[Array, "notes freq time"],
    fundamentals: Float[Array, "notes 1"],
    places: Float[Array, " frames"],
) -> Float[Array, "notes-1 frames bands"]:
    """The last note is what the others leave."""
    bands = jnp.asarray(np.interp(_HERTZ, MEL.edges[1:-1], range(MEL.bands)))
    power = interpolate(to_power(db - db.max()).swapaxes(1, 2), places, bands)
    # A mel band can hold partials of two notes. A comb at each pitch tells them apart within it.
    distance = _HERTZ - fundamentals * jnp.maximum(jnp.round(_HERTZ / fundamentals), 1)
    comb = _BETWEEN_PARTIALS + jnp.exp(-0.5 * (distance / (1.5 / _WINDOW_SECONDS + 0.012 * _HERTZ)) ** 2)
    fine = power * comb[:, None] + 1e-12
    return fine[:-1] / sum(fine)
