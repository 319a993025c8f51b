"""Opening a monitor from a command's options and its checkpoint."""

import contextlib
import dataclasses
import glob
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock

from jaxdrift.cli.options import configured, named
from jaxdrift.detectors.catalogue import DETECTORS, name_of
from jaxdrift.detectors.interface import threshold_of
from jaxdrift.detectors.level_spread.detector import LevelSpread
from jaxdrift.monitor.monitor import Monitor
from jaxdrift.monitor.settings import as_settings
from jaxdrift.tables.options import Options


@dataclasses.dataclass(frozen=True)
class MonitorOptions:
    """The options that a checkpoint fixes; None where the user gave none."""

    detector: str | None
    settings: list[str] | None
    run_length: int | None
    reference: str | None
    batch_size: int | None
    seed: int | None
    reading: Options

    @property
    def reference_rows(self) -> int | None:
        return int(self.reference) if self.reference and self.reference.lstrip("-").isdecimal() else None

    @property
    def reference_file(self) -> Path | None:
        return Path(self.reference) if self.reference and self.reference_rows is None else None

    def new(self, rows: int | None = None, metadata: dict[str, Any] | None = None) -> Monitor:
        """A monitor with these options, or with `rows` as its reference and another's `metadata`."""
        detector = configured(
            named("--detector", self.detector, DETECTORS) if self.detector else LevelSpread(), self.settings
        )
        run_length = 5000 if self.run_length is None and self.detector is None else self.run_length
        if run_length is None and self.reference:
            raise ValueError("--reference is for calibration: add --run-length, or leave out --detector")
        threshold = threshold_of(detector).name
        if run_length is not None and any(
            s.partition("=")[0].strip().replace("-", "_") == threshold for s in self.settings or ()
        ):
            raise ValueError(
                f"calibration would replace --set {threshold}: give --detector {name_of(detector)} with "
                "no --run-length"
            )
        sizes = {} if self.batch_size is None else {"batch_size": self.batch_size}
        monitor = Monitor(
            detector, run_length, reference=rows or self.reference_rows, seed=self.seed or 0, **sizes
        )
        reference = self.reference_file and self.reference_file.name
        options = self._columns() | {"--seed": self.seed or 0, "--reference": reference}
        monitor.metadata.update(metadata or {"options": options})
        return monitor

    def _columns(self) -> dict[str, Any]:
        return {
            "--time": self.reading.time,
            "--stream": list(self.reading.stream) or None,
            "--value": list(self.reading.value) or None,
        }

    def check(self, monitor: Monitor, path: Path) -> None:
        stored = {
            "--detector": name_of(monitor.detector),
            "--run-length": monitor.run_length,
            "--batch-size": monitor.batch_size,
        }
        stored |= monitor.metadata.get("options", {})
        stored["--reference"] = stored.get("--reference") or monitor.reference
        given = {
            "--run-length": self.run_length,
            "--batch-size": self.batch_size,
            "--seed": self.seed,
            **self._columns(),
        }
        given["--reference"] = self.reference_file.name if self.reference_file else self.reference_rows
        given["--detector"] = self.detector and name_of(named("--detector", self.detector, DETECTORS))
        for flag, value in given.items():
            if value is not None and flag in stored and value != stored[flag]:
                raise ValueError(
                    f"{flag} {value} contradicts {path}, which has {stored[flag]}; leave it out, or use a "
                    "new --state"
                )
        if as_settings(configured(monitor.detector, self.settings)) != as_settings(monitor.detector):
            raise ValueError(
                f"--set contradicts {path}, which has {monitor.detector}; leave it out, or use a new --state"
            )

    def reading_for(self, monitor: Monitor) -> Options:
        """The reader's options, with the columns that the checkpoint was made with."""
        stored = monitor.metadata.get("options", {})
        columns = {
            name: tuple(stored.get(f"--{name}") or getattr(self.reading, name))
            for name in ("stream", "value")
        }
        return dataclasses.replace(self.reading, time=stored.get("--time") or self.reading.time, **columns)  # type: ignore[arg-type]


@contextlib.contextmanager
def opened(chosen: MonitorOptions, state: Path | None) -> Iterator[tuple[Monitor, bool]]:
    """The monitor and whether it is new, with `state` locked against other processes."""
    if state is None:
        yield chosen.new(), True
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
        for leftover in path.parent.glob(
            f".{glob.escape(path.name)}.[0-9]*.partial"
        ):  # of a save that was killed
            leftover.unlink()
        if not path.exists():
            yield chosen.new(), True
        else:
            monitor = Monitor.load(state)
            chosen.check(monitor, state)
            yield monitor, False
    finally:
        lock.release()
