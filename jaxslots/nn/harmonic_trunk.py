"""The encoder that `band`, `piano` and the fast denoiser share. It runs once for a mixture, not for each instrument.

It has two streams. A grid of time and pitch shares its weights among all keys. Beside it runs one vector for each
frame, for unpitched sound and for the mixture as a whole. They exchange summaries before, in the middle of and after
the grid's blocks.
"""

import flax.linen as nn
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxslots.dsp.filterbanks import even_triangles
from jaxslots.music.rolls import KEYS
from jaxslots.nn.grid import ChannelDense, Grid, PitchFilter, TimeFilter
from jaxslots.nn.harmonic_features import Features
from jaxslots.nn.products import Dense, exact

Frames = Float[Array, "batch time dim"]

TIME_REACH = 24
_INTERVALS = (1, 2, 5, 7, 12, 19, 24, 28, 31, 36)
_REGISTERS = even_triangles(KEYS, 6)


class GridBlock(nn.Module):
    """A residual block that filters each channel along time or pitch, and then mixes the channels."""

    along: str  # "t" for time, "p" for pitch, or both.
    dtype: DTypeLike

    @nn.compact
    def __call__(self, grid: Grid) -> Grid:
        mixed, hidden = grid, 2 * len(grid)
        if "t" in self.along:
            mixed = TimeFilter(TIME_REACH, self.dtype, name="time")(mixed)
        if "p" in self.along:
            mixed = PitchFilter(_INTERVALS, self.dtype, name="pitch")(mixed)
        mixed = ChannelDense(hidden, dtype=self.dtype, name="expand")(mixed)
        mixed = nn.relu(mixed + self.param("bias", nn.initializers.zeros, (hidden,))[:, None, None, None])
        return grid + ChannelDense(len(grid), 0.4, self.dtype, name="contract")(mixed)


class FrameBlock(nn.Module):
    """A residual block with a dilated convolution of three taps along time."""

    dilation: int
    dtype: DTypeLike

    @nn.compact
    def __call__(self, frames: Frames) -> Frames:
        (_, length, width), step = frames.shape, self.dilation
        padded = jnp.pad(nn.RMSNorm(use_scale=False)(frames), ((0, 0), (step, step), (0, 0)))
        taps = jnp.concatenate([padded[:, start : start + length] for start in (0, step, 2 * step)], -1)
        hidden = nn.relu(Dense(width, dtype=self.dtype, name="expand")(taps))
        return frames + 0.5 * Dense(width, dtype=self.dtype, name="contract")(hidden)


class Trunk(nn.Module):
    """From `harmonic_features` to a grid of `channels` and to frames of `width`.

    Attributes:
        blocks: The axes that each `GridBlock` filters along.
    """

    channels: int
    width: int
    blocks: tuple[str, ...]
    dtype: DTypeLike
    remat: bool

    @nn.compact
    def __call__(self, features: Features, grid_only: bool = False) -> tuple[Grid, Frames]:
        """With `grid_only`, the frames skip their last layers, which the grid does not depend on."""

        def frames_into_grid(grid: Grid, frames: Frames, name: str) -> Grid:
            """Adds a projection of the frames, which differs from one pitch register to the next."""
            batch, length, _ = frames.shape
            update = Dense(len(grid) * _REGISTERS.shape[1], dtype=self.dtype, name=name)(frames)
            update = 0.2 * update.reshape(batch, length, len(grid), -1).transpose(2, 1, 0, 3)
            return grid + exact(update, _REGISTERS.T)

        def grid_into_frames(frames: Frames, grid: Grid, name: str) -> Frames:
            """Adds a projection of the grid's mean in each pitch register."""
            pooled = exact(grid, _REGISTERS / _REGISTERS.sum(0))
            pooled = pooled.transpose(2, 1, 0, 3).reshape(*frames.shape[:2], -1)
            return frames + Dense(self.width, dtype=self.dtype, name=name)(pooled)

        frames = Dense(self.width, dtype=self.dtype, name="frame_input")(features.frames)
        frames = FrameBlock(1, self.dtype)(frames)
        grid = ChannelDense(3 * self.channels // 2, dtype=self.dtype, name="harmonics")(features.keys)
        grid = nn.relu(grid + self.param("bias", nn.initializers.zeros, (len(grid),))[:, None, None, None])
        grid = ChannelDense(self.channels, dtype=self.dtype, name="key_input")(grid)
        grid = frames_into_grid(grid, frames, "first_telling")  # Layers' names are in the stored weights.
        for number, along in enumerate(self.blocks):
            if number == len(self.blocks) // 2:
                frames = grid_into_frames(frames, grid, "first_hearing")
                frames = FrameBlock(5, self.dtype)(FrameBlock(2, self.dtype)(frames))
                frames += Dense(self.width, dtype=self.dtype, name="clip")(frames.mean(1, keepdims=True)) / 2
                grid = frames_into_grid(grid, nn.RMSNorm(use_scale=False)(frames), "second_telling")
            block = nn.remat(GridBlock) if self.remat else GridBlock
            grid = block(along, self.dtype, name=f"GridBlock_{number}")(grid)
        if not grid_only:
            frames = grid_into_frames(frames, grid, "second_hearing")
            frames = FrameBlock(1, self.dtype)(FrameBlock(3, self.dtype)(frames))
        return grid, nn.RMSNorm(use_scale=False)(frames)
