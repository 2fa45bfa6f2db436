"""Trains any of the four heads, of either network."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from pathlib import PurePath
from typing import TYPE_CHECKING, Any, cast

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Key
from ml_collections import ConfigDict

from jaxslots.data import catalogue
from jaxslots.data.annotated import annotated_playback
from jaxslots.data.annotated.annotated_crops import AnnotatedCrops, tag_targets
from jaxslots.data.songs.song import evenly_spaced
from jaxslots.data.tape import Tape
from jaxslots.errors import JaxslotsError, warn_once
from jaxslots.inference.model import Arrays, Variables
from jaxslots.models.analysis import networks
from jaxslots.models.analysis.inference import ANALYSIS, AnalysisModel
from jaxslots.models.analysis.transcriber import Transcriber
from jaxslots.models.shared.crops_task import CropsTask, Keys
from jaxslots.music import harmony
from jaxslots.music.annotations import Annotations
from jaxslots.music.note_table import NoteTable
from jaxslots.training.host_map import map_over_hosts
from jaxslots.training.task import Evaluator, Loss

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxslots.data.annotated.annotated_builder import AnnotatedBuilder

_CROPS_PER_SONG = {"train": 4096, "validation": 4, "test": 4}
# What each term counts for beside others.
_WEIGHTS = {"beat": 6.0, "downbeat": 3.0, "chord": 0.6, "key": 0.25, "tagging": 1.5}


class AnalysisTask(CropsTask[AnalysisModel], name="analysis"):
    """Trains the heads of `model.heads` on crops of annotated songs. Labels that a song lacks count for nothing."""

    architecture = ANALYSIS

    def __init__(self, config: ConfigDict) -> None:
        super().__init__(config)
        self._data = {split: _data_of(config.data, split) for split in _CROPS_PER_SONG}
        self._held_out = networks.make_format(config)
        self.format = dataclasses.replace(self._held_out, most_semitones=config.augment.semitones)
        self.builder: Callable[[str], AnnotatedBuilder] = functools.cache(self._builder)
        self.notes: Callable[[str], Sequence[NoteTable] | None] = functools.cache(self._notes)

    @functools.cached_property
    def transcriber(self) -> Transcriber:
        """The model that `data.transcriber` names, which turns songs into piano rolls."""
        return Transcriber(self.config.data.transcriber)

    def _builder(self, split: str) -> "AnnotatedBuilder":
        data = self._data.get(split, self.config.data)
        return cast("AnnotatedBuilder", catalogue.open_dataset(data, split, self.format.rate))

    def _notes(self, split: str) -> Sequence[NoteTable] | None:
        from jaxslots.data.annotated.transcribed import Transcribed

        if not self.format.roll_channels or not len(self.builder(split).songs):
            return None
        cache = Transcribed(
            self.builder(split).root,
            self.builder(split),
            lambda song: self.transcriber((song.mixture, song.rate)),
            self.transcriber.digest,
        )
        cache.prepare()
        return cache.notes

    def labelled(self, split: str, *heads: str) -> list[int]:
        """The songs that have something to teach one of these heads, or by default of the model's."""

        def teaches(labels: Annotations) -> bool:
            tags = tag_targets(labels, self.format.tags)[1].any()
            has = {"downbeat": labels.beats, "chord": labels.chords, "key": labels.keys, "tagging": tags}
            return any(has[head] for head in heads or self.config.model.heads)

        return [number for number, labels in enumerate(self.builder(split).annotations) if teaches(labels)]

    def prepare(self) -> str:
        if untaught := [head for head in self.config.model.heads if not self.labelled("train", head)]:
            message = f"no training song has labels for {' or '.join(untaught)}"
            if len(untaught) == len(self.config.model.heads):
                raise JaxslotsError(message)
            warn_once(f"{message}: such a head learns nothing, and gets worse as the layers under it change")
        return super().prepare()

    def prepare_split(self, split: str) -> str:
        has_rolls = split != "test" and self.notes(split)  # `analyze` transcribes the songs that it scores.
        return self.builder(split).fingerprint + (self.transcriber.digest if has_rolls else "")

    def split_size(self, split: str) -> int:
        return len(self.labelled(split))

    def tables(self) -> Arrays:
        return (
            annotated_playback.tables(self.format.rate) if self.config.data.name == "annotated_midi" else {}
        )

    def crops(self, split: str) -> AnnotatedCrops:
        builder, form = self.builder(split), self.format if split == "train" else self._held_out
        tape = Tape([builder.songs], form.taken, self.config.data.resident_mb if split == "train" else 0)
        songs = (builder.songs, tape, builder.annotations, self.notes(split), self.labelled(split))
        known_tags = np.full(len(self.format.tags), not self.config.init_from)
        # To a model that has learned a tag, songs of which none has it say nothing about it.
        for labels in builder.annotations:
            known_tags |= tag_targets(labels, self.format.tags)[0] > 0
        return AnnotatedCrops(*songs, form, _CROPS_PER_SONG[split], known_tags, builder.dry)

    def play_example(self, constants: Arrays, example: Arrays, key: Key[Array, ""] | None) -> Arrays:
        return annotated_playback.play(
            constants, example, key, self._held_out if key is None else self.format
        )

    def measure(
        self, variables: Variables, batch: Arrays, constants: Arrays, keys: Keys
    ) -> tuple[Loss, Arrays]:
        sound_keys, keys = (None, None) if keys is None else jax.vmap(jax.random.split, out_axes=1)(keys)
        targets = self.play(batch, constants, sound_keys)
        inputs = {name: targets.pop(name) for name in self.format.inputs()}
        logits, state = networks.predict(self.network, variables, inputs, keys)
        terms = _losses(logits, targets)
        total = sum((_WEIGHTS[name] * term for name, term in terms.items()), jnp.zeros(()))
        return Loss(total, terms, state), {"logits": logits, "targets": targets}

    def recording_scores(self, model: AnalysisModel, split: str, limit: int) -> dict[str, float]:
        from jaxslots.models.analysis import scores

        if not (labelled := self.labelled(split)):
            heads = " or ".join(self.config.model.heads)
            raise JaxslotsError(f"no song of the {split} split has labels for {heads}")
        builder = self.builder(split)

        def score(number: int) -> scores.Row:
            song = builder.songs.read(number)
            # The triads of full chords are those of the default, so MajMin is the same.
            found = model.analyze(song.mixture, song.rate, chords="full")
            return scores.of_song(builder.annotations[number], found)

        chosen = [labelled[place] for place in evenly_spaced(len(labelled), limit)]
        return scores.summarise(map_over_hosts(score, chosen, split))

    def figures(self, run: Evaluator) -> Mapping[str, "Figure"]:
        from jaxslots.models.analysis import figures

        if (shown := self.first_crop(run)) is None:
            return {}
        return {"curves": figures.against_truth(shown["logits"], shown["targets"], self.format)}


def _data_of(data: ConfigDict, split: str) -> Mapping[str, Any]:
    """With `data.test_collection`, the folders whose names start so are the test split, and the others the rest."""
    if not data.test_collection:
        return data

    def plain(name: str) -> str:
        return "".join(filter(str.isalnum, name.casefold()))

    folders = [data.path, *data.extra_paths]
    tested = [path for path in folders if plain(PurePath(path).name).startswith(plain(data.test_collection))]
    others = [path for path in folders if path not in tested]
    if not tested or not others:
        raise JaxslotsError(
            f"data.test_collection: among data.path and data.extra_paths there must be a folder named "
            f"{data.test_collection}, and another to train on"
        )
    path, *extra_paths = tested if split == "test" else others
    held_out = (0, 1) if split == "test" else (*data.held_out[:1], 0)
    return {**data, "path": path, "extra_paths": tuple(extra_paths), "held_out": held_out}


def _losses(logits: Arrays, batch: Arrays) -> dict[str, Float[Array, " batch"]]:
    """Means over frames or tags, in which what is not known counts as 0."""

    def binary(logit: Array, target: Float[Array, "batch 2 values"]) -> Array:
        return (optax.sigmoid_binary_cross_entropy(logit, target[:, 0]) * target[:, 1]).mean(1)

    terms: dict[str, Array] = {}
    for head, values in logits.items():
        if head == "downbeat":
            terms |= {
                name: binary(values[..., i], batch[name]) for i, name in enumerate(("beat", "downbeat"))
            }
        elif head == "tagging":
            terms[head] = binary(values, batch["tags"])
        else:  # An unknown class has no hot entry.
            terms[head] = optax.softmax_cross_entropy(
                values, jax.nn.one_hot(batch[head], len(harmony.TRIADS))
            ).mean(1)
    return terms
