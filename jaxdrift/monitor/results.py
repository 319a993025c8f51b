"""What a monitor knows, as frames."""

from typing import Any

import numpy as np
import polars as pl

from jaxdrift._core.durations import written
from jaxdrift.detectors.interface import threshold_of
from jaxdrift.monitor.changes import Table, judged
from jaxdrift.monitor.fleet import Fleet
from jaxdrift.monitor.incidents import change_frame, incident_frame, incident_numbers
from jaxdrift.monitor.learning import NOTES
from jaxdrift.monitor.options import RUN_LENGTH
from jaxdrift.tables.blocks import given_times, time_series


def status(fleet: Fleet) -> pl.DataFrame:
    ledger, watching = fleet.ledger, fleet.watching
    cases = [ledger["rows"] == ledger["missing"], ~ledger["ready"], ledger["drifted"]]
    thresholds = np.full(len(ledger.names), np.nan)
    cycles: list[str | None] = [None] * len(ledger.names)
    if watching is not None:
        leaf = getattr(watching.detection.fleet, threshold_of(fleet.detector).name, np.nan)
        thresholds[:] = np.where(ledger["ready"], leaf, np.nan)
        if watching.cycles.in_use:
            kinds, kind = np.unique(np.nan_to_num(watching.cycles.periods), axis=1, return_inverse=True)
            words = [
                ",".join(written(p) if fleet.dated else f"{p:g}" for p in each if p) or None
                for each in kinds.T
            ]
            cycles = [words[number] for number in kind.tolist()]
    counts = ("alarms", "rows", "missing", "reference_rows", "repeated")
    return pl.DataFrame(
        [
            pl.Series("stream", ledger.names, pl.String),
            pl.Series("status", np.select(cases, ["no data", "learning", "drifted"], "watching"), pl.String),
            pl.Series("silent", ledger.silent(fleet.steps, fleet.time_kind is not None)),
            *(pl.Series(name, ledger[name].copy()) for name in counts),
            time_series("last_time", ledger["last_time"].copy(), fleet.time_kind),
            pl.Series("threshold", thresholds, nan_to_null=True),
            pl.Series("note", [NOTES[note] or None for note in ledger["note"].tolist()], pl.String),
            pl.Series("cycles", cycles, pl.String),
            pl.Series("missing_alarms", ledger["missing_alarms"].copy()),
            time_series("first_time", ledger["first_time"].copy(), fleet.time_kind),
        ]
    )


def expected_alarms(fleet: Fleet) -> float | None:
    ledger = fleet.ledger
    observed = (ledger["rows"] - ledger["reference_rows"]) * (1 - ledger["missing"] / ledger["rows"].clip(1))
    steps = observed / (fleet.options.batch_size if fleet.detector.observation_ndim == 2 else 1)
    return float(np.nansum(steps / ledger["run_length"])) if fleet.options.calibrated else None


def expected(fleet: Fleet, place: int, times: Any) -> pl.DataFrame:
    clock = fleet.clock(given_times(times)[0])
    profile, noise = (
        (0 * clock, 1.0) if fleet.watching is None else fleet.watching.cycles.expected(place, clock)
    )
    middle, width = fleet.ledger["level"][place] + profile, 2 * fleet.ledger["scale"][place] * noise
    return pl.DataFrame({"expected": middle, "low": middle - width, "high": middle + width}, nan_to_null=True)


def _chance(fleet: Fleet, table: Table) -> tuple[np.ndarray, np.ndarray]:
    """For each change, how well it can be dated at best, and the fleet's rate of changes by chance at its time."""
    ledger, place = fleet.ledger, table["place"]
    interval = np.where(np.isnan(ledger["interval"][place]), table["interval"], ledger["interval"][place])
    slack = interval * np.maximum(2, ledger["cycle"][place] / 4)  # a change hardly shows during the night
    if not fleet.options.calibrated:  # from the changes so far, where no more than that is known
        rows = np.maximum(table["index"], 1)
        return slack, np.maximum(
            np.searchsorted(table["time"], table["began_time"] - slack) / rows, len(ledger.names) / RUN_LENGTH
        ) / interval
    usual = np.where(
        np.isnan(ledger["interval"]), np.median(interval) if len(interval) else 1, ledger["interval"]
    )
    since = np.nan_to_num(ledger["ready_time"], nan=-np.inf, neginf=-np.inf)
    order = np.argsort(since)
    rates = np.cumsum(np.nan_to_num(1 / (ledger["run_length"] * usual))[order])
    return slack, rates[np.searchsorted(since[order], table["time"], "right") - 1]


def _changes(fleet: Fleet) -> pl.DataFrame:
    names = fleet.ledger.names
    table = fleet.log.table(names)
    table = table | {"incident": incident_numbers(table, names, *_chance(fleet, table))}
    rows, (constants, state) = fleet.ledger["usual_rows"], fleet.following()
    missing = fleet.ledger["usual_missing"] / np.where(rows > 0, rows, np.nan)
    return change_frame(judged(table, constants, state, missing), names)


def _dated(frame: pl.DataFrame, kind: str | None) -> pl.DataFrame:
    names = [name for name in frame.columns if name.endswith("_time")]
    return frame.with_columns(time_series(name, frame[name].to_numpy(), kind or "integer") for name in names)


def changes(fleet: Fleet) -> pl.DataFrame:
    return _dated(_changes(fleet).drop("weight"), fleet.time_kind)


def incidents(fleet: Fleet) -> pl.DataFrame:
    return _dated(incident_frame(_changes(fleet)), fleet.time_kind)
