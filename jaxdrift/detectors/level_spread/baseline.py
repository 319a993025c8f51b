"""What LevelSpread takes as normal for a stream, and what an observation adds to its sums."""

from typing import Any, NamedTuple

import numpy as np

from jaxdrift._core.control import smaller
from jaxdrift._core.precision import Pair

CLIP = 3.0  # deviations that one observation can count for
FENCE = 8.0  # deviations, or typical moves, that one observation can move the estimates by
SPREAD_RISE, SPREAD_FALL = 1.25, 0.65  # the shares of the usual u that the spread sums allow
SPREAD_WEIGHT = 6.0  # with it, a tripled spread adds about as much per step as a shift of one deviation


class Level(NamedTuple):
    n: Any  # observations behind it
    mean: Pair


class Spread(NamedTuple):
    n: Any
    scale: Any  # the standard deviation
    move: Any  # the mean absolute difference of consecutive observations
    active: Any  # the share of moves that are not 0
    usual: Any  # the mean of u


class Baseline(NamedTuple):
    level: Level
    spread: Spread

    @classmethod
    def unknown(cls, zero: Any) -> "Baseline":
        return cls(Level(zero, Pair(zero, zero)), Spread(zero, zero, zero, zero, zero))


class Tolerances(NamedTuple):
    """What carries over from one baseline to the next."""

    spread_weight: Any = SPREAD_WEIGHT
    level_wander: Any = 0.4  # how far a stretch's mean strays by chance, in deviations
    scale_wander: Any = 1.3  # and by what factor its deviation may be larger


class Fitted(NamedTuple):
    """What `calibrate` learns from a reference."""

    initial: Baseline
    tolerances: Tolerances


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
