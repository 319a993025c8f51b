"""How to read a table's rows, decided once from a sample of them."""

import dataclasses
import difflib
from collections.abc import Container
from typing import Any

import numpy as np
import polars as pl

from jaxdrift.tables.cells import kinds as cells
from jaxdrift.tables.cells.numbers import decimal_mark
from jaxdrift.tables.cells.times import TimeFormat, look_like_serial_dates, parse_times, time_format
from jaxdrift.tables.options import CellError, Options, TooLittleError
from jaxdrift.tables.raw import RARE_CELLS, RARE_NAMES, Notes
from jaxdrift.tables.roles.infer import Roles, infer_roles, some
from jaxdrift.tables.roles.known import Known
from jaxdrift.tables.roles.names import DATE, named_like
from jaxdrift.tables.roles.samples import is_numbers
from jaxdrift.tables.roles.time_column import choose_time


@dataclasses.dataclass
class Schema:
    roles: Roles
    time: TimeFormat | None
    date: str | None  # a column that holds the date of each time
    decimal: str | None  # None until a cell tells
    units: dict[str, str]
    lone: str | None  # a long table's one value column, whose streams are named by their keys alone
    constant: dict[str, str]  # left-out text that has had one value, and may yet turn out to be a key
    absent_is_missing: bool = False  # whether a key that a JSON line lacks is a row with no observation
    optional: list[str] = dataclasses.field(default_factory=list)  # keys that some streams leave empty
    widths: dict[str, int] = dataclasses.field(default_factory=dict)  # of a log's lists, as for `of_width`

    def stored(self) -> dict[str, Any]:
        """What a checkpoint keeps, so that a later run reads its rows alike."""
        own = {
            name: getattr(self, name)
            for name in ("decimal", "units", "lone", "absent_is_missing", "optional")
        }
        return self.roles.stored() | own | {"time_format": self.time}


def for_same_streams(stored: dict[str, Any]) -> Known:
    """What a stored schema says of another table, which may write its times and numbers in its own way."""
    return Known({name: stored[name] for name in ("keys", "counters", "left_out", "units", "lone")})


def check_named(columns: Container[str], shown: list[str], options: Options) -> None:
    named = {
        "--time": [options.time] * (options.time not in (None, "none")),
        **{f"--{name}": getattr(options, name) for name in ("stream", "value", "exclude", "category")},
    }
    for flag, names in [*((flag, [name]) for flag, name in options.required), *named.items()]:
        for name in names:
            # A log's columns may come and go.
            if name not in columns and not (options.use == "log" and flag in ("--category", "--exclude")):
                closest = dict.fromkeys([*difflib.get_close_matches(str(name), shown[:5000]), *shown])
                raise ValueError(
                    f"{flag} {name!r} is not a column; the columns are {some(map(repr, closest))}"
                )
            if "exclude" not in flag and name in options.exclude:
                raise ValueError(f"{flag} and --exclude both name {name!r}")


def with_date(clock: pl.Series, date: pl.Series) -> pl.Series:
    return (
        date.cast(pl.String).str.strip_chars().str.replace(r"[ T]00:00:00(\.0+)?$", "")
        + " "
        + clock.str.strip_chars()
    )


def _join_date(
    raw: dict[str, pl.Series], kinds: dict[str, str], options: Options, notes: Notes
) -> str | None:
    date, clock = (next((name for name in raw if name.lower() == word), None) for word in ("date", "time"))
    if not (date and clock and options.time != "none" and kinds[clock] == "text" and kinds[date] == "dates"):
        return None
    if not cells.known_cells(raw[clock]).str.contains(r"^\s*\d\d?:\d\d").all():
        return None
    raw[clock], kinds[clock] = with_date(raw[clock], raw.pop(date)), "dates"
    notes.add(f"columns {date!r} and {clock!r} were joined into one time")
    return date


def infer_schema(
    sample: pl.DataFrame, options: Options, known: Known, notes: Notes, partitions: Container[str] = ()
) -> Schema:
    """`partitions` are columns that come from the names of folders."""
    if not any(column.count() for column in sample.get_columns()):
        raise TooLittleError("it has no rows")
    stored = known.stored or {}
    raw = {c.name: cells.plain(c) for c in sample.get_columns() if c.name not in (RARE_NAMES, RARE_CELLS)}
    widths = _widths(raw, options)
    raw |= {name: cells.of_width(raw[name], width) for name, width in widths.items()}
    found = {name: cells.kind_of(column, options.use in ("table", "log")) for name, column in raw.items()}
    if options.use in ("streams", "features") and not any(
        kind in ("plain", "written") for kind, _ in found.values()
    ):
        raise TooLittleError("it has no column of numbers")
    rare = (
        set(sample.get_column(RARE_NAMES).explode().drop_nulls()) if RARE_NAMES in sample.columns else set()
    )
    if options.use == "log":  # a nested key stands for all that it holds
        options = dataclasses.replace(options, exclude=_with_parts(options.exclude, raw))
    holders = {name for name in options.exclude if any(each.startswith(f"{name}.") for each in raw)}
    check_named(raw.keys() | rare | holders, list(raw), options)
    raw = {name: column for name, column in raw.items() if name not in options.exclude}
    kinds = {name: found[name][0] for name in raw} | dict.fromkeys(raw.keys() & options.category, "text")
    kinds |= {name: "text" for name in raw.keys() & options.outcomes if cells.has_class_none(raw[name])}
    if options.use == "streams":  # a word among the numbers that were asked for is a fault
        kinds |= {
            n: "written"
            for n in raw
            if kinds[n] == "text"
            and (n in known.watched or n in options.value)
            and raw[n].cast(pl.Float64, strict=False).count()
        }
    kinds |= {
        name: "written"
        for name in raw.keys() & options.numeric
        if kinds[name] == "text" and (name not in options.outcomes or _is_mostly_numbers(raw[name]))
    }
    units = {name: unit for name in raw if (unit := found[name][1]) is not None} | stored.get("units", {})
    date = _join_date(raw, kinds, options, notes)

    written = [
        raw[name] for name in raw if raw[name].dtype == pl.String and kinds[name] in ("plain", "written")
    ]
    if not any(kind == "written" for kind in kinds.values()):  # one piece of evidence is enough
        written = (
            [pl.concat([column.head(max(5, 10**5 // len(written))) for column in written])] if written else []
        )
    decimal = options.decimal or decimal_mark(written) or stored.get("decimal")
    columns = {name: _sampled(raw[name], kinds[name], decimal or ".", units.get(name)) for name in raw}

    time, form = choose_time(columns, options, known, []), None
    if time is not None:
        form = _time_format(raw[time].alias(time), columns[time], kinds[time], options, known)
        if kinds[time] == "dates":
            columns[time] = parse_times(raw[time], form, ".")
    roles = infer_roles(
        columns,
        dataclasses.replace(options, value=tuple(n for n in options.value if n in columns))
        if rare
        else options,
        known,
    )
    roles.left_out |= dict.fromkeys(options.exclude, "")
    for name in [
        name for name in roles.values + roles.categories if name in partitions and name not in options.value
    ]:
        (roles.values if name in roles.values else roles.categories).remove(name)
        roles.left_out[name] = "names the folders"
    units = {name: unit for name, unit in units.items() if name in roles.values}
    roles.remarks += [
        f"{name!r} is in {unit}"
        for name, unit in units.items()
        if unit and name not in stored.get("units", {})
    ][:8]
    roles.remarks += [f"the length of {name!r} is watched" for name in roles.values if name in widths]
    if options.use in ("streams", "features") and not roles.values + roles.categories and not rare:
        raise TooLittleError("it has no column of numbers" + f"; {roles.note()}" * bool(roles.note()))
    if note := roles.note():
        notes.add(note)
    constant = {
        n: columns[n][0]
        for n, why in roles.left_out.items()
        if why and kinds.get(n) == "text" and columns[n].n_unique() == 1
    }
    lone = stored["lone"] if "lone" in stored else _lone(roles, known, units, bool(rare))
    optional = stored.get("optional") or _often_empty(raw, roles.keys)
    absent_is_missing = stored.get("absent_is_missing", False)
    return Schema(roles, form, date, decimal, units, lone, constant, absent_is_missing, optional, widths)


def _is_mostly_numbers(column: pl.Series) -> bool:
    return 2 * column.cast(pl.Float64, strict=False).count() >= column.count()


def _widths(raw: dict[str, pl.Series], options: Options) -> dict[str, int]:
    """For each of a log's features that holds lists, as `cells.of_width` takes it."""
    known = dict.fromkeys(options.numeric, 0) | dict(options.widths)
    return {
        name: known[name] if name in known else cells.usual_width(column)
        for name, column in raw.items()
        if options.use == "log"
        and name not in options.outcomes
        and isinstance(column.dtype, pl.List | pl.Array)
    }


def _with_parts(names: tuple[str, ...], columns: dict[str, pl.Series]) -> tuple[str, ...]:
    holders = tuple(f"{name}." for name in names if name not in columns)
    return (*names, *(column for column in columns if column.startswith(holders)))


def _often_empty(raw: dict[str, pl.Series], keys: list[str]) -> list[str]:
    """The keys that are empty too often for a fault, if another key names those rows."""
    empty = [key for key in keys if key in raw and raw[key].null_count() >= max(2, 0.002 * len(raw[key]))]
    return empty if len(empty) < len(keys) else []


def _sampled(column: pl.Series, kind: str, decimal: str, unit: str | None) -> Any:
    if kind in ("plain", "written"):
        quick = cells.plain_numbers(column, decimal)
        return cells.as_numbers(column, decimal, unit)[0].to_numpy() if quick is None else quick
    if kind == "dates":  # only the time needs reading; of another, it is enough to know which cells differ
        return column.rank("dense").cast(pl.Int64).cast(pl.Datetime("us"))
    return (
        cells.as_text(column, True)
        if kind == "text" and not column.dtype.is_nested()
        else cells.as_vectors(column)
    )


def _time_format(column: pl.Series, sampled: Any, kind: str, options: Options, known: Known) -> TimeFormat:
    earlier = (known.stored or {}).get("time_format")
    earlier = earlier and TimeFormat(*earlier)
    if kind == "other":
        raise CellError(
            column.name, 0, f"{column.dtype} is not a time; choose another column with --time, or --time none"
        )
    numbers = sampled if is_numbers(sampled) else None if kind == "dates" else np.zeros(0)
    serial = earlier.kind == "serial" if earlier else not known.running and named_like(DATE, column.name)
    if serial and numbers is not None and look_like_serial_dates(numbers):
        return TimeFormat("serial")
    # Before roles were stored, dates in digits were read as numbers, and a checkpoint's times must stay comparable.
    digits = earlier.kind == "digits" if earlier else not known.running
    return time_format(column, numbers, options.date_order or (earlier and earlier.order), digits)


def _lone(roles: Roles, known: Known, units: dict[str, str], rare: bool) -> str | None:
    if known.running and roles.keys:  # the column that the checkpoint's streams do not name
        unnamed = [name for name in roles.values if name not in known.watched and name not in units]
        bare = len(unnamed) == len(roles.values) == 1 or any(
            name.count("/") < len(roles.keys) for name in known.streams
        )
        return unnamed[0] if unnamed and bare else None
    return roles.values[0] if len(roles.values) == 1 and not rare else None
