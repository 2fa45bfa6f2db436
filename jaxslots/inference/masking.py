"""Splits a recording into stems at its own rate, with masks that never leave the device."""

import dataclasses
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from jaxslots.dsp import stereo
from jaxslots.dsp.masking import Carry, Framing, interpolate, mask_block
from jaxslots.inference.activations import Stream
from jaxslots.inference.batcher import prefetch
from jaxslots.inference.chunks import Chunks
from jaxslots.inference.levels import Levels, measure_levels
from jaxslots.inference.programs import Program, devices, fetch, put
from jaxslots.io import progress
from jaxslots.io.audio import Recording
from jaxslots.io.buffer import cut, iter_blocks

Parts = Float[np.ndarray, "parts samples channels"]

_BLOCK_SECONDS, _BLOCK_FRAMES = 1.5, 96  # The stereo filter places the sources anew in so many frames.
_BLOCK_VALUES = 2**22  # In the frames of all channels. A wide recording gets shorter blocks.


@dataclasses.dataclass(frozen=True)
class Masks:
    """Real or complex masks along a recording, and the STFT that they are meant for.

    Attributes:
        chunks: Where the `results` lie.
        results: For each chunk in turn, [count, size, bands] on a device, or None for zeros. They are read once.
            With a first axis of two, they are of the mid and of the side.
        frame_rate: Frame i is centred on the recording's time i / frame_rate.
        band_hertz: The bands' centres in the recording, rising. Masks are interpolated linearly between them.
        groups: For each part, the masks to add up. By default each mask gives a part.
        treble_hertz: The mean mask of the bands in this range stands in for everything above it.
        spatial: Whether two channels are also split by where each mask's source lies between them.
    """

    chunks: Chunks
    results: Iterable[Inexact[Array, "*mid_side count size bands"] | None]
    count: int
    frame_rate: float
    band_hertz: Float[np.ndarray, " bands"]
    window_seconds: float
    hop_seconds: float
    groups: Sequence[Sequence[int]] | None = None
    treble_hertz: tuple[float, float] = (6000, 7500)
    spatial: bool = True


def split(recording: Recording, *stages: Masks, rows: Sequence[int | None] | None = None) -> Iterator[Parts]:
    """The parts of all stages, and last what they leave of the recording, in read-only blocks.

    Each stage masks what those before it have left, without its DC offset. `rows` chooses among the parts, and orders
    them: a None is silent, and a part that is not chosen stays in the remainder.
    """
    if not stages:
        silent = ((len(rows or ()), 0), (0, 0), (0, 0))
        yield from (np.pad(block[None], silent) for block in iter_blocks(recording.samples, 2**14))
        return
    levels, before = measure_levels(recording.samples, recording.rate), None
    for masks in stages[:-1]:
        before = _Stage(recording, levels, masks, before)
    last = _Stage(recording, levels, stages[-1], before, rows)
    for number, block in enumerate(progress.bar(prefetch(last.blocks(), 2), "separating", len(last.chunks))):
        start = last.chunks.start(number) - last.lead
        if -start < last.chunks.size:
            yield fetch(block)[:, max(-start, 0) : len(recording.samples) - start]


class _Constants(NamedTuple):
    levels: Levels
    treble: Float[Array, " bands"]  # Each band's weight in one more band, which follows the others.
    bins: Float[Array, " bins"]  # The place of each bin among those bands.
    groups: Float[Array, "parts count"]
    rows: Int[Array, " rows"]


class _Stage:
    """Its blocks start `lead` samples before the recording, with the first frame that reaches into it."""

    def __init__(
        self,
        recording: Recording,
        levels: Levels,
        masks: Masks,
        before: "_Stage | None",
        rows: Sequence[int | None] | None = None,
    ) -> None:
        self._recording, self._masks, self._before = recording, masks, before
        hop = max(round(recording.rate * masks.hop_seconds), 1)
        window = round(hop * masks.window_seconds / masks.hop_seconds)
        self._framing = framing = Framing(recording.rate, window, hop)
        length, channels = recording.samples.shape
        most = _BLOCK_FRAMES if masks.spatial else math.ceil(_BLOCK_SECONDS / masks.hop_seconds)
        self._frames = min(max(_BLOCK_VALUES // (framing.fft_size * channels), 1), most)
        self.lead = window // 2 + framing.overhang
        self.chunks = Chunks(self.lead + length, self._frames * hop, margin=0)

        groups = np.eye(masks.count, dtype=np.float32)
        if masks.groups is not None:
            groups = np.reshape([groups[list(group)].sum(0) for group in masks.groups], (-1, masks.count))
        self.parts: int = len(groups) + (before.parts if before else 0)
        chosen = range(self.parts) if rows is None else [self.parts if row is None else row for row in rows]
        bands, (lowest, highest) = masks.band_hertz, masks.treble_hertz
        treble = (bands >= lowest) & (bands <= highest)
        bins = np.where(
            framing.hertz > highest, len(bands), np.interp(framing.hertz, bands, range(len(bands)))
        )
        # The bins of the treble are all alike.
        bins = bins[: _round_up(1 + int(np.searchsorted(framing.hertz, highest, "right")), 256)]
        constants = levels, treble / treble.sum(), bins, groups, np.array(chosen, np.int32)
        stereo_filter = (
            stereo.no_moments(framing.hertz, masks.count) if masks.spatial and channels == 2 else None
        )
        carry = np.zeros((len(groups), channels, framing.overhang), np.float32), stereo_filter
        self._constants = _Constants(*put(constants, devices()[0]))
        self._carry = Carry(*put(carry, devices()[0]))

    def blocks(self) -> Iterator[Float[Array, "rows+1 samples channels"]]:
        masks, framing = self._masks, self._framing
        stream = Stream(masks.chunks, masks.results)
        reach = _round_up(self._frames * framing.hop / framing.rate * masks.frame_rate + 2, 8)
        starts = range(-self.lead, len(self._recording.samples), self.chunks.size)
        for start, samples in zip(starts, self._inputs(starts), strict=True):
            centres = start + framing.window // 2 + framing.hop * np.arange(self._frames)
            places = (centres / framing.rate * masks.frame_rate).clip(0, masks.chunks.frames - 1)
            first = int(places[0])
            inside = np.array([-start, len(self._recording.samples) - start]).clip(0, samples.shape[1])
            block, self._carry = _split_block(
                self._constants,
                self._carry,
                samples,
                inside,
                stream.window(first, reach),
                places - first,
                framing=framing,
            )
            yield block

    def _inputs(self, starts: range) -> Iterator[Float[np.ndarray | Array, "earlier+1 samples channels"]]:
        size, before = self.chunks.size + self._framing.overhang, self._before
        if before is None:
            yield from (cut(self._recording.samples, start, size)[None] for start in starts)
            return
        stream = Stream(before.chunks, before.blocks())
        for start in starts:
            window = stream.window(start + before.lead, size)
            shape = before.parts + 1, size, self._recording.samples.shape[1]
            yield np.zeros(shape, np.float32) if window is None else window


def _round_up(size: float, step: int) -> int:
    """A retuned recording has rates of its own. Round sizes let most of them share a program."""
    return step * math.ceil(size / step)


@Program
def _split_block(
    constants: _Constants,
    carry: Carry,
    earlier: Float[Array, "earlier+1 samples+overhang channels"],
    inside: Int[Array, "2"],
    masks: Inexact[Array, "*mid_side count frames bands"] | None,
    places: Float[Array, " time"],
    *,
    framing: Framing,
) -> tuple[Float[Array, "rows+1 samples channels"], Carry]:
    """`earlier` has the parts so far, and last what they leave. The recording spans `inside` of it."""
    (offset, peak), times = constants.levels, jnp.arange(earlier.shape[1])
    samples = jnp.where((times >= inside[0]) & (times < inside[1]), (earlier[-1] - offset).T / peak, 0)
    if masks is None:
        masks = jnp.zeros((constants.groups.shape[1], 1, len(constants.treble)))
    masks = jnp.concatenate([masks, (masks * constants.treble).sum(-1, keepdims=True)], -1)
    parts, carry = mask_block(
        samples, interpolate(masks, places, constants.bins), constants.groups, carry, framing
    )
    earlier = earlier[:, : parts.shape[-1]]
    parts = jnp.concatenate([earlier[:-1], parts.swapaxes(1, 2) * peak])
    chosen = jnp.take(parts, constants.rows, 0, mode="fill", fill_value=0)
    return jnp.concatenate([chosen, (stereo.total(earlier) - sum(chosen))[None]]), carry
