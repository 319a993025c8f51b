"""A query's series over a range of time, from Prometheus or a server that speaks its API."""

import datetime
import json
import math
import operator
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self

import numpy as np
import polars as pl

from jaxdrift._core.durations import duration
from jaxdrift.services.http import Server, UnavailableError
from jaxdrift.tables.formats.replies import series_name

MOST_POINTS = 11_000  # of one series in one reply, which is the server's limit
FIRST_POINTS, PAGE_SAMPLES = 250, 2**20  # later pages are sized by how many series the last one had
TIMEOUT = 130  # seconds; the server's own limit for a query is 120
_TOO_LARGE = "too many samples", "maximum resolution", "exceeded the maximum", "too large"


class Page(NamedTuple):
    """Some steps of every series."""

    frame: pl.DataFrame  # with `time`, `stream` and `value`, as `Monitor.update` takes it
    next: datetime.datetime  # the first step after it
    warnings: list[str]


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
    """

    def __init__(self, url: str, query: str, step: Any = "1m", *, attempts: int = 6) -> None:
        self._step = round(duration("step", step) / 1000)  # Prometheus counts in milliseconds
        if not self._step or not isinstance(query, str) or not query.strip():
            raise ValueError("query must be PromQL, and step at least a millisecond")
        self._query, self._attempts, self._points, self._most = query, attempts, FIRST_POINTS, MOST_POINTS
        self._server = Server("Prometheus", url, TIMEOUT)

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
            reply = self._ask(first, points)
            if reply is None:
                self._points = self._most = points // 2
                continue
            frame, first = self._frame(reply), first + points
            series = len(reply["data"]["result"])
            self._points = max(1, min(PAGE_SAMPLES // max(series, 1), 8 * self._points, self._most))
            following = datetime.datetime.fromtimestamp(0, datetime.UTC) + datetime.timedelta(
                milliseconds=first * self._step
            )
            yield Page(frame, following, [self._server.quoted(each) for each in reply.get("warnings", ())])

    def _ask(self, first: int, points: int) -> dict[str, Any] | None:
        """The reply for so many steps, or None if they are too many at once."""
        ends = {"start": first, "end": first + points - 1, "step": 1}
        form = {"query": self._query} | {
            name: f"{steps * self._step / 1000:.3f}" for name, steps in ends.items()
        }
        failures = partial = 0
        while True:
            try:
                status, content = self._server.post("/api/v1/query_range", data=form)
            except UnavailableError as error:
                failures += 1
                if error.slow and points > FIRST_POINTS // 8:
                    return None
                if failures >= self._attempts:
                    raise
                time.sleep(max(error.wait, 2 ** (failures - 2)))
                continue
            reply = self._parsed(status, content, points)
            # A store behind the server may have failed. Remarks on the query itself will not go away.
            if (
                reply is None
                or partial == 2
                or all(str(each).startswith("PromQL") for each in reply.get("warnings", ()))
            ):
                return reply
            partial += 1
            time.sleep(partial / 2)

    def _parsed(self, status: int, content: bytes, points: int) -> dict[str, Any] | None:
        try:
            reply = json.loads(content)
        except ValueError:
            reply = None
        reply = reply if isinstance(reply, dict) else {}
        if status == 200 and reply.get("status") == "success":
            return reply
        cause = self._server.quoted(reply.get("error") or content)
        if points > 1 and (
            status == 413 or (status in (400, 422) and any(words in cause for words in _TOO_LARGE))
        ):
            return None
        if "error" in reply or status == 413:
            raise ValueError(f"Prometheus refused the query: {cause or 'even one step of it is too large'}")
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
            times, values = (
                column(0, float),
                column(1, float),
            )  # values are text, so that they can be NaN and +Inf
        except (KeyError, TypeError, ValueError, IndexError, AttributeError):
            raise ValueError(f"{self._server.url} gave a reply that is not a range of series") from None
        if len(series) < len(result):
            reply.setdefault("warnings", []).append("series of native histograms are left out")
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
