"""Windows of a duration: the window of a time, and the time of a window. Times are local, in microseconds."""

from typing import NamedTuple

import numpy as np
import polars as pl

from jaxdrift._core.durations import DAY, HOUR, WEEK
from jaxdrift.baseline.ignored import Ignored


def _unique_times(times: np.ndarray, zone: str) -> np.ndarray:
    """Local `times` in UTC, or NaN for one that the clocks skip or show twice."""
    dates = pl.Series(times.astype(np.int64)).cast(pl.Datetime("us"))
    moments = dates.dt.replace_time_zone(zone, ambiguous="null", non_existent="null")
    return moments.dt.epoch("us").cast(pl.Float64).to_numpy()


class Clock(NamedTuple):
    length: float  # of a window; the mean length, if windows are calendar months
    months: int = 0  # in a window, if they are
    timezone: str | None = None
    ignore: tuple[str, ...] = ()

    @property
    def origin(self) -> float:
        """The time at which window 0 begins. 1970 began on a Thursday, and weeks begin on Monday."""
        return 4 * DAY if self.length % WEEK == 0 else 0

    @property
    def _is_shifted(self) -> bool:
        """Whether a change of clocks matters to a window."""
        return self.timezone not in (None, "UTC") and self.length < DAY

    def windows(self, times: np.ndarray) -> np.ndarray:
        if self.months:
            months = times.astype(np.int64).astype("datetime64[us]").astype("datetime64[M]")
            return months.astype(np.int64) // self.months
        if self._is_shifted:  # an hour that comes twice is one window
            times = np.where(np.isnan(_unique_times(times, str(self.timezone))), times // HOUR * HOUR, times)
        return np.floor((times - self.origin) / self.length).astype(np.int64)

    def times(self, windows: np.ndarray) -> np.ndarray:
        """At which they begin."""
        if self.months:
            return (windows * self.months).astype("datetime64[M]").astype("datetime64[us]").astype(float)
        return self.origin + windows * self.length

    def countable(self, windows: np.ndarray) -> np.ndarray:
        """Which have their usual length and are not ignored, so that their rows say how much traffic there is."""
        starts, ends = self.times(windows), self.times(windows + 1)
        usual = np.ones(len(starts), bool)
        if self._is_shifted:
            first, last = (_unique_times(each, str(self.timezone)) for each in (starts, ends - 1))
            usual &= last - first == ends - 1 - starts
        if self.ignore:
            ignored = Ignored(list(self.ignore), self.timezone)
            usual &= ignored.total(ends) - ignored.total(starts) < 1
        return usual
