"""Column names: those that say what a column is for, in lower case, and those that polars would misread."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import polars as pl

TIME_NAMES = frozenset({"time", "timestamp", "datetime", "date", "ts", "step"})
KEY_NAMES = frozenset({"stream", "series", "key", "name", "metric", "model", "host"})


def literal(column: "pl.Series") -> "pl.Series":
    """`column` with a line feed after its name, since polars takes a name like ^x$ or * as a pattern."""
    return column.alias(column.name + "\n")
