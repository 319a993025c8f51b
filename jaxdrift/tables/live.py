"""Text that arrives a little at a time, read as a file is."""

import dataclasses
from collections.abc import Callable

import numpy as np
import polars as pl

from jaxdrift.tables.formats import text as texts
from jaxdrift.tables.formats.decoding import Decoder
from jaxdrift.tables.formats.documents import DocumentParser
from jaxdrift.tables.options import CellError, Options, TooLittleError
from jaxdrift.tables.raw import RARE_CELLS, Notes, Raw, Reject
from jaxdrift.tables.reader import SAMPLE_ROWS
from jaxdrift.tables.roles.infer import some
from jaxdrift.tables.roles.known import Known
from jaxdrift.tables.roles.names import DESCRIPTION, PERIOD, STATUS, named_like
from jaxdrift.tables.schema import Schema, infer_schema
from jaxdrift.tables.table import Table, Typing

LONGEST_RECORD = 20  # lines; a stray quote holds up no more than these
MOST_WAITING = 1000  # lines with no row among them
NOT_KEYS = DESCRIPTION, STATUS, PERIOD  # names of columns whose text may change within one series

# From numbers (rows, columns) to those that the caller cannot take, and why.
Refused = Callable[[np.ndarray], tuple[np.ndarray, str]]


class LiveReader:
    """It cannot look ahead, so the schema comes from the rows that have come when the input first pauses.

    It waits for more only if those leave a column's role in doubt. Each bad line goes to `reject`.
    """

    def __init__(
        self, options: Options, known: Known, reject: Reject, refused: Refused | None = None
    ) -> None:
        self.options, self.known, self.reject, self.refused, self.notes = (
            options,
            known,
            reject,
            refused,
            Notes(),
        )
        self.decoder = Decoder(options.encoding, self.notes, live=True)
        self.schema: Schema | None = None
        self._parser: texts.Parser | None = None
        self._waiting, self._tried = "", 0
        self._faults: list[tuple[int, str]] = []  # the parser adds to it

    def read(self, content: bytes, final: bool = False, cut: bool = False) -> Table | None:
        """The good rows among the bytes so far. If the input was `cut` short, its last line may be incomplete."""
        text, first = self._waiting + self.decoder.decode(content, final, not cut), self.schema is None
        faults: list[tuple[int, str]] = []
        if first:
            self._waiting = text
            due = len(text) > self._tried and (len(text) < 2**20 or len(text) >= 2 * self._tried)
            raw = self._settle(text, final, faults) if (final and text.strip()) or due else None
            if raw is None:
                return None
            self._waiting = ""
        elif text or final:
            assert self._parser is not None
            faults = self._faults
            raw = self._parser.parse(text, final).spelled(self.options)
        else:
            return None
        table = (
            self._typed(raw, first and final and not self.options.growing, final, faults)
            if len(raw.frame)
            else None
        )
        for line, cause in sorted(faults):
            self.reject(line, cause)
        faults.clear()
        return table if table is not None and len(table.frame) else None

    def _settle(self, text: str, final: bool, faults: list[tuple[int, str]]) -> Raw | None:
        notes, lines = Notes(), text.count("\n")
        self._tried, patient = len(text), not final and len(text) < texts.PIECE_BYTES
        if patient and lines < 20 and text.count('"') % 2 and not text.lstrip().startswith("{"):
            return (
                None  # a quoted cell is still open, and half a row would mislead the guess at the delimiter
            )
        try:
            parser = texts.parser_for(
                text, final, self.options, notes, lambda *fault: faults.append(fault), LONGEST_RECORD
            )
            raw = parser.parse(text, final).spelled(self.options)
            if isinstance(parser, DocumentParser) and not final:
                return None
            schema = infer_schema(raw.head(SAMPLE_ROWS).frame, self.options, self.known, notes)
            if not final and (keys := self._likely_keys(schema, raw)):
                notes.clear()
                notes.add(f"the streams are named by {some(map(repr, keys))}, in case more follow (--stream)")
                options = dataclasses.replace(self.options, stream=keys)
                schema = infer_schema(raw.head(SAMPLE_ROWS).frame, options, self.known, notes)
        except TooLittleError:
            if patient and lines < MOST_WAITING:
                return None
            raise
        except CellError as error:
            raise ValueError(raw.place(error)) from None
        errors: list[CellError] = []
        Typing(raw.head(100), schema, self.options, Notes(), errors.append).table(False, False)
        doubt = next((error for error in errors if "--decimal" in str(error)), None)
        if patient and (
            (schema.roles.unsure and not self.known.running)
            or (lines < 20 and (doubt or len(errors) == len(raw.frame)))
        ):
            return None
        if doubt:
            raise ValueError(raw.place(doubt))
        for note in notes:
            self.notes.add(note)
        parser.notes = self.notes  # type: ignore[attr-defined]
        self._parser, self.schema, self._faults = parser, schema, faults
        return raw

    def _likely_keys(self, schema: Schema, raw: Raw) -> tuple[str, ...]:
        """Where the rows so far are all of one series, the columns that would tell the next series from it."""
        roles = schema.roles
        several = any(raw.frame.get_column(key).n_unique() > 1 for key in roles.keys)
        if several or self.known.running or self.options.stream or roles.time is None:
            return ()
        constant = [name for name in schema.constant if not any(named_like(each, name) for each in NOT_KEYS)]
        return tuple(name for name in raw.frame.columns if name in roles.keys + constant) if constant else ()

    def _typed(self, raw: Raw, whole: bool, final: bool, faults: list[tuple[int, str]]) -> Table:
        def reject(error: CellError) -> None:
            faults.append((int(raw.lines[error.row]), f", column {error.column!r}: {error}"))

        assert self.schema is not None
        typing = Typing(raw, self.schema, self.options, self.notes, reject)
        table = typing.table(whole, final)
        frame, causes = table.frame, {}
        for name in [*table.keys, *table.texts]:
            for row in frame.get_column(name).alias("").str.contains("[\0\ufffd]").arg_true():
                causes[row] = " is not valid text; see --encoding"
        if self.refused is not None and len(frame):
            if table.numbers:
                bad, cause = self.refused(frame[table.numbers].to_numpy())
                causes |= dict.fromkeys(np.flatnonzero(bad.any(axis=1)).tolist(), f": a value {cause}")
            if RARE_CELLS in frame.columns:
                rare = frame[[RARE_CELLS]].with_row_index().explode(RARE_CELLS, empty_as_null=True)
                bad, cause = self.refused(rare[RARE_CELLS].to_numpy()[:, None])
                causes |= dict.fromkeys(rare["index"].filter(bad[:, 0]), f": a value {cause}")
        if causes:
            faults += zip(raw.lines[typing.kept][list(causes)].tolist(), causes.values(), strict=True)
            table.frame = frame.filter(~pl.int_range(len(frame), eager=True).is_in(list(causes)))
        return table
