"""From a threshold found by simulation to one for alarms too rare to simulate."""

from collections.abc import Callable

import numpy as np

from jaxdrift.calibration.blocks import Blocks
from jaxdrift.calibration.search import Found, Scale

SIMULATED = 5000  # the longest run length that is searched for directly
NEARBY = 2  # up to this many times as long, the search's own slope is enough
# Further trials: the logarithm of the run length aimed at, relative to the one found, and the share of
# the search's simulated time. The last is placed by the slope that the others give.
TRIALS = ((-1.0, 0.3), (0.7, 0.3), (1.5, 0.9))
# The error of an extrapolation grows with its reach, and adds alarms as any error does. So it aims this much further.
OVERSHOOT = 1.1
STEEPNESS = np.geomspace(0.02, 200, 400)


def allowance(blocks: Blocks, sizes: np.ndarray, run_length: np.ndarray) -> np.ndarray:
    """By what factor to aim beyond `run_length`, because a reference of `sizes` rows is only a sample.

    The logarithm of a stream's true run length is off by an error in proportion to that logarithm itself, and
    inversely to the root of the reference's independent rows. Streams that err low add more alarms to a fleet
    than those that err high take away, by the mean of a log-normal.
    """
    memory = blocks.length / 4
    dependent = 1.8 * np.log(np.maximum(run_length / np.maximum(memory, 1), 1)) ** 2 * memory / sizes
    return np.exp(np.minimum(np.where(blocks.period > 1, blocks.period / sizes, dependent), 1.0))


def log_run_length(x: np.ndarray) -> np.ndarray:
    """Up to a constant, for a cumulative sum whose threshold is in proportion to `x`.

    This is Siegmund's form, e^x - x - 1. It grows like the square of a threshold that the sum wanders up to, and
    exponentially once that is out of easy reach.
    """
    return x + np.log(np.maximum(-np.expm1(-x) - x * np.exp(-x), 1e-300))


def _growth(steepness: np.ndarray, beyond: np.ndarray) -> np.ndarray:
    """The logarithm of how much longer the run length is when strictness is greater by `beyond`."""
    return log_run_length(steepness * np.exp(beyond)) - log_run_length(steepness)


def _beyond(steepness: np.ndarray, growth: np.ndarray | float) -> np.ndarray:
    """The inverse of `_growth`, by bisection."""
    low, high = np.full(len(steepness), -4.0), np.full(len(steepness), 12.0)
    for _ in range(30):
        middle = (low + high) / 2
        short = _growth(steepness, middle) < growth
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    return high


def extended(
    scale: Scale,
    found: Found,
    factor: np.ndarray,
    alarms: int,
    simulate: Callable[[np.ndarray, int, float], np.ndarray] | None,
) -> np.ndarray:
    """The strictness for a run length `factor` times that of `found`.

    With `simulate`, as in `search`, further trials on both sides measure how the run length grows.
    """
    steepness, offset = np.clip(found.slope, 3, 30), np.zeros(len(factor))
    beyonds, counts, lengths = (
        [offset],
        [np.full(len(factor), alarms / 2)],
        [np.full(len(factor), alarms / 2)],
    )
    for number, (aim, share) in enumerate(TRIALS if simulate else ()):
        assert simulate is not None
        strictness = np.clip(found.strictness + _beyond(steepness, aim), scale.loosest, scale.strictest)
        beyonds.append(strictness - found.strictness)
        counts.append(simulate(scale.threshold(strictness), 100 + number, share * alarms))
        # A detector is blind for a while after each alarm, and only the time that is left counts.
        lengths.append(
            np.maximum(share * alarms - found.blind * counts[-1], 0.1 * share * alarms) / (1 - found.blind)
        )

        growth, seen = _growth(STEEPNESS[:, None, None], np.array(beyonds)), np.array(counts)
        expected = (np.array(lengths) * np.exp(-np.clip(growth, -50, 50))).sum(axis=1)
        likelihood = -(seen * growth).sum(axis=1) - seen.sum(axis=0) * np.log(expected)
        best = likelihood.argmax(axis=0)
        steepness, offset = STEEPNESS[best], np.log(seen.sum(axis=0) / expected[best, np.arange(len(best))])
    reach = np.log(factor) * (OVERSHOOT if simulate else 1)
    strictness = np.minimum(found.strictness + _beyond(steepness, reach + offset), scale.strictest)
    return np.where(factor > 1, np.maximum(strictness, found.strictness), found.strictness)
