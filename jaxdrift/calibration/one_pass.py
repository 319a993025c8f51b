"""Every threshold of a detector of cumulative sums, from one run with no threshold.

The sums run over a resampled reference, and the peaks of their excursions from zero are kept. Peaks above a threshold
are alarms at it. Beyond the peaks that were seen, the rate falls as exp(-theta h), where theta is the Cramer-Lundberg
exponent: the one at which exp(theta S) has a mean of 1 over the sums S of the reference's blocks.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdrift._core.control import larger
from jaxdrift._core.precision import Pair, check_range, real, split
from jaxdrift.calibration.blocks import Blocks
from jaxdrift.calibration.resampling import Circle, Cursor, circle_of, cursor_at, moved
from jaxdrift.calibration.tail import log_run_length
from jaxdrift.detectors.contract import Detector
from jaxdrift.detectors.interface import gains_of
from jaxdrift.engine.elementwise.program import Program, program_of
from jaxdrift.engine.fleet import leaf_shapes
from jaxdrift.engine.native import compiler
from jaxdrift.engine.native.loop import Interface
from jaxdrift.engine.native.streams import Streams, address, lanes_for

PARTS = 256  # of the run, each of which gives the highest peak that ended in it
ANCHOR = 32  # the rank among those from which the rate is carried on; its count is good to a sixth
LUCKY = 1.4  # two standard errors of the exponent that those peaks show themselves
NEWTON_STEPS = 4
STEEPEST = 50.0  # an exponent beyond which a sum, in deviations, simply ends at its anchor


class _Sums(NamedTuple):
    last: Pair
    streak: Any
    totals: tuple[Any, ...]
    peaks: tuple[Any, ...]  # of the excursions that are under way
    ended: tuple[Any, ...]  # the highest peak of those that have ended


def _step(
    parameters: tuple[Detector, Circle], carry: tuple[Cursor, _Sums], x: Pair
) -> tuple[Any, dict[str, Any]]:
    cursor, old = carry
    gains = gains_of(parameters[0], x, old.last)
    skipped = gains.extreme & (old.streak > 0) & (old.streak < gains.burst)
    totals = [
        jnp.where(skipped, t, larger(t + gain, 0)) for t, gain in zip(old.totals, gains.added, strict=True)
    ]
    new = _Sums(
        last=x,
        streak=jnp.where(gains.extreme, old.streak + 1, 0),
        totals=tuple(totals),
        peaks=tuple(jnp.where(t > 0, larger(peak, t), 0) for t, peak in zip(totals, old.peaks, strict=True)),
        ended=tuple(
            jnp.where(t > 0, e, larger(e, p)) for t, p, e in zip(totals, old.peaks, old.ended, strict=True)
        ),
    )
    return (moved(parameters[1], cursor), new), {}


@functools.lru_cache(16)
def _program(structure: Any, dtypes: tuple[Any, ...], precision: Any, count: int) -> Program:
    shapes = [jax.ShapeDtypeStruct((), dtype) for dtype in dtypes]
    number = jax.ShapeDtypeStruct((), precision)
    sums = _Sums(Pair(number, number), number, (number,) * count, (number,) * count, (number,) * count)
    circle, cursor = Circle(*shapes[: len(Circle._fields)]), Cursor(*shapes[len(Circle._fields) :])
    return program_of(_step, (leaf_shapes(structure), circle), (cursor, sums))


def _peaks(fleet: Detector, values: np.ndarray, circle: Circle, count: int, steps: int) -> np.ndarray:
    """Of each of the `count` sums, in each part of `steps` steps: (sums, streams, PARTS), the highest first."""
    cursor = cursor_at(circle, 0)
    program = _program(jax.tree.structure(fleet), tuple(a.dtype for a in (*circle, *cursor)), real(), count)
    streams = Streams(program, (fleet, circle), len(values))
    zeros = (0,) * count
    streams.set_carry((cursor, _Sums(split(values[:, 0]), 0, zeros, zeros, zeros)))
    interface = Interface(lanes_for(len(values)), values.dtype, row=int(program.carry[0].row))
    kernel = compiler.kernel_for(program, interface, compiler.host())
    width = -(-len(values) // interface.lanes) * interface.lanes
    peaks = np.empty((PARTS, count, len(values)))
    for part in peaks:
        streams.call(kernel, [address(values), values.size], 0, width, steps)
        for kept, ended in zip(part, streams.carry[1].ended, strict=True):
            kept[:] = ended
            ended[:] = 0
    return np.sort(peaks.transpose(1, 2, 0), axis=2)[..., ::-1]


def _increments(fleet: Detector, values: np.ndarray) -> np.ndarray:
    """What each row of `values` (streams, rows) adds to each sum, (sums, streams, rows)."""
    x = split(values)
    last = Pair(*(np.roll(part, 1, axis=1) for part in x))
    with np.errstate(over="ignore"):  # a row is infinitely far from a reference that does not vary
        gains = gains_of(jax.tree.map(lambda leaf: leaf[:, None], fleet), x, last)
    rows = np.arange(values.shape[1], dtype=np.int32)[None]
    streak = rows - 1 - np.maximum.accumulate(np.where(gains.extreme, -1, rows), axis=1)
    return np.stack(gains.added).astype(np.float32) * ~((streak > 0) & (streak < gains.burst))


def lundberg_exponent(sums: np.ndarray) -> np.ndarray:
    """The positive theta at which exp(theta S) has a mean of 1 along the last axis; at most STEEPEST.

    The logarithm of that mean is convex, so Newton's method comes down to the root from any point beyond it.
    """
    highest = sums.max(axis=-1)
    gaussian = -2 * sums.mean(axis=-1) / (sums.var(axis=-1) + 1e-30)
    beyond = np.minimum(np.log(sums.shape[-1]) / np.maximum(highest, 1e-9), STEEPEST)
    theta = np.clip(2 * gaussian, 0, beyond).astype(sums.dtype)
    for _ in range(NEWTON_STEPS):
        # Far smaller terms count for nothing, and would be slow as subnormal numbers.
        terms = np.exp(np.maximum(theta[..., None] * sums, -30))
        total = terms.sum(axis=-1)
        slope = np.einsum("...i,...i->...", terms, sums) / total
        stepped = theta - np.log(total / sums.shape[-1]) / np.maximum(slope, 1e-9)
        theta = np.clip(np.where(slope > 0, stepped, 2 * theta), 0, beyond).astype(sums.dtype)
    return np.where(highest > 0, theta, STEEPEST)


def _exponents(increments: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """For circular blocks of each stream's length, (sums, streams)."""
    exponents = np.empty(increments.shape[:2])
    for length in np.unique(lengths).tolist():
        lanes = np.flatnonzero(lengths == length)
        some = increments[:, lanes]
        totals = np.cumsum(np.concatenate([some, some[..., :length]], axis=2), axis=2)
        exponents[:, lanes] = lundberg_exponent(totals[..., length:] - totals[..., :-length])
    return exponents


class Rates(NamedTuple):
    """Of alarms per step from each sum. Arrays are (sums, streams)."""

    anchor: np.ndarray  # a threshold,
    at_anchor: np.ndarray  # and the rate there
    exponent: np.ndarray
    known: np.ndarray  # (streams,): whether every sum made excursions enough to tell

    def at(self, threshold: np.ndarray) -> np.ndarray:
        """Each stream's rate, from all its sums."""
        longer = log_run_length(self.exponent * threshold[None]) - log_run_length(self.exponent * self.anchor)
        return (self.at_anchor * np.exp(-np.clip(longer, -50, 200))).sum(axis=0)

    def threshold(self, rate: np.ndarray, least: float, most: float) -> np.ndarray:
        """The inverse of `at`, by bisection."""
        low, high = np.full(len(rate), least), np.full(len(rate), most)
        for _ in range(20):
            middle = np.sqrt(low * high)
            noisy = self.at(middle) > rate
            low, high = np.where(noisy, middle, low), np.where(noisy, high, middle)
        return high


def rates_of(
    fleet: Detector, values: np.ndarray, sizes: np.ndarray, blocks: Blocks, key: Any, steps: float
) -> Rates:
    """From about `steps` steps resampled from `values` (streams, time), where each stream's `sizes` rows come first."""
    check_range(values)
    groups = [np.flatnonzero(sizes == size) for size in np.unique(sizes)]
    parts = []
    for group in groups:
        increments = _increments(
            jax.tree.map(lambda a, g=group: a[g], fleet), values[group, : sizes[group[0]]]
        )
        parts.append([_exponents(increments, blocks.length[group]), increments.max(axis=2) > 0])
    exponent, rises = np.concatenate(parts, axis=2)[..., np.argsort(np.concatenate(groups))]

    length = int(np.ceil(steps / PARTS))
    # An odd pitch spreads streams over the cache.
    table = np.pad(values, ((0, 0), (0, 1 - values.shape[1] % 2)))
    peaks = _peaks(fleet, table, circle_of(blocks, sizes, table.shape[1], key, 0), len(exponent), length)
    anchor = peaks[..., ANCHOR - 1]
    # A stream of a few values has tied peaks, and all of those count.
    share = np.minimum((peaks >= anchor[..., None] * (1 - 1e-5)).mean(axis=2), 1 - 1 / PARTS)
    # A few long blocks seldom hold one that rises, and their exponent is then far steeper than the peaks bear out.
    excess = (peaks[..., : ANCHOR - 1] - anchor[..., None]).mean(axis=2)
    exponent = np.minimum(exponent, LUCKY / np.maximum(excess, 1e-9))
    known = ((rises == 0) | ((peaks[..., PARTS // 2] > 0) & (exponent > 0))).all(axis=0)
    return Rates(
        np.maximum(anchor, 1e-6), rises * -np.log1p(-share) / length, np.maximum(exponent, 1e-6), known
    )
