"""What `watch` does with rows, wherever they come from: print, save, warn and publish."""

import math
import time
from pathlib import Path
from typing import Any

import polars as pl

from jaxdrift.cli.output import listed, notify, write
from jaxdrift.cli.paging import Retrying, save_and_page
from jaxdrift.cli.results import Revisions, explain_status, repeated_rows
from jaxdrift.monitor.monitor import Monitor


class Watcher:
    """`sender` is an `Alertmanager`, or None. Nothing is paged until the rows have `caught_up` with the present."""

    def __init__(
        self, monitor: Monitor, show: str | None, state: Path | None, save_every: float, sender: Any
    ) -> None:
        self.monitor, self.state, self.save_every, self.sender = monitor, state, save_every, sender
        self.lines = self.bad_lines = self.alarms = self.skipped_steps = 0
        self.caught_up, self.polled_at = False, 0.0
        self._revisions = Revisions(monitor, show) if show in ("changes", "incidents") else None
        self._repeated, self._status, self._retrying = repeated_rows(monitor), monitor.status(), Retrying(10)
        self._metrics: Any = None
        self._unreached: set[str] = set()
        self._unsaved, self._unshown, self._unreviewed = False, True, True
        self._saved_at, self._next_look = time.monotonic(), 0.0

    def serve_metrics(self, host: str, port: int) -> None:
        from jaxdrift.services.metrics import Metrics

        self._metrics = Metrics(host, port)

    def update(self, arguments: dict[str, Any]) -> None:
        found = self.monitor.update(**arguments)
        # Before any save, so that a crash may repeat an alarm but cannot lose one.
        if self._revisions is None:
            write(found, "jsonl")
        else:
            self._revisions.print()
        self.alarms += len(found)
        self._unsaved = self._unshown = self._unreviewed = True

    def tick(self) -> None:
        """Do whatever is due by the clock."""
        now = time.monotonic()
        if now >= self._next_look and (self._unshown or (self._unreviewed and self.caught_up)):
            self._look()
            self._next_look = now + max(1, 10 * (time.monotonic() - now))
        if self.sender is not None and self._retrying.due:
            try:
                if self.sender.send():
                    self._unsaved, self._saved_at = True, -math.inf
                self._retrying.worked("Alertmanager")
                for url in self.sender.unreached.keys() - self._unreached:
                    notify(
                        f"{self.sender.unreached[url]}; the other Alertmanagers have the alerts", "warning"
                    )
                self._unreached = set(self.sender.unreached)
            except (OSError, ValueError) as error:  # detection goes on, whatever is wrong there
                self._retrying.failed(error)
        if now - self._saved_at >= self.save_every:
            self._save_or_warn()
        if self._metrics is not None:
            self._metrics.lines, self._metrics.bad_lines = self.lines, self.bad_lines
            self._metrics.skipped_steps = self.skipped_steps
            self._metrics.polled_at, self._metrics.owed = (
                self.polled_at or None,
                self.sender.owed if self.sender else 0,
            )

    def _look(self) -> None:
        if self._unshown:
            before, self._status, self._unshown = self._status, self.monitor.status(), False
            _warn_of_gaps(before, self._status)
            if self._metrics is not None:
                self._metrics.publish(self._status, self.monitor.incidents())
        if self.caught_up:
            self._unreviewed = False
            if self.sender is not None and self.sender.review():
                self._unsaved = True  # before it is sent, so that a crash cannot page twice
                self._save_or_warn()

    def _save_or_warn(self) -> None:
        self._saved_at = time.monotonic() if self._unsaved else self._saved_at
        try:
            self.save()
        except OSError as error:
            notify(
                f"{self.state} could not be saved, and keeps its earlier state: {error.strerror}", "warning"
            )

    def save(self) -> None:
        if self.state is not None and self._unsaved:
            self.monitor.save(self.state)
        self._unsaved = False

    def finish(self) -> None:
        save_and_page(self.monitor, self.sender if self.caught_up else None, self.state)
        explain_status(self.monitor, self.monitor.status(), repeated_rows(self.monitor) - self._repeated)


def _warn_of_gaps(before: pl.DataFrame, now: pl.DataFrame) -> None:
    """A watcher may run for months, so what stops a stream from being watched cannot wait for its exit."""
    both = now.join(before, on="stream", how="left", suffix="_before", maintain_order="left")
    silent = both.filter(pl.col("silent") & ~pl.col("silent_before").fill_null(False))
    if len(silent):
        notify(f"{listed(silent['stream'].to_list())}: gone silent", "warning")
    late = both.filter(pl.col("repeated") > pl.col("repeated_before").fill_null(0))
    if len(late):
        names, last = listed(late["stream"].to_list()), late["last_time"][0]
        notify(
            f"{names}: skipping rows that were seen before or are older than the last, at {last}", "warning"
        )
