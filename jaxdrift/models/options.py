"""A ModelMonitor's own options, checked."""

import dataclasses
import datetime
import functools
import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxdrift._core.durations import DAY, WEEK, duration, is_duration, months_in, written
from jaxdrift._core.parameters import check_number
from jaxdrift.baseline.ignored import periods_of
from jaxdrift.models.clock import Clock
from jaxdrift.monitor.learn import LEAST_HORIZON, horizon_of
from jaxdrift.tables.sources import as_names

FEWEST_WINDOWS, USUAL_WINDOWS = 14, 84
MIN_EFFECT = 0.05
RUN_LENGTH = 20_000  # with 30 streams and daily windows, a false alarm for each model in about two years
FAULT_SPAN = 7  # windows within which those that confirm a fault must lie
RECENT_PAST = 21  # windows that a fault is judged against, and at least a week and a day
LONGEST_PAST = 700
FORTNIGHT = 14  # windows, where they have no duration
LATE = 60  # windows by which a row may be behind its model's latest, and still be taken


def is_date(value: Any) -> bool:
    return isinstance(value, datetime.date | np.datetime64) or (
        isinstance(value, str) and bool(re.match(r"\d{4}-\d\d-\d\d", value))
    )


def _count_or_duration(name: str, value: Any, allowed: str) -> Any:
    if is_duration(value):
        return written(duration(name, value))
    check_number(name, value, allowed, whole=True)
    return int(value)


def _checked_importance(given: Any) -> dict[str, float] | None:
    if given is None:
        return None
    if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
        raise ValueError(f"importance={given!r} is not allowed: it must map names of columns to numbers")
    for name, share in given.items():
        check_number(f"importance[{name!r}]", share, "[0, 1]")
    return {name: float(share) for name, share in given.items()}


@dataclasses.dataclass(frozen=True)
class ModelOptions:
    """The fields are `ModelMonitor`'s arguments, in the forms that JSON holds."""

    every: Any
    reference: Any  # windows, a duration, or a date until the first rows turn it into a duration
    label_delay: Any
    prediction: str | None
    score: str | list[str] | None
    label: str | None
    model: str | None
    id: str | None
    time: str | None
    features: list[str] | None
    exclude: list[str]
    category: list[str]
    timezone: str | None
    task: str | None = None
    min_effect: float = MIN_EFFECT
    text: list[str] = dataclasses.field(default_factory=list)
    ignore: list[str] = dataclasses.field(default_factory=list)
    run_length: Any = RUN_LENGTH
    false_alarms: str | None = None
    min_change: float | None = None
    cycles: Any = "auto"
    sudden: bool = True
    importance: dict[str, float] | None = None

    @classmethod
    def checked(cls, **given: Any) -> "ModelOptions":
        months = months_in(given["every"])
        every = f"{months}mo" if months else _count_or_duration("every", given["every"], "[2, 1e9]")
        given["every"] = every
        reference, delay = given["reference"], given["label_delay"]
        if is_date(reference):
            try:
                given["reference"] = datetime.datetime.fromisoformat(str(reference)).isoformat()
            except ValueError:
                raise ValueError(
                    f"reference={reference!r} is not allowed: a date is written like 2026-10-01"
                ) from None
        elif reference is None:  # two weeks at least, to show the weekly cycle
            given["reference"] = (
                written(max(USUAL_WINDOWS * duration("every", every), 2 * WEEK))
                if is_duration(every)
                else USUAL_WINDOWS
            )
        else:
            given["reference"] = _count_or_duration("reference", reference, "[1, 1e6]")
        given["label_delay"] = (
            ("30d" if is_duration(every) else 30)
            if delay is None
            else _count_or_duration("label_delay", delay, "[0, 1e6]")
        )
        given |= {name: list(as_names(given[name])) for name in ("exclude", "category", "text")}
        if isinstance(given["score"], list | tuple):
            given["score"] = given["score"][0] if len(given["score"]) == 1 else list(given["score"]) or None
        check_number("min_effect", given["min_effect"], "[0, 1]")
        given |= {"min_effect": float(given["min_effect"]), "ignore": periods_of(given["ignore"])}
        given["features"] = None if given["features"] is None else list(as_names(given["features"]))
        given["importance"] = _checked_importance(given["importance"])
        options = cls(**given)
        options.check()
        return options

    def check(self) -> None:
        if self.task not in (None, "classification", "regression"):
            raise ValueError(
                f"task={self.task!r} is not allowed: it must be 'classification' or 'regression'"
            )
        named = [name for _, name in self.named]
        for argument, name in self.named:
            if not isinstance(name, str) or named.count(name) > 1:
                raise ValueError(
                    f"{argument}={name!r} is not allowed: it must name a column that has no other use"
                )
        if self.label is not None and self.prediction is None and self.score is None:
            raise ValueError("label needs prediction or score, to be compared with")
        if self.reference_windows is not None and self.reference_windows < FEWEST_WINDOWS:
            raise ValueError(
                f"a reference of {self.reference_windows} window(s) is too few: it takes {FEWEST_WINDOWS} to set a "
                "threshold, and 50 or more to set a good one. Lengthen the reference, or shorten the windows"
            )

    @property
    def scores(self) -> list[str]:
        return self.score if isinstance(self.score, list) else [] if self.score is None else [self.score]

    @property
    def named(self) -> list[tuple[str, str]]:
        """The columns with a use of their own, each after its argument."""
        given = [(name, getattr(self, name)) for name in ("prediction", "label", "model", "id", "time")]
        given += [("score", name) for name in self.scores]
        return [pair for pair in given if pair[1] is not None and pair != ("time", "none")]

    @functools.cached_property
    def horizon(self) -> int:
        """The windows for which a change must hold to be lasting."""
        return (
            int(horizon_of(np.zeros(1), np.array([self.length]), True)[0]) if self.length else LEAST_HORIZON
        )

    @functools.cached_property
    def recent_past(self) -> int:
        """In windows."""
        return int(np.clip(np.ceil((WEEK + DAY) / (self.length or np.inf)), RECENT_PAST, LONGEST_PAST))

    @property
    def fortnight(self) -> int:
        """The windows that are merged into one row, once they are old."""
        return FORTNIGHT if self.length is None else max(round(2 * WEEK / self.length), 1)

    @property
    def fault_reach(self) -> int:
        """The windows before one, that it takes to check it and to measure a fault which it is part of."""
        return max(self.recent_past, self.horizon + FAULT_SPAN) + FAULT_SPAN

    @functools.cached_property
    def length(self) -> float | None:
        """Of a window, in microseconds. None if it is a count of rows."""
        return duration("every", self.every) if is_duration(self.every) else None

    @functools.cached_property
    def clock(self) -> Clock | None:
        """None if a window is a count of rows."""
        if self.length is None:
            return None
        return Clock(self.length, months_in(self.every), self.timezone, tuple(self.ignore))

    @property
    def levels(self) -> list[str]:
        """The streams of one number a window that a model may get, if its task allows."""
        names = ["[rows]"] * (self.length is not None)
        if self.label is None:
            return names
        may_classify, may_regress = self.task != "regression", self.task != "classification"
        names += ["[error]", "[labels]", "[labelled]"] + ["[bias]"] * may_regress
        names += ["[balanced error]"] * may_classify + ["[auc]"] * (may_classify and bool(self.scores))
        return names + ["[expected error]"] * (may_regress or bool(self.scores))

    @property
    def calibrated(self) -> bool:
        return self.run_length is not None or self.false_alarms is not None

    @functools.cached_property
    def reference_windows(self) -> int | None:
        """None if that depends on the rows."""
        if isinstance(self.reference, int):
            return self.reference
        return (
            None
            if is_date(self.reference) or not self.length
            else math.ceil(round(duration("reference", self.reference) / self.length, 9))
        )
