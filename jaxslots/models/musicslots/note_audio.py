"""Each note's sound, cut out of the recording by masks that follow its slot."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from jaxslots.audio.masking import Parts, masked_blocks
from jaxslots.dsp.spectrogram import triangles
from jaxslots.io.audio import Recording
from jaxslots.music.bank import MEL
from jaxslots.music.names import pitch_hertz

_WINDOW_SECONDS = 0.256
_BETWEEN_PARTIALS = 0.02
_LAST_TRUSTED_FRAME = 26


def split_notes(
    audio: Recording,
    start_seconds: float,
    pitches: list[int],
    spectrograms: Float[np.ndarray, "notes freq time"],
) -> Iterator[Parts]:
    """Parts that sum to the recording, a block at a time. Outside the slots' second, their edges are held."""
    if not pitches:
        return iter(())
    power = 10 ** ((spectrograms - spectrograms.max())[..., : _LAST_TRUSTED_FRAME + 1] / 10)
    frames = start_seconds + np.arange(power.shape[-1]) * MEL.hop / MEL.rate
    fundamentals = pitch_hertz(np.array(pitches))[:, None]

    def shares(
        hertz: Float[np.ndarray, " bins"], seconds: Float[np.ndarray, " time"]
    ) -> Float[np.ndarray, "notes bins time"]:
        # A mel band can hold partials of two notes. A comb at each pitch tells them apart within it.
        distance = hertz - fundamentals * np.maximum(np.round(hertz / fundamentals), 1)
        comb = _BETWEEN_PARTIALS + np.exp(-0.5 * (distance / (1.5 / _WINDOW_SECONDS + 0.012 * hertz)) ** 2)
        fine = (
            triangles(hertz, MEL.edges[1:-1]) @ (power @ triangles(seconds, frames).T) * comb[..., None]
            + 1e-12
        )
        return fine / fine.sum(0)

    centred, offset = audio.centred()
    blocks = masked_blocks(centred, shares, _WINDOW_SECONDS, _WINDOW_SECONDS / 4)
    return (parts + offset / len(parts) for parts in blocks)
