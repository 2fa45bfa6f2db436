"""Scores on whole mixtures, beside what the oracles reach."""

import dataclasses
import functools
from collections.abc import Mapping
from itertools import zip_longest

import numpy as np
import scipy.optimize
from jaxtyping import Array, Complex, Float

from jaxslots.data.speech.voices import Mixtures
from jaxslots.inference.model import Variables
from jaxslots.inference.programs import Program
from jaxslots.io import audio as audio_io
from jaxslots.io.audio import RATE
from jaxslots.metrics.separation import si_snr
from jaxslots.models.audioslots import conversation_scores
from jaxslots.models.audioslots.base import binary, wiener
from jaxslots.models.audioslots.inference import SpeechModel
from jaxslots.models.audioslots.stitching import Masked, stitch
from jaxslots.training.host_map import grouped, map_over_hosts

Sources = Float[np.ndarray, "sources samples"]

_LONG_SECONDS = 12
_MOST_ALONE, _MOST_CONVERSATIONS = 100, 40
_TURNS, _TURN_SECONDS, _GAP_SECONDS = 6, 3.0, 0.3


def evaluate(
    model: SpeechModel, mixtures: Mixtures, sexes: Mapping[str, str], split: str, limit: int
) -> dict[str, float]:
    """Scores the first `limit` mixtures of a split, or all if that is 0. `sexes` is by speaker, where known."""
    scorer, numbers = _Scorer(model), range(min(limit or len(mixtures), len(mixtures)))

    def score(number: int) -> tuple[dict[str, float], list[tuple[str, int]]]:
        """Also the speakers who are not silent, each with the row of their voice."""
        speakers, voices = mixtures[number]
        scores = scorer(voices)
        if scorer.blind and number < _MOST_CONVERSATIONS:
            scores["turn_accuracy"] = _turn_accuracy(model, voices)
        if all(speaker in sexes for speaker in speakers):
            same = len({sexes[speaker] for speaker in speakers}) == 1
            scores["same_sex_si_snri" if same else "mixed_sex_si_snri"] = scores["si_snri"]
        if voices.shape[1] >= _LONG_SECONDS * RATE:
            scores |= {f"long_{name}": scores[name] for name in ("si_snri", "oracle_stitched_si_snri")}
        return scores, [(speaker, row) for row, speaker in enumerate(speakers) if voices[row].any()]

    results = map_over_hosts(score, numbers, split)
    rows = grouped(item for scores, _ in results for item in scores.items())
    first_mixture: dict[str, tuple[int, int]] = {}  # Each speaker's first mixture, and their row in it.
    for number, (_, speaking) in enumerate(results):
        for speaker, row in speaking:
            first_mixture.setdefault(speaker, (number, row))
    places = [*first_mixture.values()][:_MOST_ALONE] if scorer.blind else []
    alone = map_over_hosts(lambda at: _leak(model, mixtures[at[0]].voices[at[1]]), places, "voices alone")
    summary = {name: float(np.mean(values)) for name, values in rows.items()}
    if alone:
        summary |= {"alone_leak_db": float(np.median(alone)), "worst_alone_leak_db": max(alone)}
    count = model.config.eval.conversations
    if count and scorer.blind and not mixtures.premixed:
        summary |= conversation_scores.evaluate(model, mixtures, min(count, limit or count))
    return summary | {"mixtures": len(numbers), "long_mixtures": len(rows["long_si_snri"])}


def _leak(model: SpeechModel, voice: Float[np.ndarray, " samples"]) -> float:
    """The power of the other speakers' stems over that of the loudest, when one voice is all there is."""
    found = conversation_scores.voices_of(model.stems((voice, RATE)), 1)
    *others, loudest = sorted(float(np.mean(stem**2)) for stem in found)
    return float(10 * np.log10(sum(others) / (loudest + 1e-30) + 1e-10))


def _turn_accuracy(model: SpeechModel, voices: Sources) -> float:
    """When the voices only take turns, the share of the turns that are loudest in their speaker's output."""
    speakers, length = np.arange(_TURNS) % len(voices), round(_TURN_SECONDS * RATE)
    turns = [np.resize(voices[speaker], (_TURNS, length))[turn] for turn, speaker in enumerate(speakers)]
    talk = np.pad(turns, ((0, 0), (0, round(_GAP_SECONDS * RATE)))).ravel()
    found = conversation_scores.voices_of(model.stems((talk, RATE)), len(voices))
    counts = np.zeros((len(voices), len(found)))
    np.add.at(counts, (speakers, found.reshape(len(found), _TURNS, -1).var(2).argmax(0)), 1)
    return float(counts[scipy.optimize.linear_sum_assignment(counts, maximize=True)].sum() / _TURNS)


class _Scorer:
    def __init__(self, model: SpeechModel) -> None:
        self._model, self._settings = model, model.config.eval
        self.blind = not (model.config.model.autoencoder or self._settings.oracle)
        is_papers = self._settings.stitching == "oracle" and model.config.model.design == "paper"
        self._layout = dataclasses.replace(model.layout, share=0) if is_papers else model.layout
        self._variants = Program(self._variants_of)

    def _variants_of(
        self, variables: Variables, voices: Float[Array, "sources samples"], found: Masked | None
    ) -> tuple[Complex[Array, "sources frames bins"], dict[str, Masked]]:
        """A chunk's true spectra, and each kind of mask. `found` is a blind model's."""
        network = self._model.network
        true = network.spectrum(voices)
        if found is not None:
            masks = found.masks
        elif self._settings.oracle:
            masks = wiener(true)
        else:
            inputs = voices.sum(0)[None, None], voices[None, None]
            masks = network.apply(variables, *inputs, train=False, method="losses")[1][0, 0]  # type: ignore[index]
        variants = {
            "soft": masks,
            "binary": binary(masks) * masks.sum(0),
            "oracle_wiener": wiener(true),
            "oracle_binary": binary(true),
        }
        return true, {name: Masked(true.sum(0), its.astype(true.dtype)) for name, its in variants.items()}

    def __call__(self, voices: Sources) -> dict[str, float]:
        model, layout, mixture = self._model, self._layout, voices.sum(0)
        recording, weights = audio_io.Recording(mixture[:, None], RATE), model.weights.on_device()
        sounds = [layout.read(voices.T, start).T for start in layout.starts(len(mixture))]
        found = model.separate_chunks(its.sum(0) for its in sounds) if self.blind else ()
        true, variants = zip(
            *(self._variants(weights, sound, its and its[0]) for sound, its in zip_longest(sounds, found)),
            strict=True,
        )

        @functools.cache
        def score(variant: str, oracle: bool) -> float:
            stitched = stitch(layout, (its[variant] for its in variants), true=true if oracle else ())
            stretches = layout.stretches(len(mixture))
            if oracle or model.speakers is None:
                stems = model.slot_stems(recording, stretches, (masked for _, masked in stitched))
            else:
                stems = model.speakers.stems(recording, stretches, ((masked, None) for _, masked in stitched))
            return _best_si_snr(voices, conversation_scores.voices_of(stems, len(voices)))

        oracle_order, mask = self._settings.stitching == "oracle" or not self.blind, self._settings.mask
        before = float(si_snr(voices, mixture[None]).mean())
        return {
            "si_snr": score(mask, oracle_order),
            "si_snri": score(mask, oracle_order) - before,
            "binary_si_snri": score("binary", oracle_order) - before,
            "oracle_stitched_si_snri": score(mask, True) - before,
            **{f"{name}_si_snri": score(name, True) - before for name in ("oracle_wiener", "oracle_binary")},
        }


def _best_si_snr(true: Sources, found: Sources) -> float:
    table = si_snr(true[:, None], found[None])
    return float(table[scipy.optimize.linear_sum_assignment(table, maximize=True)].mean())
