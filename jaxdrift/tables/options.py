"""What a user can settle about a file, and the error for a file that cannot be read."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class Options:
    """None, or an empty tuple, leaves the choice to the reader."""

    time: str | None = None  # "none" says that there is no time column
    stream: tuple[str, ...] = ()
    value: tuple[str, ...] = ()
    header: bool | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    encoding: str | None = None
    growing: bool = False  # a last line with no line end is still being written


class CellError(ValueError):
    """A fault in one cell, which the caller places in its file."""

    def __init__(self, column: str, row: int, cause: str) -> None:
        super().__init__(cause)
        self.column, self.row = column.removesuffix("\n"), row
