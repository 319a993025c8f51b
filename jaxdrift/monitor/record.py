"""Writing what was found into a fleet's counts and its log of changes."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxdrift._core import trees
from jaxdrift.detectors.catalogue import name_of
from jaxdrift.engine.runner import Alarms
from jaxdrift.lifecycle.incidents import incident_numbers
from jaxdrift.monitor import alarms, sudden
from jaxdrift.monitor.absence import Silences
from jaxdrift.monitor.alarms import AlarmRows
from jaxdrift.monitor.changes import Origin, Table
from jaxdrift.monitor.follow import Raised
from jaxdrift.monitor.kinds import ABSENT, DRIFT, KINDS, MISSING_DOWN, MISSING_UP, PASSED
from jaxdrift.monitor.measure import Figures
from jaxdrift.monitor.missing import STRETCH, Jumps
from jaxdrift.monitor.options import RUN_LENGTH
from jaxdrift.monitor.rows import Rows
from jaxdrift.monitor.streams import SILENCE, listed_places, mean_interval, times_at

if TYPE_CHECKING:
    from jaxdrift.monitor.fleet import Fleet


def _count(fleet: "Fleet", places: np.ndarray) -> None:
    np.add.at(fleet.state.counts.alarms, places, 1)
    fleet.state.counts.drifted[places] = True


def _located(rows: Rows, steps: np.ndarray, lanes: np.ndarray) -> AlarmRows:
    places = listed_places(rows.at)[lanes]
    return AlarmRows(places, times_at(rows.row, steps, lanes), times_at(rows.times, steps, lanes))


def _origin(fleet: "Fleet", found: AlarmRows, kind: Any) -> Origin:
    interval = mean_interval(fleet.state.counts, found.place, found.row, found.time)
    return Origin(found.place, 0, kind, found.row, found.time, found.began, found.began_time, interval)


def raised(fleet: "Fleet", found: Raised, detector: str) -> AlarmRows:
    """Alarms on numbers. Their changes are in the log already."""
    _count(fleet, found.place)
    return alarms.of_numbers(found, detector)


def vector_alarms(fleet: "Fleet", rows: Rows, found: Alarms) -> AlarmRows:
    """Vectors have no history, so each alarm is a change of its own."""
    located = _located(rows, found.steps, found.streams)._replace(detector=name_of(fleet.detector))
    _count(fleet, located.place)
    detail = found.fields.get("detail", {})
    located = alarms.with_distances(located, detail, fleet.features or [])
    origin = _origin(fleet, located._replace(began=located.row, began_time=located.time), DRIFT)
    if "age" in detail:
        began = np.maximum(located.row + 1 - detail["age"], 0).astype(int)
        began_time = located.time - origin.interval * (located.row - began)
        located = located._replace(began=began, began_time=began_time)
        origin = origin._replace(began=began, began_time=began_time)
    fleet.log.begin(origin, Figures(kind=DRIFT, size=located.size, rank=located.size))
    return located


def jumps(fleet: "Fleet", rows: Rows, found: Jumps) -> AlarmRows:
    kind = np.where(found.after > found.before, MISSING_UP, MISSING_DOWN)
    located = _located(rows, found.steps, found.lanes)
    located = located._replace(
        detector="missing",
        change=KINDS[kind],
        before=found.before,
        after=found.after,
        began=located.row + 1 - STRETCH,
        began_time=found.began_time,
    )
    np.add.at(fleet.state.counts.missing_alarms, located.place, 1)
    fleet.log.begin(_origin(fleet, located, kind), Figures(kind, found.before, found.after))
    return located


def silences(fleet: "Fleet", found: Silences) -> list[AlarmRows]:
    """A silence is dated by the last observation before it, and alarms at the time when it became too long."""
    new = trees.select(found, found.new)
    located = AlarmRows(
        new.place, new.row, new.since + new.patience, "absent", "absent", began=new.row, began_time=new.since
    )
    figures = Figures(kind=ABSENT, sudden=True)
    if len(new.place):
        _count(fleet, new.place)
        origin = _origin(fleet, located, ABSENT)
        fleet.log.begin(
            origin._replace(serial=-new.seen, interval=new.patience / SILENCE, sudden=True, current=True),
            figures,
        )
    over = trees.select(found, np.isfinite(found.ended))
    if len(over.place):
        fleet.log.end(over.place, -over.seen, figures._replace(outcome=PASSED, ended_time=over.ended))
    return [located] if len(new.place) else []


def _chance(fleet: "Fleet", changes: Origin) -> tuple[np.ndarray, np.ndarray]:
    """For each change, how well it can be dated at best, and the fleet's rate of changes by chance at its time."""
    learning = fleet.state.learning
    watched = changes.time >= learning.ready_time[changes.place]
    watched &= np.isfinite(learning.interval[changes.place])
    interval = np.where(watched, learning.interval[changes.place], changes.interval)
    # A change hardly shows during the night.
    slack = interval * np.maximum(2, watched * learning.cycle[changes.place] / 4)
    if not fleet.options.calibrated:  # from the changes so far, where no more than that is known
        so_far = np.searchsorted(changes.time, changes.began_time - slack) / np.maximum(changes.row, 1)
        return slack, np.maximum(so_far, len(fleet.names) / RUN_LENGTH) / interval
    usual = np.where(np.isnan(learning.interval), np.median(interval), learning.interval)
    since = np.nan_to_num(learning.ready_time, nan=-np.inf, neginf=-np.inf)
    order = np.argsort(since)
    rates = np.cumsum(np.nan_to_num(1 / (learning.run_length * usual))[order])
    rate = rates[np.searchsorted(since[order], changes.time, "right") - 1]
    return slack, rate * np.where(changes.sudden, sudden.SHARE, 1)


def numbers_of(fleet: "Fleet", changes: Origin) -> np.ndarray:
    return incident_numbers(changes, fleet.names.listed, *_chance(fleet, changes))


def numbered_changes(fleet: "Fleet") -> Table:
    """The log, once every change in it has the number of its incident."""
    origin = fleet.log.table(fleet.names.listed).origin
    if not origin.incident.all():
        origin.incident[:] = numbers_of(fleet, origin)
        fleet.log.trim(len(fleet.names))
    return fleet.log.table(fleet.names.listed)
