"""What a user can settle about a file, and the errors for a file that cannot be read."""

import dataclasses
import itertools

MAX_ROWS = 50_000  # of a table that is compared; a longer one is sampled


@dataclasses.dataclass(frozen=True)
class Options:
    """None, or an empty tuple, leaves the choice to the reader."""

    time: str | None = None  # "none" says that there is no time column
    stream: tuple[str, ...] = ()
    value: tuple[str, ...] = ()
    exclude: tuple[str, ...] = ()
    category: tuple[str, ...] = ()
    counter: tuple[str, ...] = ()  # ("none",) says that there is none
    sheet: str | None = None
    header: bool | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    encoding: str | None = None
    growing: bool = False  # more rows may come, in this run or a later one
    skip_bad_rows: bool | None = (
        None  # None where the caller does not offer that, so that no error suggests it
    )
    # What the rows are for: "streams" of numbers, streams of "features", one "table" of samples, or a "log", whose
    # columns mostly have their roles from the caller.
    use: str = "streams"
    required: tuple[
        tuple[str, str], ...
    ] = ()  # further columns that must be there, each after the option that names it
    optional: tuple[str, ...] = ()  # and those that may be
    numeric: tuple[str, ...] = ()  # columns that held numbers before, so that a word among them is a fault
    outcomes: tuple[str, ...] = ()  # of a log: its predictions, scores and labels
    widths: tuple[tuple[str, int], ...] = ()  # of a log's columns that held vectors before

    def spellings(self, columns: list[str]) -> dict[str, str]:
        """For each column that an option names in another letter case, and that alone fits, the option's spelling."""
        lists = self.stream, self.value, self.exclude, self.category, self.counter, self.optional
        named = {self.time, *(name for _, name in self.required), *itertools.chain(*lists)} - {None, "none"}
        lacking = named.difference(columns)
        fits = {
            name: [each for each in columns if each.casefold() == str(name).casefold()] for name in lacking
        }
        return {
            found[0]: str(name) for name, found in fits.items() if len(found) == 1 and found[0] not in named
        }


class CellError(ValueError):
    """A fault in one cell, which the caller places in its file."""

    def __init__(self, column: str, row: int, cause: str) -> None:
        super().__init__(cause)
        self.column, self.row = column, row


class TooLittleError(ValueError):
    """The rows so far do not settle how to read them, and more rows might."""
