"""The segment of a model's rows in which its error has risen."""

import functools

import numpy as np

from jaxdrift.explanation.conditions import Condition
from jaxdrift.explanation.segments import LEVEL, Segment, find_segments
from jaxdrift.models.diagnose.told import numbers, shares
from jaxdrift.models.model import Model

CHANCE = 0.02  # the highest p-value of a segment that is named
MOSTLY = 0.5  # the least part of the rise that it explains
LARGEST = 0.9  # share of the rows. A segment that holds nearly all says nothing of where.
FEWEST = 30  # sampled rows on each side


@functools.lru_cache(64)  # a change is told again and again, and its rows soon stop changing
def _best(conditions: tuple[Condition, ...], codes: bytes, after: bytes, losses: bytes) -> Segment | None:
    sides = np.frombuffer(after, bool)
    table = np.frombuffer(codes, np.int16).reshape(len(sides), -1)
    values = np.frombuffer(losses, np.float32).astype(float)
    found = find_segments(table, list(conditions), sides, values, hopeless=LEVEL)
    standing = (
        each
        for each in found[:3]
        if each.pvalue <= CHANCE
        and each.share_after <= LARGEST
        and (each.explains or 0) >= max(MOSTLY, each.share_after)
    )
    return next(standing, None)


def segment_of(
    model: Model, before: np.ndarray, after: np.ndarray, regressor: bool
) -> tuple[str, str] | None:
    """The segment that stands out between two sets of windows, and some words on it."""
    sample = model.sample
    windows, losses = sample.windows[: len(sample.codes)], sample.losses[: len(sample.codes), int(regressor)]
    sides = [np.isin(windows, each) & np.isfinite(losses) for each in (before, after)]
    conditions = tuple(
        Condition(column, *each)
        for column, metric in enumerate(model.features())
        for each in metric.conditions()
    )
    if min(side.sum() for side in sides) < FEWEST or not conditions:
        return None
    rows = sides[0] | sides[1]
    found = _best(conditions, sample.codes[rows].tobytes(), sides[1][rows].tobytes(), losses[rows].tobytes())
    if found is None or found.after is None:
        return None
    tell = numbers if regressor else shares
    if found.kind == "rate" and found.before is not None:
        figures = f"{tell('', found.before, found.after).description}, on {found.share_after:.0%} of rows"
    else:
        figures = f"{shares('', found.share_before, found.share_after).description} of rows"
    return found.segment, f", mostly where {found.segment}:{figures}"
