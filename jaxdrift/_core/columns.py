"""The names of a frame's columns."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import polars as pl


def literal(column: "pl.Series") -> "pl.Series":
    """`column` with a line feed after its name, since polars takes a name like ^x$ or * as a pattern."""
    return column.alias(column.name + "\n")


def remember_columns(detector: Any, reference: Any) -> None:
    """Note on a calibrated `detector` which of a frame's columns each threshold is for. It is no part of the pytree."""
    if hasattr(reference, "columns"):
        vars(detector)["calibrated_columns"] = list(map(str, reference.columns))


def check_columns(detector: Any, data: Any) -> None:
    """Raise a ValueError if a column of `data` would get the threshold of another."""
    calibrated = getattr(detector, "calibrated_columns", None)
    if calibrated is not None and hasattr(data, "columns"):
        names = list(map(str, data.columns))
        moved = set(names) & set(calibrated) - {a for a, b in zip(names, calibrated, strict=False) if a == b}
        if moved:
            raise ValueError(
                f"column {min(moved)!r} is not where it was in the reference, and thresholds go by place. Give the "
                f"columns in the order {calibrated[:20]}"
            )
