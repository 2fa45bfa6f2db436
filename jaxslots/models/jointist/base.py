"""What the paper's networks and the fast one have in common."""

from typing import Any, ClassVar, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int, Key, PyTree

from jaxslots.music.instruments import DRUMS, INSTRUMENTS

_BINARY_THRESHOLD = 0.1

SlotRoll = Float[Array, "batch slots time keys"]


class Crop(NamedTuple):
    """A batch of examples. Rolls have one slot more than the line-up, for the pitched notes of the rest."""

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
        return separator_roll(self.instrument, self.onset[:, :-1], self.frame[:, :-1])


class Predictions(NamedTuple):
    """Probabilities and masks. What a network has no module for is None."""

    present: Float[Array, "batch classes"] | None = None
    onset: SlotRoll | None = None
    frame: SlotRoll | None = None
    velocity: SlotRoll | None = None
    unison: Float[Array, "batch time keys"] | None = None  # Whether two instruments start the note.
    masks: Float[Array, "batch slots time bands"] | None = None
    power: Float[Array, "batch time bands"] | None = None  # The mixture's.


class Encoding(NamedTuple):
    present: Float[Array, "batch classes"] | None
    activations: PyTree  # For `predict`.
    # The embeddings of sounding keys, drawn by how much they count, and how much all of them count together.
    embeddings: Float[Array, "batch samples embeddings"] | None = None
    total_weight: Float[Array, " batch"] | None = None


class JointistNetwork(nn.Module):
    """`modules` has a letter of MODULES for each that is there, and `roll` says what the separator is told."""

    modules: str
    roll: str
    dtype: DTypeLike
    remat: bool

    hop: ClassVar[int]
    mask_window: ClassVar[int]
    # Whether the instruments of a line-up share out the notes and the sound, or are predictions one by one.
    whole_band: ClassVar[bool]
    # A recording is predictions in chunks of this many frames, of which a margin on each side is thrown away.
    chunk_frames: ClassVar[int]
    margin_frames: ClassVar[int]

    @nn.nowrap
    def crop_samples(self, samples: int) -> int:
        """The longest crop that the network takes, up to `samples`."""
        return samples

    @nn.nowrap
    def frames(self, samples: int) -> int:
        raise NotImplementedError

    @nn.nowrap
    def band_hertz(self) -> Float[np.ndarray, " bands"]:
        """Where the masks are given."""
        raise NotImplementedError

    @nn.nowrap
    def song_presence(self, chunks: Float[np.ndarray, "chunks classes"]) -> Float[np.ndarray, " classes"]:
        """The probability that each instrument plays in a song, from that in each window."""
        raise NotImplementedError

    def encode(self, mixture: Float[Array, "batch samples"]) -> Encoding:
        """The work that does not depend on the line-up."""
        raise NotImplementedError

    def readout(self) -> Float[Array, "classes embeddings"]:
        """Where slots compete: each class's claim on a key, as a logit that is linear in the key's embeddings."""
        return jnp.zeros((len(INSTRUMENTS), 1))

    def predict(
        self,
        activations: PyTree,
        instrument: Int[Array, "batch slots"],
        readout: Float[Array, "batch slots embeddings"],
        true_roll: SlotRoll,
    ) -> Predictions:
        """`true_roll` is for `roll="truth"`."""
        raise NotImplementedError

    def __call__(
        self,
        mixture: Float[Array, "batch samples"],
        instrument: Int[Array, "batch slots"],
        true_roll: SlotRoll,
    ) -> Predictions:
        encoding = self.encode(mixture)
        predictions = self.predict(encoding.activations, instrument, self.readout()[instrument], true_roll)
        return predictions._replace(present=encoding.present)

    def losses(
        self, crop: Crop, keys: Key[Array, " batch"] | None
    ) -> tuple[dict[str, Float[Array, " batch"]], Predictions]:
        """The terms of the loss, weighted. With `keys` this is training, with dropout and the batch's statistics."""
        raise NotImplementedError

    def roll_for_separator(self, predicted: SlotRoll | None, true_roll: SlotRoll) -> Any:
        if self.roll == "truth":
            return true_roll
        return _binary(predicted) if self.roll == "straight_through" and predicted is not None else predicted


def separator_roll(instrument: Int[Array, "batch slots"], onset: SlotRoll, frame: SlotRoll) -> SlotRoll:
    """Frames, but onsets for the drums, whose notes have no length to speak of."""
    return jnp.where((instrument == DRUMS)[..., None, None], onset, frame)


@jax.custom_gradient
def _binary(roll: SlotRoll) -> tuple[SlotRoll, Any]:
    return (roll > _BINARY_THRESHOLD).astype(roll.dtype), lambda cotangent: cotangent.clip(-1, 1)
