"""A query's series over a range of time, from Prometheus or a server that speaks its API."""

import contextlib
import datetime
import json
import math
import operator
import re
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, Self

import numpy as np
import polars as pl

from jaxdrift._core.durations import duration
from jaxdrift._core.precision import real
from jaxdrift.services.http import Server, UnavailableError
from jaxdrift.tables.formats.replies import series_name

MOST_POINTS = 11_000  # of one series in one reply, which is the server's limit
FIRST_POINTS, PAGE_SAMPLES = 250, 2**20  # later pages are sized by how many series the last one had
TIMEOUT = 130  # seconds; the server's own limit for a query is 120
RETRIES = 2  # of a reply that may be partial, and of a step that fails
SKIPPED = "skipping"  # how a warning about steps that are left out begins
# How Prometheus, VictoriaMetrics, Mimir and Thanos say that a range is too much for them.
_TOO_LARGE = re.compile(
    "too many samples|maximum resolution|exceeded the maximum|too large|too many points|cannot select more than"
    "|exceeds the limit|not enough memory"
)


class _FailedError(ValueError):
    """The query is well formed, and could not be worked out on some of the steps."""


class Page(NamedTuple):
    """Some steps of every series."""

    frame: pl.DataFrame  # with `time`, `stream` and `value`, as `Monitor.update` takes it
    next: datetime.datetime  # the first step after it
    warnings: list[str]


def _warnings(reply: dict[str, Any]) -> list[str]:
    """VictoriaMetrics has a flag in place of a warning."""
    warnings = list(map(str, reply.get("warnings") or ()))
    return list(
        dict.fromkeys(warnings + ["some of its storage did not answer"] * (reply.get("isPartial") is True))
    )


class Prometheus:
    """Reads a query. A stream is named by its sorted labels, as in `up{instance="a",job="web"}`.

    A bearer token comes from JAXDRIFT_PROMETHEUS_TOKEN, or a password from JAXDRIFT_PROMETHEUS_USER and
    JAXDRIFT_PROMETHEUS_PASSWORD. With `_FILE` after its name, a secret's variable names a file that holds it.

    Args:
        url: Such as "http://localhost:9090".
        query: PromQL.
        step: The time between observations. Steps fall on its whole multiples, so every run reads the same ones.
        attempts: For a request that meets a busy or absent server, with longer waits between them. After the last,
            a ConnectionError is raised. A bad query is a ValueError at once.
        headers: For each request, such as {"X-Scope-OrgID": "team"}.
        has_worked: Whether the query is known to be sound, as after an earlier run. Once it is, steps on which it
            fails are skipped, with a warning.

    Attributes:
        skipped: The steps on which it failed, or gave a value too large to use.
    """

    def __init__(
        self,
        url: str,
        query: str,
        step: Any = "1m",
        *,
        attempts: int = 6,
        headers: Mapping[str, str] | None = None,
        has_worked: bool = False,
    ) -> None:
        self._step = round(duration("step", step) / 1000)  # Prometheus counts in milliseconds
        if not self._step or not isinstance(query, str) or not query.strip():
            raise ValueError("query must be PromQL, and step at least a millisecond")
        self._query, self._attempts, self._points, self._most = query, attempts, FIRST_POINTS, MOST_POINTS
        self._server = Server("Prometheus", url, TIMEOUT, headers)
        self._has_worked = has_worked
        self._failing = False
        self.skipped = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._server.close()

    def pages(self, start: datetime.datetime, end: datetime.datetime) -> Iterator[Page]:
        """Every step from `start` to `end`, both included, in pages of bounded size and in order of time."""
        first, last = (
            math.ceil(round(start.timestamp() * 1000) / self._step),
            round(end.timestamp() * 1000) // self._step,
        )
        while first <= last:
            points = min(self._points, last + 1 - first)
            try:
                reply = self._ask(first, points)
            except _FailedError as error:
                if not (self._has_worked or self._works_somewhere(first, last)):
                    raise
                self._points = max(points // 2, 1)
                if points == 1:
                    first += 1
                    yield self._skip(first - 1, error)
                continue
            if reply is None:
                self._points = self._most = points // 2
                continue
            self._has_worked = True
            self._failing = False
            frame = self._usable(self._frame(reply), reply)
            first += points
            series = len(reply["data"]["result"])
            self._points = max(1, min(PAGE_SAMPLES // max(series, 1), 8 * self._points, self._most))
            yield Page(frame, self._time(first), [self._server.quoted(each) for each in _warnings(reply)])

    def _time(self, step: int) -> datetime.datetime:
        return datetime.datetime.fromtimestamp(0, datetime.UTC) + datetime.timedelta(
            milliseconds=step * self._step
        )

    def _works_somewhere(self, first: int, last: int) -> bool:
        """A step with no series proves nothing: a query that does not fit its data fails only where there are some."""
        for step in {last, (first + last) // 2, first}:
            with contextlib.suppress(_FailedError):
                reply = self._ask(step, 1)
                self._has_worked |= reply is not None and len(self._frame(reply)) > 0
        return self._has_worked

    def _skip(self, step: int, error: Exception) -> Page:
        """One warning serves a run of steps."""
        warning = (
            f"{SKIPPED} the steps from {self._time(step):%Y-%m-%d %H:%M:%S} UTC on which it fails: {error}"
        )
        page = Page(
            self._frame({"data": {"result": []}}), self._time(step + 1), [] if self._failing else [warning]
        )
        self._failing = True
        self.skipped += 1
        return page

    def _usable(self, frame: pl.DataFrame, reply: dict[str, Any]) -> pl.DataFrame:
        """With NaN for a value that a monitor would refuse."""
        huge = pl.col("value").is_finite() & (pl.col("value").abs() > float(np.finfo(real()).max))
        if refused := frame.filter(huge)["time"].n_unique():
            self.skipped += refused
            reply["warnings"] = [*_warnings(reply), f"{SKIPPED} values beyond the range of {real()}"]
        return frame.with_columns(value=pl.when(huge).then(np.nan).otherwise("value"))

    def _ask(self, first: int, points: int) -> dict[str, Any] | None:
        """The reply for so many steps, or None if they are too many at once."""
        ends = {"start": first, "end": first + points - 1, "step": 1}
        form = {"query": self._query} | {
            name: f"{steps * self._step / 1000:.3f}" for name, steps in ends.items()
        }
        failures = retries = 0
        while True:
            try:
                reply = self._parsed(*self._server.post("/api/v1/query_range", data=form), points)
                # A store behind the server may have failed. Remarks on the query itself will not go away.
                if (
                    reply is None
                    or retries == RETRIES
                    or all(each.startswith("PromQL") for each in _warnings(reply))
                ):
                    return reply
            except UnavailableError as error:
                failures += 1
                if error.slow and points > FIRST_POINTS // 8:
                    return None
                if failures >= self._attempts:
                    raise
                time.sleep(max(error.wait, 2 ** (failures - 2)))
                continue
            except _FailedError:
                if points > 1 or retries == RETRIES or self._failing or not self._has_worked:
                    raise
            retries += 1
            time.sleep(retries / 2)

    def _parsed(self, status: int, content: bytes, points: int) -> dict[str, Any] | None:
        try:
            reply = json.loads(content)
        except (ValueError, RecursionError):
            reply = None
        reply = reply if isinstance(reply, dict) else {}
        if status == 200 and reply.get("status") == "success":
            return reply
        cause = self._server.quoted(reply.get("error") or content)
        too_large = status == 413 or (
            status in (400, 422) and _TOO_LARGE.search(str(reply.get("error") or content))
        )
        if points > 1 and too_large:
            return None
        if "error" in reply or status == 413:
            failed = reply.get("errorType") in ("execution", "422")  # the second is VictoriaMetrics'
            fault = _FailedError if failed else ValueError
            raise fault(f"Prometheus refused the query: {cause or 'even one step of it is too large'}")
        raise ValueError(f"{self._server.url} is not Prometheus' API: it answered {status}, {cause!r}")

    def _frame(self, reply: dict[str, Any]) -> pl.DataFrame:
        def column(place: int, kind: Callable[[Any], Any]) -> np.ndarray:
            parts = [
                np.fromiter(map(kind, map(operator.itemgetter(place), each["values"])), float)
                for each in series
            ]
            return np.concatenate([np.zeros(0), *parts])

        try:
            result = reply["data"]["result"]
            series = [each for each in result if each.get("values")]
            names = pl.Series([series_name(each["metric"]) for each in series], dtype=pl.String)
            # Values are text, so that they can be NaN and +Inf.
            times, values = (
                column(0, float),
                column(1, float),
            )
        except (KeyError, TypeError, ValueError, IndexError, AttributeError):
            raise ValueError(f"{self._server.url} gave a reply that is not a range of series") from None
        if len(series) < len(result):
            reply["warnings"] = [*_warnings(reply), "series of native histograms are left out"]
        return pl.DataFrame(
            {
                "time": pl.Series(np.round(times * 1000).astype(np.int64) * 1000).cast(
                    pl.Datetime("us", "UTC")
                ),
                "stream": names.gather(
                    np.repeat(np.arange(len(series)), [len(each["values"]) for each in series]).astype(int)
                ),
                "value": values,
            }
        )
