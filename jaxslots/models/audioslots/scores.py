"""Scores on whole mixtures, beside what the oracles reach."""

import collections
import functools
from collections.abc import Iterator, Mapping

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jaxtyping import Array, Float

from jaxslots.audio.chunking import Sources
from jaxslots.data.songs.song import RATE
from jaxslots.data.speech.voices import Mixtures
from jaxslots.inference import stems
from jaxslots.io import audio as audio_io
from jaxslots.metrics.separation import si_snr
from jaxslots.models.audioslots import conversation_scores, permutation
from jaxslots.models.audioslots.base import binary, wiener
from jaxslots.models.audioslots.inference import SpeechModel
from jaxslots.training.host_map import map_over_hosts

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

    rows = collections.defaultdict(list)
    first_mixture: dict[str, tuple[int, int]] = {}  # Each speaker's first mixture, and their row in it.
    for number, (scores, speaking) in enumerate(map_over_hosts(score, numbers, split)):
        for name, value in scores.items():
            rows[name].append(value)
        for speaker, row in speaking:
            first_mixture.setdefault(speaker, (number, row))
    places = [*first_mixture.values()][:_MOST_ALONE] if scorer.blind else []
    alone = map_over_hosts(lambda at: _leak(model, mixtures[at[0]].voices[at[1]]), places, "voices alone")
    summary = {name: float(np.mean(values)) for name, values in rows.items()}
    if alone:
        summary |= {
            "alone_leak_db": float(np.median(alone)),
            "worst_alone_leak_db": max(alone),
        }
    count = model.config.eval.conversations
    if count and scorer.blind and not mixtures.premixed:
        summary |= conversation_scores.evaluate(model, mixtures, min(count, limit or count))
    return summary | {"mixtures": len(numbers), "long_mixtures": len(rows["long_si_snri"])}


def _leak(model: SpeechModel, voice: Float[np.ndarray, " samples"]) -> float:
    """The power of the other speakers' stems over that of the loudest, when one voice is all there is."""
    *found, _ = model.separate(voice, RATE).values()
    *others, loudest = sorted(float(np.mean(stem**2)) for stem in found)
    return float(10 * np.log10(sum(others) / (loudest + 1e-30) + 1e-10))


def _turn_accuracy(model: SpeechModel, voices: Sources) -> float:
    """When the voices only take turns, the share of the turns that are loudest in their speaker's output."""
    speakers, length = np.arange(_TURNS) % len(voices), round(_TURN_SECONDS * RATE)
    turns = [np.resize(voices[speaker], (_TURNS, length))[turn] for turn, speaker in enumerate(speakers)]
    *found, _ = model.separate(
        np.pad(turns, ((0, 0), (0, round(_GAP_SECONDS * RATE)))).ravel(), RATE
    ).values()
    counts = np.zeros((len(voices), len(voices)))
    np.add.at(counts, (speakers, np.reshape(found, (len(voices), _TURNS, -1)).var(2).argmax(0)), 1)
    return float(counts[scipy.optimize.linear_sum_assignment(counts, maximize=True)].sum() / _TURNS)


class _Scorer:
    def __init__(self, model: SpeechModel) -> None:
        self._model, self._settings = model, model.config.eval
        self.blind = not (model.config.model.autoencoder or self._settings.oracle)
        self._variants = jax.jit(self._variants_of)
        self._autoencode = jax.jit(functools.partial(self._model.network.apply, train=False, method="losses"))

    def _variants_of(self, masks: Array | None, voices: Float[Array, "sources samples"]) -> dict[str, Array]:
        network = self._model.network
        true = network.spectrum(voices)
        masks = wiener(true) if masks is None else masks
        variants = {
            "soft": masks,
            "binary": binary(masks),
            "oracle_wiener": wiener(true),
            "oracle_binary": binary(true),
        }
        found = network.masked(jnp.stack([*variants.values()]), voices.sum(0))
        return dict(zip(variants, found, strict=True))

    def _stitcher(self) -> permutation.Stitcher:
        return self._model.make_stitcher(RATE, self._settings.stitching)

    def _chunks(self, voices: Sources) -> Iterator[tuple[Sources, Mapping[str, Sources]]]:
        """Each chunk's true voices, and what each kind of mask makes of their sum. A blind model's come from the
        code that separates recordings, in its order."""
        stitcher = self._stitcher()
        separated = self._model.separate_chunks([voices.sum(0)[:, None]], RATE, stitcher)
        for chunk in stitcher.split([voices.T]):
            padded, masks, own = stitcher.pad(chunk).T, None, {}
            if self.blind:
                found = next(separated)
                masks, own = found.masks, {self._settings.mask: found.voices[..., 0]}
            elif not self._settings.oracle:
                _, batch = self._autoencode(
                    self._model.variables, padded.sum(0)[None, None], padded[None, None]
                )
                masks = batch[0, 0]
            variants = jax.device_get(self._variants(masks, padded))
            yield chunk.T, {name: sources[:, : len(chunk)] for name, sources in variants.items()} | own

    def _by_speaker(self, slots: Sources) -> Sources:
        blocks, shape = (
            iter([np.pad(slots, ((0, 1), (0, 0)))[..., None]]),
            audio_io.Shape(RATE, 1, slots.shape[1]),
        )
        return stems.whole(self._model.by_speaker(blocks, shape))[:-1, :, 0]

    def __call__(self, voices: Sources) -> dict[str, float]:
        oracle_order, mask = self._settings.stitching == "oracle" or not self.blind, self._settings.mask
        chunks = list(self._chunks(voices))
        before = float(si_snr(voices, voices.sum(0, keepdims=True)).mean())

        def score(variant: str, oracle: bool) -> float:
            stitcher, joined = self._stitcher(), []
            for true, variants in chunks:
                found = variants[variant]
                joined.append(stitcher.add(found[permutation.best_order(true, found)] if oracle else found))
            slots = np.concatenate([*joined, stitcher.tail], 1)
            return _best_si_snr(voices, slots if oracle else self._by_speaker(slots))

        after = score(mask, oracle_order)
        return {
            "si_snr": after,
            "si_snri": after - before,
            "binary_si_snri": score("binary", oracle_order) - before,
            "oracle_stitched_si_snri": score(mask, True) - before,
            **{f"{name}_si_snri": score(name, True) - before for name in ("oracle_wiener", "oracle_binary")},
        }


def _best_si_snr(true: Sources, found: Sources) -> float:
    table = si_snr(true[:, None], found[None])
    return float(table[scipy.optimize.linear_sum_assignment(table, maximize=True)].mean())
