"""A table as arguments for `Monitor.update`."""

from typing import Any

import polars as pl

from jaxdrift.tables.raw import RARE_CELLS, RARE_NAMES
from jaxdrift.tables.table import Table

STREAM, TIME = "\0stream", "\0time"  # no file can name a column so


def as_update(table: Table, vectors: bool, prefix: str | None = None) -> dict[str, Any]:
    """`vectors` says that the numbers are one stream's features. `prefix` comes first in each stream's name."""
    frame, time = table.frame, table.time
    named_alike = not table.keys or (table.lone is None) == (len(table.numbers) > 1)
    if prefix is None and (vectors or (named_alike and not table.sparse)):
        frame = frame[[name for name in (time, *table.keys, *table.numbers) if name is not None]]
        return {
            "frame": frame,
            "time": time or False,
            "stream": table.keys,
            "value": table.numbers,
            "counter": table.counters,
        }

    parts = [pl.repeat(prefix, len(frame), eager=True)] * (prefix is not None)
    parts += [frame.get_column(key).alias(STREAM) for key in table.keys]
    key = pl.repeat("", len(frame), eager=True)
    for place, part in enumerate(parts):
        key = key + "/" + part if place else part
    base = pl.DataFrame({STREAM: key} | ({TIME: frame.get_column(time)} if time else {}))
    given = {"time": TIME if time else False, "stream": [STREAM]}
    if vectors:
        return given | {"frame": base.hstack(frame[table.numbers]), "value": table.numbers, "counter": []}

    def name(column: pl.Expr) -> pl.Expr:
        return pl.col(STREAM) + "/" + column if parts else column

    pieces, counters = [], list(table.counters)
    for column in table.numbers:
        piece = base.with_columns(value=frame.get_column(column))
        if column != table.lone or not parts:
            piece = piece.with_columns(name(pl.lit(column)).alias(STREAM))
        elif column in table.counters:
            counters += piece[STREAM].unique().to_list()
        pieces.append(piece.filter(pl.col("value").is_not_nan().fill_null(True)) if table.sparse else piece)
    if RARE_NAMES in frame.columns:
        rare = (
            base.hstack(frame[RARE_NAMES, RARE_CELLS])
            .drop_nulls(RARE_NAMES)
            .explode(RARE_NAMES, RARE_CELLS, empty_as_null=True)
        )
        pieces.append(
            rare.with_columns(name(pl.col(RARE_NAMES)).alias(STREAM), value=RARE_CELLS).drop(
                RARE_NAMES, RARE_CELLS
            )
        )
    long = pl.concat(pieces or [base.clear().with_columns(value=pl.lit(0.0))])
    return given | {"frame": long, "value": ["value"], "counter": counters}
