"""From the cuts that a fit chose among candidates to those that `segment` reports, for one series."""

import functools
import itertools

import numpy as np

from jaxdrift.inference.candidates import SHORTEST, Series

WANDERS = 0.75  # the noise's coefficient from which a series counts as wandering
VISIBLE = 0.1  # the share of such a series' variance that a cut must explain
BEND = 10.0  # in units of the noise, what a cut between lines must explain beyond a cubic
SECOND = 25.0  # and what a second cut must explain beyond one


def _line_residuals(values: np.ndarray, t: np.ndarray) -> np.ndarray:
    """The sum of squares about a line, for the first 1, 2, ... rows."""
    t, values, rows = t - t[0], values - values[:, :1], np.arange(1, len(t) + 1)
    st, sx = np.cumsum(t), np.cumsum(values, axis=1)
    slope = (np.cumsum(t * values, axis=1) - st * sx / rows) ** 2 / np.maximum(
        np.cumsum(t * t) - st**2 / rows, 1e-9
    )
    return (np.cumsum(values**2, axis=1) - sx**2 / rows - slope).sum(axis=0)


def _best_cut(series: Series, first: int, last: int, lines: bool) -> tuple[int, float]:
    """Between two rows, and what it leaves unexplained, up to a constant unless the segments are `lines`."""
    values, rows = series.values[0, :, first:last], last - first
    before = np.arange(SHORTEST, rows - SHORTEST + 1)
    if lines:
        t = series.places[0, first:last].astype(float)
        left = (
            _line_residuals(values, t)[before - 1]
            + _line_residuals(values[:, ::-1], t[::-1])[rows - before - 1]
        )
    else:
        sums = np.cumsum(values, axis=1)
        left = -((sums[:, SHORTEST - 1 : rows - SHORTEST] - sums[:, -1:] * (before / rows)) ** 2).sum(
            axis=0
        ) / (before * (rows - before))
    return first + int(before[left.argmin()]), left.min()


def _merged(series: Series, edges: list[int]) -> list[int]:
    """Where no candidate lay at a kink, lines are cut on both sides of it. One cut then does as well."""
    at = 1
    while at < len(edges) - 2:
        place, left = _best_cut(series, edges[at - 1], edges[at + 2], True)
        parts = itertools.pairwise(edges[at - 1 : at + 3])
        if (
            left
            - sum(
                _line_residuals(series.values[0, :, a:b], series.places[0, a:b] * 1.0)[-1] for a, b in parts
            )
            < SECOND
        ):
            edges[at : at + 2] = [place]
        else:
            at += 1
    return edges


def _plain(series: Series, edges: list[int], wanders: bool) -> list[int]:
    """Those of a trending or wandering series' cuts that a person would see.

    If it `wanders`, lines must follow its course plainly worse without a cut. Otherwise, one smooth bend must.
    """
    values, places = series.values[0], series.places[0]

    @functools.cache
    def left(first: int, last: int, degree: int = 1) -> np.ndarray:
        t, x = places[first:last] - places[first:last].mean(), values[:, first:last]
        basis = np.linalg.qr(np.vander(t / t[-1], degree + 1))[0]
        return (x**2).sum(axis=1) - ((x @ basis) ** 2).sum(axis=1)

    least = VISIBLE * (values[:, : edges[-1]] ** 2).sum(axis=1) + 1e-9 if wanders else BEND
    while len(edges) > 2:
        threes = zip(edges, edges[1:], edges[2:], strict=False)
        losses = [
            ((left(a, c, 1 if wanders else 3) - left(a, b) - left(b, c)) / least).max() for a, b, c in threes
        ]
        if min(losses) >= 1:
            break
        del edges[1 + int(np.argmin(losses))]
    return edges


def hardly_sloping(series: Series, cuts: list[int]) -> bool:
    """Whether the slopes of the segments explain too little of the series for a person to see them."""
    values, places = series.values[0, :, : series.lengths[0]], series.places[0].astype(float)
    explained = 0.0
    for first, last in itertools.pairwise([0, *cuts, values.shape[1]]):
        part = values[:, first:last]
        explained += part.var(axis=1).sum() * (last - first) - _line_residuals(part, places[first:last])[-1]
    return bool(explained < VISIBLE * (values**2).sum())


def refined(series: Series, cuts: np.ndarray, phi: float, lines: bool) -> list[int]:
    """The first row after each change."""
    edges, wanders = [0, *cuts.tolist(), int(series.lengths[0])], phi > WANDERS
    if phi < 0.5:  # with more dependence, the jump from one row to the next places a change better
        edges = _merged(series, edges) if lines else edges
        for at in range(1, len(edges) - 1):
            edges[at] = _best_cut(series, edges[at - 1], edges[at + 1], lines)[0]
    return (_plain(series, edges, wanders) if lines or wanders else edges)[1:-1]
