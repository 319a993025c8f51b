"""Choosing each stream's bootstrap blocks from its dependence and its cycle."""

from typing import Any, NamedTuple

import numpy as np
import scipy

LONGEST = 2**15  # observations examined
FEWEST_CYCLES = 2.5


class Blocks(NamedTuple):
    length: np.ndarray
    period: np.ndarray  # blocks start a whole number of periods apart; 1 with no cycle
    jitter: np.ndarray  # give or take this many observations

    @property
    def span(self) -> np.ndarray:
        """Observations that take in a stream's dependence and whole cycles."""
        return np.round(self.period * np.maximum(1, np.ceil(self.length / self.period - 0.02)))

    @classmethod
    def plain(cls, length: np.ndarray) -> "Blocks":
        return cls(length, np.ones(len(length)), np.zeros_like(length))


def choose_blocks(reference: np.ndarray) -> Blocks:
    """Blocks for `reference` (streams, time, *observation), which is finite.

    It reads the autocorrelation of the values, and of their absolute differences, because bursts
    cluster where levels do not. Dependence is taken to end where five lags in a row are within noise
    (Politis and White, 2004), and a block is four times that long. A cycle is a later peak that stands
    well above the trough before it; blocks then keep their phase, and are as long as the
    differences between cycles need, up to about one cycle.

    Where one cycle differs from the next by more than short-lived noise, the few cycles of a reference
    understate what later ones will do. Blocks then keep their phase only to within the reach of those
    differences, and the mismatched joints stand in for the cycles not seen.
    """
    streams, steps = len(reference), min(reference.shape[1], LONGEST)
    if steps < 32:
        return Blocks.plain(np.ones(streams, int))
    series = reference[:, -steps:]
    if series.ndim == 4:  # batches, by their means
        series = np.nansum(series, axis=2) / np.maximum(np.isfinite(series).sum(axis=2), 1)
    series = _tamed(series.reshape(streams, steps, -1)[..., :16].transpose(0, 2, 1))
    lags, noise = int(steps / FEWEST_CYCLES) + 6, 2 * np.sqrt(np.log10(steps) / steps)

    # Of several features, the most dependent one decides.
    each = _autocorrelation(series, lags)
    chosen = np.arange(streams), (each**2).sum(axis=2).argmax(axis=1)
    series, levels = series[chosen], each[chosen]
    moves = _autocorrelation(_tamed(np.abs(np.diff(series))), lags)
    moves[:, 1] = 0  # consecutive differences share an observation
    longest = max(steps // 48, min(steps // 8, 128))  # so that there are blocks enough to recombine
    length = np.clip(4 * np.maximum(_reach(levels, noise), _reach(moves, 1.5 * noise)), 1, longest)

    blocks = Blocks.plain(length)
    for stream, cycle in enumerate(_cycles(levels[:, :-5], noise)):
        if cycle > 1:
            period = _refined(series[stream], cycle)
            lag = round(period)
            unlike = _autocorrelation(series[None, stream, lag:] - series[None, stream, :-lag], max(lag, 8))
            reach = _reach(unlike, noise)[0]
            # Less than a whole cycle, so that the joints fall at every phase in turn.
            blocks.length[stream] = np.clip(8 * reach, 16, max(61, round(0.93 * lag)))
            blocks.period[stream] = period
            blocks.jitter[stream] = min(reach, lag // 2)
    return blocks


def _tamed(series: np.ndarray) -> np.ndarray:
    """Centred, free of units, and with spikes clipped, along the last axis."""
    centred = series - np.median(series, axis=-1, keepdims=True)
    fence = 6 * np.abs(centred).mean(axis=-1, keepdims=True)
    clipped = (np.clip(centred, -fence, fence) / np.where(fence > 0, fence, 1)).astype(np.float32)
    return clipped - clipped.mean(axis=-1, keepdims=True)


def _autocorrelation(series: np.ndarray, lags: int) -> np.ndarray:
    size = scipy.fft.next_fast_len(series.shape[-1] + lags, real=True)
    sums = scipy.fft.irfft(np.abs(scipy.fft.rfft(series, size)) ** 2, size)[..., :lags]
    return sums / np.maximum(sums[..., :1], 1e-20)


def _refined(series: np.ndarray, cycle: int) -> float:
    """The period to a fraction of a step, from the spectrum: over many cycles, one step's error adds up."""
    size = scipy.fft.next_fast_len(16 * len(series), real=True)
    lowest = int(0.9 * size / cycle)
    frequency = (lowest + np.abs(scipy.fft.rfft(series, size))[lowest:].argmax()) / size
    period = max(1, round(cycle * frequency)) / frequency
    return period if abs(period - cycle) < 0.05 * cycle else float(cycle)


def _reach(correlation: np.ndarray, noise: float) -> np.ndarray:
    quiet: Any = np.lib.stride_tricks.sliding_window_view(np.abs(correlation[:, 1:]) < noise, 5, axis=1).all(
        axis=2
    )
    return np.where(quiet.any(axis=1), quiet.argmax(axis=1), quiet.shape[1])


def _cycles(correlation: np.ndarray, noise: float) -> np.ndarray:
    lags = np.arange(correlation.shape[1])
    rise = correlation - np.minimum.accumulate(correlation, axis=1)
    # Bartlett's formula: short-range dependence makes the estimates at later lags noisier.
    short_range = np.maximum(np.minimum.accumulate(correlation, axis=1), 0)
    error = noise * np.sqrt((short_range**2).sum(axis=1, keepdims=True))
    peak = (rise > np.maximum(0.2, 2.2 * error)) & (correlation > noise) & (lags > 1)
    height = np.where(peak, rise + correlation, 0)
    best = height.argmax(axis=1)
    return np.where((best > 1) & (best < lags[-1]), best, 1)
