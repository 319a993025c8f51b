"""The record of a fleet's changes."""

import itertools
from typing import Any

import numpy as np

from jaxdrift.detectors.level_spread.sums import CHANGES
from jaxdrift.monitor.checkpoint import named
from jaxdrift.monitor.follow_up import REPLACED, RETURNED, SETTLED, Constants, Following, measured

KINDS = np.array(["", *CHANGES, "missing up", "missing down", "drift"])
MISSING_UP, MISSING_DOWN, DRIFT = 5, 6, 7
KEPT = 50_000  # changes that have ended, or two for each stream if that is more
# Where rows have no times, their index stands in.
BEGINNING = {
    "place": 0,
    "serial": 0,
    "kind": 0,
    "time": 0.0,
    "index": 0,
    "began": 0,
    "began_time": 0.0,
    "interval": 1.0,
}
ENDING = {
    "ending": 0,
    "ended_time": np.nan,
    "before": np.nan,
    "after": np.nan,
    "size": np.nan,
    "rows": 0.0,
    "matters": True,
}
COLUMNS: dict[str, Any] = BEGINNING | ENDING

Table = dict[str, np.ndarray]


def _joined(parts: list[dict[str, Any]], names: Any) -> Table:
    return {
        name: np.concatenate(
            [
                np.full(0, COLUMNS[name]),
                *(np.full(len(p["place"]), p.get(name, COLUMNS[name]), type(COLUMNS[name])) for p in parts),
            ]
        )
        for name in names
    }


def rows_of(table: Table, chosen: Any) -> Table:
    return {name: column[chosen] for name, column in table.items()}


class ChangeLog:
    """A row for each change. One that is still followed has a serial above 0 and no ending."""

    def __init__(self) -> None:
        self._table = _joined([], COLUMNS)
        self._begun: list[dict[str, Any]] = []
        self._ended: list[dict[str, Any]] = []

    def begin(self, columns: dict[str, Any]) -> None:
        self._begun.append(columns)

    def end(self, columns: dict[str, Any]) -> None:
        """`columns` holds a place, a serial and those of ENDING."""
        self._ended.append(columns)

    def tidy(self, names: list[str]) -> None:
        """Keep the log's memory bounded, at a cost that is spread over many updates."""
        if len(self._begun) + len(self._ended) > 2000:
            self.table(names)

    def table(self, names: list[str]) -> Table:
        """The changes in order of their first alarms, without the oldest that have ended if there are too many."""
        if not self._begun and not self._ended:
            return self._table
        table, ends = (
            _joined([self._table, *self._begun], COLUMNS),
            _joined(self._ended, ["place", "serial", *ENDING]),
        )
        keys, wanted = ((each["place"] << 32) + each["serial"] for each in (table, ends))
        order = np.argsort(keys)
        rows = order[np.searchsorted(keys, wanted, sorter=order)]
        for name in ENDING:
            table[name][rows] = ends[name]
        places, inverse = np.unique(table["place"], return_inverse=True)
        by_name = np.argsort(np.argsort(np.array([names[place] for place in places.tolist()], object)))[
            inverse
        ]
        table = rows_of(table, np.lexsort((table["kind"], table["index"], by_name, table["time"])))
        over = (table["ending"] > 0) | (table["serial"] == 0)
        self._table = rows_of(table, ~over | (np.cumsum(over[::-1])[::-1] <= max(KEPT, 2 * len(names))))
        self._begun, self._ended = [], []
        return self._table

    def keep(self, kept: np.ndarray, names: list[str]) -> None:
        table = self.table(names)
        self._table = rows_of(table, kept[table["place"]])
        self._table["place"] = (np.cumsum(kept) - 1)[self._table["place"]]

    def arrays(self, names: list[str]) -> dict[str, np.ndarray]:
        return named("changes", self.table(names))

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        self._table = {name: arrays.get(f"changes/{name}", column) for name, column in self._table.items()}


def judged(logged: Table, constants: Constants, state: Following, missing: np.ndarray) -> Table:
    """The changes worth telling of, with their present figures, an "outcome", and their "length" in horizons.

    `missing` is each stream's share of missing values since that last jumped.
    """
    table = {name: column.copy() for name, column in logged.items()}
    place, kind, ending = table["place"], table["kind"], table["ending"]
    active = (table["serial"] > 0) & (ending == 0)
    with np.errstate(all="ignore"):
        figures = (*measured(constants, state.usual, state.change, np), state.change.rows)
    for name, values in zip(("before", "after", "size", "matters", "rows"), figures, strict=True):
        table[name][active] = values[place[active]]
    length = table["rows"] / constants.horizon[place]
    lasting = np.where(active, state.change.lasting[place] > 0, (ending == REPLACED) | (length >= SETTLED))
    outcome = np.where(lasting, "lasting", np.where(ending == RETURNED, "passed", "open"))
    # A wider spread that soon gave way to a change of level was only that change's first sign.
    shown = table["matters"] & ~((ending == REPLACED) & (kind > 2) & (length < 1))

    table |= {"outcome": outcome, "length": np.where(table["serial"] > 0, length, 1)}
    jumps = np.flatnonzero((kind == MISSING_UP) | (kind == MISSING_DOWN))
    for stream, rows in itertools.groupby(
        jumps[np.argsort(place[jumps], kind="stable")].tolist(), place.item
    ):
        _judge_gaps(table, shown, list(rows), missing[stream])
    return rows_of(table, shown)


def _judge_gaps(table: Table, shown: np.ndarray, jumps: list[int], present: float) -> None:
    """Make one change of a stream's `jumps` in its share of missing values, until that share is as it was.

    `present` is the share since the last jump, or NaN if it is too soon to tell.
    """
    first = None
    for row, since in zip(jumps, [*table["before"][jumps[1:]], present], strict=True):
        first = row if first is None else first
        shown[row], usual = row == first, table["before"][first]
        sign = 1 if table["kind"][first] == MISSING_UP else -1
        if sign * ((table["after"][row] if np.isnan(since) else since) - usual) < 0.1:
            table["outcome"][first], table["ended_time"][first], first = "passed", table["time"][row], None
        elif not np.isnan(since):
            table["outcome"][first], table["after"][first] = "lasting", since
