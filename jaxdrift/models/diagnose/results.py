"""What a ModelMonitor knows, as frames, with each change in its stream's own terms."""

import functools
from collections import Counter
from typing import Any

import numpy as np
import polars as pl

from jaxdrift.lifecycle.incidents import incident_frame
from jaxdrift.models.diagnose import incidents
from jaxdrift.models.diagnose.told import WORSE, Told
from jaxdrift.models.diagnose.where import segment_of
from jaxdrift.models.fleet import Found, ModelFleet
from jaxdrift.models.follow import Change, Follower
from jaxdrift.models.ledger import LEVELS, levels_of
from jaxdrift.models.levels.balanced_error import BALANCED_ERROR
from jaxdrift.models.levels.error import ERROR
from jaxdrift.models.levels.rows import ROWS, SMALLEST, traffic_change
from jaxdrift.monitor.common import with_common
from jaxdrift.monitor.kinds import OUTCOMES
from jaxdrift.monitor.results import with_times
from jaxdrift.tables.blocks import time_series

RANK_PER_EFFECT = 20  # puts an effect on the scale of deviations by which an incident's changes are ordered
_FIGURES = {"before": pl.Float64, "after": pl.Float64, "size": pl.Float64}
_BEGAN = {"began": pl.Int64, "began_time": pl.Float64}
_TOLD = {"description": pl.String, "model": pl.String}
ALARMS = {
    "stream": pl.String,
    "index": pl.Int64,
    "time": pl.Float64,
    "detector": pl.String,
    "change": pl.String,
}
ALARMS |= _FIGURES | _BEGAN | _TOLD
CHANGES = {"stream": pl.String, "change": pl.String, **_BEGAN, "outcome": pl.String, "ended_time": pl.Float64}
CHANGES |= _FIGURES | {"incident": pl.Int64} | _TOLD
CHANGES |= {"kind": pl.String, "ongoing": pl.Boolean, "effect": pl.Float64, "segment": pl.String}
_INNER: dict[str, Any] = dict.fromkeys(("time", "interval", "rank", "length"), pl.Float64)
_INNER |= {"index": pl.Int64, "own_name": pl.String, "matters": pl.Boolean}


class Results:
    """For one look at a fleet as it is now."""

    def __init__(self, fleet: ModelFleet) -> None:
        self.fleet = fleet
        self.record = functools.cache(fleet.record)

    @functools.cached_property
    def streams(self) -> dict[str, tuple[int, str]]:
        """Each stream's model, and its name within it."""
        models = enumerate(self.fleet.models)
        return {
            self.fleet.name(at, name): (at, name)
            for at, model in models
            for name in (*LEVELS, *model.columns)
        }

    def _names(self, model: int, name: str) -> dict[str, Any]:
        return {
            "stream": self.fleet.name(model, name),
            "model": self.fleet.windows.names[model] or None,
            "own_name": name,
        }

    def _of_column(self, model: int, name: str, change: Change) -> dict[str, Any]:
        follower = self.fleet.models[model].columns[name]
        told = change.told or follower.metric.describe(change.before, change.after)
        effect = None if change.told else float(follower.metric.effect(change.before, change.after))
        windows = max(change.upto - change.began, 1)
        times = self.fleet.models[model].times
        return (
            self._names(model, name)
            | told._asdict()
            | {
                "change": "level up",  # of its distance
                "began": change.began,
                "began_time": change.began_time,
                "index": change.index,
                "time": change.time,
                "outcome": OUTCOMES[change.outcome],
                "ended_time": None if np.isnan(change.ended_time) else change.ended_time,
                "size": change.size,
                "incident": change.incident,
                "kind": "sudden" if change.sudden else "drift",
                "ongoing": False,
                "effect": effect,
                "interval": self.fleet.options.length or float(np.ptp(times) / max(len(times) - 1, 1)),
                "rank": np.nan if effect is None else RANK_PER_EFFECT * effect,
                "length": windows / follower.horizon,
                "matters": bool(effect is None or effect >= follower.least or told.urgent or change.incident),
            }
        )

    def _of_level(
        self, row: dict[str, Any], start: float, end: float, since: float | None, locate: bool = False
    ) -> dict[str, Any]:
        """The monitor's `row`, told from the windows from `start` up to `end`.

        They are compared with the reference, or with those `since` an earlier change that still holds.
        """
        model, name = self.streams[row["stream"]]
        record = self.record(model)
        times = record.summary.times
        after = (times >= start) & (times < end) & record.shut
        before = record.reference(record.shut if name == ROWS.name else record["labelled"] > 0)
        if since is not None and ((times >= since) & (times < start)).any():
            before = (times >= since) & (times < start)
        if name == ROWS.name and str(row["change"]).startswith("level"):
            told, effect = traffic_change(row["before"], row["after"])
        elif after.any():
            told, effect = LEVELS[name].describe(record, before, after)
        else:  # its windows are no longer kept
            told, effect = Told(name.strip("[]")), np.nan
        segment = None
        if locate and name in (ERROR.name, BALANCED_ERROR.name) and told.description.endswith(WORSE):
            earlier, later = (record.summary.windows[mask & record.ripe] for mask in (before, after))
            segment, words = segment_of(self.fleet.models[model], earlier, later, record.is_regressor) or (
                None,
                "",
            )
            figures, comma, rest = told.description.removesuffix(WORSE).partition(", ")
            if words and name == ERROR.name:
                told = told._replace(description=f"{figures}{words}{comma}{rest}{WORSE}")
        known = told.before is not None and told.after is not None
        small = (
            name == ROWS.name
            and known
            and abs((told.after or 0) - (told.before or 0)) < SMALLEST * (told.before or 0)
        )
        rises = (told.after or 0) >= (told.before or 0)
        change = (
            row["change"] if not known or row["change"] is None else "level up" if rises else "level down"
        )
        own = {
            "change": change,
            "effect": effect if known else None,
            "matters": not small,
            "segment": segment,
        }
        return row | self._names(model, name) | told._asdict() | own

    def alarms(self, found: Found) -> pl.DataFrame:
        """The alarms of an update that are worth reporting. The fleet counts them."""
        fleet = self.fleet
        rows: list[dict[str, Any]] = []
        for model, name, change in found.columns:
            detector = "sudden" if change.sudden else fleet.monitor.detector_name
            rows.append(self._of_column(model, name, change) | {"detector": detector, "matters": True})
        for frame in found.levels:
            for row in frame.with_columns(
                pl.col("time", "began_time").to_physical().cast(pl.Float64)
            ).to_dicts():
                start = row["time"] if row["began_time"] is None else row["began_time"]
                rows.append(self._of_level(row, start, np.nextafter(row["time"], np.inf), None))
        rows = [row for row in rows if row["matters"]]
        fleet.alarms = dict(Counter(fleet.alarms) + Counter(row["stream"] for row in rows))
        frame = pl.DataFrame(rows, ALARMS).sort("time", "stream", maintain_order=True)
        return with_times(frame, fleet.shown_kind)

    def column_changes(self, model: int, name: str) -> list[Change]:
        follower: Follower = self.fleet.models[model].columns[name]
        own = self.fleet.models[model]
        return follower.latest(own.recent(name, own.seen)) if follower.changes else []

    def _changes(self) -> pl.DataFrame:
        fleet = self.fleet
        rows = [
            self._of_column(at, name, change)
            for at, model in enumerate(fleet.models)
            for name in model.columns
            for change in self.column_changes(at, name)
        ]
        holding: dict[str, list[dict[str, Any]]] = {}
        levels = fleet.monitor.full_changes().filter(~pl.col("change").str.starts_with("missing"))
        following = pl.col("began_time").shift(-1).over("stream")
        for row in levels.with_columns(
            end=pl.min_horizontal("ended_time", following).fill_null(np.inf)
        ).to_dicts():
            start = row["began_time"]
            earlier = holding.setdefault(row["stream"], [])
            holds = any((each["ended_time"] or np.inf) > start for each in earlier)
            since = min(earlier[-1]["end"], start) if holds else None
            since = earlier[-1]["began_time"] if since == start else since
            given = fleet.incidents.get(f"{row['index']} {row['stream']}", 0)
            told = self._of_level(
                row, start, max(row["end"], np.nextafter(start, np.inf)), since, locate=True
            )
            rows.append(told | {"incident": given, "matters": told["matters"] or given > 0})
            earlier.append(row)
        changes = pl.DataFrame(rows, CHANGES | _INNER)
        return incidents.numbered(changes, fleet.options.horizon, fleet.monitor.incident_numbers).filter(
            "matters"
        )

    def changes(self) -> pl.DataFrame:
        return with_times(self._changes().select(list(CHANGES)), self.fleet.shown_kind)

    def incidents(self) -> pl.DataFrame:
        changes = self._changes()
        fleet = self.fleet
        found = incidents.worse_first(incident_frame(changes), changes)
        keys = [fleet.options.model] if fleet.options.model else []
        return with_times(with_common(found, changes, fleet.monitor.names, keys), fleet.shown_kind)

    def status(self) -> pl.DataFrame:
        """The monitor's, with the streams that wait for their references, and only the alarms that were reported."""
        fleet = self.fleet
        awaited = {}
        for number, model in enumerate(fleet.models):
            if ERROR in levels_of(fleet.options):
                awaited[fleet.name(number, ERROR.name)] = (
                    "learning" if self.record(number)["labelled"].any() else "no data"
                )
            if not model.fitted:
                awaited[fleet.name(number, ROWS.name)] = "learning"
        status = fleet.monitor.status()
        more = pl.DataFrame(list(awaited.items()), {"stream": pl.String, "status": pl.String}, orient="row")
        status = pl.concat(
            [status, more.join(status, "stream", "anti", maintain_order="left")], how="diagonal"
        )
        alarms = pl.Series([fleet.alarms.get(name, 0) for name in status["stream"]], dtype=pl.Int64)
        models = [fleet.windows.names[self.streams[name][0]] or None for name in status["stream"]]
        state = (
            pl.when(alarms > 0)
            .then(pl.lit("drifted"))
            .otherwise(pl.col("status").replace("drifted", "watching"))
        )
        # A stream is quiet while it waits for labels, and [rows] tells of a model that has stopped.
        status = status.with_columns(pl.selectors.integer().fill_null(0)).with_columns(
            status=state, alarms=alarms, silent=pl.lit(False), model=pl.Series(models, dtype=pl.String)
        )
        return status.sort("model", "stream")

    def history(self, stream: str) -> pl.DataFrame:
        model, name = self.streams.get(stream, (0, ""))
        if name not in LEVELS:
            raise ValueError(
                f"stream={stream!r} is not allowed: a history is kept for each model's {', '.join(LEVELS)}"
            )
        record = self.record(model)
        series = LEVELS[name].series(record)
        if series is not None:
            times, values, rows, reference = series[1:5]
        else:
            # Windows of so many rows have no stream of their traffic.
            shown = record.shut & (name == ROWS.name)
            times, values, reference = (
                record.summary.times[shown],
                record["rows"][shown],
                record.reference(shown)[shown],
            )
            rows = values
        columns = {
            "value": values.astype(float),
            "rows": rows.round().astype(np.int64),
            "reference": reference,
        }
        return pl.DataFrame({"time": time_series("time", times, self.fleet.shown_kind), **columns})

    def distribution(self, stream: str, began: int) -> pl.DataFrame:
        model, name = self.streams.get(stream, (0, ""))
        bins: dict[str, tuple[float, float]] = {}
        if name in LEVELS:
            found = len(self.fleet.monitor.changes().filter(stream=stream, began=began)) > 0
        else:
            changes = (
                [each for each in self.column_changes(model, name) if each.began == began] if name else []
            )
            found = bool(changes)
            if changes and changes[0].after.any():
                bins = (
                    self.fleet.models[model]
                    .columns[name]
                    .metric.distribution(changes[0].before, changes[0].after)
                )
        if not found:
            raise ValueError(f"stream {stream!r} has no change that began at {began}")
        rows = [
            (label, float(before), float(after))
            for label, (before, after) in bins.items()
            if before + after > 0
        ]
        return pl.DataFrame(rows, {"bin": pl.String, "before": pl.Float64, "after": pl.Float64}, orient="row")
