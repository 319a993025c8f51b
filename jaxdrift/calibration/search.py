"""Finding, for many streams at once, the threshold that gives a wanted rate of alarms."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxdrift.detectors.contract import Detector
from jaxdrift.detectors.interface import threshold_of

# Each trial's share of the simulation: short ones to find the region, longer ones within it, and a check.
SHARES = np.concatenate([np.ones(11), np.linspace(2, 9, 12), [16]])
SLOPES = 2.0 ** np.arange(-1, 8.5, 0.5)  # of the log rate of alarms against strictness
NEAR = 0.7  # the regression takes trials within this much strictness of the bracket
FAR = 8  # a trial with this many times the wanted alarms only bounds the search


class Scale(NamedTuple):
    """A threshold as a strictness: a number on which bisection works well, larger for fewer alarms."""

    loosest: float
    strictest: float
    threshold: Callable[[np.ndarray], np.ndarray]


def scale_of(detector: Detector) -> Scale:
    name, direction, least, *_ = threshold_of(detector)
    fields = {field.name: field for field in dataclasses.fields(detector)}
    if name not in fields or fields[name].metadata.get("static") or direction not in ("above", "below"):
        raise ValueError(
            f"{type(detector).__name__} cannot be calibrated: its threshold_name={name!r} must name a leaf, "
            f"and its threshold_direction={direction!r} must be 'above' or 'below'"
        )
    allowed = fields[name].metadata.get("allowed")
    low, high = (0.0, math.inf) if allowed is None else (max(allowed.low, 0.0), allowed.high)
    if math.isfinite(high):  # a level, such as alpha, which matters by its logarithm

        def level(strictness: np.ndarray) -> np.ndarray:
            share = np.exp(-np.exp(strictness if direction == "below" else -strictness))
            return low + (high - low) * share

        ends = math.log(1e-3), math.log(80)  # exp(-80) is near float32's least
        return Scale(*ends, level) if direction == "below" else Scale(-ends[1], -ends[0], level)
    if least is not None:
        return Scale(math.log(least), math.log(least * 1e5), np.exp)
    sign = 1 if direction == "above" else -1
    return Scale(-70.0, 70.0, lambda strictness: low + np.exp(sign * strictness))


class Found(NamedTuple):
    strictness: np.ndarray
    rate: np.ndarray  # of alarms near that strictness, relative to the wanted one
    slope: np.ndarray  # of the log run length against strictness
    blind: np.ndarray  # the shortest time between alarms, in run lengths


def search(
    scale: Scale, streams: int, alarms: int, simulate: Callable[[np.ndarray, int, float], np.ndarray]
) -> Found:
    """Spend `alarms` run lengths on trials. `simulate(thresholds, trial, run lengths)` counts each stream's alarms.

    It bisects until the bracket is narrow. From then on it fits a Poisson regression to the trials
    nearby and tries either side of its estimate, so that one unlucky count misleads no later
    trial. The last trial checks the estimate itself: where the rate moves in jumps, the estimate may lie
    on the noisy side of one, and the nearest quiet trial is taken instead.
    """
    lengths = alarms * SHARES / SHARES.sum()
    tried, counts = np.empty((2, len(lengths), streams))
    for trial, length in enumerate(lengths):
        estimate, slope = _estimate(scale, tried[:trial], counts[:trial], lengths[:trial, None])
        offset = 0 if trial == len(lengths) - 1 else (-0.8, 0.4)[trial % 2]
        tried[trial] = np.clip(estimate + offset / slope, scale.loosest, scale.strictest)
        counts[trial] = simulate(scale.threshold(tried[trial]), trial, length)

    rates, noise = counts / lengths[:, None], 2.5 / math.sqrt(lengths[-1])
    quiet = np.where((tried > tried[-1]) & (rates <= 1), tried, scale.strictest).min(axis=0)
    refined, slope = _estimate(scale, tried, counts, lengths[:, None])
    refined = np.maximum(refined, np.where(rates[-1] < 1 - noise, tried[-1], -np.inf))
    refined = np.where(np.abs(rates[-1] - 1) < noise / 2, (refined + tried[-1]) / 2, refined)
    noisy = rates[-1] > 1 + noise
    chosen = np.where(noisy, quiet, np.clip(refined, scale.loosest, scale.strictest))
    # An upper bound on the rate at the result, since a few quiet run lengths prove little.
    checked = np.where(noisy, chosen, tried[-1])[None]
    near = (tried >= checked) & (tried < checked + 0.05)
    bound = ((counts * near).sum(axis=0) + 3) / np.maximum((lengths[:, None] * near).sum(axis=0), 3)
    rate = np.where(noisy & (quiet == scale.strictest), rates[-1], np.minimum(bound, 1))
    return Found(chosen, rate, slope, 1 / rates.max(axis=0, initial=10))


def _estimate(
    scale: Scale, tried: np.ndarray, counts: np.ndarray, wanted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The strictness at which the trials so far put the wanted rate, and the slope of the log rate there."""
    # Sorted by strictness, the surplus of alarms adds up to a maximum where the trials' isotonic
    # regression crosses the wanted rate. That brackets the answer, whatever the shape of the rate.
    lanes, order = np.arange(tried.shape[1]), np.argsort(tried, axis=0, kind="stable")
    surplus = np.cumsum(np.take_along_axis(counts - wanted, order, axis=0), axis=0)
    gap = np.pad(surplus, ((1, 0), (0, 0))).argmax(axis=0)
    edges = np.pad(np.take_along_axis(tried, order, axis=0), ((1, 1), (0, 0)), constant_values=scale[:2])
    low, high = edges[gap, lanes], edges[gap + 1, lanes]
    halfway = (low + high) / 2

    # A detector is blind for a while after each alarm, which caps the rate. The log rate is linear
    # only in the time that is left.
    blind = 1 / (counts / wanted).max(axis=0, initial=1.5)
    wanted = np.maximum(wanted - counts * blind[None], 0.02 * wanted) / (1 - blind[None])
    far = np.where(counts > FAR * wanted + 2, tried, -np.inf).max(axis=0, initial=-np.inf)
    used = (tried > far[None]) & (np.abs(tried - halfway[None]) < NEAR)
    total = (counts * used).sum(axis=0)
    least = np.where(used, tried, scale.strictest).min(axis=0, initial=scale.strictest)

    # With a given slope the fit has a closed form, so a grid of slopes is weighed by likelihood.
    beyond = np.where(used, tried - least[None], 0)
    expected = (used * wanted * np.exp(-SLOPES[:, None, None] * beyond)).sum(axis=1) + 1e-300
    likelihood = -SLOPES[:, None] * (counts * beyond).sum(axis=0) - total * np.log(expected)
    likelihood -= (np.log2(SLOPES)[:, None] - 2) ** 2 / 12  # a broad prior, for when the trials cannot tell
    weights = np.exp(likelihood - likelihood.max(axis=0))
    weights /= weights.sum(axis=0)
    crossing = least + (weights * np.log(np.maximum(total, 0.5) / expected) / SLOPES[:, None]).sum(axis=0)
    slope = np.exp(np.log(SLOPES) @ weights)

    fitted = (total > 0) & (high - low < NEAR / 2)
    crossing = np.clip(crossing, np.maximum(halfway - NEAR, (far + least) / 2), halfway + NEAR)
    return np.where(fitted, crossing, halfway), np.where(fitted, slope, np.inf)
