"""Watching named streams over time."""

import dataclasses
import os
import warnings
from collections.abc import Iterable
from typing import Any, Self

import jax
import numpy as np
import polars as pl

from jaxdrift._core.cluster import Cluster
from jaxdrift._core.forks import check_process
from jaxdrift._core.randomness import Seed, key_words
from jaxdrift.baseline.ignored import periods_of
from jaxdrift.detectors.catalogue import default_detector
from jaxdrift.detectors.contract import Detector
from jaxdrift.engine.progress import progress
from jaxdrift.monitor import checkpoint, contents, replay, results
from jaxdrift.monitor.fleet import Fleet
from jaxdrift.monitor.intake import Intake
from jaxdrift.monitor.options import Options
from jaxdrift.monitor.settings import as_settings, from_settings
from jaxdrift.monitor.shares import update_in_shares
from jaxdrift.report.metrics_view import DataOf, MetricsView
from jaxdrift.report.page import write_page
from jaxdrift.report.view import View
from jaxdrift.tables.blocks import Arrivals
from jaxdrift.tables.frame_reader import Choice
from jaxdrift.tables.inputs import Inputs, as_paths, in_file, key_columns, reading_of


class Monitor:
    """A fleet of named streams, which report at their own rates and may join or retire at any time.

    Each new stream gathers its own reference, is calibrated when that is complete, and is watched from
    then on. However the same rows are cut into updates, the alarms, the changes and
    the incidents are the same.

    Args:
        detector: With one value for each leaf. None is `LevelSpread(burst=6)`, with a baseline that keeps up: it
            allows for a trend and for steps in the reference, and is learned again after a lasting change.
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
        sudden: Also alarm at once on a change far beyond the reference. None is on with the default detector only.
        direction: "up" or "down" to alarm one way only, or a dict from patterns of names, such as "*errors*", to
            those. The first pattern that fits a stream decides.
        trend: "auto" lets the default detector allow for steady growth that the reference shows beyond doubt.
            Or "none".
        ignore: Dates, or pairs of times, whose rows neither teach nor alarm.
        absent: "alarm" raises an alarm for a stream that falls silent while others go on. Or "ignore".

    Example:
        >>> import numpy as np, polars as pl, jaxdrift as jd
        >>> latency = np.random.default_rng(0).normal(20, 1, 1500)
        >>> latency[1200:] += 20
        >>> monitor = jd.Monitor(run_length=100_000)
        >>> monitor.update(pl.DataFrame({"latency": latency})).select("detector", "index", "change", "began").rows()
        [('sudden', 1202, 'level up', 1200), ('level-spread', 1209, 'level up', 1200)]
        >>> monitor.changes().select("change", "outcome", pl.col("after").round()).rows()
        [('level up', 'lasting', 40.0)]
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
        sudden: bool | None = None,
        direction: Any = "both",
        trend: str = "auto",
        ignore: Any = (),
        absent: str = "ignore",
    ) -> None:
        check_process()
        is_default = detector is None
        detector = default_detector() if detector is None else detector
        if not isinstance(detector, Detector) or any(map(np.ndim, jax.tree.leaves(detector))):
            raise ValueError(
                f"detector={detector!r} is not allowed: it must be a Detector with one value for each leaf"
            )
        options = Options.checked(
            detector,
            is_default,
            run_length=run_length,
            reference=reference,
            batch_size=batch_size,
            false_alarms=false_alarms,
            min_change=min_change,
            cycles=cycles,
            timezone=timezone,
            sudden=sudden,
            direction=direction,
            trend=trend,
            ignore=ignore,
            absent=absent,
        )
        self._fleet = Fleet(detector, options, np.asarray(key_words(seed)), adapts=is_default)
        self._intake = Intake(self._fleet)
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
        client: Any = None,
    ) -> pl.DataFrame:
        """Take new rows, and return their alarms.

        Rows are sorted by time. One that is older than its stream's last is skipped, and counted in
        `status`. Bad input raises a ValueError and changes nothing.

        Args:
            frame: A pandas or polars frame, wide (a column per stream) or long (with key columns). Or an
                array (time, streams), or one step of it, (streams,). A series is one stream if its index is
                of times, and one step if it is of names. For a detector of vectors or
                batches, a frame's value columns are features, and an array has a last axis of features. Or the
                path of a file or a folder, or a list of paths, which are read as `jaxdrift scan` reads them.
            time: A frame's time column; None takes the first of datetimes, or one named like "time", and
                False takes none. Or the time of each row or step.
            stream: A frame's key columns; None takes those of text, or named like "stream". Keys are
                joined by "/". For an array, the streams' names; None numbers them.
            value: A frame's value columns. None takes all the others, but for clocks, row numbers and ids,
                which are left out with a warning.
            counter: Columns or streams that are running counts, whose rate is watched. None finds them in a
                frame's first rows, with a warning; [] takes none.
            exclude: A frame's columns to leave out.
            client: A Dask client, with paths. Its workers read the files, and each watches a share of the streams.

        Returns:
            A row per alarm: `stream`, `index` (among the stream's rows, from 0), `time`, `detector`, and,
            where the detector tells, `change`, `before`, `after`, `size`, `began` and `began_time`. A jump
            in a stream's share of missing values is a row whose `detector` is "missing". Likewise a
            sudden change has "sudden", and a stream that has fallen silent "absent".
        """
        choice = Choice(time, stream, value, counter, exclude)
        cluster = None if client is None else Cluster(client)
        inputs = self._opened(frame, choice, cluster)
        if inputs is None and cluster is not None:
            raise ValueError("client needs the path of a file or a folder, which its workers read themselves")
        if inputs is None:
            return self._fleet.update(self._intake.admit(frame, choice))
        fleet = self._fleet
        if cluster is None:
            found = self._scan(inputs)
        else:
            found = update_in_shares(fleet, self._intake.reader.stored, inputs, cluster)
        inputs.remember_roles()
        found.append(fleet.update(Arrivals([], fleet.time_kind, fleet.features)))
        alarms = pl.concat(found, how="vertical_relaxed")
        order = ["time", "stream", "index"] if "time" in alarms.columns else ["index", "stream"]
        return alarms.sort(order, maintain_order=True)

    def _scan(self, inputs: Inputs) -> list[pl.DataFrame]:
        found = []
        with progress("Scanning", sum(inputs.lengths)) as advance:
            for origin, given in inputs.updates():
                rows = given.pop("frame")
                arrivals = in_file(origin, self._intake.admit, rows, Choice(**given))
                found.append(in_file(origin, self._fleet.update, arrivals, complete=False))
                advance(len(rows))
        return found

    def _opened(self, frame: Any, choice: Choice, cluster: Cluster | None = None) -> Inputs | None:
        """The files that `frame` names, or None if it holds rows itself."""
        if isinstance(frame, Inputs):
            return frame
        paths = as_paths(frame)
        if not paths:
            return None
        vectors = self.detector.observation_ndim > 0
        return Inputs.opened(
            cluster,
            paths,
            reading_of(choice, vectors),
            self._metadata,
            self._fleet.names.listed,
            warnings.warn,
        )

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
        if not self._fleet.options.calibrated:
            raise ValueError("learn is not allowed with run_length=None: there is nothing to calibrate")
        choice = Choice(time, stream, value, counter, exclude)
        inputs = self._opened(frame, choice)
        if inputs is not None:
            given = inputs.whole()
            frame = given.pop("frame")
            choice = Choice(**given)
        self._fleet.learn(self._intake.admit(frame, choice, to_watch=False))

    def changes(self) -> pl.DataFrame:
        """A row for each change in a stream, in order of its first alarm, revised as rows arrive.

        Alarms that tell of one movement, such as a ramp, or a change and its end, are one change. `stream`,
        `change`, `began` and `began_time` are as in an alarm. `outcome` is "open" until enough rows have come,
        then "lasting", or "passed" if the stream came back, at `ended_time`. `after` is the mean of the rows since it
        began, and `before` what they would have been at the level just before it. `incident` is the same for changes
        that began together. `kind` is "sudden" or "drift", and `ongoing` says that the stream is still moving away.
        Where rows have no times, their index stands in.
        """
        return results.changes(self._fleet)

    def incidents(self) -> pl.DataFrame:
        """A row for each group of changes that began together: the largest first, and those that passed last.

        `incident` is as in `changes`, and `streams` is their number. `change` is the commonest, by weight, and
        `began_time` and `size` are the medians of its kind. `examples` names the few largest. The `outcome` is
        "lasting" if any of them is, and otherwise "open" if any is. The `kind` is "sudden" if any of them is.
        `common` is what its streams share and others do not, such as "zone=eu-1", or else empty.
        """
        return results.incidents(self._fleet, self._fleet.keys or key_columns(self._metadata))

    def expected(self, stream: str, times: Any) -> pl.DataFrame:
        """What a stream's baseline leads one to expect at `times`, or at those indices if its rows have no times.

        `low` and `high` are two deviations either side of `expected`. All are empty for a stream with no reference.
        """
        return results.expected(self._fleet, self._named(stream)[0], times)

    def history(self, stream: str) -> pl.DataFrame:
        """What is kept of a stream's past: `time`, `value`, and `expected`, `low` and `high` as in `expected`.

        The latest 89 to 96 observations come one by one. Some thousands before them are merged into ever
        longer runs, each with its first time and its mean without spikes. A stream of vectors has no history.
        """
        return results.history(self._fleet, self._named(stream)[0])

    def rewind(self, *, certain: bool = True) -> None:
        """Expect the input to begin again from its first row, and skip the rows that have been taken.

        Rows older than a stream's last are skipped in any case. This also covers those at its last time,
        and rows with no times, which are then told apart by their count.

        Args:
            certain: If False, the input may instead carry on; only an older row shows that it began again.
        """
        if certain or self._fleet.time_kind is not None:
            replay.rewind(self._fleet.state.replay, certain)

    def check_replay(self) -> None:
        """After `rewind` and the whole input, raise a ValueError if rows skipped by their count were not the same."""
        if self._fleet.time_kind is None:
            replay.check_replayed(self._fleet.state.replay, self._fleet.names)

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
        self._fleet.state.counts.drifted[slice(None) if streams is None else self._named(streams)] = False

    def retire(self, streams: str | Iterable[str]) -> None:
        """Forget the named streams. One that reports again joins as new."""
        kept = np.ones(len(self._fleet.names), bool)
        kept[self._named(streams)] = False
        self._fleet.keep(kept)

    def report(self, path: str | os.PathLike[str], *, title: str = "Drift report") -> None:
        """Write one HTML file that works offline, with the incidents and the streams."""
        write_page(path, self._view(), title)

    def _view(self, data_of: DataOf | None = None) -> View:
        return MetricsView(self, data_of, self._band_before)

    def _band_before(self, stream: str, times: Any, values: Any, began: Any) -> pl.DataFrame:
        return results.band_before(self._fleet, self._named(stream)[0], times, values, began)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self._view().headline()}>"

    def _repr_html_(self) -> str:
        return self._view().as_html(type(self).__name__)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a checkpoint. The file is replaced in one step, so a crash leaves the old one or the new."""
        checkpoint.write(path, *self._contents())

    def _contents(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        settings, arrays = contents.of(self._fleet)
        own = {
            "detector": as_settings(self.detector),
            "options": self.options,
            "metadata": self._metadata,
            "roles": self._intake.reader.stored,
        }
        return own | settings, arrays

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], *, detector: Detector | None = None, ignore: Any = ()
    ) -> "Monitor":
        """Open a checkpoint. No code is stored, so one made with a detector of your own needs `detector`.

        The periods in `ignore` are added to those that it has.
        """
        more = periods_of(ignore)
        with checkpoint.opened(path) as (settings, arrays):
            if "models" in settings:
                raise ValueError("it is a ModelMonitor's, for ModelMonitor.load or jaxdrift models")
            settings["options"]["ignore"] += more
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
        monitor._intake.reader.stored = settings["roles"]
        contents.restore(monitor._fleet, settings, arrays)
        return monitor

    def _named(self, streams: str | Iterable[str]) -> list[int]:
        try:
            return [
                self._fleet.names.places[name]
                for name in ([streams] if isinstance(streams, str) else streams)
            ]
        except KeyError as error:
            raise ValueError(
                f"streams holds {error.args[0]!r}, which is not a stream of this monitor"
            ) from None
