"""Each window's rows and errors, and the stream that its errors make."""

import numpy as np
import polars as pl

from jaxdrift._core.durations import duration, is_duration
from jaxdrift.models.options import ModelOptions

KEPT = 2000  # windows of each model, besides those of its reference
PATIENCE = 12  # label delays for which a prediction waits while no label comes at all
_SUMS = {
    "rows": pl.Int64,
    "predicted": pl.Int64,
    "labelled": pl.Int64,
    "wrong": pl.Int64,
    "gaps": pl.Int64,
    "gap": pl.Float64,
    "squares": pl.Float64,
}
_KEY = "model", "window"


def _own(expression: pl.Expr) -> pl.Expr:
    return expression.over("model")


class Errors:
    """`table` has a row for each window with rows.

    `sent` is how many labels it had when it went to the monitor, or -1. `heard` is how far the labels had come when
    those of its age last did.
    """

    def __init__(self, options: ModelOptions) -> None:
        self.options = options
        keys = {"model": pl.Int32, "window": pl.Int64, "time": pl.Float64}
        self.table = pl.DataFrame(
            schema=keys | _SUMS | {"sent": pl.Int64, "heard": pl.Float64, "trimmed": pl.Boolean}
        )

    @property
    def _delay(self) -> tuple[pl.Expr, float]:
        """The clock by which labels are late, and by how much they may be."""
        delay = self.options.label_delay
        return (
            (pl.col("time"), duration("label_delay", delay))
            if is_duration(delay)
            else (pl.col("window").cast(pl.Float64), delay)
        )

    def _add(self, sums: pl.DataFrame) -> None:
        both = pl.concat([self.table, sums], how="diagonal_relaxed")
        merged = both.group_by(_KEY).agg(pl.max("time", "sent", "heard", "trimmed"), pl.sum(*_SUMS))
        merged = merged.with_columns(pl.col("sent").fill_null(-1), pl.col("trimmed").fill_null(False))
        self.table = merged.drop_nulls("time").select(self.table.columns).cast(self.table.schema).sort(_KEY)

    def add_rows(self, rows: pl.DataFrame) -> None:
        self._add(rows.group_by(_KEY).agg(pl.first("time"), rows=pl.len(), predicted=pl.sum("predicted")))

    def add_labels(self, scored: pl.DataFrame) -> None:
        if len(scored):
            sums = scored.group_by(_KEY).agg(
                pl.sum("wrong", "gap"),
                labelled=pl.len(),
                gaps=pl.count("gap"),
                squares=(pl.col("gap") ** 2).sum(),
            )
            self._add(sums)
            earliest = pl.col("model").replace_strict(
                *sums.group_by("model").agg(pl.min("window")), default=None, return_dtype=pl.Int64
            )
            self.table = self.table.with_columns(
                heard=pl.when(pl.col("window") >= earliest).then(self._reached).otherwise("heard")
            )

    @property
    def _reached(self) -> pl.Expr:
        """How far the model's labels have come."""
        return _own(self._delay[0].filter(pl.col("labelled") > 0).max())

    def expired(self) -> pl.DataFrame:
        """The windows whose labels are no longer waited for."""
        clock, delay = self._delay
        over = (self._reached - pl.max_horizontal("heard", clock) > delay) | (
            _own(clock.max()) - clock > PATIENCE * delay
        )
        return self.table.filter(pl.col("labelled") < pl.col("predicted"), over).select(_KEY)

    def rated(self, closed: np.ndarray) -> pl.DataFrame:
        """The windows whose error is known, of the models whose reference for it is complete.

        A window is known once it has all its labels, or labels have come for predictions a delay later. Until then the
        quickest labels would bias it, and it holds up the later windows too.
        """
        (clock, delay), window, n = self._delay, pl.col("window"), pl.col("labelled")
        whole = (n == pl.col("predicted")) | (self._reached - clock >= delay).fill_null(False)
        shut = window < pl.lit(pl.Series(closed)).gather("model")
        ripe = self.table.filter(_own((shut & whole).cum_min()), n > 0)
        count = window - _own(window.min()) if self.options.length else _own(pl.int_range(pl.len()))
        ripe = ripe.with_columns(
            reference=self.options.in_reference(count, pl.col("time") - _own(pl.min("time")))
        )

        def total(value: pl.Expr) -> pl.Expr:
            return _own(value.filter("reference").sum())

        # A regressor's predictions are hardly ever its labels exactly.
        regressor = (total(pl.col("gaps")) == total(n)) & (total(pl.col("wrong")) > 0.8 * total(n))
        ripe = ripe.filter(_own(~pl.col("reference").all())).with_columns(regressor=regressor)
        loss, squares = (pl.when("regressor").then(name).otherwise("wrong") for name in ("gap", "squares"))
        ripe = ripe.with_columns(
            loss=loss, error=loss / n, usual=total(loss) / total(n), second=total(squares) / total(n)
        )
        # A window's variance is that of its rows over their number, and its own from day to day. Small windows'
        # departures are shrunk, and large ones' stretched, to what they would be in a window of the usual size.
        departure, windows = pl.col("error") - pl.col("usual"), total(pl.col("reference").cast(pl.Int64))
        within = pl.max_horizontal(pl.col("second") - pl.col("usual") ** 2, 1e-12)
        between = pl.max_horizontal((total(n * departure**2) - (windows - 1) * within) / total(n), 0)
        scale = ((within * windows / total(n) + between) / (within / n + between)).sqrt()
        return ripe.with_columns(value=(pl.col("usual") + departure * scale).round_sig_figs(10))

    def unsent(self, closed: np.ndarray) -> tuple[pl.DataFrame, list[int]]:
        """The windows to give the monitor, and the models whose stream starts again because late labels revised it."""
        sent, last_sent = pl.col("sent"), _own(pl.col("window").filter(pl.col("sent") >= 0).max())
        stale = (pl.col("window") <= last_sent) & (pl.col("labelled") > sent.clip(0))
        revised = self.table.filter(stale, ~_own(pl.col("trimmed").any()))["model"].unique().sort()
        self.table = self.table.with_columns(
            sent=pl.when(pl.col("model").is_in(revised.implode())).then(-1).otherwise(sent)
        )
        rated = self.rated(closed)
        new = rated.filter((pl.col("window") > last_sent).fill_null(True))
        self.table = self.table.update(new.select(*_KEY, sent="labelled"), on=_KEY)
        old = _own(pl.int_range(pl.len(), 0, -1)) > KEPT
        if len(self.table) > KEPT and self.table.select(old.any()).item():
            marked = self.table.join(rated.select(*_KEY, "reference"), _KEY, "left", maintain_order="left")
            gone = old & ~pl.col("reference").fill_null(pl.col("labelled") > 0)
            self.table = (
                marked.with_columns(trimmed=_own((pl.col("trimmed") | (gone & (sent >= 0))).any()))
                .filter(~gone)
                .drop("reference")
            )
        return new, revised.to_list()
