"""A song into voice, drums, bass and other, with a trained model."""

from typing import Any, NamedTuple

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Key
from ml_collections import ConfigDict

from jaxslots.dsp.filterbanks import triangles
from jaxslots.dsp.spectrogram import istft
from jaxslots.inference.batcher import Batcher, locked_property
from jaxslots.inference.chunks import Chunks
from jaxslots.inference.masking import Masks, split
from jaxslots.inference.model import Variables
from jaxslots.inference.mono import read_mid_side
from jaxslots.inference.separation import Separation
from jaxslots.inference.stems import Stems, gather
from jaxslots.io import audio as audio_io
from jaxslots.io.audio import FULL_RATE
from jaxslots.models.architecture import Architecture, NetworkModel
from jaxslots.models.vocals import networks, settings
from jaxslots.models.vocals.band_split import BandSplitTransformer
from jaxslots.models.vocals.stems_networks import BINS, FFT_SIZE, HOP, StemsNet, mid_side, row_bins, spectra
from jaxslots.music.stem_groups import find_preset
from jaxslots.nn.patches import FRAMES
from jaxslots.nn.products import exact

_MARGIN = 1 / 14  # Of a chunk, on each side.


class StemsOutputs(NamedTuple):
    """What `apply` returns. The four sum to the waveform."""

    voice: Float[Array, "batch samples 2"]
    drums: Float[Array, "batch samples 2"]
    bass: Float[Array, "batch samples 2"]
    other: Float[Array, "batch samples 2"]


class StemsModel(NetworkModel):
    """A trained model of the four stems, such as the shipped `stems`."""

    sample_rate, channels = FULL_RATE, 2
    network: Any

    def separate(
        self, audio: audio_io.AudioLike | np.ndarray, sample_rate: int | None = None, *, preset: str = "four"
    ) -> Separation:
        """The stems "voice", "drums", "bass" and "other", or with the preset "karaoke", "voice" and "backing".

        It takes a path, `(samples, sample_rate)`, or those as two arguments. The stems have the input's shape and
        rate, and sum to it.
        """
        source = audio_io.with_rate(audio, sample_rate)
        return gather(self.stems(source, preset=preset), source)

    def stems(self, source: audio_io.AudioLike, *, preset: str = "four") -> Stems:
        """As `separate`, a block at a time, in constant memory."""
        names, recording = find_preset(preset).names, audio_io.spool(source)
        sound, polarity = read_mid_side(recording, FULL_RATE)
        size = networks.crop_samples(self.config.eval.window_seconds, HOP) // HOP
        chunks = Chunks(len(sound), size, margin := round(size * _MARGIN), HOP, lead=margin)
        hertz = row_bins(self.network.rows) * (FULL_RATE / FFT_SIZE)
        masks = Masks(
            chunks,
            (forms and forms[polarity] for forms in self._batcher.map(chunks.examples(sound))),
            count=3,
            frame_rate=FULL_RATE / HOP,
            band_hertz=hertz,
            window_seconds=FFT_SIZE / FULL_RATE,
            hop_seconds=HOP / FULL_RATE,
            groups=[[StemsOutputs._fields.index(name)] for name in names[:-1]],
            treble_hertz=(hertz[-1], FULL_RATE / 2),
            spatial=False,
        )
        return Stems(names, recording.shape, split(recording, masks))

    def forward(self, variables: Variables, sound: Float[Array, "batch samples 2"]) -> StemsOutputs:
        length, centred = sound.shape[1], (sound - sound.mean(1, keepdims=True)).swapaxes(1, 2)
        padding = HOP + -(length + HOP) % (FRAMES * HOP)
        mixture = spectra(mid_side(jnp.pad(centred, ((0, 0), (0, 0), (0, padding)))))
        masks = self.network.apply(variables, mixture).masks[:, :3]
        masks = exact(masks, triangles(np.arange(BINS), row_bins(self.network.rows)).T)
        stems = jnp.unstack(mid_side(istft(masks * mixture[:, None], HOP, length)).swapaxes(2, 3), axis=1)
        return StemsOutputs._make([*stems, sound - sum(stems)])

    def _predict_chunk(
        self, variables: Variables, sound: Float[Array, "batch samples mid_side"]
    ) -> tuple[Complex[Array, "batch *mid_side 3 frames rows"], ...]:
        """The masks for a recording of each polarity: 0, 1 and -1."""
        masks = self.network.apply(variables, spectra(sound.swapaxes(1, 2))).masks[:, :3].swapaxes(1, 2)
        return masks[:, 0], masks, masks[:, ::-1]

    @locked_property
    def _batcher(self) -> Batcher:
        return Batcher(self._predict_chunk, self.weights, on_device=True, compile_quickly=True)


def _make_network(config: ConfigDict) -> nn.Module:
    design = StemsNet if config.model.design == "recurrent" else BandSplitTransformer
    return design(config.dtype, config.model.width, config.model.stages, config.remat)


def _init(config: ConfigDict, network: nn.Module, key: Key[Array, ""]) -> Variables:
    return dict(network.init(key, jnp.zeros((1, 2, 4 * FRAMES, BINS), jnp.complex64)))


STEMS = Architecture(settings.stems_config, settings.check_stems, _make_network, _init, StemsModel)
