"""What `separate` returns."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import Float

from jaxslots.errors import warn
from jaxslots.io import audio as audio_io
from jaxslots.io import display, encoder, files, saving
from jaxslots.io.buffer import iter_blocks
from jaxslots.io.turns import RTTM_FILE, Turn, rttm
from jaxslots.music.tuning import STANDARD

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Samples = Float[np.ndarray, "samples *channels"]

_COLUMNS = 1000
_SILENT = 1e-4  # Of the loudest stem's peak.


def silent_files(peaks: Mapping[str, float]) -> list[str]:
    """Of a recording's stems, from the peak of each file."""
    return [file for file, peak in peaks.items() if peak <= _SILENT * max(peaks.values())]


def silence_remark(silent: Sequence[str]) -> str:
    """What a user must know of these silent files."""
    cause = "no singer was found, so " if any(file.startswith("voice.") for file in silent) else ""
    return f"{cause}{', '.join(silent)} {'is' if len(silent) == 1 else 'are'} silent" if silent else ""


class Separation(dict[str, Samples]):
    """A dict of each source's samples, which also knows their rate, and the recording's `tuning` in hertz.

    From a model that tells speakers apart, `turns` lists who speaks when. Otherwise it is None.
    """

    def __init__(
        self,
        sources: Iterable[tuple[str, Samples]],
        sample_rate: int = audio_io.RATE,
        tuning: float = STANDARD,
        turns: list[Turn] | None = None,
        layout: audio_io.Layout = (),
        tags: audio_io.Tags = (),
    ) -> None:
        super().__init__(sources)
        self.sample_rate, self.tuning, self.turns = sample_rate, tuning, turns
        self._layout, self._tags = layout, tags

    def save(
        self, folder: files.PathLike, *, format: str = "wav", bits: int | None = None, overwrite: bool = False
    ) -> None:
        """Writes NAME.wav, .flac or .mp3 for each source, and any `turns` to speakers.rttm.

        The files have the recording's title and artist. If one source would clip, all are turned down alike.
        `bits` is 16, 24, or 32 for floats, the default for wav. Other files in the folder stay, and a different one
        of the same name is kept as NAME.wav.~1~, unless `overwrite` is set.
        """
        encoding, target = encoder.Encoding(format, bits), files.local(folder)
        like = audio_io.Shape(self.sample_rate, 0, 0, self._layout, self._tags)
        # An earlier result's speaker would pass for one more person.
        speakers = None if self.turns is None else re.compile(rf"speaker_\d+\.{format}")
        with saving.saved_folder(target, overwrite, speakers) as staging:
            signals = {staging / f"{name}.{format}": _as_columns(samples) for name, samples in self.items()}
            encoder.write_unclipped(signals, like, encoding, str(target))
            if self.turns is not None:
                (staging / RTTM_FILE).write_bytes(rttm(self.turns, target.resolve().name))
        peaks = {path.name: float(np.abs(samples).max(initial=0)) for path, samples in signals.items()}
        if remark := silence_remark(silent_files(peaks)):
            warn(f"{target}: {remark}")

    def figure(self) -> "Figure":
        """Each source's waveform, on one scale."""
        return self._figure(*self._peaks())

    def _peaks(self) -> tuple[Float[np.ndarray, "sources columns"], float]:
        """The peaks of equal blocks of each source, and the seconds of a block."""
        size = -(-max(map(len, self.values())) // _COLUMNS)
        peaks = [[np.abs(part).max() for part in iter_blocks(samples, size)] for samples in self.values()]
        return np.array(peaks), size / self.sample_rate

    def _figure(self, peaks: Float[np.ndarray, "sources columns"], step: float) -> "Figure":
        from matplotlib.figure import Figure

        figure = Figure(figsize=(9, 0.7 + 0.55 * len(self)), dpi=100, layout="constrained")
        axis, times = figure.subplots(), np.arange(peaks.shape[1]) * step
        for row, heights in enumerate(0.48 * peaks / (peaks.max() or 1)):
            axis.fill_between(times, row - heights, row + heights, color=f"C{row}", linewidth=0.4)
        axis.set_yticks(range(len(self)), map(str, self), parse_math=False)
        axis.set(xlim=(0, len(times) * step), ylim=(len(self) - 0.5, -0.5), xlabel="seconds")
        axis.spines[["top", "right"]].set_visible(False)
        return figure

    def _repr_html_(self) -> str | None:
        shapes: set[tuple[int, ...]] = {getattr(samples, "shape", ()) for samples in self.values()}
        shape = shapes.pop() if len(shapes) == 1 else ()
        if len(shape) not in (1, 2) or 0 in shape:
            return None  # The caller has put other things in the dict, which is then shown as any other.
        peaks, step = self._peaks()
        rate, held = self.sample_rate, display.seconds_each(len(self) + 1)
        start = round(_fullest(peaks, int(held / step)) * step * rate)
        parts = [np.asarray(samples[start : start + int(held * rate)]) for samples in self.values()]
        clips = [
            (str(name), audio_io.Audio(part.reshape(len(part), -1), rate).mono(display.RATE))
            for name, part in zip(("all together", *self), (sum(parts[1:], parts[0]), *parts), strict=True)
        ]
        title = f"Sources: {', '.join(map(str, self))}"
        return display.page(
            title, self._figure(peaks, step), clips, seconds=shape[0] / rate, start=start / rate
        )


def _as_columns(samples: Samples) -> Float[np.ndarray, "samples channels"]:
    array = np.asarray(samples)
    return array[:, None] if array.ndim == 1 else array


def _fullest(peaks: Float[np.ndarray, "sources columns"], width: int) -> int:
    """The first of the `width` columns in which the sources play most. In a song's opening, many are silent."""
    width = int(np.clip(width, 1, peaks.shape[1]))
    sums = np.lib.stride_tricks.sliding_window_view(peaks, width, axis=1).sum(2)
    return int(np.sqrt(sums / (sums.max(1, keepdims=True) + 1e-30)).sum(0).argmax())


# JAX takes a subclass of dict for a leaf. This way `jax.tree.map` goes into it, and gives a plain dict.
jax.tree_util.register_pytree_with_keys(
    Separation,
    lambda sources: (
        [(jax.tree_util.DictKey(name), sources[name]) for name in sorted(sources)],
        tuple(sorted(sources)),
    ),
    lambda names, values: dict(zip(names, values, strict=True)),  # type: ignore[arg-type, return-value]
)
