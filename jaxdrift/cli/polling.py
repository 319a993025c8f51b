"""The commands' side of --prometheus."""

import contextlib
import datetime
import os
import re
import tempfile
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from pathlib import Path
from typing import Any

import polars as pl

from jaxdrift._core.durations import duration, written
from jaxdrift.cli.options import Querying
from jaxdrift.cli.output import listed, notify
from jaxdrift.cli.paging import Retrying
from jaxdrift.cli.results import explain_shortfalls
from jaxdrift.cli.state import check_same
from jaxdrift.cli.watcher import Watcher
from jaxdrift.monitor.monitor import Monitor
from jaxdrift.tables.options import Options
from jaxdrift.tables.raw import Notes

GONE = datetime.timedelta(days=7)  # without a sample, after which `watch` forgets a series
POLL = 0.25  # seconds


def check_querying(querying: Querying, reading: Options) -> None:
    if querying.prometheus is None and any(querying):
        raise ValueError("--query, --since, --step, --lag and --http-header go with --prometheus URL")
    if querying.prometheus is not None and reading != Options(counter=reading.counter):
        raise ValueError(
            "the options for reading files do not go with --prometheus; choose the series in --query"
        )


def _header(text: str) -> tuple[str, str]:
    name, _, value = text.partition("=")
    variable = re.fullmatch(r"\$\{?(\w+)\}?", value)
    if variable and not os.environ.get(variable[1]):
        raise ValueError("--http-header names a variable of the environment that is not set")
    return name, os.environ[variable[1]] if variable else value


class Range:
    """The steps still to read. The checkpoint remembers the query, the step and how far they have been read."""

    def __init__(self, querying: Querying, monitor: Monitor, state: Path | None) -> None:
        self.stored, self.url, self.notes = (
            monitor.metadata.setdefault("prometheus", {}),
            str(querying.prometheus),
            Notes(),
        )
        given = {
            "--query": querying.query,
            "--step": querying.step and written(duration("--step", querying.step)),
        }
        given = {flag: value for flag, value in given.items() if value}
        check_same(given, self.stored, state or Path())
        self.stored.update({"--step": "1m"} | self.stored | given)
        if "--query" not in self.stored:
            raise ValueError("--prometheus needs --query, such as --query 'rate(errors_total[5m])'")
        self.lag = datetime.timedelta(microseconds=duration("--lag", querying.lag or "30s"))
        since, self.resumed = querying.since or "2w", "next" in self.stored
        try:
            self.start = datetime.datetime.fromisoformat(self.stored.get("next", since))
            self.start = self.start if self.start.tzinfo else self.start.replace(tzinfo=datetime.UTC)
        except ValueError:
            self.start = self.end + self.lag - datetime.timedelta(microseconds=duration("--since", since))
        self.earliest: Any = None
        self.headers = dict(map(_header, querying.http_header or ()))

    @property
    def query(self) -> str:
        return str(self.stored["--query"])

    @property
    def has_worked(self) -> bool:
        return "next" in self.stored

    @property
    def end(self) -> datetime.datetime:
        return datetime.datetime.now(datetime.UTC) - self.lag

    def server(self, **options: Any) -> Any:
        from jaxdrift.services.prometheus import Prometheus

        return Prometheus(
            self.url,
            self.query,
            self.stored["--step"],
            headers=self.headers,
            has_worked=self.has_worked,
            **options,
        )

    def frames(self, server: Any, fetch: Callable[..., Any] = next) -> Iterator[pl.DataFrame]:
        """Up to now. A page counts as read once the next is asked for. `fetch` is called as `next` would be."""
        from jaxdrift.services.prometheus import SKIPPED

        start = datetime.datetime.fromisoformat(self.stored["next"]) if self.has_worked else self.start
        pages = server.pages(start, self.end)
        while (page := fetch(pages, None)) is not None:
            for warning in page.warnings:
                doubt = "Prometheus warned, so a reply may be partial: " * (not warning.startswith(SKIPPED))
                self.notes.add(doubt + warning)
            while self.notes:
                notify(self.notes.pop(), "warning")
            self.earliest = self.earliest or page.frame["time"].min()
            yield page.frame
            self.stored["next"] = page.next.isoformat()

    def explain_history(self, monitor: Monitor) -> None:
        if self.resumed:
            return
        if self.earliest is None:
            notify("the query gives no series so far", "warning")
            return
        learning = monitor.status().filter(status="learning")
        cut = self.earliest - self.start > (self.end - self.start) / 50
        begins = f"Prometheus has no samples before {self.earliest:%Y-%m-%d %H:%M} UTC, and by default keeps 15 days"
        if len(learning):
            advice = begins if cut else "--since can reach further back"
            notify(
                f"the history is shorter than the reference needs, for {len(learning):,} series, which go on learning; "
                f"{advice}. A shorter --reference starts sooner",
                "warning",
            )
        elif cut:
            notify(begins)

    def announce(self, monitor: Monitor) -> None:
        """Say what is being watched, once the history has been read."""
        self.explain_history(monitor)
        status = monitor.status()
        explain_shortfalls(status)
        watched = status["status"].is_in(["watching", "drifted"]).sum()
        notify(
            f"watching {watched:,} of {len(status):,} series, with a new step every {self.stored['--step']}",
            None,
        )


@contextlib.contextmanager
def fetched(steps: Range) -> Iterator[list[Path]]:
    """The range as a folder, so that it is scanned just as a file is. Nothing, if it has no samples."""
    with tempfile.TemporaryDirectory(prefix="jaxdrift-") as scratch, steps.server() as server:
        folder = Path(scratch, "prometheus")
        folder.mkdir()
        for number, frame in enumerate(steps.frames(server)):
            if len(frame):
                frame.write_parquet(folder / f"part-{number}.parquet", compression="lz4")
        if server.skipped:
            notify(f"{server.skipped:,} step(s) were skipped", "warning")
        yield [folder] * any(folder.iterdir())


def _in_background(call: Callable[..., Any], *arguments: Any) -> Future[Any]:
    """In a thread that the process does not wait for at its exit, as it would for an executor's."""
    future: Future[Any] = Future()

    def work() -> None:
        try:
            future.set_result(call(*arguments))
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=work, daemon=True).start()
    return future


def follow(steps: Range, watcher: Watcher, counters: tuple[str, ...], stop: threading.Event) -> None:
    """Read the history, and then each new step, until asked to stop."""
    retrying, monitor, swept = Retrying(30), watcher.monitor, -float("inf")
    counter = [name for name in counters if name != "none"] if counters else None

    def fetch(*arguments: Any) -> Any:
        """The next page, or None if asked to stop. Once the query has worked, no fault of the server's is final."""
        request = _in_background(next, *arguments)
        while not wait([request], POLL).done:
            if stop.is_set():
                return None
            watcher.tick()
        try:
            return request.result()
        except ValueError as error:
            raise ConnectionError(str(error)) if steps.has_worked else error from None

    with steps.server(attempts=1) as server:
        while not stop.is_set():
            try:
                for frame in steps.frames(server, fetch) if retrying.due else ():
                    watcher.tick()  # here the state and its place in the range agree
                    if stop.is_set():
                        return
                    if len(frame):
                        with warnings.catch_warnings(record=True) as remarks:
                            warnings.simplefilter("always")
                            watcher.update(
                                {
                                    "frame": frame,
                                    "time": "time",
                                    "stream": "stream",
                                    "value": "value",
                                    "counter": counter,
                                }
                            )
                        for remark in remarks:
                            notify(str(remark.message).replace("counter=[]", "--counter none"))
                    watcher.skipped_steps = server.skipped
                    watcher.polled_at = time.time()
                    retrying.worked("Prometheus")
            except ConnectionError as error:
                if isinstance(error, BrokenPipeError):
                    raise
                retrying.failed(error)
            if not (retrying.failures or stop.is_set()):
                if not watcher.caught_up:
                    steps.announce(monitor)
                watcher.caught_up = True
                if time.monotonic() - swept > 3600:
                    swept = time.monotonic()
                    _retire_gone(monitor, steps.end - GONE)
            watcher.tick()
            stop.wait(POLL)


def _retire_gone(monitor: Monitor, before: datetime.datetime) -> None:
    status = monitor.status()
    if len(status) and (gone := status.filter(pl.col("last_time") < before)["stream"].to_list()):
        monitor.retire(gone)
        notify(f"{listed(gone)}: forgotten, after {GONE.days} days with no sample")
