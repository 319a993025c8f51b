"""What LevelSpread takes as normal for a stream: fitted to a reference, or learned step by step."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdrift._core.control import larger, select, smaller
from jaxdrift._core.precision import Pair, split

CLIP = 3.0  # deviations that one observation can count for
FENCE = 8.0  # deviations, or typical moves, that one observation can teach
SPREAD_RISE, SPREAD_FALL = 1.25, 0.65  # the shares of the usual u that the spread sums allow
SPREAD_WEIGHT = 6.0  # with it, a tripled spread adds about as much per step as a shift of one deviation
SHORTEST = 16  # observations in a reference that is fitted
MEMORY = 5000  # observations after which learning ends, so that a slow drift is not learned away


class Level(NamedTuple):
    n: Any  # observations behind it
    mean: Pair


class Spread(NamedTuple):
    n: Any
    scale: Any  # the standard deviation
    move: Any  # the mean absolute difference of consecutive observations
    active: Any  # the share of moves that are not 0
    usual: Any  # the mean of u


class Normal(NamedTuple):
    level: Level
    spread: Spread

    @classmethod
    def unknown(cls, zero: Any) -> "Normal":
        return cls(Level(zero, Pair(zero, zero)), Spread(zero, zero, zero, zero, zero))


class Habits(NamedTuple):
    """What carries over from one normal to the next."""

    spread_weight: Any = SPREAD_WEIGHT
    level_wander: Any = 0.4  # how far a stretch's mean strays by chance, in deviations
    scale_wander: Any = 1.3  # and by what factor its deviation may be larger


class Baseline(NamedTuple):
    normal: Normal
    habits: Habits


def bounded_move(spread: Spread, move: Any) -> Any:
    """u: the move over itself plus the mean of the moves that are not 0, and at most 0.8."""
    weighted = move * (spread.active + 1e-6)
    u = weighted / (weighted + spread.move + 1e-37)
    return u.clip(max=0.8) if isinstance(u, np.ndarray) else smaller(u, 0.8)


def gains(spread: Spread, z: Any, move: Any, allowance: Any, weight: Any = 1) -> tuple[Any, ...]:
    """What one observation adds to the sums for level up, level down, spread up and spread down."""
    u = bounded_move(spread, move)
    wider, narrower = u - SPREAD_RISE * spread.usual, SPREAD_FALL * spread.usual - u
    return z - allowance, -z - allowance, weight * wider, weight * narrower


class Learning(NamedTuple):
    """The running estimates since the last alarm or return.

    The first round only looks for the calmest consecutive pair, which gives an origin and a first scale
    that no spike has touched. Later observations are fenced by the scale so far: too small a scale grows
    within a few steps, where too large a one would take thousands to shrink.
    """

    n: Any  # observations, as of the last review
    rate: Any  # the next one's weight
    calmest: Any  # the least move of the first round; -1 after it
    origin: Pair
    mean: Any  # less the origin
    spread: Spread


def learn(old: Learning, x: Pair, move: Array, once: Callable[[Array], Array]) -> Learning:
    spread, rate = old.spread, old.rate

    def fenced(amount: Array, typical: Array) -> Array:
        return jnp.where(typical > 0, larger(smaller(amount, FENCE * typical), -FENCE * typical), amount)

    def toward(mean: Array, sample: Any) -> Array:
        return mean + rate * (sample - mean)

    deviation = once(fenced(x.minus(old.origin) - old.mean, spread.scale))
    unit = spread.scale + jnp.abs(deviation) + 1e-37  # keeps the squares inside float32
    return Learning(
        old.n,
        rate / (1 + rate),
        smaller(move, old.calmest),
        select(move <= old.calmest, x, old.origin),
        old.mean + rate * deviation,
        Spread(
            None,
            unit * jnp.sqrt((1 - rate) * ((spread.scale / unit) ** 2 + rate * (deviation / unit) ** 2)),
            toward(spread.move, fenced(move, spread.move / spread.active)),
            toward(spread.active, (move > 0).astype(rate.dtype)),
            toward(spread.usual, bounded_move(spread, move)),
        ),
    )


def seeded(old: Learning, due: Array) -> Learning:
    """`old`, started from its calmest pair if the first round has just ended."""
    seed = Learning(old.n, 0.5, -1, old.origin, 0, Spread(None, old.calmest, old.calmest, 1, 0))
    return select(due & (old.calmest >= 0), seed, old)


def revised(
    old: Normal, new: Learning, habits: Habits, due: Array, once: Callable[[Array], Array]
) -> tuple[Normal, Array]:
    """`old`, with the level and the spread of `new` where they differ beyond chance or rest on more data.

    After a false alarm they do not differ. Keeping the better-founded normal then stops one false
    alarm from breeding the next. Also returns whether a known normal has been replaced.
    """
    n, was, now = new.n, old.spread, new.spread
    level = Level(n, Pair(new.origin.high, new.origin.low + new.mean))
    moved = jnp.abs(level.mean.minus(old.level.mean)) > habits.level_wander * was.scale
    wider = (now.scale > habits.scale_wander * was.scale) | (now.move > 1.5 * was.move)
    narrower = (2 * now.move < was.move) & (n * was.active >= 10)
    new_level, new_spread = (
        once(due & (moved | (n >= old.level.n))),
        once(due & (wider | narrower | (n >= was.n))),
    )
    # A short calm may only be a gap between bursts, so the scale narrows by steps.
    now = now._replace(n=n, scale=larger(now.scale, 0.7 * was.scale))
    normal = Normal(select(new_level, level, old.level), select(new_spread, now, was))
    return normal, (new_level | new_spread) & (was.n > 0)


def fit(reference: np.ndarray, allowance: np.ndarray, warmup: np.ndarray) -> tuple[Baseline, np.ndarray]:
    """The baseline of each stream in the finite `reference` (streams, time), and the warm-up that it needs."""
    streams, steps = reference.shape
    zero = np.zeros(streams)
    if steps < SHORTEST:  # too few to fit: the stream will learn as it goes
        return Baseline(Normal.unknown(zero), Habits()), warmup
    origin = np.median(reference, axis=1)
    values = reference - origin[:, None]
    moves = np.abs(np.diff(values, axis=1, prepend=values[:, 1:2]))
    kept = _fenced(values)

    def column(statistic: Any, of: np.ndarray) -> np.ndarray:
        return statistic(of, axis=1, keepdims=True)

    mean = column(np.mean, kept)
    spread = Spread(
        steps, column(np.std, kept), column(np.mean, _fenced(moves)), column(np.mean, moves > 0), 0
    )
    spread = spread._replace(usual=column(np.mean, bounded_move(spread, moves)))
    z = (kept - mean) / (spread.scale + 1e-37)
    peaks = [_peak(gain) for gain in gains(spread, np.clip(z, -CLIP, CLIP), moves, allowance[:, None])]
    # A spread that swings more than the level is weighted down, so that each gets the threshold it needs.
    weight = np.minimum(
        np.maximum(np.maximum(*peaks[:2]), 5) / np.maximum(np.maximum(*peaks[2:]), 1e-3), SPREAD_WEIGHT
    )

    # A stream that seldom moves needs long enough to show some moves.
    active = spread.active[:, 0]
    warmup = warmup * np.ceil(np.where(active > 0, np.minimum(20 / (active + 1e-9), 500), 1) / warmup)
    habits = Habits(weight, *_wander(z, np.minimum(warmup, steps // 2).astype(int)))
    normal = Normal(Level(steps, split(origin + mean[:, 0])), Spread(steps, *(a[:, 0] for a in spread[1:])))
    return Baseline(normal, habits), warmup


def _wander(z: np.ndarray, stretch: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How far, by chance, the mean and the deviation of `stretch` consecutive values stray from 0 and 1."""
    starts = (np.linspace(0, 1, 64)[None] * (z.shape[1] - 1 - stretch[:, None])).astype(int)

    def means(values: np.ndarray) -> np.ndarray:
        total = np.cumsum(values, axis=1)
        return (
            np.take_along_axis(total, starts + stretch[:, None], 1) - np.take_along_axis(total, starts, 1)
        ) / stretch[:, None]

    level = means(z)
    scale = np.sqrt(np.maximum(means(z**2) - level**2, 0))
    return np.minimum(4 * level.std(axis=1), 0.75), np.minimum(1 + 4 * scale.std(axis=1), 1.5)


def _fenced(values: np.ndarray) -> np.ndarray:
    """`values` (streams, time) clipped to a fence that the largest few of them do not move."""
    sizes = np.abs(values)
    spare = max(2, values.shape[1] // 1000)
    tame = np.minimum(sizes, np.partition(sizes, -1 - spare, axis=1)[:, [-1 - spare]])
    fence = np.maximum(FENCE * np.sqrt((tame**2).mean(axis=1)), tame.max(axis=1))[:, None]
    return np.clip(values, -fence, fence)


def _peak(gain: np.ndarray) -> np.ndarray:
    """The highest that a cumulative sum of `gain` (streams, time), held at 0 or above, gets."""
    total = np.cumsum(gain, axis=1)
    return (total - np.minimum(np.minimum.accumulate(total, axis=1), 0)).max(axis=1)
