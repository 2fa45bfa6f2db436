"""The paper's network: a ResNet, a set transformer, and a decoder that draws each voice from its slot alone."""

from typing import ClassVar

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, Key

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
from jaxslots.nn.fourier_decoder import FourierDecoder
from jaxslots.nn.matching import match
from jaxslots.nn.position import SoftPosition
from jaxslots.nn.resnet import ResNet
from jaxslots.nn.slot_attention import SlotAttention
from jaxslots.nn.transformer import SetTransformer

BINDINGS = ("transformer", "slot_attention")
POWER = 0.3

Compressed = Float[Array, "*batch bins time"]

_SLOT_WIDTH, _LAYERS = 4096, 4
# The paper gives none of these.
_HEADS, _ATTENTION, _HIDDEN, _DECODER_WIDTH, _DECODER_LAYERS, _FREQUENCIES = 8, 256, 512, 256, 4, 128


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
        narrowing: Divides every width: 1 is the paper's size, and 2, 4, 8 or 16 a smaller network.
        decoder_width: If not 0, the width of the decoder, whatever `narrowing` is.
        dtype: What the layers compute in. Parameters and results are float32.
        remat: Whether to recompute activations in the backward pass, which saves memory.
    """

    binding: str = "transformer"
    autoencoder: bool = False  # One slot, which is shown each true voice in turn.
    narrowing: int = 1  # Divides every width.
    depths: tuple[int, ...] = (3, 4, 6, 3)
    decoder_width: int = 0

    fft_size: ClassVar[int] = 512
    hop: ClassVar[int] = 125

    def setup(self) -> None:
        narrow = self.narrowing
        shape = (1 if self.autoencoder else self.sources, _SLOT_WIDTH // narrow)
        self.encoder = ResNet(64 // narrow, self.depths, self.remat, self.dtype)
        self.position = SoftPosition(self.dtype)
        self.queries = self.param("queries", nn.initializers.normal(1.0), shape)
        self.transformer = SetTransformer(
            _LAYERS, _HEADS, _ATTENTION // narrow, _HIDDEN // narrow, self.dtype
        )
        self.attention = SlotAttention(_HIDDEN // narrow, dtype=self.dtype)
        width = self.decoder_width or _DECODER_WIDTH // narrow
        self.decoder = FourierDecoder(width, _DECODER_LAYERS, _FREQUENCIES, self.remat, self.dtype)

    @nn.nowrap
    def compress(self, sound: Float[Array, "*batch samples"]) -> Compressed:
        """A sound's STFT magnitudes to the power of `POWER`, with frequency before time."""
        return (jnp.abs(self.spectrum(sound)) ** POWER).swapaxes(-1, -2)

    def first_slots(self, batch: int) -> Slots:
        return jnp.broadcast_to(self.queries, (batch, *self.queries.shape))

    def _decode(
        self,
        compressed: Float[Array, "batch windows bins time"],
        slots: Slots,
        train: bool,
        cells: Int[Array, " cells"] | None = None,
    ) -> tuple[Float[Array, "batch windows slots *cells"], Slots]:
        batch, windows, bins, frames = compressed.shape
        # Without its last bin and frame, 257 x 65 gives the paper's grid of 32 x 8.
        image = compressed.reshape(-1, bins, frames, 1)[:, :-1, :-1].astype(self.dtype)
        grid = self.position(self.encoder(image, train))
        bound = []
        for inputs in jnp.unstack(grid.reshape(batch, windows, -1, grid.shape[-1]), axis=1):
            if self.binding == "transformer":
                slots = self.transformer(slots, inputs)
            else:
                slots = self.attention(slots, inputs).slots
            bound.append(slots)
        decoded = self.decoder(jnp.concatenate(bound, 1), (bins, frames), cells)
        return decoded.reshape(batch, windows, -1, *decoded.shape[2:]), slots.astype(jnp.float32)

    def __call__(self, mixture: Float[Array, "batch samples"], slots: Slots | None = None) -> Predictions:
        slots = self.first_slots(len(mixture)) if slots is None else slots
        decoded, slots = self._decode(self.compress(mixture)[:, None], slots, train=False)
        return Predictions(_masks(decoded[:, 0]), slots)

    def losses(self, mixture: Float[Array, "batch windows samples"], voices: Voices, train: bool) -> Losses:
        true = self.compress(voices)
        if self.autoencoder:
            alone = true.reshape(-1, 1, *true.shape[3:])
            decoded = self._decode(alone, self.first_slots(len(alone)), train)[0].reshape(true.shape)
            return {"mse": ((decoded - true) ** 2).mean((1, 2, 3, 4))}, _masks(decoded)
        decoded, _ = self._decode(self.compress(mixture), self.first_slots(len(mixture)), train)
        return {"mse": _matched_error(true, decoded)}, _masks(decoded)

    def sampled_error(
        self, mixture: Float[Array, "batch windows samples"], voices: Voices, key: Key[Array, ""], count: int
    ) -> Float[Array, " batch"]:
        """The training loss over `count` random cells, which are all that the decoder then has to draw."""
        true = self.compress(voices)
        true = true.reshape(*true.shape[:3], -1)
        cells = jax.random.randint(key, (count,), 0, true.shape[-1])
        decoded, _ = self._decode(self.compress(mixture), self.first_slots(len(mixture)), True, cells)
        return _matched_error(true[..., cells], decoded)


def _matched_error(
    true: Float[Array, "batch windows sources *cells"], decoded: Float[Array, "batch windows slots *cells"]
) -> Float[Array, " batch"]:
    errors = (true[:, :, :, None] - decoded[:, :, None]) ** 2
    cost = errors.mean((1, *range(4, errors.ndim)))
    return matched(cost, match(cost))


def _masks(decoded: Compressed) -> Masks:
    return wiener(jnp.maximum(decoded, 0).swapaxes(-1, -2) ** (1 / POWER))
