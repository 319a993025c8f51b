"""The page, from alarms and rows that a caller holds."""

import os
from collections.abc import Mapping
from typing import Any

import polars as pl

from jaxdrift.report.alarms_view import AlarmsView
from jaxdrift.report.page import write_page
from jaxdrift.report.view import view_of


def report(
    path: str | os.PathLike[str],
    alarms: pl.DataFrame,
    status: pl.DataFrame,
    data: Mapping[str, tuple[Any, Any]] | None = None,
    *,
    title: str = "Drift report",
    by_chance: float | None = None,
    monitor: Any = None,
) -> None:
    """Write the page of `Monitor.report`, drawn from whole streams where `data` has them.

    Args:
        path: The file to write.
        alarms: From `Monitor.update`.
        status: From `Monitor.status`.
        data: For a stream's name, `(times, values)` of its latest rows; `times` may be None. Only the
            streams that are drawn are looked up.
        title: The page's heading.
        by_chance: How many alarms would be expected with no drift, if the thresholds are calibrated.
        monitor: The monitor that gave the alarms. Without it, each alarm stands for an incident, and no stream has
            an expected band.
    """

    def data_of(names: list[str]) -> dict[str, Any]:
        return {name: data[name] for name in names if name in data} if data is not None else {}

    view = AlarmsView(alarms, status, data_of) if monitor is None else view_of(monitor, data_of)
    if by_chance is not None:
        view.by_chance = by_chance
    write_page(path, view, title)
