"""What `watch` does with rows, wherever they come from: print, save, warn and publish."""

import time
from pathlib import Path
from typing import Any

import polars as pl

from jaxdrift.cli.output import listed, notify, write
from jaxdrift.cli.results import Revisions, explain_status, repeated_rows
from jaxdrift.monitor.monitor import Monitor


class Watcher:
    def __init__(self, monitor: Monitor, show: str | None, state: Path | None, save_every: float) -> None:
        self.monitor, self.state, self.save_every = monitor, state, save_every
        self.lines = self.bad_lines = self.alarms = 0
        self._revisions = Revisions(monitor, show) if show in ("changes", "incidents") else None
        self._repeated, self._status = repeated_rows(monitor), monitor.status()
        self._metrics: Any = None
        self._unsaved = self._unshown = False
        self._saved_at, self._shown_at = time.monotonic(), 0.0

    def serve_metrics(self, host: str, port: int) -> None:
        from jaxdrift.services.metrics import Metrics

        self._metrics = Metrics(host, port, self._status)

    def update(self, arguments: dict[str, Any]) -> None:
        found = self.monitor.update(**arguments)
        # Before any save, so that a crash may repeat an alarm but cannot lose one.
        if self._revisions is None:
            write(found, "jsonl")
        else:
            self._revisions.print()
        self.alarms += len(found)
        self._unsaved = self._unshown = True

    def tick(self) -> None:
        """Do whatever is due by the clock."""
        now = time.monotonic()
        if self._unsaved and now - self._saved_at >= self.save_every:
            self._saved_at = now
            try:
                self.save()
            except OSError as error:
                notify(
                    f"{self.state} could not be saved, and keeps its earlier state: {error.strerror}",
                    "warning",
                )
        if self._unshown and now - self._shown_at >= 1:
            before, self._status, self._shown_at, self._unshown = (
                self._status,
                self.monitor.status(),
                now,
                False,
            )
            _warn_of_gaps(before, self._status)
        if self._metrics is not None:
            self._metrics.snapshot = self._status, self.lines, self.bad_lines

    def save(self) -> None:
        if self.state is not None and self._unsaved:
            self.monitor.save(self.state)
        self._unsaved = False

    def finish(self) -> None:
        self._unsaved = True
        self.save()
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
