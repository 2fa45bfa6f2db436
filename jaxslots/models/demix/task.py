"""Trains a denoiser, the paper's or the fast one, to turn any piano into the canonical one."""

import functools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Key
from ml_collections import ConfigDict
from optax import huber_loss

from jaxslots.batchwise import batchwise
from jaxslots.data.piano.canonical import canonical_notes
from jaxslots.data.piano.piano_crops import PianoFormat, Snippets
from jaxslots.errors import JaxslotsError, check_choice
from jaxslots.metrics.images import ssim
from jaxslots.models.demix import fast, key_net, paper, spectra
from jaxslots.models.demix.base_task import PianoDataTask
from jaxslots.models.demix.decomposition import METHODS, Demixer
from jaxslots.models.demix.dictionary import Templates, demix, make_templates
from jaxslots.models.demix.inference import DemixModel
from jaxslots.models.demix.spectra import Spectrogram
from jaxslots.music.synthesis.single_notes import DEBIAN_SOUNDFONTS
from jaxslots.training.config import check_positive, check_unused
from jaxslots.training.task import Arrays, Loss, Variables

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxslots.training.evaluator import Evaluator

_ERRORS = {
    "mse": lambda found, canonical: ((found - canonical) ** 2).mean((1, 2)),
    "huber": lambda found, canonical: huber_loss(found, canonical).mean((1, 2)),
    "ssim": lambda found, canonical: 1 - ssim(canonical, found),
    "compressed": fast.compressed_error,
}
_UNUSED = {"fast": ("model.narrowing",), "paper": tuple(f"model.{key}" for key in key_net.SIZES)}


class DemixTask(PianoDataTask, name="demix"):
    def __init__(self, config: ConfigDict) -> None:
        super().__init__(config)
        _check(config)
        self.is_paper, settings = config.model.design == "paper", config.demixer
        self.network: Any
        if self.is_paper:
            self.front, self.network = (
                spectra.PAPER,
                paper.UNet(config.model.narrowing, config.dtype, config.remat),
            )
        else:
            self.front, self.network = spectra.FAST, key_net.make_key_net(config, fast.PLANES, "bands")
            self.separate_modules = key_net.MODULES  # type: ignore[misc]
        self.demixer = Demixer(settings.method, settings.steps, settings.sparsity, settings.continuity)
        self.rate, hop, frames = self.front.rate, self.front.hop, config.data.frames
        lead = key_net.LEAD if config.augment.rooms else self.front.overhang
        samples = lead + frames * hop + self.front.overhang
        self.format = PianoFormat(frames, hop, lead, samples, config.data.pedal, paired=True)

    @classmethod
    def default_config(cls) -> ConfigDict:
        config = super().default_config()
        config.data.update(canonical=str(DEBIAN_SOUNDFONTS[0]), pedal=False)
        config.model = {
            "design": "fast",
            "losses": ("compressed", "demixed"),
            "narrowing": 1,
            **key_net.SIZES,
        }
        config.demixer = {"method": "fista", "steps": 50, "attacks": True, "sparsity": 0.0, "continuity": 0.0}
        config.eval.update(denoise=True, threshold_pieces=0)
        return config

    @functools.cached_property
    def templates(self) -> Templates:
        data = self.config.data
        notes = canonical_notes("" if data.name == "toy_piano" else data.canonical, self.rate, data.dir)
        return make_templates(self.front, notes, self.config.demixer.attacks)

    def examples(self, split: str) -> Sequence[Mapping[str, np.ndarray]]:
        if self.is_paper and not self.config.data.midi_paths:
            return Snippets(self.pieces(split), self.format)
        return super().examples(split)

    def constants(self) -> Arrays:
        through = {"templates": self.templates} if "demixed" in self.config.model.losses else {}
        return {**super().constants(), **through}

    def init(self, key: Key[Array, ""]) -> Variables:
        side = paper.SIDE_MULTIPLE
        return dict(
            self.network.init(
                key, jnp.zeros((1, side, side) if self.is_paper else (1, side * self.front.hop))
            )
        )

    def denoise(
        self, variables: Variables, sound: Float[Array, "batch samples"], train: bool = False
    ) -> tuple[Spectrogram, Variables]:
        """Of sound with the front end's overhang. Also returns the new batch statistics."""
        if self.is_paper:  # Its statistics are those of all devices.
            return self.network.apply(variables, self.front(sound), train, mutable="batch_stats")

        def apply(variables: Variables, sound: Array) -> Spectrogram:
            inside = sound[:, self.front.overhang : -self.front.overhang]
            return fast.denoised(self.network.apply(variables, inside), sound)

        return batchwise(apply, sound, shared=(variables,)), {}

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
            losses["demixed"] = 0.5 * fast.frame_error(activations, batch["frame"])
        return losses

    def loss(
        self,
        variables: Variables,
        batch: Arrays,
        constants: Arrays,
        keys: Key[Array, " batch"],
        progress: Float[Array, ""],
    ) -> Loss:
        found, state = self.denoise(
            variables, self._cropped(self.augment(batch["sound"], constants, keys)), train=True
        )
        losses = self._losses(found, self.front(self._cropped(batch["canonical"])), batch, constants)
        return Loss(sum(losses.values(), jnp.zeros(())), losses, state)

    def score(
        self, variables: Variables, batch: Arrays, constants: Arrays, keys: Key[Array, " batch"]
    ) -> Arrays:
        sound, canonical = self._cropped(batch["sound"]), self.front(self._cropped(batch["canonical"]))
        found, _ = self.denoise(variables, sound)
        losses = self._losses(found, canonical, batch, constants)
        scores = {
            "loss": sum(losses.values()),
            "mse": _ERRORS["mse"](found, canonical),
            "ssim": ssim(canonical, found),
        }
        return {"scores": scores, "spectrograms": jnp.stack([self.front(sound), canonical, found], 1)}

    def evaluate(self, run: "Evaluator", split: str) -> dict[str, float]:
        """Whole pieces; but during training, snippets."""
        if not run.in_training:
            from jaxslots.models.demix import scores

            return scores.evaluate(self.model(jax.device_get(run.variables)), split, run.limit)
        snippets: Any = run(self.score, split)["scores"] if len(self.pieces(split)) else {}
        return {name: float(values.mean()) for name, values in snippets.items()}

    def figures(self, run: "Evaluator") -> Mapping[str, "Figure"]:
        from jaxslots.models.demix import figures

        if not len(self.pieces("validation")):
            return {}
        titles, three = ("S: as recorded", "T: canonical", "T': denoised"), run(self.score, "validation", 1)
        shown = dict(zip(titles, three["spectrograms"][0], strict=True))
        return {"spectrograms": figures.aligned(shown, self.front.frame_rate)}

    def model(self, variables: Variables) -> DemixModel:
        return DemixModel(self, variables)


def _check(config: ConfigDict) -> None:
    model, demixer = config.model, config.demixer
    check_choice("model.design", model.design, _UNUSED)
    check_choice("demixer.method", demixer.method, METHODS)
    check_positive(config, "model.narrowing", "demixer.steps")
    for name in model.losses or ("",):
        check_choice("item of model.losses", name, (*_ERRORS, "demixed"))
    check_unused(config, DemixTask.default_config(), _UNUSED[model.design], model.design == "paper")
    faults = {
        "data.canonical must name a SoundFont": not config.data.canonical,
        "model.narrowing must be 1, 2, 4, 8, 16, 32 or 64": 64 % model.narrowing,
        f"the U-Net needs data.frames to be a multiple of {paper.SIDE_MULTIPLE}": model.design == "paper"
        and config.data.frames % paper.SIDE_MULTIPLE,
        "augment.rooms is a setting of the fast design": model.design == "paper" and config.augment.rooms,
        "the loss demixed needs demixer.method=fista": "demixed" in model.losses
        and demixer.method != "fista",
        "demixer.sparsity and demixer.continuity need demixer.method=adam": demixer.method != "adam"
        and (demixer.sparsity or demixer.continuity),
    }
    for message, found in faults.items():
        if found:
            raise JaxslotsError(message)
