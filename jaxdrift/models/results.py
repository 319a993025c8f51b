"""A monitor's alarms, changes and incidents, with each put in its column's own terms."""

from typing import Any

import numpy as np
import polars as pl

from jaxdrift.models import descriptions
from jaxdrift.models.descriptions import Told
from jaxdrift.models.evidence import JOINT, Alarm
from jaxdrift.models.fleet import DEPENDENCE, ERROR, ROWS, Streams
from jaxdrift.tables.blocks import time_series


class Teller:
    """For one look at the streams as they are now."""

    def __init__(self, streams: Streams) -> None:
        self.streams, self.named, self.starts = streams, streams.named(), streams.evidence.by_start()
        self.columns = {column.name: column for column in streams.reader.columns}
        self._errors: pl.DataFrame | None = None

    def errors(self, model: int) -> pl.DataFrame:
        if self._errors is None:
            self._errors = self.streams.errors.rated(self.streams.windows["closed"])
        return self._errors[slice(*np.searchsorted(self._errors["model"].to_numpy(), [model, model + 1]))]

    def windows(self, row: dict[str, Any]) -> np.ndarray | None:
        """The kept counts for an alarm's or a change's row, or None."""
        model, stream = self.named[row["stream"]]
        channel = JOINT if stream == DEPENDENCE else self.columns[stream].channel
        if "index" in row:
            alarm: Alarm | None = Alarm(
                model, channel, row["index"], row["index"] if row["began"] is None else row["began"]
            )
        else:
            alarm = self.starts.get((model, channel, row["began"]))
        if alarm not in self.streams.evidence.around:
            return None
        until = row.get("index", np.inf)
        if row.get("ended_time") is not None:
            times = self.streams.errors.table.filter(model=model)["time"].to_numpy()
            until = row["began"] + np.diff(np.searchsorted(times, [row["start"], row["end"]]))[0] - 1
        return self.streams.evidence.windows(alarm, until)

    def _error(self, model: int, row: dict[str, Any]) -> Told:
        windows = self.errors(model)
        since = windows.filter(pl.col("time") >= row["start"], pl.col("time") < row["end"])
        if since.is_empty():
            return Told("error")
        before, after = windows["usual"][0], float(since["loss"].sum()) / float(since["labelled"].sum())
        told = (
            descriptions.numbers("absolute error", before, after)
            if windows["regressor"][0]
            else descriptions.shares("error", before, after)
        )
        verdict = (
            " (worse)"
            if row["change"] == "level up" and after > before
            else " (better)"
            if after < before
            else ""
        )
        return told._replace(description=told.description + verdict)

    def tell(self, row: dict[str, Any]) -> Told:
        (model, stream), bins = self.named[row["stream"]], self.streams.summaries.bins
        if stream == ERROR:
            return self._error(model, row)
        if stream == ROWS:
            known = row["before"] is not None and row["after"] is not None
            return (
                descriptions.numbers("rows per window", row["before"], max(round(row["after"], 1), 0))
                if known
                else Told("rows per window")
            )
        windows = self.windows(row)
        if windows is None or not len(windows):
            return Told("differs from the reference")
        if stream == DEPENDENCE:
            names = {column.channel: name for name, column in self.columns.items()}
            joined = [names[channel] for channel in bins["joined"][model] if channel >= 0]
            return descriptions.joint_change(windows, self.streams.summaries.products[model], joined)
        vocabulary = self.streams.reader.vocabularies.get(stream, [])
        return descriptions.column_change(bins, model, self.columns[stream], vocabulary, windows.sum(axis=0))

    def rows(self, frame: pl.DataFrame) -> list[dict[str, Any]]:
        """With the `start` and the `end` of each, as numbers. They are estimates, so they reach half a window back."""
        half = (self.streams.options.length or 0) / 2

        def number(name: str) -> pl.Expr:
            return pl.col(name).to_physical().cast(pl.Float64)

        alarms = "index" in frame.columns
        start = pl.coalesce(number("began_time"), number("time")) if alarms else number("began_time")
        end = number("time") + 0.5 if alarms else (number("ended_time") - half).fill_null(np.inf)
        return frame.with_columns(start=start - half, end=end).to_dicts()

    def told(self, frame: pl.DataFrame) -> pl.DataFrame:
        """Alarms or changes, with a `model` and a `description`, and `before` and `after` in its terms."""
        told = [self.tell(row) for row in self.rows(frame)]
        own = pl.DataFrame(
            told, {"description": pl.String, "before": pl.Float64, "after": pl.Float64}, orient="row"
        )
        return frame.with_columns(own, model=self.models(frame))

    def models(self, frame: pl.DataFrame) -> pl.Series:
        names = self.streams.windows.names
        return pl.Series(
            [names[self.named[stream][0]] or None for stream in frame["stream"]], dtype=pl.String
        )

    def history(self, name: str) -> pl.DataFrame:
        model, stream = self.named[name]
        if stream == ERROR:
            rows = self.errors(model).select("time", value="error", rows="labelled", reference="reference")
        else:
            rows = self.streams.errors.table.filter(
                pl.col("window") < self.streams.windows["closed"][model], model=model
            )
            rows = rows.with_columns(
                reference=self.streams.windows.in_reference(
                    *rows["model", "window", "time"].to_numpy().T.astype(np.int64)
                )
            )
            rows = rows.select(
                "time", value=pl.col("rows").cast(pl.Float64), rows="rows", reference="reference"
            )
        return rows.with_columns(
            time_series("time", rows["time"].to_numpy(), self.streams.time_kind or "integer")
        )


def is_worse() -> pl.Expr:
    """Of changes: a rise in the error that has not passed."""
    return (
        pl.col("stream").str.ends_with(ERROR)
        & (pl.col("change") == "level up")
        & (pl.col("outcome") != "passed")
    )


def errors_first(incidents: pl.DataFrame, changes: pl.DataFrame) -> pl.DataFrame:
    """A model that has got worse matters more than any number of columns that have moved."""
    worse = changes.filter(is_worse()).sort("size", descending=True, nulls_last=True, maintain_order=True)
    worse = worse.group_by("incident", maintain_order=True).agg(worse="stream").with_row_index("rank")
    ranked = incidents.join(worse, "incident", "left", maintain_order="left").sort(
        "rank", nulls_last=True, maintain_order=True
    )
    examples = (
        pl.concat_list(pl.col("worse").fill_null([]), "examples")
        .list.unique(maintain_order=True)
        .list.head(3)
    )
    return ranked.with_columns(examples=examples).drop("rank", "worse")
