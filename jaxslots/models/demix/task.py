"""Trains a denoiser, the paper's or the fast one, to turn any piano into the canonical one."""

import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING

import jax.numpy as jnp
from ml_collections import ConfigDict
from optax import huber_loss

from jaxslots.data.piano.piano_crops import PianoCrops, PianoFormat, Snippets
from jaxslots.devices.batchwise import batchwise
from jaxslots.inference.model import Arrays, Variables
from jaxslots.metrics.images import ssim
from jaxslots.models.demix import fast, networks, scores
from jaxslots.models.demix.demixing import Templates, demix
from jaxslots.models.demix.inference import DEMIX, DemixModel
from jaxslots.models.shared import piano_roll_net
from jaxslots.models.shared.crops_task import Keys, summed
from jaxslots.models.shared.piano_data_task import PianoDataTask
from jaxslots.training.task import Evaluator, Loss

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ERRORS = {
    "mse": lambda found, canonical: ((found - canonical) ** 2).mean((1, 2)),
    "huber": lambda found, canonical: huber_loss(found, canonical).mean((1, 2)),
    "ssim": lambda found, canonical: 1 - ssim(canonical, found),
    "compressed": fast.compressed_error,
}


class DemixTask(PianoDataTask[DemixModel], name="demix"):
    """Trains on pairs: a crop of any piano, and the same notes on the canonical one."""

    architecture = DEMIX

    def __init__(self, config: ConfigDict) -> None:
        super().__init__(config)
        self.is_paper = config.model.design == "paper"
        if not self.is_paper:
            self.separate_modules = piano_roll_net.MODULES  # type: ignore[misc]
        self.front, self.demixer = networks.front_end(config), networks.make_demixer(config)
        hop, frames = self.front.hop, config.data.frames
        lead = piano_roll_net.LEAD if config.augment.rooms else self.front.overhang
        samples = lead + frames * hop + self.front.overhang
        self.format = PianoFormat(self.front.rate, frames, hop, lead, samples, paired=True)

    @functools.cached_property
    def templates(self) -> Templates:
        """The canonical piano's note spectra."""
        return networks.canonical_templates(self.config)

    def _training_crops(self) -> PianoCrops:
        if self.is_paper and not self.config.data.midi_paths:
            return Snippets(self.pieces("train"), self.format, self.config.data.resident_mb)
        return super()._training_crops()

    def constants(self) -> Arrays:
        through = {"templates": self.templates} if "demixed" in self.config.model.losses else {}
        return {**super().constants(), **through}

    def measure(
        self, variables: Variables, batch: Arrays, constants: Arrays, keys: Keys
    ) -> tuple[Loss, Arrays]:
        batch, first = self.play(batch, constants, keys), self.format.lead - self.front.overhang
        sound, canonical = batch["sound"][:, first:], self.front(batch["canonical"][:, first:])
        found, state = networks.denoise(self.network, variables, sound, train=keys is not None)
        names = self.config.model.losses
        losses = {name: _ERRORS[name](found, canonical) for name in names if name in _ERRORS}
        if "demixed" in names:
            solve = functools.partial(demix, self.demixer)
            activations = batchwise(solve, found, shared=(constants["templates"],))
            roll = batch["pedalled" if self.config.data.pedal else "keys"]
            losses["demixed"] = 0.5 * fast.frame_error(activations, roll)
        return summed(losses, state), {
            "mse": _ERRORS["mse"](found, canonical),
            "ssim": ssim(canonical, found),
            "spectrograms": jnp.stack([self.front(sound), canonical, found], 1),
        }

    def crop_scores(self, kept: Arrays) -> dict[str, float]:
        return {name: float(kept[name].mean()) for name in ("mse", "ssim")}

    def recording_scores(self, model: DemixModel, split: str, limit: int) -> dict[str, float]:
        numbers = self.chosen(split, limit)  # An empty split fails before any work.
        splits, most = filter(self.pieces, ("train", "validation")), self.config.eval.threshold_pieces
        fitted_on = [(name, number) for name in splits for number in self.chosen(name, most)]
        model.templates = self.templates  # So that they are made once.
        return scores.evaluate(model, self.pieces, split, numbers, fitted_on)

    def figures(self, run: Evaluator) -> Mapping[str, "Figure"]:
        from jaxslots.models.demix import figures

        if (crop := self.first_crop(run)) is None:
            return {}
        shown = dict(
            zip(("S: as recorded", "T: canonical", "T': denoised"), crop["spectrograms"], strict=True)
        )
        return {"spectrograms": figures.aligned(shown, self.front.frame_rate)}
