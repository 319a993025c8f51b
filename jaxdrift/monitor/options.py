"""A monitor's options, checked, and in the units that it works in."""

import dataclasses
import fnmatch
import zoneinfo
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxdrift._core.durations import DAY, WEEK, duration, is_duration, time_between, written
from jaxdrift._core.parameters import check_choice, check_number
from jaxdrift.baseline.ignored import periods_of
from jaxdrift.calibration.calibrate import RUN_LENGTHS
from jaxdrift.calibration.search import scale_of
from jaxdrift.detectors.contract import Detector

RUN_LENGTH, REFERENCE, LONGEST_REFERENCE = 5000, 1000, 50_000
MOST_CYCLES = 4
SIGNS = {"up": 1, "down": -1, "both": 0}


def _count_or_duration(name: str, value: Any, allowed: str, whole: bool = False) -> Any:
    if is_duration(value):
        return written(duration(name, value))
    check_number(name, value, allowed, whole=whole)
    return int(value) if whole else float(value)


@dataclasses.dataclass(frozen=True)
class Options:
    """The fields are `Monitor`'s arguments, in the forms that JSON holds. Durations are text."""

    run_length: Any
    reference: Any  # a count, a duration, or the least and the most observations (or None)
    batch_size: int
    false_alarms: str | None
    min_change: float | None
    cycles: Any
    timezone: str | None
    sudden: bool
    direction: str | dict[str, str]
    trend: str
    ignore: list[str]
    absent: str

    @classmethod
    def checked(cls, detector: Detector, is_default: bool, **given: Any) -> "Options":
        """Raise a ValueError that names the first option that is not allowed."""
        options = cls(**given)
        check_number("batch_size", options.batch_size, "[4, 1e6]", whole=True)
        run_length, reference = options.run_length, options.reference
        if options.false_alarms is not None:
            time_between("false_alarms", options.false_alarms)
            if run_length is not None and (is_duration(run_length) or run_length != RUN_LENGTH):
                raise ValueError("false_alarms takes the place of run_length: give only one of them")
            run_length = None
        if run_length is not None:
            run_length = _count_or_duration("run_length", run_length, RUN_LENGTHS)
        if reference is None:
            reference = 20 * options.batch_size if detector.observation_ndim == 2 else (REFERENCE, None)
        if isinstance(reference, tuple | list):
            bounds = [rows for place, rows in enumerate(reference) if not place or rows is not None]
            if (
                len(reference) != 2
                or any(map(is_duration, bounds))
                or None in bounds
                or bounds[0] > bounds[-1]
            ):
                raise ValueError(
                    f"reference={reference!r} is not allowed: a pair must be (least, most) observations"
                )
            reference = [_count_or_duration("reference", rows, "[1, 1e7]", True) for rows in bounds]
            reference += [None] * (2 - len(bounds))
        else:
            reference = _count_or_duration("reference", reference, "[1, 1e7]", True)
        if options.min_change is not None:
            check_number("min_change", options.min_change, "[0, inf)")
            if detector.observation_ndim:
                raise ValueError(
                    f"min_change is not allowed with {type(detector).__name__}: vectors have no one level"
                )
        options = dataclasses.replace(
            options,
            run_length=run_length,
            reference=reference,
            batch_size=int(options.batch_size),
            min_change=float(options.min_change) if options.min_change else None,
        )
        if options.calibrated:
            scale_of(detector)
        options.check_timezone()
        check_choice("trend", options.trend, ("auto", "none"))
        check_choice("absent", options.absent, ("ignore", "alarm"))
        return dataclasses.replace(
            options,
            cycles=options.checked_cycles(detector),
            sudden=options.checked_sudden(detector, is_default),
            direction=options.checked_direction(detector),
            ignore=periods_of(options.ignore),
        )

    def checked_sudden(self, detector: Detector, is_default: bool) -> bool:
        if self.sudden is None:
            return is_default and self.calibrated
        if not isinstance(self.sudden, bool | np.bool_):
            raise ValueError(f"sudden={self.sudden!r} is not allowed: it must be True, False or None")
        if self.sudden and (detector.observation_ndim or not self.calibrated):
            raise ValueError(
                "sudden changes are measured against a reference, so they need a run length and a detector of numbers"
            )
        return bool(self.sudden)

    def checked_direction(self, detector: Detector) -> str | dict[str, str]:
        direction = self.direction
        ways = dict(direction) if isinstance(direction, Mapping) else {"*": direction}
        for pattern, way in ways.items():
            if not isinstance(pattern, str):
                raise ValueError(
                    f"direction holds {pattern!r}, which is not allowed: patterns of names are text"
                )
            check_choice("direction", way, SIGNS)
        if detector.observation_ndim and set(ways.values()) - {"both"}:
            raise ValueError(
                f"direction is not allowed with {type(detector).__name__}: vectors have no one level"
            )
        return ways if isinstance(direction, Mapping) else direction

    def directions(self, names: list[str]) -> Any:
        """1 or -1 for a stream that alarms one way only, or else 0. The first pattern that fits its name decides."""
        if isinstance(self.direction, str):
            return SIGNS[self.direction]
        ways = self.direction
        return [
            next((SIGNS[ways[p]] for p in ways if p == name or fnmatch.fnmatchcase(name, p)), 0)
            for name in names
        ]

    def check_timezone(self) -> None:
        try:
            if self.timezone is not None:
                zoneinfo.ZoneInfo(self.timezone)
        except (zoneinfo.ZoneInfoNotFoundError, ValueError, TypeError, OSError):
            raise ValueError(
                f"timezone={self.timezone!r} is not allowed: give a name such as 'Europe/Paris'"
            ) from None

    def checked_cycles(self, detector: Detector) -> Any:
        """None where no cycle can be taken out."""
        possible = self.calibrated and not detector.observation_ndim and detector.values != "binary"
        if self.cycles is None or (isinstance(self.cycles, str) and self.cycles == "auto"):
            return self.cycles if possible else None
        given = self.cycles if isinstance(self.cycles, list | tuple | np.ndarray) else [self.cycles]
        periods = {_count_or_duration("cycles", period, "[4, 1e7]") for period in given}
        if len(periods) > MOST_CYCLES or len(set(map(type, periods))) > 1:
            raise ValueError(
                f"cycles={self.cycles!r} is not allowed: give up to {MOST_CYCLES} durations, or counts of rows"
            )
        if periods and not possible:
            raise ValueError(
                "cycles are learned from a reference, so they need a run length and a detector of real numbers"
            )
        return sorted(periods, key=lambda p: duration("cycles", p) if is_duration(p) else p) or None

    @property
    def calibrated(self) -> bool:
        return self.run_length is not None or self.false_alarms is not None

    @property
    def reference_rows(self) -> tuple[int, int]:
        """The least and the most observations in a reference. One that is a duration has no least."""
        if is_duration(self.reference):
            return 10**7, 10**7
        least, most = self.reference if isinstance(self.reference, list) else (self.reference,) * 2
        return least, most or max(least, LONGEST_REFERENCE)

    @property
    def spare_rows(self) -> int:
        """How long a reference may grow in case there is a weekend. One with no stated most does not wait for that."""
        return 2 * (self.reference[1] or 0) // 3 if isinstance(self.reference, list) else 0

    @property
    def cycle_count(self) -> int:
        return 2 if self.cycles == "auto" else len(self.cycles or ())

    def needing_dates(self) -> str | None:
        """The first option that only rows with dates can meet."""
        periods = self.cycles[0] if isinstance(self.cycles, list) else None
        given = {
            "false_alarms": self.false_alarms,
            "run_length": self.run_length,
            "reference": self.reference,
            "cycles": periods,
        }
        return next((f"{name}={value!r}" for name, value in given.items() if isinstance(value, str)), None)

    def periods(self, interval: np.ndarray) -> np.ndarray:
        """The named periods, or a day and a week, as (cycles, streams), for streams whose rows are `interval` apart."""
        if self.cycles == "auto":
            return np.outer([DAY, WEEK], np.ones(len(interval)))
        return np.array(
            [duration("cycles", p) + 0 * interval if is_duration(p) else p * interval for p in self.cycles]
        )
