"""Opening a monitor from a command's options and its checkpoint."""

import contextlib
import dataclasses
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock

from jaxdrift._core.files import remove_leftovers
from jaxdrift.cli.options import Alarming, share
from jaxdrift.cli.settings import configured, count_or_duration, named
from jaxdrift.cli.watching import Watching
from jaxdrift.detectors.catalogue import DETECTORS, default_detector, name_of
from jaxdrift.detectors.interface import threshold_of
from jaxdrift.monitor.monitor import Monitor
from jaxdrift.monitor.settings import as_settings
from jaxdrift.tables.options import Options

_LISTS = "stream", "value", "exclude", "category", "counter"


@dataclasses.dataclass(frozen=True)
class MonitorOptions:
    """The options that a checkpoint fixes; None where the user gave none."""

    detector: str | None
    settings: list[str] | None
    run_length: str | None
    reference: str | None
    batch_size: int | None
    seed: int | None
    reading: Options
    alarming: Alarming
    watching: Watching = Watching()  # noqa: RUF009 (it is a tuple)

    @property
    def reference_file(self) -> Path | None:
        text = self.reference
        if not text or text.lstrip("-").isdecimal():
            return None
        return (
            Path(text) if Path(text).is_file() or not re.fullmatch(r"([\d.]+ ?[a-z]{1,7} ?)+", text) else None
        )

    def arguments(self) -> dict[str, Any]:
        """Those of `Monitor` that were given, but for the detector."""
        alarming, cycles = self.alarming, self.alarming.cycles
        given = {
            "run_length": self.run_length and count_or_duration("--run-length", self.run_length),
            "batch_size": self.batch_size,
            "seed": self.seed,
            "false_alarms": alarming.false_alarms,
            "min_change": alarming.min_change and share("--min-change", alarming.min_change),
            "timezone": alarming.timezone,
        }
        if self.reference and not self.reference_file:
            given["reference"] = count_or_duration("--reference", self.reference)
        given = {name: value for name, value in given.items() if value is not None}
        if cycles in ("auto", "none"):
            given["cycles"] = None if cycles == "none" else cycles
        elif cycles is not None:
            given["cycles"] = [count_or_duration("--cycles", period) for period in cycles.split(",")]
        if "run_length" in given and "false_alarms" in given:
            raise ValueError("--false-alarms takes the place of --run-length: give only one of them")
        return given | self.watching.arguments()

    def new(self, rows: Any = None, metadata: dict[str, Any] | None = None) -> Monitor:
        """A monitor with these options, or with `rows` as its reference and another's `metadata`."""
        detector = configured(
            named("--detector", self.detector, DETECTORS) if self.detector else default_detector(),
            self.settings,
        )
        given = self.arguments() | ({} if rows is None else {"reference": rows})
        calibrated = self.detector is None or "run_length" in given or "false_alarms" in given
        if not calibrated and self.reference:
            raise ValueError("--reference is for calibration: add --run-length, or leave out --detector")
        threshold = threshold_of(detector).name
        if calibrated and any(
            s.partition("=")[0].strip().replace("-", "_") == threshold for s in self.settings or ()
        ):
            raise ValueError(
                f"calibration would replace --set {threshold}: give --detector {name_of(detector)} with "
                "no --run-length"
            )
        given |= {} if calibrated else {"run_length": None}
        is_default = self.detector is None and not self.settings
        monitor = Monitor(None if is_default else detector, ignore=self.watching.periods(), **given)
        reference = self.reference_file and self.reference_file.name
        options = self._columns() | {"--seed": self.seed or 0, "--reference": reference}
        monitor.metadata.update(metadata or {"options": options})
        return monitor

    def _columns(self) -> dict[str, Any]:
        return {
            "--time": self.reading.time,
            "--stream": list(self.reading.stream) or None,
            **{f"--{name}": list(getattr(self.reading, name)) or None for name in _LISTS[1:]},
        }

    def check(self, monitor: Monitor, path: Path) -> None:
        stored = {"--detector": name_of(monitor.detector), **_as_flags(monitor.options)}
        stored |= monitor.metadata.get("options", {})
        stored["--reference"] = stored.get("--reference") or monitor.reference
        given = _as_flags(self.arguments()) | {
            flag: names for flag, names in self._columns().items() if names
        }
        if self.reference_file:
            given["--reference"] = self.reference_file.name
        if self.detector:
            given["--detector"] = name_of(named("--detector", self.detector, DETECTORS))
        check_same(given, stored, path)
        if as_settings(configured(monitor.detector, self.settings)) != as_settings(monitor.detector):
            raise ValueError(
                f"--set contradicts {path}, which has {monitor.detector}; leave it out, or use a new --state"
            )

    def reading_for(self, monitor: Monitor) -> Options:
        """The reader's options, with the columns that the checkpoint was made with."""
        stored = monitor.metadata.get("options", {})
        columns: dict[str, Any] = {
            name: tuple(stored.get(f"--{name}") or getattr(self.reading, name)) for name in _LISTS
        }
        use = "features" if monitor.detector.observation_ndim else "streams"
        return dataclasses.replace(
            self.reading, time=stored.get("--time") or self.reading.time, use=use, **columns
        )


def _as_flags(arguments: dict[str, Any]) -> dict[str, Any]:
    return {f"--{name.replace('_', '-')}": value for name, value in arguments.items()}


def check_same(given: dict[str, Any], stored: dict[str, Any], path: Path) -> None:
    """Raise a ValueError for the first flag that contradicts the checkpoint at `path`."""
    for flag, value in given.items():
        other = stored.get(flag, value)
        if flag == "--cycles" and isinstance(value, list) and isinstance(other, list):
            value, other = set(value), set(other)
        if (value or None) != (other or None):
            raise ValueError(
                f"{flag} {value} contradicts {path}, which has {other}; leave it out, or use a new --state"
            )


@contextlib.contextmanager
def locked(state: Path | None) -> Iterator[bool]:
    """Whether `state` exists, while it is locked against other processes."""
    if state is None:
        yield False
        return
    path = state.resolve()
    if not path.parent.is_dir():
        raise ValueError(f"--state {state}: its folder does not exist")
    lock = filelock.FileLock(path.with_name(f"{path.name}.lock"))
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise ValueError(f"{state} is in use by another process") from None
    try:
        remove_leftovers(path)
        yield path.exists()
    finally:
        lock.release()


@contextlib.contextmanager
def opened(chosen: MonitorOptions, state: Path | None) -> Iterator[tuple[Monitor, bool]]:
    """The monitor and whether it is new, with `state` locked."""
    with locked(state) as exists:
        if state is None or not exists:
            yield chosen.new(), True
        else:
            monitor = Monitor.load(state, ignore=chosen.watching.periods())
            chosen.check(monitor, state)
            yield monitor, False
