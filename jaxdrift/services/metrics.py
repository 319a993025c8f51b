"""A monitor's counts, as a page for Prometheus to scrape."""

from collections.abc import Iterator
from typing import Any

import polars as pl
from prometheus_client import CollectorRegistry, start_http_server
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

MOST_STREAMS = 200  # that get series of their own
_COLUMNS = {
    "alarms": "Alarms raised, those for missing values included.",
    "rows": "Rows taken.",
    "missing": "Rows with no observation.",
    "repeated": "Rows skipped as seen before, or older than the last.",
    "silent": "Streams that have gone silent.",
}


def _labelled(family: Any, name: str, text: str, label: str, values: Any) -> Metric:
    metric = family(f"jaxdrift_{name}", text, labels=[label])
    for key, value in values:
        metric.add_metric([key], float(value))
    return metric


class Metrics:
    """Serves what the reading thread last published, so a scrape never touches the monitor."""

    def __init__(self, host: str, port: int) -> None:
        self.lines = self.bad_lines = self.owed = self.skipped_steps = 0
        self.polled_at: float | None = None
        self._published: list[Metric] = []
        registry = CollectorRegistry()
        registry.register(self)
        try:
            self.server = start_http_server(port, host, registry)[0]
        except OSError as error:
            raise ValueError(f"--metrics-port {port} cannot be opened on {host}: {error.strerror}") from None

    def publish(self, status: pl.DataFrame, incidents: pl.DataFrame) -> None:
        status = status.with_columns(alarms=pl.col("alarms") + pl.col("missing_alarms"))
        states = [
            (name, len(status.filter(status=name))) for name in ("no data", "learning", "watching", "drifted")
        ]
        outcomes = [(name, len(incidents.filter(outcome=name))) for name in ("open", "lasting", "passed")]
        families = [
            _labelled(GaugeMetricFamily, "streams", "Streams by status.", "status", states),
            _labelled(GaugeMetricFamily, "incidents", "Incidents by outcome.", "outcome", outcomes),
        ]
        shown = status.sort("alarms", "silent", descending=True, maintain_order=True).head(MOST_STREAMS)
        for column, text in _COLUMNS.items():
            family: Any = GaugeMetricFamily if column == "silent" else CounterMetricFamily
            families.append(family(f"jaxdrift_fleet_{column}", text, float(status[column].sum())))
            own = f"{text} For the {MOST_STREAMS} streams with most alarms."
            families.append(_labelled(family, column, own, "stream", shown["stream", column].iter_rows()))
        self._published = families

    def collect(self) -> Iterator[Metric]:
        yield CounterMetricFamily("jaxdrift_lines", "Lines read.", self.lines)
        yield CounterMetricFamily("jaxdrift_bad_lines", "Lines that could not be used.", self.bad_lines)
        yield GaugeMetricFamily(
            "jaxdrift_alerts_owed", "Alerts that have yet to reach Alertmanager.", self.owed
        )
        if self.polled_at is not None:
            text = "Steps on which the query failed, or gave a value too large to use."
            yield CounterMetricFamily("jaxdrift_skipped_steps", text, self.skipped_steps)
            yield GaugeMetricFamily(
                "jaxdrift_last_poll_timestamp_seconds", "When Prometheus last answered.", self.polled_at
            )
        yield from self._published
