"""Grouping a log's changes. Those of one model that tell of one event go together, and then those of the fleet."""

import functools
from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import polars as pl

from jaxdrift.lifecycle.incidents import DOUBT, EXAMPLES, incident_numbers
from jaxdrift.models.diagnose.changes import Dated, dated_changes, dated_fault
from jaxdrift.models.judge.watch import Watch
from jaxdrift.models.levels.catalogue import LEVELS, PERFORMANCE
from jaxdrift.models.options import RUN_LENGTH
from jaxdrift.models.state import State
from jaxdrift.monitor import sudden
from jaxdrift.monitor.kinds import LEVEL_UP

SLACK = 3  # windows within which two prompt alarms may date one event differently
FLEET_SLACK = 2  # and likewise in different models
OVERLAP = 3  # horizons within which two measures of a model's performance tell of one event
_LEADING = [level.name for level in PERFORMANCE]

Grouping = Callable[[pl.DataFrame], np.ndarray]


class _Beginnings(NamedTuple):
    place: np.ndarray
    kind: np.ndarray
    row: np.ndarray
    time: np.ndarray
    began_time: np.ndarray
    interval: np.ndarray
    incident: np.ndarray


def _founders(changes: pl.DataFrame, horizon: int) -> np.ndarray:
    """For each change, the first one of its model's event. `changes` are in order of alarm."""
    began, time, interval = (changes[name].to_numpy() for name in ("began_time", "time", "interval"))
    ended = changes["ended_time"].fill_null(np.inf).to_numpy()
    of_performance = changes["own_name"].is_in(_LEADING).to_numpy()
    streams, is_fault = changes["stream"].to_numpy(), changes["fault"].is_not_null().to_numpy()
    reach = np.minimum(SLACK * interval + DOUBT * (time - began), horizon * interval)
    founders = np.arange(len(changes))
    rows_of: dict[int, list[int]] = defaultdict(list)
    for row, model in enumerate(changes["model"]):
        earlier = np.array(rows_of[model], int)
        rows_of[model].append(row)
        apart = np.abs(began[founders[earlier]] - began[row])
        overlaps = of_performance[row] & of_performance[earlier] & (ended[earlier] > began[row])
        overlaps &= np.abs(began[earlier] - began[row]) <= OVERLAP * horizon * interval[row]
        may_join = (streams[earlier] != streams[row]) | (is_fault[earlier] != is_fault[row])
        near = (overlaps | (apart <= np.maximum(reach[row], reach[earlier]))) & may_join
        if near.any():
            founders[row] = founders[earlier[np.where(near, apart * ~overlaps, np.inf).argmin()]]
    return _with_shared_faults(changes, founders, SLACK * interval)


def _with_shared_faults(changes: pl.DataFrame, founders: np.ndarray, slack: np.ndarray) -> np.ndarray:
    """The same fault in a column that several models share is one event."""
    began, founders = changes["began_time"].to_numpy(), founders.copy()
    faults = (
        changes.with_row_index("row").drop_nulls("fault").group_by("own_name", "fault", maintain_order=True)
    )
    for rows in faults.agg("row")["row"].to_list():
        leaders: list[int] = []
        for row in rows:
            leader = next((each for each in leaders if abs(began[each] - began[row]) <= slack[row]), None)
            if leader is None:
                leaders.append(row)
            else:
                first, second = sorted(founders[[leader, row]])
                founders[founders == second] = first
    return founders


def _chance_rates(state: State, times: np.ndarray) -> np.ndarray:
    """The fleet's rate of changes by chance at some times, from the streams that were watched by then."""
    watches = [(state.levels, np.arange(len(state.levels.done)) // len(LEVELS))]
    watches += [(group.watch, group.kind.model) for group in state.groups.values()]
    models, start, run_length = (
        np.concatenate(fields)
        for fields in zip(
            *(
                (m[w.limits.ready], w.limits.start[w.limits.ready], w.limits.run_length[w.limits.ready])
                for w, m in watches
            ),
            strict=True,
        )
    )
    since = np.nan_to_num(state.times_of(models, start - 1), nan=-np.inf, neginf=-np.inf)
    order = np.argsort(since)
    rates = 1 / (np.nan_to_num(run_length, nan=RUN_LENGTH) * state.intervals(models, start))
    return np.append(0, rates[order].cumsum())[np.searchsorted(since[order], times, "right")]


def _across_the_fleet(state: State, changes: pl.DataFrame) -> np.ndarray:
    """The incidents of some `changes` in order of alarm, each the first of an event in its model."""
    names, place = np.unique(changes["stream"].to_numpy(), return_inverse=True)
    row, time, began_time, interval = (
        changes[name].to_numpy() for name in ("index", "time", "began_time", "interval")
    )
    beginnings = _Beginnings(
        place, np.full(len(row), LEVEL_UP), row, time, began_time, interval, np.zeros(len(row), np.int64)
    )
    rates = _chance_rates(state, time) * np.where(changes["sudden"], sudden.SHARE, 1)
    return incident_numbers(beginnings, names.tolist(), FLEET_SLACK * interval, rates)


def _numbers(state: State, dated: list[Dated], across_the_fleet: Grouping) -> list[int]:
    """Each change keeps the number that it has. A new one gets that of the first in its incident to have one."""
    marks = [each.mark for each in dated]
    models = np.array([each.model for each in dated])
    changes = pl.DataFrame(
        {
            "stream": [state.stream_name(each.model, each.name) for each in dated],
            "own_name": [each.name for each in dated],
            "model": models,
            "began_time": [mark.began_time for mark in marks],
            "time": [mark.found_time for mark in marks],
            "ended_time": pl.Series([each.ended_time for each in dated], dtype=pl.Float64),
            "interval": state.intervals(models, np.array([mark.found + 1 for mark in marks])),
            "index": [mark.found_index for mark in marks],
            "fault": pl.Series([each.fault and each.fault.kind for each in dated], dtype=pl.String),
            "sudden": [mark.sudden for mark in marks],
            "given": pl.Series([mark.incident or None for mark in marks], dtype=pl.Int64),
        }
    )
    changes = changes.with_row_index("order").sort("time", "stream", maintain_order=True)
    founders, event = np.unique(_founders(changes, state.options.horizon), return_inverse=True)
    fresh = across_the_fleet(changes[founders].with_columns(incident=pl.col("given").fill_null(0)))[event]
    given = pl.col("given")
    firsts = [given.drop_nulls().first().over(name) for name in ("event", "fresh")]
    numbered = changes.with_columns(event=event, fresh=fresh).select(
        "order", number=pl.coalesce(given, *firsts, "fresh")
    )
    return numbered.sort("order")["number"].to_list()


def with_incident_numbers(state: State, across_the_fleet: Grouping | None = None) -> State:
    """With a number for each change that has none. A migration gives the rule of the release that it comes from."""
    watches: dict[str | None, Watch] = {None: state.levels} | {
        name: group.watch for name, group in state.groups.items()
    }
    marks = [mark for watch in watches.values() for log in watch.logs.values() for mark in log.marks]
    faults = [fault for fault in state.faults if not fault.withdrawn]
    if all(mark.incident or mark.ends for mark in (*marks, *(fault.mark for fault in faults))):
        return state
    dated = [
        (name, each)
        for name in watches
        for each in dated_changes(state, state.groups[name] if name else None)
    ]
    every = [each for _, each in dated] + [dated_fault(state, fault) for fault in faults]
    numbers = _numbers(state, every, across_the_fleet or functools.partial(_across_the_fleet, state))

    logs = {name: dict(watch.logs) for name, watch in watches.items()}
    for (name, each), number in zip(dated, numbers, strict=False):
        logs[name][each.stream] = logs[name][each.stream].numbered(each.change.boundary, number)
    groups = {
        name: group._replace(watch=group.watch._replace(logs=logs[name]))
        for name, group in state.groups.items()
    }
    of_faults = iter(numbers[len(dated) :])
    numbered = tuple(
        fault if fault.withdrawn else fault._replace(mark=fault.mark._replace(incident=next(of_faults)))
        for fault in state.faults
    )
    return state.having(levels=state.levels._replace(logs=logs[None]), groups=groups, faults=numbered)


def pressing_first(incidents: pl.DataFrame, changes: pl.DataFrame) -> pl.DataFrame:
    """A model that has got worse, and then a broken input, matter more than any number of columns that have moved.

    Within an incident, a model's broken input comes before its own errors.
    """
    is_fault = pl.col("fault").is_not_null()
    order = pl.col("own_name").replace_strict(_LEADING, range(len(_LEADING)), default=len(_LEADING))
    pressing = changes.filter(pl.col("worse").fill_null(False) | is_fault, pl.col("ended_time").is_null())
    pressing = pressing.sort(order, -pl.col("rank"), nulls_last=True, maintain_order=True)
    pressing = pressing.with_columns(first=pl.int_range(pl.len())).with_columns(
        pl.min("first").over("incident", "model")
    )
    leaders = pl.col("stream").sort_by("first", ~is_fault, maintain_order=True)
    pressing = pressing.group_by("incident", maintain_order=True).agg(leaders=leaders).with_row_index("place")
    ranked = incidents.join(pressing, "incident", "left", maintain_order="left")
    examples = pl.concat_list(pl.col("leaders").fill_null([]), "examples").list.unique(maintain_order=True)
    ranked = ranked.sort("place", nulls_last=True, maintain_order=True)
    return ranked.with_columns(examples=examples.list.head(EXAMPLES)).drop("place", "leaders")
