"""pandas and polars frames behind one interface, quick for a row of thousands of columns."""

import warnings
from typing import Any

import numpy as np
import polars as pl

from jaxdrift._core.arrays import as_numbers
from jaxdrift.tables.cells.kinds import holds_numbers

_NUMBERS = {float, int, bool, type(None)}


def is_frame(data: Any) -> bool:
    return isinstance(data, dict | pl.LazyFrame) or hasattr(data, "columns")


class PolarsFrame:
    def __init__(self, frame: pl.DataFrame) -> None:
        self.frame, self.names = frame, frame.columns

    def head(self, rows: int) -> "PolarsFrame":
        return PolarsFrame(self.frame.head(rows))

    def dtypes(self) -> list[Any]:
        return self.frame.dtypes

    def column(self, place: int) -> pl.Series:
        return self.frame.to_series(place)

    def numbers(self, places: np.ndarray) -> np.ndarray | None:
        """These columns as float64 (rows, columns), or None if one of them does not hold numbers."""
        if (
            0 < len(self.frame) <= 4 < len(places)
        ):  # polars spends a microsecond on each column of any other call
            cells = np.array([np.fromiter(row, object, len(row))[places] for row in self.frame.rows()])
            if set(map(type, cells.flat)) <= _NUMBERS:
                return cells.astype(np.float64)
        frame = pl.DataFrame([self.column(place) for place in places.tolist()])
        if not all(map(holds_numbers, frame.dtypes)):
            return None
        return frame.cast(pl.Float64).to_numpy(order="c")


class PandasFrame:
    def __init__(self, frame: Any) -> None:
        self.frame = frame.reset_index() if frame.index.dtype.kind == "M" or any(frame.index.names) else frame
        self.names = self.frame.columns.tolist()

    def head(self, rows: int) -> "PandasFrame":
        return PandasFrame(self.frame.iloc[:rows])

    def dtypes(self) -> list[Any]:
        return [
            pl.Float64 if dtype.kind == "f" else self.column(place).dtype
            for place, dtype in enumerate(self.frame.dtypes)
        ]

    def column(self, place: int) -> pl.Series:
        # By hand, because polars' own conversion needs pyarrow.
        name, column = str(self.names[place]), self.frame.iloc[:, place]
        if column.dtype.kind == "M":
            times = pl.Series(name, column.to_numpy("datetime64[us]"))
            if not column.dt.tz:
                return times
            return times.dt.replace_time_zone("UTC").dt.convert_time_zone(getattr(column.dt.tz, "key", "UTC"))
        if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
            return pl.Series(name, column.to_numpy())
        cells = np.array(column, object)
        cells[column.isna().to_numpy()] = None
        if any(isinstance(cell, np.ndarray) for cell in cells[:10]):
            return pl.Series(
                name, [None if cell is None else list(cell) for cell in cells], pl.List(pl.Float64)
            )
        return pl.Series(name, cells.tolist(), strict=False)

    def numbers(self, places: np.ndarray) -> np.ndarray | None:
        chosen = self.frame.take(places, axis=1)
        if all(dtype.kind in "biuf" for dtype in set(chosen.dtypes.tolist())):
            return np.ascontiguousarray(chosen.to_numpy(np.float64, na_value=np.nan))
        return PolarsFrame(pl.DataFrame(list(map(self.column, places.tolist())))).numbers(
            np.arange(len(places))
        )


Frame = PolarsFrame | PandasFrame


def as_frame(data: Any) -> Frame:
    if isinstance(data, dict):
        data = pl.DataFrame({str(name): column for name, column in data.items()}, strict=False)
    if isinstance(data, pl.LazyFrame):
        data = data.collect()
    return PolarsFrame(data) if isinstance(data, pl.DataFrame) else PandasFrame(data)


def as_polars(data: Any) -> pl.DataFrame:
    frame = as_frame(data)
    return (
        frame.frame
        if isinstance(frame, PolarsFrame)
        else pl.DataFrame(list(map(frame.column, range(len(frame.names)))))
    )


def from_series(data: Any, time: Any, stream: Any) -> tuple[Any, Any, Any]:
    """The data, time and stream of an update, with a series made plain: one stream over time, or one step."""
    if not (isinstance(data, pl.Series) or (hasattr(data, "iloc") and data.ndim == 1)):
        return data, time, stream
    index, name = getattr(data, "index", None), "0" if data.name in (None, "") else str(data.name)
    lone = isinstance(stream, str) or (stream is not None and len(stream) == 1)
    if index is not None and time is None and (index.dtype.kind == "M" or hasattr(index, "to_timestamp")):
        data = data.to_timestamp() if hasattr(index, "to_timestamp") else data
        if stream is None or lone:
            name = name if stream is None else stream if isinstance(stream, str) else stream[0]
            return data.rename_axis(None).to_frame(name), None, None
    if len(data) > 1 and (lone or np.size(time) > 1):
        return as_numbers("data", data)[:, None], time, [name] if stream is None else stream
    if stream is None and index is not None and index.dtype.kind not in "iuf":
        return data, time, ["/".join(map(str, key)) if isinstance(key, tuple) else str(key) for key in index]
    if stream is None and time is None and len(data) > 1:
        warnings.warn(
            f"a series with neither times nor names is taken as one step of {len(data):,} streams. If it is one "
            "stream over time, give series.to_frame(); if it is one step, give series.to_numpy()",
            stacklevel=5,
        )
    return data, time, stream
