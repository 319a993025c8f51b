"""Watching named streams over time."""

import dataclasses
import os
from collections.abc import Iterable
from typing import Any, Self

import jax
import numpy as np
import polars as pl

from jaxdrift._core.forks import check_process
from jaxdrift._core.randomness import Seed, key_words
from jaxdrift.detectors.catalogue import default_detector
from jaxdrift.detectors.contract import Detector
from jaxdrift.monitor import checkpoint, results
from jaxdrift.monitor.fleet import Fleet
from jaxdrift.monitor.options import Options
from jaxdrift.monitor.settings import as_settings, from_settings
from jaxdrift.tables.frame_reader import Choice


class Monitor:
    """A fleet of named streams, which report at their own rates and may join or retire at any time.

    Each new stream gathers its own reference, is calibrated when that is complete, and is watched from
    then on. However the same rows are cut into updates, the alarms, the changes and
    the incidents are the same.

    Args:
        detector: With one value for each leaf. None is `LevelSpread(burst=6)`.
        run_length: Steps between false alarms, for each stream, or a duration such as "90d". None keeps the
            detector's own threshold, and watches every stream from its first row.
        reference: Observations in each stream's reference, or a duration such as "4w". A pair (least, most)
            takes more than the least only where a cycle needs it; a stream with a daily cycle takes a whole week, if
            that is within two thirds of the most. A most of None is 50,000, with no such wait for a weekend. None is
            (1000, None), or 20 batches.
        batch_size: Rows in a batch, for a detector that takes batches.
        seed: An int or a JAX key.
        false_alarms: A rate for the whole fleet, such as "1/week", in place of `run_length`. Each stream's share
            is fixed when it is calibrated, from the number of streams by then.
        min_change: The smallest change worth an alarm, as a share of the stream's usual level.
        cycles: "auto" takes out daily and weekly cycles where the reference shows them. Or None, or periods to
            try: durations such as ["1d"], or counts of rows such as [288].
        timezone: Whose wall clock the cycles follow, such as "Europe/Paris". None takes the zone of the first
            frame's times. Times with no zone are taken as local already.

    Example:
        >>> import numpy as np, polars as pl, jaxdrift as jd
        >>> latency = np.random.default_rng(0).normal(20, 1, 1500)
        >>> latency[1200:] += 10
        >>> monitor = jd.Monitor(run_length=100_000)
        >>> monitor.update(pl.DataFrame({"latency": latency})).select("stream", "change", "began").rows()
        [('latency', 'level up', 1200)]
        >>> monitor.changes().select("change", "outcome", pl.col("after").round()).rows()
        [('level up', 'lasting', 30.0)]
    """

    def __init__(
        self,
        detector: Detector | None = None,
        run_length: Any = 5000,
        *,
        reference: Any = None,
        batch_size: int = 200,
        seed: Seed = 0,
        false_alarms: str | None = None,
        min_change: float | None = None,
        cycles: Any = "auto",
        timezone: str | None = None,
    ) -> None:
        check_process()
        detector = default_detector() if detector is None else detector
        if not isinstance(detector, Detector) or any(map(np.ndim, jax.tree.leaves(detector))):
            raise ValueError(
                f"detector={detector!r} is not allowed: it must be a Detector with one value for each leaf"
            )
        options = Options.checked(
            detector,
            run_length=run_length,
            reference=reference,
            batch_size=batch_size,
            false_alarms=false_alarms,
            min_change=min_change,
            cycles=cycles,
            timezone=timezone,
        )
        self._fleet = Fleet(detector, options, np.asarray(key_words(seed)))
        self._metadata: dict[str, Any] = {}

    @property
    def detector(self) -> Detector:
        return self._fleet.detector

    @property
    def run_length(self) -> Any:
        """Steps, or a duration as text. None if it is not calibrated, or if `false_alarms` takes its place."""
        return self._fleet.options.run_length

    @property
    def reference(self) -> Any:
        """The least observations in a reference, or its duration as text."""
        reference = self._fleet.options.reference
        return reference[0] if isinstance(reference, list) else reference

    @property
    def options(self) -> dict[str, Any]:
        """The arguments that it was made with, but for the detector and the seed. Durations are text."""
        return dataclasses.asdict(self._fleet.options)

    @property
    def metadata(self) -> dict[str, Any]:
        """Anything of your own that JSON can hold. It is saved with the checkpoint."""
        return self._metadata

    def update(
        self,
        frame: Any,
        *,
        time: Any = None,
        stream: Any = None,
        value: Any = None,
        counter: Any = None,
        exclude: Any = None,
    ) -> pl.DataFrame:
        """Take new rows, and return their alarms.

        Rows are sorted by time. One that is older than its stream's last is skipped, and counted in
        `status`. Bad input raises a ValueError and changes nothing.

        Args:
            frame: A pandas or polars frame, wide (a column per stream) or long (with key columns). Or an
                array (time, streams), or one step of it, (streams,). A series is one stream if its index is
                of times, and one step if it is of names. For a detector of vectors or
                batches, a frame's value columns are features, and an array has a last axis of features.
            time: A frame's time column; None takes the first of datetimes, or one named like "time", and
                False takes none. Or the time of each row or step.
            stream: A frame's key columns; None takes those of text, or named like "stream". Keys are
                joined by "/". For an array, the streams' names; None numbers them.
            value: A frame's value columns. None takes all the others, but for clocks, row numbers and ids,
                which are left out with a warning.
            counter: Columns or streams that are running counts, whose rate is watched. None finds them in a
                frame's first rows, with a warning; [] takes none.
            exclude: A frame's columns to leave out.

        Returns:
            A row per alarm: `stream`, `index` (among the stream's rows, from 0), `time`, `detector`, and,
            where the detector tells, `change`, `before`, `after`, `size`, `began` and `began_time`. A jump
            in a stream's share of missing values is a row whose `detector` is "missing".
        """
        return self._fleet.update(frame, Choice(time, stream, value, counter, exclude))

    def learn(
        self,
        frame: Any,
        *,
        time: Any = None,
        stream: Any = None,
        value: Any = None,
        counter: Any = None,
        exclude: Any = None,
    ) -> None:
        """Calibrate the streams in `frame` on all of its rows, in place of the references that they have.

        The arguments are those of `update`. These rows do not count toward a stream's `index`.
        """
        self._fleet.learn(frame, Choice(time, stream, value, counter, exclude))

    def changes(self) -> pl.DataFrame:
        """A row for each change in a stream, in order of its first alarm, revised as rows arrive.

        Alarms that tell of one movement, such as a ramp, or a change and its end, are one change. `stream`,
        `change`, `began` and `began_time` are as in an alarm. `outcome` is "open" until enough rows have come,
        then "lasting", or "passed" if the stream came back, at `ended_time`. `before`, `after` and `size` are from
        all the rows since it began, with cycles allowed for. `incident` is the same for changes that began
        together. Where rows have no times, their index stands in.
        """
        return results.changes(self._fleet)

    def incidents(self) -> pl.DataFrame:
        """A row for each group of changes that began together: the largest first, and those that passed last.

        `incident` is as in `changes`, and `streams` is their number. `change` is the commonest, by weight, and
        `began_time` and `size` are the medians of its kind. `examples` names the few largest. The `outcome` is
        "lasting" if any of them is, and otherwise "open" if any is.
        """
        return results.incidents(self._fleet)

    def expected(self, stream: str, times: Any) -> pl.DataFrame:
        """What a stream's reference leads one to expect at `times`, or at those indices if its rows have no times.

        `low` and `high` are two deviations either side of `expected`. All are empty for a stream with no reference.
        """
        return results.expected(self._fleet, self._named(stream)[0], times)

    def rewind(self, *, certain: bool = True) -> None:
        """Expect the input to begin again from its first row, and skip the rows that have been taken.

        Rows older than a stream's last are skipped in any case. This also covers those at its last time,
        and rows with no times, which are then told apart by their count.

        Args:
            certain: If False, the input may instead carry on; only an older row shows that it began again.
        """
        if certain or self._fleet.time_kind is not None:
            self._fleet.ledger.rewind(certain)

    def check_replay(self) -> None:
        """After `rewind` and the whole input, raise a ValueError if rows skipped by their count were not the same."""
        if self._fleet.time_kind is None:
            self._fleet.ledger.check_replayed()

    def expected_alarms(self) -> float | None:
        """How many alarms would have come by chance so far, with no drift. None if it is not calibrated."""
        return results.expected_alarms(self._fleet)

    def status(self) -> pl.DataFrame:
        """A row per stream.

        `status` is "no data" (no observation yet), "learning", "watching" or "drifted" (it has alarmed and
        has not been acknowledged). `silent` says that it has sent nothing for 10 of its usual intervals
        while the fleet went on. `rows` were taken, `missing` of them held no observation, the first
        `reference_rows` went to the reference, and `repeated` more were skipped as seen or late. `note` is
        why calibration fell short, as in `CalibrationWarning`, or "cycle" if the reference is too short for one.
        `cycles` names those that are taken out. `missing_alarms` counts the jumps in missing values, which `alarms`
        does not. `first_time` and `last_time` are those of its rows.
        """
        return results.status(self._fleet)

    def acknowledge(self, streams: str | Iterable[str] | None = None) -> None:
        """Turn "drifted" back into "watching", for the named streams or for all."""
        self._fleet.ledger["drifted"][slice(None) if streams is None else self._named(streams)] = False

    def retire(self, streams: str | Iterable[str]) -> None:
        """Forget the named streams. One that reports again joins as new."""
        kept = np.ones(len(self._fleet.ledger.names), bool)
        kept[self._named(streams)] = False
        self._fleet.keep(kept)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a checkpoint. The file is replaced in one step, so a crash leaves the old one or the new."""
        checkpoint.write(path, self._settings(), self._fleet.arrays())

    def _settings(self) -> dict[str, Any]:
        own = {"detector": as_settings(self.detector), "options": self.options, "metadata": self._metadata}
        return own | self._fleet.settings()

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, detector: Detector | None = None) -> "Monitor":
        """Open a checkpoint. No code is stored, so one made with a detector of your own needs `detector`."""
        with checkpoint.opened(path) as (settings, arrays):
            if "models" in settings:
                raise ValueError("it is a ModelMonitor's, for ModelMonitor.load or jaxdrift models")
            return cls._restored(settings, arrays, detector)

    @classmethod
    def _restored(
        cls, settings: dict[str, Any], arrays: dict[str, np.ndarray], detector: Detector | None
    ) -> Self:
        if detector is None:
            detector = from_settings(settings["detector"])
        elif as_settings(detector) != settings["detector"]:
            raise ValueError(f"it was made with {settings['detector']}, not with detector={detector!r}")
        monitor = cls(detector, **settings["options"], seed=arrays["key"])
        monitor.metadata.update(settings["metadata"])
        monitor._fleet.restore(settings, arrays)
        return monitor

    def _named(self, streams: str | Iterable[str]) -> list[int]:
        try:
            return [
                self._fleet.ledger.places[name]
                for name in ([streams] if isinstance(streams, str) else streams)
            ]
        except KeyError as error:
            raise ValueError(
                f"streams holds {error.args[0]!r}, which is not a stream of this monitor"
            ) from None
