"""The page for alarms that come without their monitor. Each stands for a change and an incident of its own."""

import polars as pl

from jaxdrift.report.metrics_view import DataOf, MetricsView


class AlarmsView(MetricsView):
    def __init__(self, alarms: pl.DataFrame, status: pl.DataFrame, data_of: DataOf) -> None:
        super().__init__(None, data_of, None)
        began = ("began_time", "time") if "time" in alarms.columns else ("began", "index")
        self.status = status
        self.by_chance = None
        self.changes = alarms.with_columns(
            pl.col("change").fill_null("alarm"),
            began_time=pl.coalesce(began),
            ended_time=None,
            outcome=pl.lit("open"),
            kind=pl.when(pl.col("detector") == "sudden").then(pl.lit("sudden")).otherwise(pl.lit("drift")),
            incident=pl.int_range(1, pl.len() + 1),
        )
        largest = self.changes.sort("size", descending=True, nulls_last=True, maintain_order=True)
        self.incidents = largest.with_columns(streams=1, examples=pl.concat_list("stream"), common=None)

    def _history(self, stream: str) -> None:
        """Only a monitor keeps one."""
