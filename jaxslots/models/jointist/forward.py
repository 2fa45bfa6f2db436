"""A network as one pure function of a waveform, which is `BandModel.apply`."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxslots.data.songs.song import PEAK
from jaxslots.dsp.filterbanks import triangles
from jaxslots.dsp.spectrogram import frame, istft, stft
from jaxslots.inference.model import Variables
from jaxslots.io.audio import RATE
from jaxslots.models.jointist.base import Encoding, JointistNetwork, Predictions
from jaxslots.models.jointist.note_detail import SPAN
from jaxslots.music.instruments import DRUMS, INSTRUMENTS, NO_INSTRUMENT
from jaxslots.music.rolls import KEYS
from jaxslots.nn.products import exact


class BandOutputs(NamedTuple):
    """What `apply` returns, for the 39 classes in their order. What the model has no module for is None.

    Frame i is centred on sample 512 i, or 160 i in the paper's design. A class that the recogniser does not find has
    rolls and a stem of zeros.
    """

    presence: Float[Array, "batch classes"] | None
    onset: Float[Array, "batch classes frames keys"] | None
    frame: Float[Array, "batch classes frames keys"] | None
    stems: Float[Array, "batch classes samples 1"] | None


def forward(
    network: JointistNetwork, variables: Variables, sound: Float[Array, "batch samples"], threshold: float
) -> BandOutputs:
    """The sound's chunks form one batch, so that the network never hears more than it was trained on."""
    (batch, length), hop, margin = sound.shape, network.hop, network.margin_frames
    frames = math.ceil(length / hop)
    stride = min(network.chunk_frames - 2 * margin, SPAN * math.ceil(frames / SPAN))
    count, size = math.ceil(frames / stride), (stride + 2 * margin) * hop
    centred = sound - sound.mean(1, keepdims=True)
    scaled = centred * PEAK / (jnp.abs(centred).max(1, keepdims=True) + 1e-10)
    chunks = frame(jnp.pad(scaled, ((0, 0), (margin * hop, 0))), size, stride * hop, count).reshape(-1, size)
    encoding: Encoding = network.apply(variables, chunks, method="encode")  # type: ignore[assignment]

    presence, plays = None, jnp.ones((batch, len(INSTRUMENTS)), bool)
    if encoding.present is not None:
        presence = jnp.asarray(jax.vmap(network.song_presence)(encoding.present.reshape(batch, count, -1)))
        plays = (presence > threshold) | (presence == presence[:, :DRUMS].max(1, keepdims=True))
    classes = jnp.where(plays, jnp.arange(len(INSTRUMENTS)), NO_INSTRUMENT).repeat(count, 0)
    no_notes = jnp.zeros((*classes.shape, network.frames(size), KEYS))
    inputs = encoding.activations, classes, jnp.ones(classes.shape), no_notes
    predictions: Predictions = network.apply(variables, *inputs, method="predict")  # type: ignore[assignment]

    def joined(by_chunk: Array) -> Array:
        kept = by_chunk[:, :, margin : margin + stride].reshape(batch, count, len(INSTRUMENTS), stride, -1)
        whole = kept.swapaxes(1, 2).reshape(batch, len(INSTRUMENTS), count * stride, -1)
        return whole[:, :, :frames] * plays[..., None, None]

    onset, sounding, masks = jax.tree.map(joined, (predictions.onset, predictions.frame, predictions.masks))
    if masks is None or network.roll == "truth":
        return BandOutputs(presence, onset, sounding, None)
    spectrum = stft(jnp.pad(centred, ((0, 0), (0, network.mask_window))), network.mask_window, hop, frames)
    to_bins = triangles(np.fft.rfftfreq(network.mask_window, 1 / RATE), network.band_hertz()).T
    stems = istft(exact(masks, to_bins) * spectrum[:, None], hop, length)
    return BandOutputs(presence, onset, sounding, stems[..., None])
