"""The pitch of a clean recording of one voice, by YIN (de Cheveigné and Kawahara, 2002)."""

import numpy as np
import scipy.fft
import scipy.ndimage
from jaxtyping import Float

from jaxslots.io.buffer import cut

_LOWEST_HERTZ, _HIGHEST_HERTZ, _WINDOW_SECONDS = 65, 1200, 0.03
_MOST_APERIODICITY = 0.25
_NEARLY_BEST = 0.08  # A shorter period wins over the best one if its aperiodicity is within this.
_QUIETEST = 1e-3  # A voiced frame's power against the recording's.
_FRAMES_AT_ONCE = 2048


def track(sound: Float[np.ndarray, " samples"], rate: int, hop: int) -> Float[np.ndarray, " frames"]:
    """Hertz, or 0 where the sound is not periodic. Frame i is centred on sample i * hop."""
    window, longest = round(rate * _WINDOW_SECONDS), rate // _LOWEST_HERTZ
    count, size = -(-len(sound) // hop), window + longest
    padded = cut(sound, -(window // 2) - longest // 4, (count - 1) * hop + size)
    frames = np.lib.stride_tricks.sliding_window_view(padded, size)[::hop]
    floor = _QUIETEST * window * float(np.mean(sound**2))
    periods = [
        _periods(frames[start : start + _FRAMES_AT_ONCE], window, rate // _HIGHEST_HERTZ, floor)
        for start in range(0, count, _FRAMES_AT_ONCE)
    ]
    return scipy.ndimage.median_filter(rate / np.concatenate(periods), 3)


def _periods(
    frames: Float[np.ndarray, "frames size"], window: int, shortest: int, floor: float
) -> Float[np.ndarray, " frames"]:
    """In samples; infinite for a frame that has none, or whose energy is under `floor`."""
    lags, size = frames.shape[1] - window, scipy.fft.next_fast_len(frames.shape[1], real=True)
    products = scipy.fft.rfft(frames, size) * scipy.fft.rfft(frames[:, :window], size).conj()
    running = np.pad(np.cumsum(frames**2, 1), ((0, 0), (1, 0)))
    energy = running[:, window : window + lags] - running[:, :lags]
    difference = energy[:, :1] + energy - 2 * scipy.fft.irfft(products, size)[:, :lags]
    aperiodicity = difference * np.arange(lags) / (np.cumsum(difference, 1) + 1e-20)

    before, at, after = (aperiodicity[:, shortest + step : lags - 2 + step] for step in range(3))
    dips = np.where((at <= before) & (at < after), at, np.inf)
    chosen = np.arange(len(frames)), (dips <= dips.min(1, keepdims=True) + _NEARLY_BEST).argmax(1)
    curvature = (before - 2 * at + after)[chosen].clip(1e-9)
    periods = shortest + 1 + chosen[1] + (before - after)[chosen] / (2 * curvature)
    return np.where((dips[chosen] < _MOST_APERIODICITY) & (energy[:, 0] > floor), periods, np.inf)
