"""Finding the column that holds a table's times."""

import numpy as np

from jaxdrift.tables.cells.times import look_like_digit_dates, look_like_serial_dates
from jaxdrift.tables.options import Options
from jaxdrift.tables.roles.known import Known
from jaxdrift.tables.roles.names import CLOCK, DATE, EPOCH, ID, STAMP, TIME_NAMES, named_like
from jaxdrift.tables.roles.samples import Columns, is_dates, is_numbers


def _is_epoch(values: np.ndarray) -> bool:
    """Whether all are times from 1998 to 2096, in seconds or a smaller unit."""
    known = values[np.isfinite(values)]
    return len(known) > 0 and any(
        9e8 * unit < known.min() <= known.max() < 4e9 * unit for unit in (1, 1e3, 1e6, 1e9)
    )


def is_timelike(name: str, values: np.ndarray, first: bool) -> bool:
    """Whether the numbers are times since 1970, or dates as digits."""
    if named_like(DATE, name) and look_like_serial_dates(values):
        return True
    if not (len(values) and values[-1] > 1e5):
        return False
    steps = np.diff(values[np.isfinite(values)])
    ordered = len(steps) > 1 and steps.any() and min((steps < 0).mean(), (steps > 0).mean()) <= 0.1
    # One leap of many months, and little else, is a step in a large metric.
    ordered = ordered and np.abs(steps).max() < max(np.abs(steps).sum() / 2, 0.01 * values[-1])
    unnamed = name.isdecimal() and (first or (steps > 0).sum() > max(20, 5 * (steps < 0).sum()))
    if named_like(STAMP, name) or (
        ordered and (unnamed or named_like(EPOCH, name) or (first and named_like(ID, name)))
    ):
        return _is_epoch(values) or look_like_digit_dates(values)
    return bool(ordered) and len(steps) > 20 and look_like_digit_dates(values)


def _is_measured(name: str, values: np.ndarray) -> bool:
    """Whether numbers with a time's name are small and out of order, as durations or a day's readings are."""
    steps = np.diff(values)
    if name.lower() == "date":
        return bool((steps < 0).any() and (values < 1e4).any())
    if (
        name.lower() not in ("time", "time_ms", "step", "epoch", "ts")
        or len(values) < 20
        or values.max() >= 1e8
    ):
        return False
    gaps, lag = np.diff(np.unique(values)), len(values) // 10
    shuffled_steps = len(gaps) > 0 and np.isclose(gaps, np.median(gaps)).mean() > 0.9
    if name.lower() in ("step", "epoch", "ts"):  # in any order of its rows, a table has as many for each step
        shuffled_steps = shuffled_steps and np.ptp(np.unique(values, return_counts=True)[1][:-1]) == 0
    advancing = abs(np.sign(values[lag:] - values[:-lag]).mean()) > 0.8
    return bool(
        (steps < 0).mean() > 0.25 and not advancing and (name.lower() == "time_ms" or not shuffled_steps)
    )


def _finer_clock(epochs: np.ndarray, others: Columns) -> str | None:
    """A training log's step or time stamp, which tells apart the rows of one epoch."""
    for name, values in others.items():
        if (
            is_numbers(values)
            and named_like(CLOCK, name)
            and (np.diff(values) >= 0).all()
            and len(np.unique(values)) > len(np.unique(epochs))
        ):
            return name
    return None


@np.errstate(invalid="ignore")
def choose_time(columns: Columns, options: Options, known: Known, remarks: list[str]) -> str | None:
    if options.time is not None:
        return None if options.time == "none" else options.time
    if known.get("time", "\0") in (None, *columns):
        return known.get("time", None)
    taken = {*options.stream, *options.value, *options.category, *known.get("left_out", ())}
    free = [name for name in columns if name not in taken]
    named = [name for name in free if name.lower() in TIME_NAMES | {"epoch", "time_ms", "unix_time"}]
    dated = [name for name in [*named, *free] if is_dates(columns[name])]
    if dated:
        return next(
            (name for name in dated if (known.running and not known.stored) or columns[name].n_unique() > 1),
            dated[0],
        )
    for name in (
        sorted(named, key=lambda name: name.lower() == "epoch" and not known.running)
        if len(columns) > 1
        else ()
    ):
        values = columns[name][np.isfinite(columns[name])] if is_numbers(columns[name]) else np.zeros(0)
        if (
            not known.running
            and name.lower() == "epoch"
            and (finer := _finer_clock(values, {other: columns[other] for other in free}))
        ):
            remarks.append(f"{finer!r} is the time (--time)")
            return finer
        if _is_measured(name, values) and not (
            known.running and name.lower() in ("time", "step", "epoch", "ts")
        ):
            remarks.append(f"{name!r} holds small numbers out of order, so it is not the time (--time)")
        elif name not in known.watched:
            return name
    for name in free if len(columns) > 1 else ():
        if (
            is_numbers(columns[name])
            and name not in known.watched
            and is_timelike(name, columns[name], name == free[0])
        ):
            remarks.append(f"{name!r} is the time (--time none)")
            return name
    return None
