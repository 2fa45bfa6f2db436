"""The fast network: notes are found once, whoever plays them, and then assigned to instruments."""

import functools
from typing import ClassVar, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Key
from optax import sigmoid_binary_cross_entropy as cross_entropy

from jaxslots.dsp.spectrogram import abs2, stft
from jaxslots.models.jointist.base import (
    AnyArray,
    BandRolls,
    Crop,
    Encoding,
    JointistNetwork,
    Plane,
    Predictions,
    SlotRoll,
)
from jaxslots.models.jointist.comb_separator import PARTIAL_GROUPS, CombSeparator, bounded_exp
from jaxslots.models.jointist.note_detail import SPAN, NoteDetail
from jaxslots.models.jointist.timbre import TimbreNet
from jaxslots.music.instruments import DRUMS, INSTRUMENTS
from jaxslots.music.rolls import KEYS
from jaxslots.nn import harmonic_features as front
from jaxslots.nn.grid import ChannelDense
from jaxslots.nn.harmonic_trunk import Frames, Trunk
from jaxslots.nn.products import exact

_PITCHED = DRUMS  # The classes before the drums.
EMBEDDING_SIZE = _PITCHED + len(PARTIAL_GROUPS) + 2
_RARELY = -4.0  # The logit that onsets start from.
_USUAL_WEIGHT = 0.4  # Of one instrument's notes in a frame.
_SUSTAINED = 0.12  # How much a frame of a held note counts, beside an onset.
# A stem's error counts only down to this share of the mixture's power. A song's SDR pools the errors of all
# its crops, so with a lower floor the crops in which a stem rests would count far too much.
_QUIET = 0.012


class _Activations(NamedTuple):
    """The planes are logits."""

    onset: Plane
    frame: Plane
    unison: Plane
    velocity: Plane
    drums: Plane
    drum_velocity: Plane
    odds: Float[Array, "batch classes time*keys"]  # That a key's note is of each pitched class.
    total: Float[Array, "batch time*keys"]
    partials: Float[Array, "batch groups time keys"]
    classes: Float[Array, "batch classes time keys"]  # The logits of the odds.
    frames: Frames
    features: front.Features


class Recognizer(nn.Module):
    """Weighs how much of the clip's notes each class is given, beside what the frames say of the clip as a whole."""

    @nn.compact
    def __call__(
        self,
        frames: Frames,
        odds: Float[Array, "batch classes cells"],
        weights: Float[Array, "batch 2 cells"],
        total: Array,
    ) -> Float[Array, "batch classes"]:
        sure = jax.lax.stop_gradient(odds / total[:, None]) ** 4
        amounts = [
            jnp.einsum("bcn,bwn->bcw", *pair) for pair in ((odds, weights / total[:, None]), (sure, weights))
        ]
        evidence = jnp.log(jnp.concatenate(amounts, -1) / frames.shape[1] + 1e-4) / 3 + 1.5
        hidden = nn.relu(nn.Dense(16, name="evidence")(evidence))
        pitched = nn.Dense(1, name="verdict")(hidden)[..., 0] + evidence[..., 0]
        clip = nn.relu(nn.Dense(frames.shape[-1], name="frames")(frames)).mean(1)
        return nn.Dense(len(INSTRUMENTS), name="clip")(clip) + jnp.pad(2 * pitched, ((0, 0), (0, 1))) - 2


class FastJointist(JointistNetwork):
    """A harmonic encoder with heads for notes, drums, instruments and masks, on audio at 16 kHz.

    Attributes:
        channels, width, blocks: The sizes of the encoder, `Trunk`.
        layers: Of the transformer that tells instruments apart. At 0 there is none.
        detail: The width of `NoteDetail`, which extends the transformer. At 0 there is none.
        instrument_weight, unison_weight: Of the losses for a note's instrument, and for whether it has two.
        separation_weight: Of the loss for the stems.
    """

    channels: int = 64
    width: int = 128
    blocks: tuple[str, ...] = ("tp",) * 4
    layers: int = 3
    detail: int = 0
    instrument_weight: float = 2.0
    unison_weight: float = 0.5
    separation_weight: float = 1.3

    hop: ClassVar[int] = front.HOP
    mask_window: ClassVar[int] = front.MIDDLE
    whole_band: ClassVar[bool] = True
    chunk_frames: ClassVar[int] = 192
    margin_frames: ClassVar[int] = 16

    @nn.nowrap
    def crop_samples(self, samples: int) -> int:
        return samples - samples % (SPAN * self.hop)

    @nn.nowrap
    def frames(self, samples: int) -> int:
        return samples // self.hop

    @nn.nowrap
    def band_hertz(self) -> Float[np.ndarray, " bands"]:
        return front.band_hertz()

    @nn.nowrap
    def song_presence(self, chunks: Float[AnyArray, "chunks classes"]) -> Float[AnyArray, " classes"]:
        """The mean of its best tenth."""
        return chunks.__array_namespace__().sort(chunks, axis=0)[-max(1, round(len(chunks) / 10)) :].mean(0)

    def setup(self) -> None:
        self.trunk = Trunk(self.channels, self.width, self.blocks, self.dtype, self.remat)
        self.key_head = ChannelDense(4 + len(PARTIAL_GROUPS) + _PITCHED, 0.3, self.dtype)
        self.favour = self.param("favour", nn.initializers.zeros, (len(INSTRUMENTS),))
        self.drum_head = nn.Dense(2 * KEYS, dtype=self.dtype, kernel_init=nn.initializers.zeros)
        self.timbre = TimbreNet(len(PARTIAL_GROUPS) + _PITCHED, self.width, self.layers, self.dtype)
        self.note_detail = NoteDetail(self.detail, self.width, self.dtype) if self.detail else None
        self.recognizer, self.separator = Recognizer(), CombSeparator(self.dtype)

    def encode(self, mixture: Float[Array, "batch samples"]) -> Encoding:
        activations = self._activations(mixture)
        present = nn.sigmoid(self._presence(activations)) if "R" in self.modules else None
        keys = jnp.broadcast_to(jnp.arange(KEYS) / 10, activations.velocity.shape)
        embeddings = [
            activations.classes + self._log_favour()[:_PITCHED, None, None],
            activations.partials,
            jnp.stack([activations.velocity, keys], 1),
        ]
        rolls = BandRolls._make([*map(nn.sigmoid, activations[:6]), jnp.concatenate(embeddings, 1)])
        # `predict` reads none of these, so they need not be held.
        features = activations.features._replace(keys=None, frames=None, spectrum=None)  # type: ignore[arg-type]
        unread = dict.fromkeys(("unison", "velocity", "drum_velocity", "total", "classes"))
        return Encoding(present, activations._replace(features=features, **unread), rolls)  # type: ignore[arg-type]

    def _activations(self, mixture: Float[Array, "batch samples"]) -> _Activations:
        features = front.analyse(mixture)
        grid, frames = self.trunk(features)
        planes = self.key_head(grid).transpose(2, 0, 1, 3)
        onset, frame, unison, timbre = planes[:, 0] + _RARELY, planes[:, 1] - 2, planes[:, 2], planes[:, 4:]
        if self.layers:
            activity = nn.sigmoid(frame) + 2 * nn.sigmoid(onset)
            update, notes = self.timbre(grid, frames, features, activity, self.note_detail)
            timbre += update
            if notes is not None:
                onset, frame, unison = map(jnp.add, (onset, frame, unison), notes)
        partials, classes = jnp.split(timbre, [len(PARTIAL_GROUPS)], 1)
        drums, drum_velocity = jnp.split(self.drum_head(frames).astype(jnp.float32), 2, -1)
        odds = bounded_exp(classes).reshape(len(classes), _PITCHED, -1)
        total = exact(jnp.ones((len(odds), 1, _PITCHED)), odds)[:, 0]
        logits = onset, frame, unison, planes[:, 3], 2 * drums + _RARELY - 2, drum_velocity
        return _Activations(*logits, odds, total, partials, classes, frames, features)

    def _presence(self, activations: _Activations) -> Float[Array, "batch classes"]:
        weights = jnp.stack([nn.sigmoid(activations.frame), 5 * nn.sigmoid(activations.onset)], 1)
        if "T" in self.modules:  # What is a note is the transcriber's to say.
            weights = jax.lax.stop_gradient(weights)
        return self.recognizer(
            activations.frames, activations.odds, weights.reshape(len(weights), 2, -1), activations.total
        )

    def predict(
        self,
        activations: _Activations,
        instrument: Int[Array, "batch slots"],
        prior: Float[Array, "batch slots"],
        true_roll: SlotRoll,
    ) -> Predictions:
        slots, total = _slot_odds(activations, instrument, prior * jnp.exp(self._log_favour()[instrument]))
        shares = slots / total * _is_pitched(instrument)
        is_drums = (instrument == DRUMS)[..., None, None]
        struck = is_drums * nn.sigmoid(activations.drums)[:, None]
        roll = shares * nn.sigmoid(activations.frame)[:, None] + struck
        onset, masks = shares * nn.sigmoid(activations.onset)[:, None] + struck, None
        if "S" in self.modules:
            given = self.roll_for_separator(roll, true_roll)
            masks = self.separator(
                activations.features, activations.frames, instrument, given, shares, activations.partials
            )
        return Predictions(None, onset, roll, masks) if "T" in self.modules else Predictions(masks=masks)

    def _log_favour(self) -> Float[Array, " classes"]:
        """A bias for each class: a rare instrument is no longer rare once it is known to play."""
        return 3 * jnp.asarray(self.favour)

    def losses(
        self, crop: Crop, keys: Key[Array, " batch"] | None
    ) -> tuple[dict[str, Float[Array, " batch"]], Predictions]:
        activations = self._activations(crop.mixture)
        predictions = self.predict(
            activations, crop.instrument, jnp.ones(crop.instrument.shape), crop.true_roll
        )
        losses = {}
        if "T" in self.modules:
            losses = _note_losses(activations, crop, jnp.exp(self._log_favour()[crop.instrument]))
            losses["instrument"] *= self.instrument_weight
            losses["doubling"] *= self.unison_weight
        if "R" in self.modules:
            present = self._presence(activations)
            predictions = predictions._replace(present=nn.sigmoid(present))
            losses["presence"] = 0.2 * cross_entropy(present, crop.present).sum(1)
        losses = {name: value * crop.has_notes for name, value in losses.items()}
        if predictions.masks is not None:
            separation = _separation_loss(predictions.masks, activations.features, crop)
            losses["separation"] = self.separation_weight * separation
        return losses, predictions


def _is_pitched(instrument: Int[Array, "batch slots"]) -> Bool[Array, "batch slots 1 1"]:
    return ((instrument >= 0) & (instrument != DRUMS))[..., None, None]


def _slot_odds(
    activations: _Activations, instrument: Int[Array, "batch slots"], prior: Float[Array, "batch slots"]
) -> tuple[SlotRoll, Float[Array, "batch 1 time keys"]]:
    """The odds that a key's note is each slot's, and their sum. One product picks and adds them."""
    chosen = jax.nn.one_hot(instrument, _PITCHED) * prior[..., None]
    rows = jnp.concatenate([chosen, chosen.sum(1, keepdims=True)], 1)
    sums = exact(rows, activations.odds).reshape(*rows.shape[:2], -1, KEYS) + 1e-12
    return sums[:, :-1], sums[:, -1:]


def _note_losses(
    logits: _Activations, crop: Crop, favour: Float[Array, "batch slots"]
) -> dict[str, Float[Array, " batch"]]:
    """Summed over keys, and averaged over frames."""
    is_drums = jnp.pad(crop.instrument == DRUMS, ((0, 0), (0, 1)))[..., None, None]
    onsets, frames = (jnp.unstack(roll * ~is_drums, axis=1) for roll in (crop.onset, crop.frame))
    onset, frame = functools.reduce(jnp.maximum, onsets), functools.reduce(jnp.maximum, frames)
    drums = sum(jnp.unstack(crop.onset * is_drums, axis=1))
    # At an onset, the note that starts decides the key's instrument, not those that ring on.
    targets = [
        starts * onset / (sum(onsets) + 1e-6) + _SUSTAINED * (1 - onset) * sounds / (sum(frames) + 1e-6)
        for starts, sounds in zip(onsets[:-1], frames[:-1], strict=True)
    ]
    # An instrument with few notes counts nearly as much as a busy one.
    targets = [
        weight * jax.lax.rsqrt(weight.sum((1, 2), keepdims=True) / weight.shape[1] / _USUAL_WEIGHT + 0.15)
        for weight in targets
    ]
    # The cross-entropy is the mean of two: among all classes, and among the crop's instruments.
    slots, slot_total = _slot_odds(logits, crop.instrument, favour)
    normaliser = favour[..., None, None] * logits.total.reshape(slot_total.shape) * slot_total
    named = jnp.unstack(jnp.log(slots) - jnp.log(normaliser) / 2, axis=1)
    errors = ((nn.sigmoid(logit) - crop.velocity) ** 2 for logit in (logits.velocity, logits.drum_velocity))
    unison = (sum(onsets) / (onset + 1e-6) - 1).clip(0, 1)
    planes = {
        "onset": 2 * cross_entropy(logits.onset, onset),
        "frame": 0.25 * cross_entropy(logits.frame, frame),
        "instrument": -sum(weight * log for weight, log in zip(targets, named, strict=True)),
        "doubling": onset * cross_entropy(logits.unison, unison),
        "drums": cross_entropy(logits.drums, drums),
        "velocity": 3 * sum(roll * error for roll, error in zip((onset, drums), errors, strict=True)),
    }
    return {name: plane.sum((1, 2)) / plane.shape[1] for name, plane in planes.items()}


def _separation_loss(masks: Array, features: front.Features, crop: Crop) -> Float[Array, " batch"]:
    """Each stem's error over its own power, in decibels and raised to be positive, averaged over the slots in use."""
    mixture, stems = features.spectrum, stft(crop.stems, front.MIDDLE, front.HOP, masks.shape[2])
    power = abs2(mixture) @ front.to_bands()
    shared = (mixture.real[:, None] * stems.real + mixture.imag[:, None] * stems.imag) @ front.to_bands()
    own, floor = abs2(stems).sum((2, 3)), _QUIET * power.sum((1, 2))[:, None] + 1e-10
    error = own + (masks * (masks * power[:, None] - 2 * shared)).sum((2, 3))
    used = (crop.instrument >= 0) * crop.has_stems
    decibels = 10 * jnp.log10((jnp.maximum(error, 0) + floor) / (own + floor))
    return ((decibels + 10) * used).sum(1) / jnp.maximum(used.sum(1), 1)
