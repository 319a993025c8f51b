"""Whether a stream is doing what it did at this time in an earlier year."""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxdrift._core.durations import DAY, WEEK
from jaxdrift.lifecycle.decisions import Measure, Split, Steps
from jaxdrift.models.faults.log import Fault
from jaxdrift.models.options import ModelOptions
from jaxdrift.models.table import sum_by

YEAR, YEARS = 365.25 * DAY, 2
LEEWAY = 4 * WEEK  # by which a season may come early or late
NEARER = 0.5  # of how far a stream has moved: it must be this near to an earlier year


def has_earlier_year(options: ModelOptions, first: int, now: int) -> bool:
    """Whether seasons count for a stream that has the windows from `first` up to `now`."""
    return bool(options.cycles and options.length and (now - first) * options.length > YEAR - LEEWAY)


def _earlier_states(
    steps: Steps, options: ModelOptions, split: Split, faults: Sequence[Fault]
) -> Iterator[np.ndarray]:
    """Of each fortnight and each month around this time in the earlier years. A fault never counts as normal."""
    length, fortnight = options.length or np.inf, options.fortnight
    for years in range(1, YEARS + 1):
        first = int((split.began - (years * YEAR + LEEWAY) / length) // fortnight)
        stop = int((split.began + split.steps - 1 - (years * YEAR - LEEWAY) / length) // fortnight) + 1
        own = steps.within(first * fortnight, stop * fortnight)
        numbers = own.numbers // fortnight
        for fault in faults:
            ended = np.inf if fault.ended is None else fault.ended
            numbers = np.where(
                ((numbers + 1) * fortnight > fault.mark.began) & (numbers * fortnight < ended), -1, numbers
            )
        known, places = np.unique(numbers, return_inverse=True)
        states = sum_by(places, own.sums, len(known))[known >= first]
        yield from states
        yield from states[1:] + states[:-1]


def is_seasonal(
    measure: Measure, steps: Steps, options: ModelOptions, split: Split, faults: Sequence[Fault] = ()
) -> bool:
    """Whether the later part of a `split` is like an earlier year, which `steps` hold."""
    near = NEARER * measure.gap(split.earlier, split.later) + measure.chance(split.later) / 2
    near = min(near, (1 + NEARER) / 2 * measure.gap(split.earlier, split.later))
    return any(
        measure.gap(state, split.later) < near for state in _earlier_states(steps, options, split, faults)
    )
