"""What the paper's networks and the fast one have in common."""

from typing import Any, ClassVar, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int, Key, PyTree

from jaxslots.music.instruments import DRUMS

_BINARY_THRESHOLD = 0.1

AnyArray = Array | np.ndarray
Plane = Float[Array, "batch time keys"]
SlotRoll = Float[Array, "batch slots time keys"]


class Crop(NamedTuple):
    """A batch of examples. Rolls have one slot more than `instrument`, for the pitched notes of all the others."""

    mixture: Float[Array, "batch samples"]
    stems: Float[Array, "batch slots samples"]
    instrument: Int[Array, "batch slots"]  # Negative in an empty slot.
    onset: Float[Array, "batch slots+1 time keys"]
    frame: Float[Array, "batch slots+1 time keys"]
    velocity: Float[Array, "batch time keys"]
    present: Float[Array, "batch classes"]
    has_notes: Float[Array, " batch"]
    has_stems: Float[Array, "batch slots"]

    @property
    def true_roll(self) -> SlotRoll:
        """Each slot's true notes, in the form that the separator takes."""
        return separator_roll(self.instrument, self.onset[:, :-1], self.frame[:, :-1])


class Predictions(NamedTuple):
    """Probabilities and masks. What a network has no module for is None."""

    present: Float[Array, "batch classes"] | None = None
    onset: SlotRoll | None = None
    frame: SlotRoll | None = None
    masks: Float[Array, "batch slots time bands"] | None = None


class BandRolls(NamedTuple):
    """Where notes are found once for the whole band: probabilities, and what tells a note's instrument."""

    onset: Plane
    frame: Plane
    unison: Plane
    velocity: Plane
    drums: Plane
    drum_velocity: Plane
    embeddings: Float[Array, "batch dim time keys"]  # The pitched classes' logits come first.


class Encoding(NamedTuple):
    """What a network computes from the mixture alone, before any instruments are chosen."""

    present: Float[Array, "batch classes"] | None
    activations: PyTree  # For `predict`.
    rolls: BandRolls | None = None


class JointistNetwork(nn.Module):
    """The interface that lets one task and one model serve the paper's networks and the fast one.

    `(mixture, instrument, true_roll)` gives `Predictions` for the instrument class in each slot. It is `encode` and
    then `predict`, which inference calls apart.

    Attributes:
        modules: A letter for each module that is there: R(ecognizer), T(ranscriber) and S(eparator).
        roll: The piano roll that the separator gets: "posterior", "straight_through" (binarised) or "truth".
    """

    modules: str
    roll: str
    dtype: DTypeLike
    remat: bool

    hop: ClassVar[int]
    mask_window: ClassVar[int]
    # Whether instruments are predicted together and compete for each note and bin, or one by one.
    whole_band: ClassVar[bool]
    # A recording is cut into chunks of this many frames, of which a margin on each side is dropped.
    chunk_frames: ClassVar[int]
    margin_frames: ClassVar[int]

    @nn.nowrap
    def crop_samples(self, samples: int) -> int:
        """The longest crop that the network takes, up to `samples`."""
        return samples

    @nn.nowrap
    def frames(self, samples: int) -> int:
        """The number of frames that the network gives for so many samples."""
        raise NotImplementedError

    @nn.nowrap
    def band_hertz(self) -> Float[np.ndarray, " bands"]:
        """The centres of the bands that the masks are given in."""
        raise NotImplementedError

    @nn.nowrap
    def song_presence(self, chunks: Float[AnyArray, "chunks classes"]) -> Float[AnyArray, " classes"]:
        """The probability that each instrument plays in a song, from that in each chunk."""
        raise NotImplementedError

    def encode(self, mixture: Float[Array, "batch samples"]) -> Encoding:
        """The work that does not depend on which instruments are asked for."""
        raise NotImplementedError

    def predict(
        self,
        activations: PyTree,
        instrument: Int[Array, "batch slots"],
        prior: Float[Array, "batch slots"],
        true_roll: SlotRoll,
    ) -> Predictions:
        """The rolls and masks of the instrument in each slot. Only `roll="truth"` reads `true_roll`.

        Where instruments compete, `prior` multiplies each one's odds.
        """
        raise NotImplementedError

    def __call__(
        self,
        mixture: Float[Array, "batch samples"],
        instrument: Int[Array, "batch slots"],
        true_roll: SlotRoll,
    ) -> Predictions:
        encoding = self.encode(mixture)
        predictions = self.predict(encoding.activations, instrument, jnp.ones(instrument.shape), true_roll)
        return predictions._replace(present=encoding.present)

    def losses(
        self, crop: Crop, keys: Key[Array, " batch"] | None
    ) -> tuple[dict[str, Float[Array, " batch"]], Predictions]:
        """The terms of the loss, weighted. With `keys` this is training, with dropout and the batch's statistics."""
        raise NotImplementedError

    def roll_for_separator(self, predicted: SlotRoll | None, true_roll: SlotRoll) -> Any:
        """The roll that `self.roll` chooses."""
        if self.roll == "truth":
            return true_roll
        return _binary(predicted) if self.roll == "straight_through" and predicted is not None else predicted


def separator_roll(instrument: Int[Array, "batch slots"], onset: SlotRoll, frame: SlotRoll) -> SlotRoll:
    """Frames, but onsets for the drums, whose notes have no length to speak of."""
    return jnp.where((instrument == DRUMS)[..., None, None], onset, frame)


@jax.custom_gradient
def _binary(roll: SlotRoll) -> tuple[SlotRoll, Any]:
    return (roll > _BINARY_THRESHOLD).astype(roll.dtype), lambda cotangent: cotangent.clip(-1, 1)
