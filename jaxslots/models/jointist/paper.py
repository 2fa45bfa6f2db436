"""The paper's model: three networks that share nothing, of which two run once for each instrument."""

import fnmatch
from typing import ClassVar

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict
from jaxtyping import Array, Complex, Float, Int, Key
from optax import sigmoid_binary_cross_entropy as cross_entropy

from jaxslots.dsp.spectrogram import POWER_FLOOR, MelSpectrogram, hann, istft, power_stft, stft
from jaxslots.inference.model import Variables
from jaxslots.io.audio import RATE
from jaxslots.models.jointist.base import AnyArray, Crop, Encoding, JointistNetwork, Predictions, SlotRoll
from jaxslots.models.jointist.paper_recognizer import TransformerRecognizer
from jaxslots.models.jointist.paper_separator import UNetSeparator
from jaxslots.models.jointist.paper_transcriber import OnsetsAndFrames
from jaxslots.music.instruments import INSTRUMENTS
from jaxslots.music.names import pitch_hertz
from jaxslots.music.rolls import KEYS, LOWEST
from jaxslots.nn.norm import Dropout
from jaxslots.nn.products import exact

HOP, MASK_WINDOW = 160, 1024
MEL = MelSpectrogram(RATE, fft_size=2048, hop=HOP, bands=229, frames=1001, depth_db=np.inf)
# "spec_patch" adds to the magnitudes, which as a mask is unbounded where the mixture is silent.
_MOST_GAIN = 4
CONDITIONS = len(INSTRUMENTS) + 1  # The last is for an empty slot.


def log_mel(mixture: Float[Array, "batch samples"]) -> Float[Array, "batch time bands"]:
    """What the paper's recogniser and transcriber take: 229 log mel bands every 10 ms, of audio at 16 kHz."""
    power = power_stft(mixture, MEL.fft_size, HOP) / (hann(MEL.fft_size) ** 2).sum()
    return jnp.log(exact(power, MEL.filters) + POWER_FLOOR)


class Jointist(JointistNetwork):
    """The paper's recogniser, transcriber and separator, joined as `JointistNetwork` describes.

    Attributes:
        merge: How the roll joins the separator's spectrogram.
        layers: Of the recogniser's transformer.
        separation_loss: "l1", "l2" or "sdr", on waveforms.
    """

    merge: str = "sum"
    layers: int = 4
    narrowing: int = 1  # Divides every width.
    separation_loss: str = "l1"
    separator_narrowing: int = 1  # Divides the separator's again.
    dropout: bool = True
    conv_blocks: int = 4  # The transcriber's.

    hop: ClassVar[int] = HOP
    mask_window: ClassVar[int] = MASK_WINDOW
    whole_band: ClassVar[bool] = False
    chunk_frames: ClassVar[int] = 1000
    margin_frames: ClassVar[int] = 250

    @nn.nowrap
    def frames(self, samples: int) -> int:
        return 1 + samples // HOP

    @nn.nowrap
    def band_hertz(self) -> Float[np.ndarray, " bands"]:
        return np.fft.rfftfreq(MASK_WINDOW, 1 / RATE)

    @nn.nowrap
    def song_presence(self, chunks: Float[AnyArray, "chunks classes"]) -> Float[AnyArray, " classes"]:
        return chunks.max(0)

    def setup(self) -> None:
        self.recognizer = TransformerRecognizer(self.layers, self.narrowing, self.dtype, self.remat)
        self.transcriber = OnsetsAndFrames(self.narrowing, self.dtype, self.remat, self.conv_blocks)
        narrowing = self.narrowing * self.separator_narrowing
        self.separator = UNetSeparator(self.merge, narrowing, self.dtype, self.remat)

    def encode(self, mixture: Float[Array, "batch samples"]) -> Encoding:
        logits = self.recognizer(log_mel(mixture), Dropout(None)) if "R" in self.modules else None
        return Encoding(None if logits is None else nn.sigmoid(logits), mixture)

    def predict(
        self, activations: Array, instrument: Int[Array, "batch slots"], prior: Array, true_roll: SlotRoll
    ) -> Predictions:
        outputs, _ = self._forward(activations, instrument, true_roll, Dropout(None))
        masks = None if outputs.masks is None else outputs.masks.clip(-_MOST_GAIN, _MOST_GAIN)
        return jax.tree.map(nn.sigmoid, outputs)._replace(present=None, masks=masks)

    def _forward(
        self, mixture: Array, instrument: Array, true_roll: SlotRoll, dropout: Dropout
    ) -> tuple[Predictions, Complex[Array, "batch time bins"]]:
        """With logits in place of probabilities; and the mixture's spectrum."""
        mel, spectrum = log_mel(mixture), stft(mixture, MASK_WINDOW, HOP)
        condition = jax.nn.one_hot(instrument.ravel() % CONDITIONS, CONDITIONS)

        def by_slot(array: Array) -> Array:
            return array.reshape(*instrument.shape, *array.shape[1:])

        present = self.recognizer(mel, dropout) if "R" in self.modules else None
        onset = frame = masks = None
        if "T" in self.modules:
            onset, frame = map(by_slot, self.transcriber(mel, condition, dropout))
        if "S" in self.modules:
            roll = self.roll_for_separator(None if frame is None else nn.sigmoid(frame), true_roll)
            roll = None if roll is None else roll.reshape(-1, *roll.shape[2:])
            magnitudes = by_slot(self.separator(jnp.abs(spectrum), roll, condition, dropout.train))
            masks = magnitudes / jnp.maximum(jnp.abs(spectrum), POWER_FLOOR)[:, None]
        return Predictions(present, onset, frame, masks), spectrum

    def losses(
        self, crop: Crop, keys: Key[Array, " batch"] | None
    ) -> tuple[dict[str, Float[Array, " batch"]], Predictions]:
        dropout = Dropout(keys, self.dropout)
        outputs, spectrum = self._forward(crop.mixture, crop.instrument, crop.true_roll, dropout)
        labels = {"presence": crop.present, "onset": crop.onset[:, :-1], "frame": crop.frame[:, :-1]}
        losses = {
            name: cross_entropy(logits, true).mean(range(1, true.ndim)) * crop.has_notes
            for (name, true), logits in zip(labels.items(), outputs, strict=False)
            if logits is not None
        }
        if outputs.masks is not None:
            errors = istft(outputs.masks * spectrum[:, None], HOP, crop.mixture.shape[1]) - crop.stems
            losses["separation"] = (self._separation_loss(errors, crop) * crop.has_stems).mean(1)
        return losses, jax.tree.map(nn.sigmoid, outputs)._replace(masks=outputs.masks)

    def _separation_loss(
        self, errors: Float[Array, "batch slots samples"], crop: Crop
    ) -> Float[Array, "batch slots"]:
        if self.separation_loss != "sdr":
            return (jnp.abs(errors) if self.separation_loss == "l1" else errors**2).mean(2)
        floor = 1e-3 * (crop.mixture**2).mean(1, keepdims=True) + POWER_FLOOR
        # In hundreds of decibels, so that the transcriber's own loss weighs about as much.
        return 0.1 * jnp.log10(((errors**2).mean(2) + floor) / ((crop.stems**2).mean(2) + floor))


def with_priors(params: Variables) -> Variables:
    """What a short run has no time to learn: keys seldom sound, instruments are alike, masks are low, and a note has
    partials."""
    partials = np.arange(1, 21)
    bins = pitch_hertz(LOWEST + np.arange(KEYS))[:, None] * partials * (MASK_WINDOW / RATE)
    lobes = (1 - abs(np.arange(MASK_WINDOW // 2 + 1) - bins[..., None]) / 2).clip(0)
    priors = {
        "transcriber/output/bias": -4.0,
        "transcriber/onset/output/bias": -4.5,
        "separator/unet/output/bias": -1.5,
        "separator/roll/kernel": 10 / partials @ lobes,
    }
    flat = flatten_dict(params, sep="/")
    priors |= dict.fromkeys(fnmatch.filter(flat, "transcriber/*/shift?/kernel"), 0.0)
    started = {path: jnp.full_like(flat[path], priors[path]) for path in priors if path in flat}
    return unflatten_dict(flat | started, sep="/")
