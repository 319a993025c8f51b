"""A fleet's baselines, and what they lead one to expect of each stream at any time."""

from typing import Any, NamedTuple

import numpy as np

from jaxdrift._core import trees
from jaxdrift._core.ragged import Ragged
from jaxdrift.baseline.cycles import LEAST_NOISE, Adjusting, slots_of
from jaxdrift.baseline.noise import Usual
from jaxdrift.baseline.profiles import slot_of
from jaxdrift.baseline.trend import Trend

HORIZON = 100  # observations for which a change must hold, in a stream with no cycle and no slow clock
IDLE = 0.05  # of the mean: an hour that is expected to be quieter than this says nothing of the level


class Traits(NamedTuple):
    """The numbers of a baseline that say how to judge a change."""

    usual: Usual = Usual()
    interval: Any = np.nan  # the mean time between observations
    cycle: Any = 0.0  # observations in the shortest cycle, or 0
    horizon: Any = float(HORIZON)  # observations for which a change must hold to be lasting
    proportional: Any = False  # whether a change is by some share, as in traffic, and so small at night
    trending: Any = False
    since: Any = 0  # the observations that the stream had had when it was learned


class Baseline(NamedTuple):
    traits: Traits
    trend: Trend
    periods: np.ndarray  # (streams, cycles), NaN where one is not used
    profile: Ragged  # the slots of each cycle in turn, for the streams that have one
    noise: Ragged  # likewise the noise, as a share of its mean, less 1
    adjusting: Adjusting

    @classmethod
    def blank(cls, count: int, cycles: int) -> "Baseline":
        return cls(
            traits=trees.filled(count, Traits()),
            trend=trees.filled(count, Trend()),
            periods=np.full((count, cycles), np.nan),
            profile=Ragged(count, dtype=np.float32),
            noise=Ragged(count, dtype=np.float32),
            adjusting=trees.filled(count, Adjusting()),
        )


def cycles_at(baseline: Baseline, at: Any, clock: np.ndarray) -> tuple[Any, Any]:
    """The profile and its noise for the streams `at`, at `clock`, which is (rows, streams) or (rows, 1)."""
    profile: Any = np.zeros((1, 1), np.float32)
    noise: Any = profile
    if clock.shape[1] > 1 and (clock == clock[:, :1]).all():
        clock = clock[:, :1]
    first_slot = 0
    for number, periods in enumerate(baseline.periods[at].T):
        shortest = np.fmin.reduce(periods, initial=np.inf)
        if shortest < np.inf:
            shared = shortest == np.fmax.reduce(periods)  # then one row of slots serves all the streams
            period = shortest if shared else np.nan_to_num(periods, nan=np.inf)
            slots = first_slot + slot_of(clock, period, slots_of(number))
            profile = profile + baseline.profile.look_up(slots, at)
            noise = noise + baseline.noise.look_up(slots, at)
        first_slot += slots_of(number)
    return profile, noise


def weight_of(shape: Any, traits: Traits) -> Any:
    """How much of a change in level shows in a row that is expected to lie `shape` above the level."""
    level = np.where(traits.proportional, traits.usual.level, np.inf)
    return np.maximum(1 + shape / level, IDLE)


def expected_at(
    baseline: Baseline, place: int, clock: np.ndarray, level: Any
) -> tuple[np.ndarray, np.ndarray]:
    """One stream's expected values at `clock` if it stands at `level`, and their deviations."""
    at = np.array([place])
    traits, trend, adjustment = trees.select(
        (baseline.traits, baseline.trend, baseline.adjusting.constants), place
    )
    profile, noise = (part[:, 0] for part in cycles_at(baseline, at, clock[:, None]))
    usual = trend.added(traits.usual.level + profile, clock)
    expected = usual + (level - traits.usual.level) * weight_of(usual - traits.usual.level, traits)
    deviation = traits.usual.scale * np.maximum(1 + noise, LEAST_NOISE) / adjustment.gain
    return expected, deviation * trend.factor(clock)
