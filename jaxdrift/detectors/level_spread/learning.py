"""Learning LevelSpread's baseline step by step, at the start and after an alarm."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdrift._core.control import larger, select, smaller
from jaxdrift._core.precision import Pair
from jaxdrift.detectors.level_spread.baseline import FENCE, Baseline, Level, Spread, Tolerances, bounded_move

MEMORY = 5000  # observations after which learning ends, so that a slow drift is not learned away


class Estimates(NamedTuple):
    """The running estimates since the last alarm or return.

    The first round only looks for the closest consecutive pair, which gives an origin and a first scale
    that no spike has touched. Later observations are clipped by the scale so far: too small a scale grows
    within a few steps, where too large a one would take thousands to shrink.
    """

    n: Any  # observations, as of the end of the last round
    rate: Any  # the next one's weight
    least_move: Any  # the least move of the first round; -1 after it
    origin: Pair
    mean: Any  # less the origin
    spread: Spread


def learn(old: Estimates, x: Pair, move: Array) -> Estimates:
    spread, rate = old.spread, old.rate

    def clipped(amount: Array, typical: Array) -> Array:
        return jnp.where(typical > 0, larger(smaller(amount, FENCE * typical), -FENCE * typical), amount)

    def toward(mean: Array, sample: Any) -> Array:
        return mean + rate * (sample - mean)

    deviation = clipped(x.minus(old.origin) - old.mean, spread.scale)
    unit = spread.scale + jnp.abs(deviation) + 1e-37  # keeps the squares inside float32
    return Estimates(
        old.n,
        rate / (1 + rate),
        smaller(move, old.least_move),
        select(move <= old.least_move, x, old.origin),
        old.mean + rate * deviation,
        Spread(
            None,
            unit * jnp.sqrt((1 - rate) * ((spread.scale / unit) ** 2 + rate * (deviation / unit) ** 2)),
            toward(spread.move, clipped(move, spread.move / spread.active)),
            toward(spread.active, (move > 0).astype(rate.dtype)),
            toward(spread.usual, bounded_move(spread, move)),
        ),
    )


def seeded(old: Estimates) -> Estimates:
    """`old`, started from its closest pair if the first round has just ended."""
    seed = Estimates(old.n, 0.5, -1, old.origin, 0, Spread(None, old.least_move, old.least_move, 1, 0))
    return select(old.least_move >= 0, seed, old)


def revised(old: Baseline, new: Estimates, tolerances: Tolerances, due: Array) -> tuple[Baseline, Array]:
    """`old`, with the level and the spread of `new` where they differ beyond chance or rest on more data.

    After a false alarm they do not differ. Keeping the better-founded baseline then stops one false
    alarm from breeding the next. Also returns whether a known baseline has been replaced.
    """
    n, was, now = new.n, old.spread, new.spread
    level = Level(n, Pair(new.origin.high, new.origin.low + new.mean))
    moved = jnp.abs(level.mean.minus(old.level.mean)) > tolerances.level_wander * was.scale
    wider = (now.scale > tolerances.scale_wander * was.scale) | (now.move > 1.5 * was.move)
    narrower = (2 * now.move < was.move) & (n * was.active >= 10)
    new_level = due & (moved | (n >= old.level.n))
    new_spread = due & (wider | narrower | (n >= was.n))
    # A quiet stretch may only be a gap between bursts, so the scale narrows by steps.
    now = now._replace(n=n, scale=larger(now.scale, 0.7 * was.scale))
    baseline = Baseline(select(new_level, level, old.level), select(new_spread, now, was))
    return baseline, (new_level | new_spread) & (was.n > 0)
