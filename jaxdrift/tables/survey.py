"""How long a table's streams are, and whether its pieces follow one another in time."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import polars as pl

from jaxdrift._core.durations import HOUR
from jaxdrift.tables.cells.clock_changes import may_repeat
from jaxdrift.tables.table import Table


class Survey(NamedTuple):
    lengths: list[int]  # each key's rows
    times: np.ndarray  # some of them, sorted, with the first and the last
    ordered: bool  # whether no stream's time goes back from one piece to the next
    pieces: int


class PieceSurvey(NamedTuple):
    streams: pl.DataFrame  # each `key` with its `rows`, and its `first` and `last` time
    times: np.ndarray  # some of them, with the first and the last
    local: bool  # whether they are of a wall clock, which shows an hour twice


def survey_piece(table: Table) -> PieceSurvey:
    keys = [table.frame.get_column(name).alias(str(place)) for place, name in enumerate(table.keys)]
    rows = pl.DataFrame({"time": table.clock() if table.time else np.zeros(len(table.frame))})
    rows = rows.with_columns(key=pl.DataFrame(keys).hash_rows() if keys else 0)
    streams = rows.group_by("key").agg(
        rows=pl.len().cast(pl.Int64), first=pl.min("time"), last=pl.max("time")
    )
    times = np.r_[
        rows["time"][:: max(1, len(rows) // 500)], streams["first"].sort()[:1], streams["last"].sort()[-1:]
    ]
    local = table.time is not None and table.frame.schema[table.time] == pl.Datetime("us", None)
    return PieceSurvey(streams, times, local)


def survey_of(pieces: Iterable[PieceSurvey], origin: object) -> Survey:
    summary, samples, ordered = None, [], True
    for streams, times, local in pieces:
        samples.append(times)
        if summary is None:
            summary = streams
            continue
        back = summary.join(streams, on="key").filter(pl.col("first_right") < pl.col("last"))
        first, last = back["first_right"].to_numpy(), back["last"].to_numpy()
        repeated_hour = (
            local & may_repeat(first) & (first // HOUR == last // HOUR) & (last % HOUR >= HOUR / 2)
        )
        ordered &= bool(repeated_hour.all())
        summary = (
            pl.concat([summary, streams]).group_by("key").agg(pl.sum("rows"), pl.min("first"), pl.max("last"))
        )
    if summary is None or summary.is_empty():
        raise ValueError(f"{origin}: it has no rows")
    return Survey(summary["rows"].to_list(), np.sort(np.concatenate(samples)), ordered, len(samples))


def cuts_of(survey: Survey) -> np.ndarray:
    """The times that part the rows into spans of about a piece each."""
    return np.quantile(survey.times, np.linspace(0, 1, survey.pieces + 1)[1:-1])
