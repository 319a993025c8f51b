"""Raw rows as typed rows, by a schema."""

import dataclasses
import re
from collections.abc import Callable

import numpy as np
import polars as pl

from jaxdrift.tables.cells import kinds as cells
from jaxdrift.tables.cells.clock_changes import in_file_order
from jaxdrift.tables.cells.numbers import (
    ERRORS,
    NO_READING,
    decimal_mark,
    doubtful,
    is_missing,
    parse_numbers,
)
from jaxdrift.tables.cells.times import parse_times, time_fault
from jaxdrift.tables.options import CellError, Options
from jaxdrift.tables.raw import RARE_CELLS, RARE_NAMES, Notes, Raw
from jaxdrift.tables.roles.infer import some
from jaxdrift.tables.schema import Schema, with_date

FEWEST_WORDS = 5  # in a run, from which a column has changed its type
_TOTAL = re.compile(r"(?i)\s*((grand |sub)?totals?|sum|average|mean|gesamt|summe)\b[^\d]{0,12}")


@dataclasses.dataclass
class Table:
    """Typed rows. `numbers` are float64, with null for a missing value, and `keys` and `texts` are strings.

    If `sparse`, NaN is a cell that is absent, and the frame may have RARE_NAMES and RARE_CELLS.
    """

    frame: pl.DataFrame
    time: str | None
    keys: list[str]
    numbers: list[str]
    texts: list[str]
    vectors: list[str]
    counters: list[str]
    lone: str | None
    sparse: bool

    def clock(self) -> np.ndarray:
        """The times as numbers, by which a stable sort puts the rows in order."""
        column = self.frame.get_column(str(self.time)).alias("")
        times = column.to_physical().cast(pl.Float64).to_numpy()
        return (
            in_file_order(times)
            if column.dtype == pl.Datetime("us", None) and not column.is_sorted()
            else times
        )


class Typing:
    """Reads one piece of raw rows. A row that cannot be read goes to `reject`, which may raise, and is dropped."""

    def __init__(
        self, raw: Raw, schema: Schema, options: Options, notes: Notes, reject: Callable[[CellError], None]
    ) -> None:
        self.raw, self.schema, self.options, self.notes, self.reject = raw, schema, options, notes, reject
        self.names = set(raw.frame.columns)
        self.faults: dict[int, CellError] = {}
        self.summaries = np.zeros(len(raw.frame), bool)

    def _column(self, name: str) -> pl.Series:
        if name not in self.names:
            return pl.repeat(None, len(self.raw.frame), dtype=pl.String, eager=True)
        column = cells.plain(self.raw.frame.get_column(name))
        return cells.of_width(column, self.schema.widths[name]) if name in self.schema.widths else column

    def _has_changed_type(self, name: str, column: pl.Series, bad: pl.Series) -> bool:
        """Whether the words in a log's column of numbers come in runs, for each model, and so are no stray cells."""
        if self.options.use != "log" or name in self.options.outcomes or not bad.any():
            return False
        model = self._column(next(iter(self.schema.roles.keys), ""))
        rows = pl.DataFrame({"model": model, "bad": bad.fill_null(False)}).filter(column.is_not_null())
        places = pl.col("bad").arg_true()
        runs = rows.group_by("model").agg(words=pl.sum("bad"), span=places.max() - places.min() + 1)
        runs = runs.filter(pl.col("words") > 0)
        return bool(((runs["words"] >= FEWEST_WORDS) & (2 * runs["words"] >= runs["span"])).all())

    def _fault(
        self, name: str, column: pl.Series, bad: pl.Series | None, cause: Callable[[object], str]
    ) -> None:
        for count, row in enumerate(bad.arg_true() if bad is not None and bad.any() else ()):
            cell = column[row]
            if isinstance(cell, str) and _TOTAL.fullmatch(cell):
                self.summaries[row] = True
            elif row not in self.faults:
                self.faults[row] = CellError(
                    name, row, cause(cell) if count < 100 else "it cannot be read either"
                )

    def _numbers(self, name: str) -> pl.Series:
        column, schema = self._column(name), self.schema
        unit, text = schema.units.get(name), column.dtype == pl.String
        if (
            unit is None
            and not self._sparse
            and (quick := cells.plain_numbers(column, schema.decimal or self._usual_mark)) is not None
        ):
            return pl.Series("cells", quick, nan_to_null=True)
        numbers, bad = cells.as_numbers(column, schema.decimal or ".", unit)
        if text and schema.decimal is None:
            cause = "may have a decimal mark or a thousands separator; give --decimal . or --decimal ,"
            self._fault(name, column, doubtful(column, self._usual_mark), lambda cell: f"{cell!r} {cause}")
        if bad is not None and self._has_changed_type(name, column, bad):
            self.notes.add(
                f"{name!r} held numbers, and now holds text such as {column.filter(bad)[0]!r}", name
            )
            return numbers.set(bad.fill_null(False), cells.UNREADABLE)
        wanted = f"in {unit}" if unit else f"with the decimal mark {schema.decimal or '.'!r}"
        self._fault(
            name,
            column,
            bad,
            lambda cell: (
                f"{cell!r} is not a number {wanted}, as the rest of the column is; see --category and --exclude"
            ),
        )
        if text and numbers.null_count() > column.null_count():
            errors = column.filter(numbers.is_null()).str.strip_chars()
            if (errors := errors.filter(errors.str.to_lowercase().is_in(ERRORS + NO_READING))).len():
                self.notes.add(f"cells such as {errors[0]} in {name!r} count as missing values", "errors")
        if self._sparse:
            numbers = numbers.set(column.is_null(), np.nan)
        return numbers

    @property
    def _usual_mark(self) -> str | None:
        return None if self.raw.delimiter == ";" else "."

    @property
    def _sparse(self) -> bool:
        return self.raw.sparse and self.options.use == "streams" and not self.schema.absent_is_missing

    def table(self, whole: bool, final: bool, as_codes: bool = False) -> Table:
        """`final` says that these rows end the table, and `whole` that they are all of it, for good.

        With `as_codes`, a column of texts may be an Enum.
        """
        schema, roles = self.schema, self.schema.roles
        if schema.decimal is None:
            written = [column for column in map(self._column, roles.values) if column.dtype == pl.String]
            schema.decimal = decimal_mark([pl.concat(written)]) if written else None
        columns = {name: self._numbers(name) for name in roles.values}
        columns |= {name: self._texts(name, as_codes) for name in roles.keys + roles.categories}
        columns |= {name: self._vectors(name) for name in roles.vectors}
        columns |= self._rare()
        required = {name: columns[name] for name in roles.keys if name not in schema.optional}
        if roles.time is not None and schema.time is not None:
            written_times = self._column(roles.time)
            if schema.date is not None:
                written_times = with_date(written_times, self._column(schema.date))
            columns[roles.time] = parse_times(written_times, schema.time, schema.decimal or ".")
            required[roles.time] = written_times
        blank = self._blank(columns, required)
        columns |= {name: columns[name].fill_null("") for name in schema.optional if name in roles.keys}
        if self.raw.sparse and roles.time is not None and roles.values:
            blank |= self._declarations([roles.time, *roles.values, RARE_NAMES])
        for name, column in required.items():
            self._fault(
                name,
                column,
                columns[name].is_null() & ~pl.Series(blank),
                self._lack if name == roles.time else _no_key,
            )
        if final and len(blank) > 3:
            self._find_totals(columns, blank)
        kept = ~self._skipped(blank, bool(required), whole, columns)
        for row in sorted(self.faults):
            if kept[row]:
                kept[row] = False
                self.reject(self.faults[row])
        self._check_constant()
        order = {name: place for place, name in enumerate(self.raw.frame.columns)}
        frame = pl.DataFrame(
            [columns[name].alias(name) for name in sorted(columns, key=lambda name: order.get(name, -1))]
        )
        self.kept = kept
        frame = frame if kept.all() or not frame.width else frame.filter(kept)
        return Table(
            frame,
            roles.time,
            roles.keys,
            roles.values,
            roles.categories,
            roles.vectors,
            roles.counters,
            schema.lone,
            self._sparse,
        )

    def _texts(self, name: str, as_codes: bool) -> pl.Series:
        is_key, has_classes = name in self.schema.roles.keys, name in self.options.outcomes
        return cells.as_text(
            self._column(name), is_key, as_codes and name not in self.schema.optional, has_classes
        )

    def _lack(self, cell: object) -> str:
        assert self.schema.time is not None
        return time_fault(cell, self.schema.time)

    def _vectors(self, name: str) -> pl.Series:
        column = cells.as_vectors(self._column(name))
        if not isinstance(column.dtype, pl.Array):
            cause = "its lists are not all of one length; leave it out with --exclude"
            raise ValueError(self.raw.place(CellError(name, 0, cause)))
        return column

    def _rare(self) -> dict[str, pl.Series]:
        """The numbers under a JSON table's rarer keys."""
        if RARE_NAMES not in self.names:
            return {}
        lists = self.raw.frame[RARE_NAMES, RARE_CELLS].with_row_index()
        flat, name = (
            lists.explode(RARE_NAMES, RARE_CELLS, empty_as_null=True).drop_nulls(RARE_NAMES),
            pl.col(RARE_NAMES),
        )
        flat = flat.filter(
            name.is_in(self.options.value)
            if self.options.value
            else ~name.is_in(list(self.schema.roles.left_out))
        )
        numbers, bad = parse_numbers(flat[RARE_CELLS], ".")
        if self.options.use != "streams":
            bad = pl.repeat(True, len(flat), eager=True)
        if bad.any():
            names = flat[RARE_NAMES].filter(bad).unique(maintain_order=True)
            self.notes.add(f"left out, as rare keys or as text: {some(map(repr, names))}", "rare")
        if bad.all():
            return {}
        grouped = flat.with_columns(numbers.alias(RARE_CELLS)).filter(~bad).group_by("index").all()
        return lists[:, :1].join(grouped, "index", "left", maintain_order="left")[:, 1:].to_dict()

    def _blank(self, columns: dict[str, pl.Series], required: dict[str, pl.Series]) -> np.ndarray:
        blank = np.ones(len(self.raw.frame), bool)
        for name, column in (columns | required).items():
            if blank.any():
                empty = (
                    is_missing(column)
                    if name in required and column.dtype == pl.String and columns[name].has_nulls()
                    else column.is_null()
                )
                blank &= (empty | column.is_nan() if column.dtype == pl.Float64 else empty).to_numpy()
        blank[list(self.faults)] = False
        return blank

    def _declarations(self, names: list[str]) -> np.ndarray:
        """JSON lines that have neither a time nor a value, such as those that describe a metric."""
        found = np.ones(len(self.raw.frame), bool)
        for name in names:
            if found.any() and name in self.names:
                column = self.raw.frame.get_column(name).alias("")
                found &= (
                    (column.list.len() == 0 if name == RARE_NAMES else column == "")
                    .fill_null(True)
                    .to_numpy()
                )
        return found

    def _find_totals(self, columns: dict[str, pl.Series], blank: np.ndarray) -> None:
        """A last row is of totals if it is so labelled, or if every number in it is the sum of those above."""
        rows = np.flatnonzero(~blank)
        if len(rows) < 4:
            return
        last, labels = int(rows[-1]), [self._column(name) for name in self.raw.frame.columns[:4]]
        for column in labels:
            if (
                column.dtype == pl.String
                and _TOTAL.fullmatch(column[last] or "")
                and (column == column[last]).sum() == 1
            ):
                self.summaries[last] = True
        numbers = [columns[name].fill_nan(None) for name in self.schema.roles.values[:20]]
        pairs = np.array(
            [(c[last], c[:last].sum(), c[:last].abs().max() or 0) for c in numbers if c[last] is not None]
        )
        if len(pairs) and len(rows) > 8:
            self.summaries[last] |= (
                np.allclose(pairs[:, 0], pairs[:, 1], 1e-4, 0) and (abs(pairs[:, 0]) > 3 * pairs[:, 2]).any()
            )

    def _skipped(
        self, blank: np.ndarray, placed: bool, whole: bool, columns: dict[str, pl.Series]
    ) -> np.ndarray:
        """Rows of totals, and rows of empty cells that are only spacing.

        Unless rows are `placed` by a time or a key, an empty one may be a step with no observation. It is taken as
        one unless it ends the table, or the table has few of them and no other empty cell. More rows could change
        that verdict, so in a table that is not `whole` it is always a step.
        """
        if self.summaries.any():
            self.notes.add(
                f"{self.raw.unit} {self.raw.lines[self.summaries][0]} holds totals, and is skipped", "totals"
            )
        if blank.any() and not placed:
            spacing = (
                whole
                and len(columns) > 1
                and max(c.null_count() for c in columns.values()) == blank.sum() < 0.05 * len(blank)
            )
            trailing = (np.cumsum(~blank[::-1])[::-1] == 0) & (whole and not blank.all())
            if not spacing and (blank & ~trailing).any() and not self._sparse:
                self.notes.add("rows with every cell empty count as steps with no observation")
            blank = blank if spacing else trailing
        if blank.any():
            also = ", or with no time and no value," * self.raw.sparse
            self.notes.add(f"rows with every cell empty{also} were skipped")
        return blank | self.summaries

    def _check_constant(self) -> None:
        for name, value in list(self.schema.constant.items()):
            others = cells.as_text(self._column(name), True).drop_nulls()
            if (
                value is not None
                and (others != value).any()
                and self.options.use == "streams"
                and (others != value).sum() > self.summaries.sum()
            ):
                del self.schema.constant[name]
                self.notes.add(
                    f"{name!r} no longer holds only {value!r}; if it names the streams, start again with --stream"
                )


def _no_key(cell: object) -> str:
    return "it is empty, so the row has no place in a stream"
