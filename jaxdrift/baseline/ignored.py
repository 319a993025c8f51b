"""Holidays and maintenance: periods whose rows neither teach nor alarm."""

import datetime
import re
from typing import Any

import numpy as np

from jaxdrift._core.durations import DAY, SECOND
from jaxdrift.baseline.calendar import local

_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_NUMBER = re.compile(r"-?\d+(\.\d*)?(e[-+]?\d+)?")


def _text(moment: Any) -> str:
    if isinstance(moment, np.datetime64):
        moment = moment.astype(
            "datetime64[D]" if np.datetime_data(moment.dtype)[0] == "D" else "datetime64[us]"
        )
        moment = moment.item()
    return moment.isoformat() if isinstance(moment, datetime.date) else str(moment).strip()


def _written(period: Any) -> str:
    """A date, or START/END."""
    if isinstance(period, str | datetime.date | np.datetime64):
        return re.sub(r"[T ]00:00(:00)?$", "", text) if "/" not in (text := _text(period)) else text
    if np.ndim(period) != 1 or len(period) != 2:
        return repr(period)
    return "/".join(map(_text, period))


def _moment(text: str, zone: str | None) -> float:
    """On the clock of `zone`, in microseconds if it is a date."""
    if _NUMBER.fullmatch(text):
        return float(text)
    moment = datetime.datetime.fromisoformat(text)
    if moment.tzinfo is None:
        return moment.replace(tzinfo=datetime.UTC).timestamp() * SECOND
    return float(local(np.array([moment.timestamp() * SECOND]), "utc", zone)[0])


def _bounds(period: str, zone: str | None) -> tuple[float, float]:
    """A period that ends on a date takes in the whole of that day."""
    start, slash, end = (part.strip() for part in period.partition("/"))
    end = end if slash else start
    try:
        bounds = _moment(start, zone), _moment(end, zone) + DAY * bool(_DATE.fullmatch(end))
    except ValueError:
        bounds = 0, 0
    if not bounds[0] < bounds[1] or bool(_NUMBER.fullmatch(start)) != bool(_NUMBER.fullmatch(end)):
        raise ValueError(
            f"ignore holds {period!r}, which is not allowed: give a date such as 2026-12-25, or a start and a "
            "later end such as 2026-03-01T02:00/2026-03-01T04:00"
        )
    return bounds


def periods_of(ignore: Any) -> list[str]:
    """`Monitor`'s argument as text, checked."""
    if isinstance(ignore, str | datetime.date | np.datetime64) or not hasattr(ignore, "__iter__"):
        ignore = () if ignore is None else [ignore]
    periods = list(map(_written, ignore))
    if (
        isinstance(ignore, tuple)
        and len(periods) == 2
        and not any("/" in p or _DATE.fullmatch(p) for p in periods)
    ):
        periods = ["/".join(map(_text, ignore))]  # one pair of times
    for period in periods:
        _bounds(period, None)
    return sorted(set(periods))


def is_dated(period: str) -> bool:
    return not _NUMBER.fullmatch(period.partition("/")[0].strip())


class Ignored:
    """Periods on a fleet's clock, each from its start up to its end."""

    def __init__(self, periods: list[str], zone: str | None) -> None:
        edges: list[float] = []
        for start, end in sorted(_bounds(period, zone) for period in periods):
            if edges and start <= edges[-1]:
                edges[-1] = max(edges[-1], end)
            else:
                edges += start, end
        self._edges = np.array(edges)

    def covers(self, clock: np.ndarray) -> np.ndarray:
        return np.searchsorted(self._edges, clock, "right") % 2 == 1

    def total(self, clock: np.ndarray) -> Any:
        """How much time is ignored before each reading of the `clock`."""
        if not len(self._edges):
            return 0.0
        lengths = np.diff(self._edges, prepend=self._edges[0]) * (np.arange(len(self._edges)) % 2)
        return np.interp(clock, self._edges, np.cumsum(lengths))
