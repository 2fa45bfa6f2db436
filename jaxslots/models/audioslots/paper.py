"""The paper's network: a ResNet, a set transformer, and a decoder that draws each voice from its slot alone."""

from typing import ClassVar

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact, Int, Key

from jaxslots.dsp.spectrogram import stft
from jaxslots.models.audioslots.base import (
    AudioSlotsNetwork,
    Losses,
    Masks,
    Predictions,
    Slots,
    Voices,
    matched,
    wiener,
)
from jaxslots.nn.fourier_decoder import CYCLES, FourierDecoder
from jaxslots.nn.matching import match
from jaxslots.nn.position import SoftPosition
from jaxslots.nn.resnet import ResNet
from jaxslots.nn.slot_attention import SlotAttention
from jaxslots.nn.transformer import SetTransformer

Spectra = Inexact[Array, "batch windows #sources time bins"]

POWER = 0.3

_HALVING_BIN = 24  # Its cells, at 750 Hz, are sampled half as often as the lowest.
_BINS, _SLOT_WIDTH, _LAYERS = 257, 4096, 4
# The paper gives none of these.
_HEADS, _ATTENTION, _HIDDEN, _DECODER_WIDTH, _FREQUENCIES = 8, 256, 512, 256, 128


class AudioSlots(AudioSlotsNetwork):
    """AudioSlots (Reddy et al., 2023): a mixture of voices into one spectrogram mask for each.

    `(mixture)`, of [batch, samples] at 16 kHz, gives `masks` of [batch, sources, time, 257], which sum to one over the
    sources, and `slots` of [batch, sources, dim]. The method `masked(masks, mixture)` turns masks into waveforms.
    To train, apply the method `losses(mixture, voices, train)` to [batch, windows, samples] and
    [batch, windows, sources, samples]. It returns `{"mse": [batch]}`, under the best matching, and the masks.
    Collections: "params", and "batch_stats", which must be mutable with `train`. It uses no Flax RNG stream.

    Attributes:
        sources: The number of slots.
        binding: "transformer", as in the paper, or "slot_attention".
        depths: The blocks in each of the ResNet's four stages.
        narrowing: Divides every width: 1 is the paper's size, and 2, 4, 8, 16 or 32 a smaller network.
        decoder_width, slot_width: If not 0, these widths, whatever `narrowing` is.
        decoder_layers, cycles: The `layers` and `cycles` of the `FourierDecoder`.
        bins: If not 0, the ResNet takes so many low bins of every fourth frame as channels, at its full width.
        loss: "mse", of compressed magnitudes as in the paper, or "mask", of the masks, weighted by magnitude.
        sampled_cells: If not 0, training draws only so many random cells, mostly low ones.
        dtype: What the layers compute in. Parameters and results are float32.
        remat: Whether to recompute activations in the backward pass, which saves memory.
    """

    binding: str = "transformer"
    autoencoder: bool = False  # One slot, which is shown each true voice in turn.
    narrowing: int = 1
    depths: tuple[int, ...] = (3, 4, 6, 3)
    decoder_width: int = 0
    slot_width: int = 0
    decoder_layers: int = 4
    cycles: tuple[float, ...] = CYCLES
    bins: int = 0
    loss: str = "mse"
    sampled_cells: int = 0

    fft_size: ClassVar[int] = 512
    hop: ClassVar[int] = 125

    def setup(self) -> None:
        narrow = self.narrowing
        shape = (1 if self.autoencoder else self.sources, self.slot_width or _SLOT_WIDTH // narrow)
        self.encoder = ResNet(
            (512 if self.bins else 64) // narrow, self.depths, self.remat, self.dtype, self.bins > 0
        )
        self.position = SoftPosition(self.dtype, per_cell=self.bins > 0)
        self.queries = self.param("queries", nn.initializers.normal(1.0), shape)
        self.transformer = SetTransformer(
            _LAYERS, _HEADS, _ATTENTION // narrow, _HIDDEN // narrow, self.dtype
        )
        self.attention = SlotAttention(_HIDDEN // narrow, dtype=self.dtype)
        width = self.decoder_width or _DECODER_WIDTH // narrow
        self.decoder = FourierDecoder(
            width, self.decoder_layers, _FREQUENCIES, self.remat, self.dtype, self.cycles
        )

    def first_slots(self, batch: int) -> Slots:
        return jnp.broadcast_to(self.queries, (batch, *self.queries.shape))

    @nn.nowrap
    def _coarse(self, sound: Float[Array, "*batch samples"]) -> Complex[Array, "*batch time bins"]:
        """The frames of the spectrum that the encoder sees."""
        return stft(sound, self.fft_size, self.hop * self._stride)

    @property
    def _stride(self) -> int:
        return 4 if self.bins else 1

    def _decode(
        self,
        sound: Float[Array, "batch windows samples"],
        slots: Slots,
        train: bool,
        cells: Int[Array, " cells"] | None = None,
    ) -> tuple[Float[Array, "batch windows slots time bins"], Slots]:
        """Chosen `cells` come as the bins of one frame."""
        batch, windows, samples = sound.shape
        # Without its last bin and frame, 257 x 65 gives the paper's grid of 32 x 8.
        image = jnp.abs(jax.lax.collapse(self._coarse(sound), 0, 2)[:, :-1, : self.bins or -1]) ** POWER
        image = image[:, None] if self.bins else image.swapaxes(1, 2)[..., None]
        grid = self.position(self.encoder(image.astype(self.dtype), train))
        bound = []
        for inputs in jnp.unstack(grid.reshape(batch, windows, -1, grid.shape[-1]), axis=1):
            if self.binding == "transformer":
                slots = self.transformer(slots, inputs)
            else:
                slots = self.attention(slots, inputs).slots
            bound.append(slots)
        decoded = self.decoder(jnp.concatenate(bound, 1), (_BINS, 1 + samples // self.hop), cells)
        decoded = decoded.swapaxes(2, 3) if cells is None else decoded[:, :, None]
        return decoded.reshape(batch, windows, -1, *decoded.shape[2:]), slots.astype(jnp.float32)

    def _masks(self, decoded: Float[Array, "*batch slots time bins"]) -> Masks:
        if self.loss == "mask":  # The decoder then draws log magnitudes, and these are their Wiener masks.
            return nn.softmax(2 * decoded, -3)
        return wiener(jnp.maximum(decoded, 0) ** (1 / POWER))

    def __call__(self, mixture: Float[Array, "batch samples"], slots: Slots | None = None) -> Predictions:
        slots = self.first_slots(len(mixture)) if slots is None else slots
        decoded, slots = self._decode(mixture[:, None], slots, train=False)
        return Predictions(self._masks(decoded[:, 0]), slots)

    def losses(
        self,
        mixture: Float[Array, "batch windows samples"],
        voices: Voices,
        train: bool,
        keys: Key[Array, " batch"] | None = None,
    ) -> Losses:
        """With `keys`, the decoder draws only `sampled_cells` random cells, which the batch shares."""
        sounds, cells = (mixture[:, :, None], voices), None
        if keys is not None and self.sampled_cells:
            frames, bins = self._draw_cells(keys[0], mixture.shape[-1])
            mixed, true = (self._coarse(sound)[..., None, frames, bins] for sound in sounds)
            cells = bins * (1 + mixture.shape[-1] // self.hop) + frames * self._stride
        else:
            mixed, true = map(self.spectrum, sounds)
        shown = voices.reshape(-1, 1, voices.shape[-1]) if self.autoencoder else mixture
        decoded = self._decode(shown, self.first_slots(len(shown)), train, cells)[0].reshape(true.shape)
        masks = self._masks(decoded)
        cost = _mask_cost(true, masks, mixed) if self.loss == "mask" else _magnitude_cost(true, decoded)
        error = jnp.diagonal(cost, 0, 1, 2).mean(1) if self.autoencoder else matched(cost, match(cost))
        return {"mse": error}, masks

    @nn.nowrap
    def _draw_cells(self, key: Key[Array, ""], samples: int) -> tuple[Int[Array, " cells"], ...]:
        """Their frames in the coarse spectrum, and their bins."""
        shape = (1 + samples // (self.hop * self._stride), _BINS)
        odds = 1 / (1 + (np.indices(shape)[1] / _HALVING_BIN) ** 2)
        drawn = jax.random.choice(key, odds.size, (self.sampled_cells,), p=odds.ravel())
        return jnp.unravel_index(drawn, shape)


def _magnitude_cost(true: Spectra, decoded: Spectra) -> Float[Array, "batch sources slots"]:
    return ((jnp.abs(true)[:, :, :, None] ** POWER - decoded[:, :, None]) ** 2).mean((1, 4, 5))


def _mask_cost(true: Spectra, masks: Spectra, mixed: Spectra) -> Float[Array, "batch sources slots"]:
    """Against the best real masks from 0 to 1, where the mixture is loud."""
    best = ((true * mixed.conj()).real / (jnp.abs(mixed) ** 2 + 1e-12)).clip(0, 1)
    return (jnp.abs(mixed)[:, :, None] * (best[:, :, :, None] - masks[:, :, None]) ** 2).mean((1, 4, 5))
