"""A monitor's options, checked, and in the units that it works in."""

import dataclasses
import zoneinfo
from typing import Any

import numpy as np

from jaxdrift._core.durations import DAY, WEEK, duration, is_duration, time_between, written
from jaxdrift._core.parameters import check_number
from jaxdrift.calibration.calibrate import RUN_LENGTHS
from jaxdrift.calibration.search import scale_of
from jaxdrift.detectors.contract import Detector

RUN_LENGTH, REFERENCE, LONGEST_REFERENCE = 5000, 1000, 50_000
MOST_CYCLES = 4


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

    @classmethod
    def checked(cls, detector: Detector, **given: Any) -> "Options":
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
        return dataclasses.replace(options, cycles=options.checked_cycles(detector))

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
