"""Trains the network that takes out the singing voice."""

from typing import Any

import jax
import jax.numpy as jnp
from ml_collections import ConfigDict

from jaxslots.data.singing.production import Stems
from jaxslots.dsp.spectrogram import abs2, istft, stft, to_db
from jaxslots.inference.model import Arrays, Variables
from jaxslots.io.audio import RATE
from jaxslots.models.vocals import networks, scores, tokens
from jaxslots.models.vocals.inference import VOCALS, VocalsModel
from jaxslots.models.vocals.mixtures_task import MixturesTask, pitch_loss
from jaxslots.models.vocals.tokens import FFT_SIZE, HOP

# An error counts only down to this share of the mixture's power, or crops with no voice would count far too much.
_QUIET = 8e-3
_PITCH_WEIGHT, _MAGNITUDE_WEIGHT = 2.0, 8.0


class VocalsTask(MixturesTask[VocalsModel], name="vocals"):
    """Trains on voices over backing, with the voice's stem and pitch as labels."""

    architecture = VOCALS
    network: Any
    crop_sdrs = ("crop_sdr",)

    def __init__(self, config: ConfigDict) -> None:
        super().__init__(config, rate=RATE, channels=1, hop=HOP, split=False)

    def measure_stems(self, variables: Variables, stems: Stems, batch: Arrays) -> tuple[Arrays, Arrays]:
        """In a mixture that is brought to unit power."""
        mixture = stems.sounds.sum((1, 2))
        scale = jax.lax.rsqrt(jnp.mean(mixture**2, 1, keepdims=True) + 1e-20)
        voice, pitch = stems.sounds[:, 0, 0] * scale, stems.pitch
        spectrum, mask, pitch_odds = self.network.apply(variables, mixture * scale)
        found = tokens.to_bins(mask) * spectrum
        # The last samples lie under too few frames to be synthesised well.
        error = jnp.mean((istft(found, HOP, voice.shape[1] - HOP) - voice[:, :-HOP]) ** 2, 1)
        # The error's power says little of the treble, and of what is left where a voice rests. Roots of magnitudes do.
        true = stft(voice, FFT_SIZE, HOP, pitch.shape[1])
        roots = [jnp.sqrt(jnp.sqrt(abs2(its) / FFT_SIZE + 1e-5)) for its in (found, true)]
        losses = {
            "separation": to_db(1 + error / _QUIET),
            "magnitude": _MAGNITUDE_WEIGHT * jnp.sqrt(jnp.mean((roots[0] - roots[1]) ** 2, (1, 2)) + 1e-4),
            "pitch": _PITCH_WEIGHT * pitch_loss(pitch_odds, pitch),
        }
        likeliest, voiced = networks.likeliest_pitch(pitch_odds[-1])
        right = jnp.where(pitch > 0, (voiced > 0.5) & (jnp.abs(likeliest - pitch) <= 1), voiced <= 0.5)
        power = jnp.mean(voice**2, 1)
        return losses, {
            "error": error[:, None],
            "power": power[:, None],
            "crop_frame_accuracy": right.mean(1),
        }

    def recording_scores(self, model: VocalsModel, split: str, limit: int) -> dict[str, float]:
        return scores.of_voice(model, self.open(split).songs, split, limit)
