"""A monitor's counts for Prometheus."""

from collections.abc import Iterator

import polars as pl
from prometheus_client import CollectorRegistry, start_http_server
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric


class Metrics:
    """Serves the last snapshot that the reading thread published, so a scrape never touches the monitor."""

    def __init__(self, host: str, port: int, status: pl.DataFrame) -> None:
        self.snapshot = status, 0, 0
        registry = CollectorRegistry()
        registry.register(self)
        try:
            self.server = start_http_server(port, host, registry)[0]
        except OSError as error:
            raise ValueError(f"--metrics-port {port} cannot be opened on {host}: {error.strerror}") from None

    def collect(self) -> Iterator[Metric]:
        status, lines, bad_lines = self.snapshot
        yield CounterMetricFamily("jaxdrift_lines", "Lines read.", lines)
        yield CounterMetricFamily("jaxdrift_bad_lines", "Lines that could not be used.", bad_lines)
        streams = GaugeMetricFamily("jaxdrift_streams", "Streams by status.", labels=["status"])
        for name in ("no data", "learning", "watching", "drifted"):
            streams.add_metric([name], len(status.filter(status=name)))
        yield streams
        columns = {
            "alarms": "Alarms raised.",
            "rows": "Rows taken.",
            "missing": "Rows with no observation.",
            "repeated": "Rows skipped as seen before, or older than the last.",
            "silent": "1 if the stream has gone silent.",
        }
        for column, text in columns.items():
            family = (GaugeMetricFamily if column == "silent" else CounterMetricFamily)(
                f"jaxdrift_{column}", text, labels=["stream"]
            )
            for name, value in status.select("stream", column).iter_rows():
                family.add_metric([name], float(value))
            yield family
