"""The segment of a model's rows in which its error has risen."""

import functools

import numpy as np

from jaxdrift.explanation.conditions import Condition
from jaxdrift.explanation.segments import LEVEL, Segment, find_segments
from jaxdrift.models.state import State
from jaxdrift.models.table import keys_of, ranges
from jaxdrift.report.findings import Where

CHANCE = 0.02  # the highest p-value of a segment that is named
MOSTLY = 0.5  # the least part of the rise that it explains
LARGEST = 0.9  # share of the rows. A segment that holds nearly all says nothing of where.
FEWEST = 30  # sampled rows on each side


@functools.lru_cache(256)  # a change is told again and again, and its rows soon stop changing
def _best(conditions: tuple[Condition, ...], codes: bytes, after: bytes, losses: bytes) -> Segment | None:
    sides = np.frombuffer(after, bool)
    table = np.frombuffer(codes, np.uint8).reshape(len(sides), -1).astype(np.int16)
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


def _conditions(state: State, model: int) -> tuple[Condition, ...]:
    found = [
        Condition(int(group.uses.searched[stream]), *each)
        for group in state.groups.values()
        for stream in np.flatnonzero(
            (group.kind.model == model) & (group.uses.searched >= 0) & group.uses.feature
        ).tolist()
        for each in group.kind.of(stream).conditions()
    ]
    return tuple(sorted(found, key=lambda condition: condition[0]))


def _rows_of(state: State, model: int, windows: np.ndarray) -> np.ndarray:
    """The places in the sample of some windows of one model."""
    keys = keys_of(windows, model)
    starts = np.searchsorted(state.sample.keys, keys)
    sizes = np.searchsorted(state.sample.keys, keys, "right") - starts
    return ranges(starts, sizes)


def where_it_rose(
    state: State, model: int, before: np.ndarray, after: np.ndarray, regressor: bool
) -> Where | None:
    """The segment that stands out between two sets of windows."""
    sample, conditions = state.sample, _conditions(state, model)
    sides = [_rows_of(state, model, windows) for windows in (before, after)]
    sides = [
        rows[(sample.wrong[rows] >= 0) & (np.isfinite(sample.gap[rows]) | (not regressor))] for rows in sides
    ]
    if min(map(len, sides)) < FEWEST or not conditions:
        return None
    rows = np.concatenate(sides)
    losses = (sample.gap if regressor else sample.wrong)[rows].astype(np.float32)
    codes = sample.codes[rows, : conditions[-1][0] + 1]
    found = _best(
        conditions, codes.tobytes(), (np.arange(len(rows)) >= len(sides[0])).tobytes(), losses.tobytes()
    )
    if found is None or found.after is None:
        return None
    if found.kind == "rate" and found.before is not None:
        return Where(found.segment, found.before, found.after, found.share_before, found.share_after)
    return Where(found.segment, None, None, found.share_before, found.share_after)
