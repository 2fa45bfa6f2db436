"""Crops of recordings on their way into the step: as 16-bit samples or, if the devices hold them all, as indices."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int16, Integer

Pcm = Int16[np.ndarray, "channels samples"]
Crop = Integer[np.ndarray, "*shape"]  # Its samples; or where it starts on the tape, and where its track ends.


class Recordings(Protocol):
    """Each has tracks of one length, such as a song's stems."""

    channels: int

    def __len__(self) -> int: ...

    def samples(self, number: int) -> int:
        """The length of a recording."""

    def pcm(self, number: int, start: int, length: int) -> Mapping[int, Pcm]:
        """A stretch of each track, with silence past its end. One that is silent there may be missing."""


def crop_shape(channels: int, samples: int, resident: bool) -> tuple[tuple[int, ...], type]:
    """The shape and the type of a `Crop`."""
    return ((2,), np.int32) if resident else ((channels, samples), np.int16)


class Tape:
    """Gives crops of `samples`. Recordings that fit in `megabytes` are `resident`: each device holds `constants()`.

    The recordings of the `sets` are numbered one after another. A crop may start up to `lead` samples before one.
    """

    def __init__(self, sets: Sequence[Recordings], samples: int, megabytes: float = 0, lead: int = 0) -> None:
        self._places = [(its, number) for its in sets for number in range(len(its))]
        self._lengths = [its.samples(number) for its, number in self._places]
        self._samples, self._lead, self._channels = samples, lead, sets[0].channels
        self._starts = self._lay_out(min(megabytes * 2**20 / (2 * self._channels), 2**31 - 2 * samples))
        self.resident = bool(self._starts)
        self.silence: Crop = np.zeros(*crop_shape(self._channels, samples, self.resident))

    def crops(self, number: int, start: int) -> dict[int, Crop]:
        """Of the tracks of a recording. One that is silent there may be missing."""
        (recordings, own), length = self._places[number], self._lengths[number]
        if not self.resident:
            return dict(recordings.pcm(own, start, self._samples))
        return {
            track: np.array([first + min(start, length), first + length], np.int32)
            for track, first in self._starts[number].items()
        }

    def constants(self) -> dict[str, Pcm]:
        """What `play` needs on the devices."""
        return {"tape": self._tape} if self.resident else {}

    @functools.cached_property
    def _tape(self) -> Pcm:
        tracks = [pcm for whole in self._wholes() for pcm in whole.values()]
        return np.concatenate([*tracks, np.zeros((self._channels, self._samples), np.int16)], 1)

    def _wholes(self) -> Iterator[Mapping[int, Pcm]]:
        return (
            its.pcm(number, -self._lead, self._lead + its.samples(number)) for its, number in self._places
        )

    def _lay_out(self, room: float) -> list[dict[int, int]]:
        """Where each track of each recording starts on the tape. Nothing if they need more than `room` samples."""
        if sum(self._lengths) > room:
            return []
        starts, end = [], 0
        for tracks, length in zip(self._wholes(), self._lengths, strict=True):
            size = self._lead + length
            starts.append({track: end + self._lead + place * size for place, track in enumerate(tracks)})
            if (end := end + len(tracks) * size) > room:
                return []
        return starts


def play(
    constants: Mapping[str, Any], crops: Integer[Array, "*shape"], samples: int
) -> Float[Array, "*batch channels samples"]:
    """In the step, the samples of any array of crops. Full scale is 1."""
    if crops.dtype != jnp.int16:

        def read(crop: Integer[Array, "2"]) -> Int16[Array, "channels samples"]:
            stretch = jax.lax.dynamic_slice_in_dim(constants["tape"], crop[0], samples, 1)
            return jnp.where(jnp.arange(samples) < crop[1] - crop[0], stretch, 0)

        crops = jnp.vectorize(read, signature="(2)->(c,n)")(crops)
    return crops.astype(jnp.float32) * 2.0**-15
