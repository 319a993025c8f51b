"""Lengths of time as people write them, such as "36h" or "4 weeks", in microseconds."""

import datetime
import re
from typing import Any

import numpy as np

SECOND = 1e6
HOUR, DAY, WEEK = 3600 * SECOND, 86_400 * SECOND, 604_800 * SECOND
_UNITS = {
    ("s", "sec", "second"): SECOND,
    ("m", "min", "minute"): 60 * SECOND,
    ("h", "hr", "hour"): HOUR,
    ("d", "day"): DAY,
    ("w", "week"): WEEK,
    ("mo", "month"): 365.25 / 12 * DAY,
    ("y", "year"): 365.25 * DAY,
}
_SIZES = {
    name + plural: size
    for names, size in _UNITS.items()
    for name in names
    for plural in ("", "s" * (len(name) > 2))
}
_NUMBER = r"\d+(?:\.\d+)?"


def is_duration(value: Any) -> bool:
    """Whether `value` is meant as a duration rather than as a count."""
    return isinstance(value, str | datetime.timedelta | np.timedelta64)


def duration(name: str, value: Any) -> float:
    """`value` in microseconds. Text may join several units, as in "1h30m"."""
    length = 0.0
    if isinstance(value, datetime.timedelta):
        length = value.total_seconds() * SECOND
    elif isinstance(value, np.timedelta64):
        length = float(value / np.timedelta64(1, "us"))
    elif isinstance(value, str) and re.fullmatch(rf"(\s*{_NUMBER}\s*[a-z]+)+\s*", value):
        length = sum(
            float(n) * _SIZES.get(unit, np.nan) for n, unit in re.findall(rf"({_NUMBER})\s*([a-z]+)", value)
        )
    if not 0 < length < np.inf:
        raise ValueError(
            f"{name}={value!r} is not allowed: a duration is written like 90s, 15m, 36h, 9d, 4w or 1y"
        )
    return length


def months_in(value: Any) -> int:
    """The calendar months in a duration such as "3mo" or "1y", or 0 for any other value."""
    found = re.fullmatch(r"\s*(\d+)\s*(mo|months?|y|years?)\s*", value) if isinstance(value, str) else None
    return int(found[1]) * (12 if found[2].startswith("y") else 1) if found else 0


def time_between(name: str, rate: Any) -> float:
    """The microseconds between events at a `rate` such as "3/day" or "1/2w"."""
    found = (
        re.fullmatch(rf"\s*({_NUMBER})\s*(?:/|per )\s*({_NUMBER})?\s*([a-z]+)\s*", rate)
        if isinstance(rate, str)
        else None
    )
    if not found or found[3] not in _SIZES or not float(found[1]) * float(found[2] or 1):
        raise ValueError(f"{name}={rate!r} is not allowed: a rate is written like 1/week, 3/day or 1/2w")
    return float(found[2] or 1) * _SIZES[found[3]] / float(found[1])


def written(length: float) -> str:
    """The inverse of `duration`, in the largest unit that divides `length`."""
    for unit in "wdhm":
        if length % _SIZES[unit] == 0:
            return f"{length / _SIZES[unit]:.0f}{unit}"
    return f"{length / SECOND:f}".rstrip("0").rstrip(".") + "s"
