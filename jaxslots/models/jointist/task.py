"""Trains any of Jointist's three modules, alone or together, with the paper's networks or the fast one."""

import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Key
from ml_collections import ConfigDict

from jaxslots.data.songs import production
from jaxslots.data.songs.crops import CropFormat, Crops
from jaxslots.data.songs.song import StoredSongs
from jaxslots.data.songs.song_data import SongData
from jaxslots.devices.batchwise import batchwise, map_rows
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
            remix=config.augment.remix,
        )
        self.data = SongData(config.data, self.format)

    def first_stage(self) -> ConfigDict | None:
        """The transcriber alone, before it is trained together with the separator."""
        if not self.config.pretrain.ratio or "TS" not in self.config.model.modules:
            return None
        return override(recipe.first_stage(self.config), {"model.modules": "T"})

    def songs(self, split: str) -> StoredSongs:
        """The whole songs of a split."""
        return self.data.open(split).songs

    def for_data_file(self) -> "JointistTask":
        """Renderings of the held-out songs would be most of the file, so the sampler plays those too."""
        data = self.config.data
        if data.name != "midi_songs" or data.synthesised < 1 or data.midi_paths or data.file:
            return self
        chosen = (*self.config.chosen, "data.name")
        return type(self)(override(self.config, {"data.name": "midi_scores", "chosen": chosen}))

    def prepare(self) -> str:
        stored, modules = self.data.stored("train"), self.config.model.modules
        self.prepare_split("validation")
        self.examples("train")  # It settles the examples' shapes.
        infos = stored.songs.infos if stored and not self.data.synthesised else ()
        for labels, needed_by, has in (("MIDI", "RT", "has_notes"), ("stems", "S", "has_stems")):
            idle = [MODULES[module] for module in modules if module in needed_by]
            if idle and infos and not any(getattr(info, has) for info in infos):
                message = f"no training song has {labels}, so nothing trains the {' or '.join(idle)}"
                if len(idle) == len(modules):
                    raise JaxslotsError(message)
                warn_once(message)
        return self.prepare_split("train")

    def prepare_split(self, split: str) -> str:
        return self.data.fingerprint(split)

    def example_shapes(self) -> dict[str, jax.ShapeDtypeStruct]:
        return {name: jax.ShapeDtypeStruct(*array) for name, array in self.data.arrays().items()}

    def examples(self, split: str) -> Crops:
        return self.data.crops(split)

    def split_size(self, split: str) -> int:
        return self.data.size(split)

    def constants(self) -> Arrays:
        return self.data.constants() | (
            production.tables(self.format.samples) if self.config.augment.rooms else {}
        )

    def make_crop(self, batch: Arrays, constants: Arrays, keys: Key[Array, " batch"], training: bool) -> Crop:
        """The sound and the labels of a batch."""
        varied = production.Settings(True, self.config.data.expression, self.config.augment.rooms)
        settings = varied if training else production.Settings()

        def produce(constants: Arrays, batch: Arrays, keys: Array) -> Arrays:
            one = functools.partial(production.produce, constants, form=self.format, settings=settings)
            return map_rows(one, batch, keys)

        return Crop(**batchwise(produce, batch, keys, shared=(constants,)))

    def loss(
        self,
        variables: Variables,
        batch: Arrays,
        constants: Arrays,
        keys: Key[Array, " batch"],
        progress: Float[Array, ""],
    ) -> Loss:
        crop_keys, keys = jax.vmap(jax.random.split, out_axes=1)(keys)
        crop = self.make_crop(batch, constants, crop_keys, training=True)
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
        crop = self.make_crop(batch, constants, keys, training=False)
        (losses, predictions), _ = self._losses(variables, crop, None)
        return {"losses": losses, **crop_scores.gather(crop, predictions)}

    def evaluate(self, run: Evaluator, split: str) -> dict[str, float]:
        """Whole songs; but crops during training, and of songs that the sampler plays."""
        if not run.in_training and self.data.stored(split) is None:
            warn_once(
                f"these are scores of crops that the sampler plays, since the {split} songs are not rendered"
            )
        elif not run.in_training:
            from jaxslots.models.jointist import scores

            return scores.evaluate(self.model_of(run), self.songs(split), split, run.limit)
        if not self.split_size(split):
            return {}
        return crop_scores.summarise(run(self.score, split), self.network, self.config.eval.onset_threshold)

    def figures(self, run: Evaluator) -> Mapping[str, "Figure"]:
        from jaxslots.music.figures import rolls_against_truth

        if "T" not in self.config.model.modules or not self.split_size("validation"):
            return {}
        kept = run(self.score, "validation", 1)
        rolls = np.stack([kept["onset"], kept["frame"]], 1)[:, :, 0]
        named = {INSTRUMENTS[i]: rolls[:, :, slot] for slot, i in enumerate(kept["instrument"][0]) if i >= 0}
        return {"rolls": rolls_against_truth(named, RATE / self.network.hop)}
