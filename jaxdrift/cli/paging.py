"""The commands' side of --alertmanager."""

import contextlib
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxdrift.cli.options import Alarming
from jaxdrift.cli.output import notify


@contextlib.contextmanager
def alertmanager_for(monitor: Any, alarming: Alarming, state: Path | None) -> Iterator[Any]:
    """An `Alertmanager`, or None if none was asked for."""
    if not alarming.alertmanager:
        if alarming.alert_label or alarming.resolve_after or alarming.link:
            raise ValueError("--alert-label, --link and --resolve-after go with --alertmanager")
        yield None
        return
    from jaxdrift.services.alertmanager import RESOLVE_AFTER, Alertmanager

    labels = dict(text.partition("=")[::2] for text in alarming.alert_label or ())
    query = monitor.metadata.get("prometheus", {}).get("--query")
    if query is None and state is not None:  # files and pipes have no query to tell them apart
        labels = {"source": state.name} | labels
    with Alertmanager(
        alarming.alertmanager,
        monitor,
        resolve_after=alarming.resolve_after or RESOLVE_AFTER,
        labels=labels,
        source=query,
        link=alarming.link,
    ) as sender:
        yield sender


def save_and_page(monitor: Any, sender: Any, state: Path | None) -> None:
    """End a run. What is owed is saved before it is sent, so that a crash cannot page twice or not at all."""
    if sender is not None:
        sender.review()
    if state is not None:
        monitor.save(state)
    try:
        if sender is not None and sender.send() and state is not None:
            monitor.save(state)
        for error in sender.unreached.values() if sender else ():
            notify(f"{error}; the other Alertmanagers have the alerts", "warning")
    except ConnectionError as error:
        if state is None:
            raise
        notify(f"{error}; {sender.owed:,} alert(s) wait for the next run", "warning")


class Retrying:
    """When to try a server again. Its first failure and its return are each said once."""

    def __init__(self, longest: float) -> None:
        self.longest, self.failures, self.next = longest, 0, 0.0

    @property
    def due(self) -> bool:
        return time.monotonic() >= self.next

    def failed(self, error: Exception) -> None:
        if not self.failures:
            notify(f"{error}; trying again until it works", "warning")
        self.next = time.monotonic() + max(
            getattr(error, "wait", 0), min(2 ** min(self.failures, 10) / 2, self.longest)
        )
        self.failures += 1

    def worked(self, name: str) -> None:
        if self.failures:
            notify(f"{name} works again")
        self.failures = 0
