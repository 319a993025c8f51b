"""Which window each row belongs to, and which windows are closed, for every model of a log."""

import dataclasses
from typing import Any

import numpy as np
import polars as pl

from jaxdrift._core.durations import DAY, HOUR
from jaxdrift.baseline.ignored import Ignored
from jaxdrift.models.options import ModelOptions

GRACE = 2  # windows that the others' rows must be ahead before a model's silence counts as empty windows
MOST_WINDOWS = 2 * 10**7  # of all models, in one update
_NEVER = -(2**62)
COLUMNS: dict[str, Any] = {
    "first": _NEVER,  # window
    "first_time": np.nan,
    "closed": _NEVER,  # the windows before this one take no more rows
    "open_time": np.nan,  # of the latest window
    "rows": 0,
    "last": -np.inf,  # the latest window, or with windows of rows the latest time
    "tied": 0,  # rows there
}


def run_starts(*columns: np.ndarray) -> np.ndarray:
    """Where sorted `columns` take new values."""
    changes = np.any([column[1:] != column[:-1] for column in columns], axis=0)
    return np.flatnonzero(np.r_[True, changes]) if len(columns[0]) else np.zeros(0, int)


def ranks_in_runs(starts: np.ndarray, rows: int) -> np.ndarray:
    return np.arange(rows) - np.repeat(starts, np.diff(starts, append=rows))


def _unique_times(times: np.ndarray, zone: str) -> np.ndarray:
    """Local `times` in UTC, or NaN for one that the clocks skip or show twice."""
    dates = pl.Series(times.astype(np.int64)).cast(pl.Datetime("us"))
    moments = dates.dt.replace_time_zone(zone, ambiguous="null", non_existent="null")
    return moments.dt.epoch("us").cast(pl.Float64).to_numpy()


def _is_shifted(options: ModelOptions) -> bool:
    """Whether a change of clocks matters to a window."""
    return options.timezone not in (None, "UTC") and (options.length or DAY) < DAY


def _once(options: ModelOptions, times: np.ndarray) -> np.ndarray:
    """`times`, such that an hour which comes twice is one window."""
    if not _is_shifted(options):
        return times
    return np.where(np.isnan(_unique_times(times, str(options.timezone))), times // HOUR * HOUR, times)


def _by_model_and_time(model: np.ndarray, times: np.ndarray) -> np.ndarray:
    # NumPy sorts 16 bits by radix, and rows that are in order of time already in one pass.
    order = np.argsort(times, kind="stable")
    return order[np.argsort(model[order].astype(np.min_scalar_type(model.max(initial=0))), kind="stable")]


def countable(options: ModelOptions, starts: np.ndarray) -> np.ndarray:
    """Which windows have their usual length and are not ignored, so that their rows say how much traffic there is."""
    ends = starts + (options.length or 0)
    usual = np.ones(len(starts), bool)
    if _is_shifted(options):
        first, last = (_unique_times(each, str(options.timezone)) for each in (starts, ends - 1))
        usual &= last - first == ends - 1 - starts
    if options.ignore:
        ignored = Ignored(options.ignore, options.timezone)
        usual &= ignored.total(ends) - ignored.total(starts) < 1
    return usual


@dataclasses.dataclass
class Windows:
    names: list[str] = dataclasses.field(default_factory=list)
    columns: dict[str, np.ndarray] = dataclasses.field(
        default_factory=lambda: {name: np.full(0, blank) for name, blank in COLUMNS.items()}
    )
    late: int = 0  # rows

    def __post_init__(self) -> None:
        self.to_skip: np.ndarray | None = None  # in a replay, the tied rows still to come
        self._again = np.zeros(0, bool)  # whether a model's rows have shown that they begin again

    def __getitem__(self, column: str) -> np.ndarray:
        return self.columns[column]

    def numbers(self, names: pl.Series) -> np.ndarray:
        """Each row's model. New ones are added."""
        distinct = names.unique(maintain_order=True)
        new = distinct.filter(~distinct.is_in(self.names)).to_list()
        self.names = self.names + new
        self.columns = {
            name: np.append(a, np.full(len(new), COLUMNS[name])) for name, a in self.columns.items()
        }
        return names.cast(pl.Enum(self.names)).to_physical().to_numpy().astype(np.int32)

    @staticmethod
    def places(options: ModelOptions, times: np.ndarray) -> np.ndarray:
        """Each time's window, where windows have a duration."""
        return np.floor((_once(options, times) - options.origin) / options.length)

    def reference_end(self, options: ModelOptions, model: int) -> int:
        """The first window after a model's reference, which must be complete, where windows have a duration."""
        later = np.arange(self["closed"][model] - self["first"][model] + 1)
        return int(self["first"][model] + options.in_reference(later, later * options.length).sum())

    def rewind(self) -> None:
        self.to_skip, self._again = self["tied"].copy(), self["tied"] == self["rows"]

    def check_span(self, options: ModelOptions, times: np.ndarray, models: int) -> None:
        if options.length and len(times):
            latest = np.nanmax(self["open_time"], initial=-np.inf)
            span = (times.max() - (times.min() if latest == -np.inf else latest)) / options.length
            if span * max(models, len(self.names)) > MOST_WINDOWS or span > MOST_WINDOWS / 20:
                raise ValueError(
                    f"the rows span {span:,.0f} windows, which is too many; check their times, or lengthen the windows"
                )

    def assign(
        self, options: ModelOptions, model: np.ndarray, times: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rows to take, in order of model and time, and each one's window and that window's time."""
        length, origin = options.length, options.origin
        timed = times is not None
        times = np.zeros(len(model)) if times is None else _once(options, times)
        order = _by_model_and_time(model, times)
        model, times = model[order], times[order]
        place = np.floor((times - origin) / length) if length else times
        late = place < (np.maximum(self["last"], self["closed"]) if length else self["last"])[model]
        kept = ~late & ~self._replayed(model, place, late)
        self.late += int((~kept).sum())
        order, model, place, times = order[kept], model[kept], place[kept], times[kept]
        starts = run_starts(model)
        own, sizes = model[starts], np.diff(starts, append=len(model))
        ends = starts + sizes - 1
        if length:
            window, time = place.astype(np.int64), origin + place * length
        else:
            window = (self["rows"][model] + ranks_in_runs(starts, len(model))) // options.every
            firsts = run_starts(model, window)
            continued = (self["rows"][model] > window * options.every)[firsts]
            time = np.repeat(
                np.where(continued, self["open_time"][model[firsts]], times[firsts]),
                np.diff(firsts, append=len(model)),
            )
            time = time if timed else window.astype(float)
        new = self["rows"][own] == 0
        self["first"][own[new]], self["first_time"][own[new]] = window[starts[new]], time[starts[new]]
        tied = np.bincount(model[place == np.repeat(place[ends], sizes)], minlength=len(self.names))[own]
        self["tied"][own] = tied + np.where(place[ends] == self["last"][own], self["tied"][own], 0)
        self["last"][own], self["open_time"][own] = place[ends], time[ends]
        self["rows"][own] += sizes
        self["closed"][own] = window[ends] if length else self["rows"][own] // options.every
        if length and len(own):
            self["closed"][:] = np.maximum(self["closed"], int(self["last"].max()) - GRACE)
        return order, window, time

    def _replayed(self, model: np.ndarray, place: np.ndarray, late: np.ndarray) -> np.ndarray:
        """After `rewind`, the rows at a model's last place that it has had already."""
        skipped = np.zeros(len(model), bool)
        if self.to_skip is not None:
            known = model < len(self.to_skip)
            self._again[model[late & known]] = True
            rows = np.flatnonzero(known & ~late & (place == self["last"][model]))
            rows = rows[self._again[model[rows]]]
            rows = rows[ranks_in_runs(run_starts(model[rows]), len(rows)) < self.to_skip[model[rows]]]
            skipped[rows] = True
            self.to_skip -= np.bincount(model[rows], minlength=len(self.to_skip))
            self.to_skip[model[known & (place > self["last"][model])]] = 0
        return skipped

    def past_reference(self, options: ModelOptions) -> np.ndarray:
        """For each model, whether its reference's windows are all closed."""
        return ~options.in_reference(self["closed"] - self["first"], self["open_time"] - self["first_time"])
