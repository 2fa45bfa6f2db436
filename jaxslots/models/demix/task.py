"""Trains a denoiser, the paper's or the fast one, to turn any piano into the canonical one."""

import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
from jaxtyping import Array, Float, Key
from ml_collections import ConfigDict
from optax import huber_loss

from jaxslots.data.piano.piano_crops import PianoCrops, PianoFormat, Snippets
from jaxslots.devices.batchwise import batchwise
from jaxslots.inference.model import Arrays, Variables
from jaxslots.metrics.images import ssim
from jaxslots.models.demix import fast, networks
from jaxslots.models.demix.demixing import Templates, demix
from jaxslots.models.demix.inference import DEMIX, DemixModel
from jaxslots.models.demix.spectra import Spectrogram
from jaxslots.models.shared import piano_roll_net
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

    def _cropped(self, sound: Float[Array, "batch samples"]) -> Float[Array, "batch fewer"]:
        return sound[:, self.format.lead - self.front.overhang :]

    def _losses(
        self, found: Spectrogram, canonical: Spectrogram, batch: Arrays, constants: Arrays
    ) -> dict[str, Array]:
        names = self.config.model.losses
        losses = {name: _ERRORS[name](found, canonical) for name in names if name in _ERRORS}
        if "demixed" in names:
            activations = batchwise(
                functools.partial(demix, self.demixer), found, shared=(constants["templates"],)
            )
            roll = batch["pedalled" if self.config.data.pedal else "keys"]
            losses["demixed"] = 0.5 * fast.frame_error(activations, roll)
        return losses

    def loss(
        self,
        variables: Variables,
        batch: Arrays,
        constants: Arrays,
        keys: Key[Array, " batch"],
        progress: Float[Array, ""],
    ) -> Loss:
        batch = self.play(batch, constants, keys)
        sound = self._cropped(batch["sound"])
        found, state = networks.denoise(self.network, variables, sound, train=True)
        losses = self._losses(found, self.front(self._cropped(batch["canonical"])), batch, constants)
        return Loss(sum(losses.values(), jnp.zeros(())), losses, state)

    def score(
        self, variables: Variables, batch: Arrays, constants: Arrays, keys: Key[Array, " batch"]
    ) -> Arrays:
        batch = self.play(batch, constants, None)
        sound, canonical = self._cropped(batch["sound"]), self.front(self._cropped(batch["canonical"]))
        found, _ = networks.denoise(self.network, variables, sound)
        losses = self._losses(found, canonical, batch, constants)
        scores = {
            "loss": sum(losses.values()),
            "mse": _ERRORS["mse"](found, canonical),
            "ssim": ssim(canonical, found),
        }
        return {"scores": scores, "spectrograms": jnp.stack([self.front(sound), canonical, found], 1)}

    def evaluate(self, run: Evaluator, split: str) -> dict[str, float]:
        """Whole pieces; but during training, snippets."""
        from jaxslots.models.demix import scores

        if run.in_training:
            snippets: Any = run(self.score, split)["scores"] if len(self.pieces(split)) else {}
            return {name: float(values.mean()) for name, values in snippets.items()}
        numbers = self.chosen(split, run.limit)  # An empty split fails before any work.
        splits, limit = filter(self.pieces, ("train", "validation")), self.config.eval.threshold_pieces
        fitted_on = [(name, number) for name in splits for number in self.chosen(name, limit)]
        model = self.model_of(run)
        model.templates = self.templates  # So that they are made once.
        return scores.evaluate(model, self.pieces, split, numbers, fitted_on)

    def figures(self, run: Evaluator) -> Mapping[str, "Figure"]:
        from jaxslots.models.demix import figures

        if not len(self.pieces("validation")):
            return {}
        titles = ("S: as recorded", "T: canonical", "T': denoised")
        shown = dict(zip(titles, run(self.score, "validation", 1)["spectrograms"][0], strict=True))
        return {"spectrograms": figures.aligned(shown, self.front.frame_rate)}
