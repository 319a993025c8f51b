"""The clock by which cycles go: local time where rows have dates, and otherwise their times or their count."""

import datetime
import zoneinfo

import numpy as np
import polars as pl

from jaxdrift._core.durations import DAY, SECOND


def local(times: np.ndarray, kind: str | None, zone: str | None) -> np.ndarray:
    """`times` as the wall clock of `zone` shows them. Times with no zone are local already."""
    if kind != "utc" or zone in (None, "UTC") or not times.size:
        return times
    assert zone is not None
    ends = times.min(), times.max()
    if (
        ends[0] > 0 and ends[1] - ends[0] < DAY
    ):  # a live update, for which polars would take longer than the rest
        offsets = {
            datetime.datetime.fromtimestamp(end // SECOND, zoneinfo.ZoneInfo(zone)).utcoffset()
            for end in ends
        }
        if len(offsets) == 1:
            return times + (offsets.pop() or datetime.timedelta()).total_seconds() * SECOND
    dates = pl.Series(times.reshape(-1).astype(np.int64)).cast(pl.Datetime("us", "UTC"))
    shown = dates.dt.convert_time_zone(zone).dt.replace_time_zone(None)
    return shown.dt.epoch("us").to_numpy().astype(float).reshape(times.shape)
