"""Trains any of Jointist's three modules, alone or together, with the paper's networks or the fast one."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Key
from ml_collections import ConfigDict

from jaxslots.data import catalogue
from jaxslots.data.songs.crops import CropFormat, Crops
from jaxslots.data.songs.song import StoredSongs
from jaxslots.devices.batchwise import batchwise
from jaxslots.dsp import augmentation
from jaxslots.errors import JaxslotsError, warn_once
from jaxslots.inference.model import Arrays, Variables
from jaxslots.io.audio import RATE
from jaxslots.models.built_in_task import BuiltInTask
from jaxslots.models.jointist import crop_scores
from jaxslots.models.jointist.base import Crop, JointistNetwork, Predictions
from jaxslots.models.jointist.inference import JOINTIST, BandModel
from jaxslots.models.jointist.settings import MODULES
from jaxslots.music.instruments import INSTRUMENTS
from jaxslots.training import recipe
from jaxslots.training.config import override
from jaxslots.training.task import Evaluator, Loss

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxslots.data.songs.song_builder import SongBuilder

_TRAINING_CROPS, _HELD_OUT_CROPS = 2**16, 16  # Of each song.


class JointistTask(BuiltInTask[BandModel], name="jointist"):
    """Trains the modules of `model.modules` on crops of songs, with whichever of notes and stems they have."""

    architecture = JOINTIST
    network: JointistNetwork
    separate_modules = (*MODULES.values(), "note_detail")

    def __init__(self, config: ConfigDict) -> None:
        super().__init__(config)
        sources = config.sources
        samples = self.network.crop_samples(round(config.data.crop_seconds * RATE))
        whole_band = self.network.whole_band
        drawn = 0 if config.model.modules == "R" else sources.present + sources.absent
        self.format = CropFormat(
            samples,
            self.network.hop,
            self.network.frames(samples),
            slots=sources.band if whole_band else drawn,
            whole_band=whole_band,
            absent=min(sources.absent, drawn),
            rarity=sources.rarity,
        )
        self._open: Callable[[str], SongBuilder] = functools.cache(
            lambda split: cast("SongBuilder", catalogue.open_dataset(config.data, split))
        )

    def first_stage(self) -> ConfigDict | None:
        """The transcriber alone, before it is trained together with the separator."""
        if not self.config.pretrain.ratio or "TS" not in self.config.model.modules:
            return None
        return override(recipe.first_stage(self.config), {"model.modules": "T"})

    def songs(self, split: str) -> StoredSongs:
        """The whole songs of a split."""
        return self._open(split).songs

    def prepare(self) -> str:
        self.prepare_split("validation")
        infos, modules = self.songs("train").infos, self.config.model.modules
        for labels, needed_by, has in (("MIDI", "RT", "has_notes"), ("stems", "S", "has_stems")):
            idle = [MODULES[module] for module in modules if module in needed_by]
            if idle and infos and not any(getattr(info, has) for info in infos):
                message = f"no training song has {labels}, so nothing trains the {' or '.join(idle)}"
                if len(idle) == len(modules):
                    raise JaxslotsError(message)
                warn_once(message)
        return self.prepare_split("train")

    def prepare_split(self, split: str) -> str:
        return self._open(split).fingerprint

    def example_shapes(self) -> dict[str, jax.ShapeDtypeStruct]:
        return {name: jax.ShapeDtypeStruct(*array) for name, array in self.format.arrays().items()}

    def examples(self, split: str) -> Sequence[Mapping[str, np.ndarray]]:
        if split != "train":
            return Crops(self.songs(split), self.format, _HELD_OUT_CROPS)
        form = dataclasses.replace(self.format, remix=self.config.augment.remix)
        return Crops(self.songs(split), form, _TRAINING_CROPS)

    def split_size(self, split: str) -> int:
        return len(self.songs(split))

    def constants(self) -> Arrays:
        return augmentation.stem_tables(self.format.samples) if self.config.augment.rooms else {}

    def loss(
        self,
        variables: Variables,
        batch: Arrays,
        constants: Arrays,
        keys: Key[Array, " batch"],
        progress: Float[Array, ""],
    ) -> Loss:
        room_keys, keys = jax.vmap(jax.random.split, out_axes=1)(keys)
        crop = make_crop(batch, constants, room_keys if self.config.augment.rooms else None)
        (losses, _), state = self._losses(variables, crop, keys)
        return Loss(sum(losses.values(), jnp.zeros(())), losses, state)

    def _losses(
        self, variables: Variables, crop: Crop, keys: Key[Array, " batch"] | None
    ) -> tuple[tuple[dict[str, Array], Predictions], Variables]:
        def apply(variables: Variables, crop: Crop, keys: Array | None) -> Any:
            return self.network.apply(variables, crop, keys, method="losses", mutable="batch_stats")

        # The paper's batch statistics are those of all devices.
        if not self.network.whole_band:
            return apply(variables, crop, keys)
        return batchwise(apply, crop, None, shared=(variables,))

    def score(
        self, variables: Variables, batch: Arrays, constants: Arrays, keys: Key[Array, " batch"]
    ) -> Arrays:
        crop = make_crop(batch, constants, None)
        (losses, predictions), _ = self._losses(variables, crop, None)
        return {"losses": losses, **crop_scores.gather(crop, predictions)}

    def evaluate(self, run: Evaluator, split: str) -> dict[str, float]:
        """Whole songs; but during training, crops."""
        if not run.in_training:
            from jaxslots.models.jointist import scores

            return scores.evaluate(self.model_of(run), self.songs(split), split, run.limit)
        return crop_scores.summarise(run(self.score, split), self.network) if len(self.songs(split)) else {}

    def figures(self, run: Evaluator) -> Mapping[str, "Figure"]:
        from jaxslots.music.figures import rolls_against_truth

        if "T" not in self.config.model.modules or not len(self.songs("validation")):
            return {}
        kept = run(self.score, "validation", 1)
        rolls = np.stack([kept["onset"], kept["frame"]], 1)[:, :, 0]
        named = {INSTRUMENTS[i]: rolls[:, :, slot] for slot, i in enumerate(kept["instrument"][0]) if i >= 0}
        return {"rolls": rolls_against_truth(named, RATE / self.network.hop)}


def make_crop(batch: Arrays, constants: Arrays, keys: Key[Array, " batch"] | None) -> Crop:
    """Mixes a batch's stems and scales its rolls. With `keys`, the stems are augmented from the bank in `constants`."""
    stems, in_mixture, instrument = batch["stems"], batch["in_mixture"], batch["instrument"]
    if keys is None:
        mixture = (stems * in_mixture[..., None]).sum(1)
    else:
        augment = jax.vmap(augmentation.augment_stems, (None, 0, 0, 0, 0))
        mixture, stems = batchwise(augment, stems, in_mixture, instrument, keys, shared=(constants,))
    rolls = {name: batch[name].astype(jnp.float32) / 255 for name in ("onset", "frame", "velocity")}
    labels = {name: batch[name] for name in ("present", "has_notes", "has_stems")}
    return Crop(mixture, stems[:, :-1], instrument, **rolls, **labels)
