"""Finding the few rows whose times lie far from all the others, as after a fault in one server's clock."""

from typing import NamedTuple

import numpy as np

from jaxdrift.models.table import NEVER, run_starts

# Gaps, as multiples of the usual one between windows that have rows.
AHEAD = 3  # Taking a row closes the windows before it, so even a few windows ahead do harm.
BEHIND = 14
LONE = 60  # beyond which a single row is a stray, even of a model that has no more in a usual window
THIN = 0.5  # of its models' usual window. Rows beyond a gap that add up to more are a log that has resumed.
MOST_GAPS = 20  # that are looked at, from either end


class Cells(NamedTuple):
    """Counts of rows by window and model. A pair may come more than once."""

    windows: np.ndarray
    models: np.ndarray
    rows: np.ndarray


def _is_thin(cells: Cells, beyond: np.ndarray) -> bool:
    """Whether the cells `beyond` a gap have few rows, beside a usual window of the same models."""
    count = cells.models.max() + 1
    rows = np.bincount(cells.models[~beyond], cells.rows[~beyond], count)
    keys = np.unique(cells.windows[~beyond] * count + cells.models[~beyond])
    usual = rows / np.bincount(keys % count, minlength=count).clip(1)
    usual = np.where(rows > 0, usual, np.median(usual[rows > 0]))
    return bool(cells.rows[beyond].sum() < THIN * usual[np.unique(cells.models[beyond])].sum())


def _last_usual(cells: Cells, least_gap: float, impossible: float) -> int:
    """The last window that is not of strays."""
    order = np.argsort(cells.windows, kind="stable")
    starts = run_starts(cells.windows[order])
    windows, rows = cells.windows[order][starts], np.add.reduceat(cells.rows[order], starts)
    gaps, later = np.diff(windows), rows[::-1].cumsum()[::-1][1:]
    is_minority = 2 * later < rows.sum()
    usual_gap = np.median(gaps[~is_minority]) if not is_minority.all() else 1
    for place in np.flatnonzero((gaps > least_gap * usual_gap) & is_minority)[-MOST_GAPS:]:
        is_lone = later[place] == 1 and gaps[place] > LONE * usual_gap
        if is_lone or gaps[place] > impossible or _is_thin(cells, cells.windows > windows[place]):
            return int(windows[place])
    return NEVER


def usual_range(cells: Cells, impossible: float) -> tuple[int, int]:
    """The first and the last window that are not of strays. No log resumes after `impossible` windows."""
    if not len(cells.windows):
        return -NEVER, NEVER
    last = _last_usual(cells, AHEAD, impossible)
    rest = Cells(*(field[cells.windows <= last] for field in cells))
    return -_last_usual(rest._replace(windows=-rest.windows), BEHIND, impossible), last
