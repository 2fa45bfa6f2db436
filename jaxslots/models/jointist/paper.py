"""The paper's model: three networks that share nothing, of which two run once for each instrument."""

from typing import ClassVar

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int, Key
from optax import sigmoid_binary_cross_entropy as cross_entropy

from jaxslots.dsp.spectrogram import POWER_FLOOR, MelSpectrogram, hann, istft, power_stft, stft
from jaxslots.io.audio import RATE
from jaxslots.models.jointist.base import AnyArray, Crop, Encoding, JointistNetwork, Predictions, SlotRoll
from jaxslots.models.jointist.paper_recognizer import TransformerRecognizer
from jaxslots.models.jointist.paper_separator import UNetSeparator
from jaxslots.models.jointist.paper_transcriber import OnsetsAndFrames
from jaxslots.music.instruments import INSTRUMENTS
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
        separation_loss: "l1" or "l2", on waveforms.
    """

    merge: str = "sum"
    layers: int = 4
    narrowing: int = 1  # Divides every width.
    separation_loss: str = "l1"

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
        self.transcriber = OnsetsAndFrames(self.narrowing, self.dtype, self.remat)
        self.separator = UNetSeparator(self.merge, self.narrowing, self.dtype, self.remat)

    def encode(self, mixture: Float[Array, "batch samples"]) -> Encoding:
        logits = self.recognizer(log_mel(mixture), Dropout(None)) if "R" in self.modules else None
        return Encoding(None if logits is None else nn.sigmoid(logits), mixture)

    def predict(
        self, activations: Array, instrument: Int[Array, "batch slots"], prior: Array, true_roll: SlotRoll
    ) -> Predictions:
        predictions = _as_predictions(*self._forward(activations, instrument, true_roll, Dropout(None)))
        masks = None if predictions.masks is None else predictions.masks.clip(-_MOST_GAIN, _MOST_GAIN)
        return predictions._replace(present=None, masks=masks)

    def _forward(
        self, mixture: Array, instrument: Array, true_roll: SlotRoll, dropout: Dropout
    ) -> tuple[dict[str, Array], Complex[Array, "batch time bins"]]:
        """Logits and magnitudes by name, and the mixture's spectrum."""
        mel = log_mel(mixture)
        spectrum = stft(mixture, MASK_WINDOW, HOP)
        outputs = {}
        condition = jax.nn.one_hot(instrument.ravel() % CONDITIONS, CONDITIONS)

        def by_slot(array: Array) -> Array:
            return array.reshape(*instrument.shape, *array.shape[1:])

        if "R" in self.modules:
            outputs["present"] = self.recognizer(mel, dropout)
        if "T" in self.modules:
            outputs["onset"], outputs["frame"] = map(by_slot, self.transcriber(mel, condition, dropout))
        if "S" in self.modules:
            roll = self.roll_for_separator(
                nn.sigmoid(outputs["frame"]) if "T" in self.modules else None, true_roll
            )
            roll = None if roll is None else roll.reshape(-1, *roll.shape[2:])
            outputs["magnitudes"] = by_slot(self.separator(jnp.abs(spectrum), roll, condition, dropout.train))
        return outputs, spectrum

    def losses(
        self, crop: Crop, keys: Key[Array, " batch"] | None
    ) -> tuple[dict[str, Float[Array, " batch"]], Predictions]:
        outputs, spectrum = self._forward(crop.mixture, crop.instrument, crop.true_roll, Dropout(keys))
        predictions, losses = _as_predictions(outputs, spectrum), {}
        for name, true in (
            ("present", crop.present),
            ("onset", crop.onset[:, :-1]),
            ("frame", crop.frame[:, :-1]),
        ):
            if name in outputs:
                errors = cross_entropy(outputs[name], true)
                losses["presence" if name == "present" else name] = (
                    errors.mean(range(1, errors.ndim)) * crop.has_notes
                )
        if predictions.masks is not None:
            errors = istft(predictions.masks * spectrum[:, None], HOP, crop.mixture.shape[1]) - crop.stems
            errors = jnp.abs(errors) if self.separation_loss == "l1" else errors**2
            losses["separation"] = (errors.mean(2) * crop.has_stems).mean(1)
        return losses, predictions


def _as_predictions(outputs: dict[str, Array], spectrum: Complex[Array, "batch time bins"]) -> Predictions:
    predictions = Predictions(
        **{name: nn.sigmoid(logits) for name, logits in outputs.items() if name != "magnitudes"}
    )
    if "magnitudes" not in outputs:
        return predictions
    return predictions._replace(
        masks=outputs["magnitudes"] / jnp.maximum(jnp.abs(spectrum), POWER_FLOOR)[:, None]
    )
