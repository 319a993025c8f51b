"""Users' arrays, lists and frames as numeric arrays."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdrift._core.forks import check_process
from jaxdrift._core.parameters import is_traced


def as_numbers(name: str, data: Any) -> Any:
    """`data` as a NumPy array, without a copy where possible. Traced values stay traced."""
    check_process()
    if not isinstance(data, np.ndarray):
        if isinstance(data, jax.core.Tracer) or (isinstance(data, list | tuple) and is_traced(data[:1])):
            return jnp.asarray(data)
        if hasattr(data, "columns"):
            return _frame(name, data)
        if _holds_masks(data):
            data = [as_numbers(name, each) for each in data]
    if isinstance(data, np.ma.MaskedArray):
        return np.ma.filled(data.astype(np.float64), np.nan)
    try:
        values = np.asarray(data)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if values.dtype == object:
        return _objects(name, values)
    if values.dtype.kind == "V" and jnp.issubdtype(values.dtype, jnp.floating):
        return values.astype(np.float32)
    if values.dtype.kind not in "biuf":
        raise ValueError(f"{name} must hold real numbers, not {values.dtype}")
    if values.dtype == bool and values.view(np.uint8).max(initial=0) > 1:  # as from a view of other bytes
        return values.view(np.uint8) != 0
    return values


def _holds_masks(data: Any) -> bool:
    """Whether a list, at any depth, holds a masked array. NumPy would drop its mask."""
    kinds = set(map(type, data)) if isinstance(data, list | tuple) else set()
    if any(issubclass(kind, np.ma.MaskedArray) for kind in kinds):
        return True
    return bool(kinds & {list, tuple}) and any(map(_holds_masks, data))


def _frame(name: str, frame: Any) -> np.ndarray:
    # Column by column, because converting a whole frame turns timestamps into numbers.
    series = frame.get_columns() if hasattr(frame, "get_columns") else [s for _, s in frame.items()]
    values = np.empty((len(frame), len(series)))
    for place, column in enumerate(series):
        values[:, place] = as_numbers(f"column {column.name!r} of {name}", column)
    return values


def _objects(name: str, values: np.ndarray) -> np.ndarray:
    def number(value: Any) -> float:
        if value is None or type(value).__name__ == "NAType":
            return np.nan
        if isinstance(value, str | bytes) or not hasattr(value, "__float__"):
            raise ValueError(f"{name} must hold real numbers, not {value!r}")
        return float(value)

    return np.fromiter(map(number, values.flat), np.float64, values.size).reshape(values.shape)
