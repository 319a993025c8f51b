"""Streams that fall silent, for a monitor that is asked to alarm on that."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxdrift.monitor.rows import Observations
from jaxdrift.monitor.streams import SILENCE, listed_places

MARGIN = 1.5  # times the longest gap in the reference, so that a shop which closes at night is not absent
FEWEST = 10  # observations that show a stream's usual interval

Elapsed = Callable[[np.ndarray, np.ndarray], np.ndarray]  # the time between two, without ignored periods


class Absence(NamedTuple):
    seen: Any = 0  # observations
    first_time: Any = np.nan
    last_time: Any = np.nan
    last_row: Any = 0
    longest: Any = 0.0  # of the gaps in the reference
    reported: Any = False  # whether the silence since `last_time` has raised its alarm


class Silences(NamedTuple):
    """Each follows the observation with the number `seen`, at `row` and `since`."""

    place: np.ndarray
    seen: np.ndarray
    row: np.ndarray
    since: np.ndarray
    patience: np.ndarray
    ended: np.ndarray  # the time of the next observation, or NaN
    new: np.ndarray  # whether its alarm is still to be raised


def _patience(seen: Any, first_time: Any, last_time: Any, longest: Any) -> np.ndarray:
    interval = (last_time - first_time) / np.maximum(seen - 1, 1)
    return np.where(
        (seen >= FEWEST) & (interval > 0), np.maximum(SILENCE * interval, MARGIN * longest), np.inf
    )


def ended_silences(absence: Absence, observations: Observations, watched: bool, elapsed: Elapsed) -> Silences:
    """Take `observations`, and return the silences that they end. Those of a reference are not `watched`."""
    places = listed_places(observations.at)
    shape = len(observations.values), len(places)
    steps = np.arange(shape[0])[:, None]
    times = np.vstack([absence.last_time[places], np.broadcast_to(observations.times, shape)])
    rows = np.vstack([absence.last_row[places], np.broadcast_to(observations.row, shape)])
    seen = absence.seen[places] + steps
    gaps = np.where((steps < observations.sizes) & (seen > 0), elapsed(times[:-1], times[1:]), 0)

    first_time = np.where(absence.seen[places] > 0, absence.first_time[places], times[1])
    patience = _patience(seen, first_time, times[:-1], absence.longest[places])
    reported = (steps == 0) & absence.reported[places] & (observations.sizes > 0)
    where = np.nonzero(reported | (watched & (gaps > patience)))
    found = Silences(
        places[where[1]],
        seen[where],
        rows[where],
        times[where],
        patience[where],
        times[1:][where],
        ~reported[where],
    )

    if not watched:
        absence.longest[places] = np.maximum(absence.longest[places], gaps.max(axis=0))
    last = observations.sizes, np.arange(len(places))
    absence.first_time[places] = first_time
    absence.last_time[places] = times[last]
    absence.last_row[places] = rows[last]
    absence.seen[places] += observations.sizes
    absence.reported[places] &= observations.sizes == 0
    return found


def present_silences(absence: Absence, watched: np.ndarray, now: float, elapsed: Elapsed) -> Silences:
    """The silences of `watched` streams that have become too long by the time `now`."""
    patience = _patience(absence.seen, absence.first_time, absence.last_time, absence.longest)
    places = np.flatnonzero(watched & ~absence.reported & (now - absence.last_time > patience))
    places = places[elapsed(absence.last_time[places], np.full(len(places), now)) > patience[places]]
    absence.reported[places] = True
    return Silences(
        place=places,
        seen=absence.seen[places],
        row=absence.last_row[places],
        since=absence.last_time[places],
        patience=patience[places],
        ended=np.full(len(places), np.nan),
        new=np.ones(len(places), bool),
    )
