"""Trains a network that splits a song into voice, drums, bass and other."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from ml_collections import ConfigDict

from jaxslots.data.singing.production import Stems
from jaxslots.dsp.spectrogram import abs2, to_db
from jaxslots.dsp.stereo import total
from jaxslots.inference.model import Arrays, Variables
from jaxslots.io.audio import FULL_RATE
from jaxslots.models.vocals import scores, stems_networks
from jaxslots.models.vocals.mixtures_task import MixturesTask, pitch_loss
from jaxslots.models.vocals.stems_inference import STEMS, StemsModel
from jaxslots.models.vocals.stems_networks import HOP, NAMES, pool, row_widths

# An error counts only down to this share of the mixture's power, or absent stems would count far too much.
_QUIET = 0.012
_STEM_WEIGHTS = np.array([1.0, 0.75, 0.75, 0.55], np.float32)
_MAGNITUDE_WEIGHT = 15.0


class StemsTask(MixturesTask[StemsModel], name="stems"):
    """Trains on remixed stems. Of a backing that is not split, only the voice over it is a label."""

    architecture = STEMS
    network: Any
    separate_modules = ("image", "band", "depths")
    crop_sdrs = tuple(f"crop_sdr/{name}" for name in NAMES)

    def __init__(self, config: ConfigDict) -> None:
        super().__init__(config, rate=FULL_RATE, channels=2, hop=HOP, split=True)

    def measure_stems(self, variables: Variables, stems: Stems, batch: Arrays) -> tuple[Arrays, Arrays]:
        true, rows = stems_networks.spectra(stems_networks.mid_side(stems.sounds)), self.network.rows
        mixture = total(jnp.unstack(true, axis=1))
        masks, pitch_odds = self.network.apply(variables, mixture)
        # |mask * mixture - true|², multiplied out, so that all but the masks can be summed over a row's bins first.
        whole = pool(abs2(mixture), rows)[:, None]
        scale = 1 / (whole.sum((2, 4), keepdims=True).mean(3, keepdims=True) + 1e-20)
        products = mixture[:, None] * true.conj()
        power, real, imaginary = (
            pool(its, rows) * scale for its in (abs2(true), products.real, products.imag)
        )
        found = abs2(masks) * (whole * scale)
        error = (found - 2 * (masks.real * real - masks.imag * imaginary) + power).sum((2, 4)).mean(2).clip(0)
        # The error's power says little of the treble, and of what is left where a stem rests. Roots of magnitudes do.
        roots = [jnp.sqrt(jnp.sqrt(its / row_widths(rows) + 5e-8)) for its in (found, power)]
        distance = jnp.sqrt(jnp.average((roots[0] - roots[1]) ** 2, (2, 3, 4)) + 1e-6)
        is_known = batch["is_split"][:, None] | (np.arange(len(NAMES)) == 0)
        losses = {
            "separation": (to_db(1 + error / _QUIET) * is_known * _STEM_WEIGHTS).sum(1),
            "magnitude": _MAGNITUDE_WEIGHT * (distance * is_known * _STEM_WEIGHTS).sum(1),
        }
        if pitch_odds:  # The pitch that was tracked in a produced voice is too often wrong.
            losses["pitch"] = pitch_loss(pitch_odds, stems.pitch) * batch["is_dry"]
        return losses, {"error": error * is_known, "power": power.sum((2, 4)).mean(2) * is_known}

    def recording_scores(self, model: StemsModel, split: str, limit: int) -> dict[str, float]:
        return scores.of_stems(model, self.open(split).songs, split, limit)
