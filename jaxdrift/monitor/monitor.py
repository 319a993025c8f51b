"""Watching named streams over time."""

import functools
import os
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
import polars as pl

from jaxdrift._core.parameters import check_number
from jaxdrift._core.precision import check_range
from jaxdrift._core.randomness import Seed, key_words
from jaxdrift.calibration.search import scale_of
from jaxdrift.detectors.catalogue import name_of
from jaxdrift.detectors.contract import Detector
from jaxdrift.detectors.interface import check_values, threshold_of
from jaxdrift.detectors.level_spread.detector import LevelSpread
from jaxdrift.monitor import checkpoint
from jaxdrift.monitor.alarms import Columns, alarm_frame, explained, located
from jaxdrift.monitor.arrivals import Arrivals, Block, FrameReader, from_array, time_series
from jaxdrift.monitor.detection import Detection
from jaxdrift.monitor.frames import is_frame
from jaxdrift.monitor.ledger import STRETCH, Ledger
from jaxdrift.monitor.settings import as_settings, from_settings

NOTES = ("", "empty", "short", "constant", "noisy", "quiet")  # stored by number: add at the end only


class Monitor:
    """A fleet of named streams, which report at their own rates and may join or retire at any time.

    Each new stream gathers its own reference, is calibrated when that is complete, and is watched from
    then on. However the same rows are cut into updates, the alarms are the same.

    Args:
        detector: With one value for each leaf. None is `LevelSpread()`.
        run_length: Steps between false alarms, for each stream. None keeps the detector's own threshold,
            and watches every stream from its first row.
        reference: Observations in each stream's reference. None is 1,000, or 20 batches.
        batch_size: Rows in a batch, for a detector that takes batches.
        seed: An int or a JAX key.

    Example:
        >>> import numpy as np, polars as pl, jaxdrift as jd
        >>> latency = np.random.default_rng(0).normal(20, 1, 1500)
        >>> latency[1200:] += 10
        >>> monitor = jd.Monitor(run_length=100_000)
        >>> monitor.update(pl.DataFrame({"latency": latency})).select("stream", "change", "began").rows()
        [('latency', 'level up', 1200)]
        >>> monitor.status()["status"].to_list()
        ['drifted']
    """

    def __init__(
        self,
        detector: Detector | None = None,
        run_length: float | None = 5000,
        *,
        reference: int | None = None,
        batch_size: int = 200,
        seed: Seed = 0,
    ) -> None:
        detector = LevelSpread() if detector is None else detector
        if not isinstance(detector, Detector) or any(map(np.ndim, jax.tree.leaves(detector))):
            raise ValueError(
                f"detector={detector!r} is not allowed: it must be a Detector with one value for each leaf"
            )
        check_number("batch_size", batch_size, "[4, 1e6]", whole=True)
        if reference is None:
            reference = 20 * batch_size if detector.observation_ndim == 2 else 1000
        check_number("reference", reference, "[1, 1e7]", whole=True)
        if run_length is not None:
            check_number("run_length", run_length, "[2, 1e7]")
            scale_of(detector)
        self._detector, self._run_length = detector, None if run_length is None else float(run_length)
        self._reference, self._batch_size, self._key = (
            int(reference),
            int(batch_size),
            np.asarray(key_words(seed)),
        )
        self._ledger, self._clock = Ledger(), 0
        self._time_kind: str | None = None
        self._features: list[str] | None = None
        self._detection: Detection | None = None
        self._reader = FrameReader(detector.observation_ndim > 0)
        self._metadata: dict[str, Any] = {}

    @property
    def detector(self) -> Detector:
        return self._detector

    @property
    def run_length(self) -> float | None:
        return self._run_length

    @property
    def reference(self) -> int:
        return self._reference

    @property
    def batch_size(self) -> int:
        return self._batch_size

    @property
    def metadata(self) -> dict[str, Any]:
        """Anything of your own that JSON can hold. It is saved with the checkpoint."""
        return self._metadata

    def update(self, frame: Any, *, time: Any = None, stream: Any = None, value: Any = None) -> pl.DataFrame:
        """Take new rows, and return their alarms.

        Rows are sorted by time. One that is older than its stream's last is skipped, and counted in
        `status`. Bad input raises a ValueError and changes nothing.

        Args:
            frame: A pandas or polars frame, wide (a column per stream) or long (with key columns). Or an
                array (time, streams), or one step of it, (streams,). For a detector of vectors or
                batches, a frame's value columns are features, and an array has a last axis of features.
            time: A frame's time column; None takes the first of datetimes, or one named like "time", and
                False takes none. For an array, the time of each step.
            stream: A frame's key columns; None takes those of text, or named like "stream". Keys are
                joined by "/". For an array, the streams' names; None numbers them.
            value: A frame's value columns; None takes all the others.

        Returns:
            A row per alarm: `stream`, `index` (among the stream's rows, from 0), `time`, `detector`, and,
            where the detector tells, `change`, `before`, `after`, `size`, `began` and `began_time`. A jump
            in a stream's share of missing values is a row whose `detector` is "missing".
        """
        arrivals = self._admit(frame, time, stream, value)
        self._ledger.notice_replay(arrivals.blocks)
        parts = [rows for block in arrivals.blocks if block.values.size for rows in self._take(block)]
        return alarm_frame(parts, self._ledger.names, self._time_kind)

    def learn(self, frame: Any, *, time: Any = None, stream: Any = None, value: Any = None) -> None:
        """Calibrate the streams in `frame` on all of its rows, in place of the references that they have.

        The arguments are those of `update`. These rows do not count toward a stream's `index`.
        """
        if self._run_length is None:
            raise ValueError("learn is not allowed with run_length=None: there is nothing to calibrate")
        for block in self._admit(frame, time, stream, value, timed=False).blocks:
            at = self._find(block)
            places, present = np.arange(len(self._ledger.names))[at], _present(block.values)
            assert self._detection is not None
            self._detection.held.clear(places[present.any(axis=0)])
            self._detection.held.add(places, block.values, present)
            self._begin(places[present.any(axis=0)])

    def rewind(self, *, certain: bool = True) -> None:
        """Expect the input to begin again from its first row, and skip the rows that have been taken.

        Rows older than a stream's last are skipped in any case. This also covers those at its last time,
        and rows with no times, which are then told apart by their count.

        Args:
            certain: If False, the input may instead carry on; only an older row shows that it began again.
        """
        if certain or self._time_kind is not None:
            self._ledger.rewind(certain)

    def check_replay(self) -> None:
        """After `rewind` and the whole input, raise a ValueError if rows skipped by their count were not the same."""
        if self._time_kind is None:
            self._ledger.check_replayed()

    def expected_alarms(self) -> float | None:
        """How many alarms would have come by chance so far, with no drift. None if it is not calibrated."""
        ledger = self._ledger
        observed = (ledger["rows"] - ledger["reference_rows"]) * (
            1 - ledger["missing"] / ledger["rows"].clip(1)
        )
        steps = float(observed.sum()) / (self._batch_size if self._detector.observation_ndim == 2 else 1)
        return self._run_length and steps / self._run_length

    def status(self) -> pl.DataFrame:
        """A row per stream.

        `status` is "no data" (no observation yet), "learning", "watching" or "drifted" (it has alarmed and
        has not been acknowledged). `silent` says that it has sent nothing for 10 of its usual intervals
        while the fleet went on. `rows` were taken, `missing` of them held no observation, the first
        `reference_rows` went to the reference, and `repeated` more were skipped as seen or late. `note` is
        why calibration fell short, as in `CalibrationWarning`.
        """
        ledger = self._ledger
        cases = [ledger["rows"] == ledger["missing"], ~ledger["ready"], ledger["drifted"]]
        thresholds = np.full(len(ledger.names), np.nan)
        if self._detection is not None:
            thresholds[:] = np.where(
                ledger["ready"],
                getattr(self._detection.fleet, threshold_of(self._detector).name, np.nan),
                np.nan,
            )
        counts = ("alarms", "rows", "missing", "reference_rows", "repeated")
        return pl.DataFrame(
            [
                pl.Series("stream", ledger.names, pl.String),
                pl.Series(
                    "status", np.select(cases, ["no data", "learning", "drifted"], "watching"), pl.String
                ),
                pl.Series("silent", ledger.silent(self._clock, self._time_kind is not None)),
                *(pl.Series(name, ledger[name].copy()) for name in counts),
                time_series("last_time", ledger["last_time"].copy(), self._time_kind),
                pl.Series("threshold", thresholds, nan_to_null=True),
                pl.Series("note", [NOTES[note] or None for note in ledger["note"].tolist()], pl.String),
            ]
        )

    def acknowledge(self, streams: str | Iterable[str] | None = None) -> None:
        """Turn "drifted" back into "watching", for the named streams or for all."""
        self._ledger["drifted"][slice(None) if streams is None else self._named(streams)] = False

    def retire(self, streams: str | Iterable[str]) -> None:
        """Forget the named streams. One that reports again joins as new."""
        kept = np.ones(len(self._ledger.names), bool)
        kept[self._named(streams)] = False
        self._ledger.keep(kept)
        if self._detection is not None:
            self._detection.keep(kept)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a checkpoint. The file is replaced in one step, so a crash leaves the old one or the new."""
        settings = {
            "detector": as_settings(self._detector),
            "run_length": self._run_length,
            "reference": self._reference,
            "batch_size": self._batch_size,
            "clock": self._clock,
            "time_kind": self._time_kind,
            "features": self._features,
            "metadata": self._metadata,
        }
        detection = {} if self._detection is None else self._detection.arrays()
        checkpoint.write(path, settings, {"key": self._key} | self._ledger.arrays() | detection)

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, detector: Detector | None = None) -> "Monitor":
        """Open a checkpoint. No code is stored, so one made with a detector of your own needs `detector`."""
        with checkpoint.opened(path) as (settings, arrays):
            if detector is not None and as_settings(detector) != settings["detector"]:
                raise ValueError(f"it was made with {settings['detector']}, not with detector={detector!r}")
            sizes = {name: settings[name] for name in ("run_length", "reference", "batch_size")}
            monitor = cls(detector or from_settings(settings["detector"]), **sizes, seed=arrays["key"])
            monitor._restore(settings, arrays)
        return monitor

    def _restore(self, settings: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        self._clock, self._time_kind, self._metadata = (
            settings["clock"],
            settings["time_kind"],
            settings["metadata"],
        )
        self._ledger.restore(arrays)
        if "held/sizes" in arrays:
            self._prepare(settings["features"]).restore(arrays)

    def _named(self, streams: str | Iterable[str]) -> list[int]:
        try:
            return [
                self._ledger.places[name] for name in ([streams] if isinstance(streams, str) else streams)
            ]
        except KeyError as error:
            raise ValueError(
                f"streams holds {error.args[0]!r}, which is not a stream of this monitor"
            ) from None

    def _admit(self, frame: Any, time: Any, stream: Any, value: Any, timed: bool = True) -> Arrivals:
        """The input as blocks, after every check that could refuse it."""
        vectors = self._detector.observation_ndim > 0
        if is_frame(frame):
            arrivals = self._reader.read(frame, time, stream, value)
        else:
            arrivals = from_array(frame, time, stream, vectors)
        kinds = {
            None: "no times",
            "integer": "numbers",
            "number": "numbers",
            "datetime": "dates",
            "utc": "dates",
        }
        if timed and self._clock and kinds[arrivals.time_kind] != kinds[self._time_kind]:
            raise ValueError(
                f"the rows have {kinds[arrivals.time_kind]} as times, but earlier rows had "
                f"{kinds[self._time_kind]}"
            )
        if self._detection is not None and arrivals.features != self._features:
            raise ValueError(f"the features are {arrivals.features}, but earlier rows had {self._features}")
        for block in arrivals.blocks:
            check_values(self._detector, block.values, functools.partial(self._describe, block))
            check_range(block.values)
        if self._detection is None:
            self._prepare(arrivals.features)
        if timed and (not self._clock or arrivals.time_kind in ("number", "utc")):
            self._time_kind = arrivals.time_kind
        return arrivals

    def _describe(self, block: Block, at: tuple[int, ...]) -> str:
        name = str(block.names[at[1]])
        place = self._ledger.places.get(name)
        earlier = 0 if place is None or self._ledger.to_skip[place] else self._ledger["rows"][place]
        return f"stream {name!r}, row {earlier + at[0]}"

    def _prepare(self, features: list[str] | None) -> Detection:
        observation = (self._batch_size, len(features or ()))[2 - self._detector.observation_ndim :]
        self._detection = Detection(
            self._detector, observation, None if self._run_length is None else self._reference, self._key
        )
        self._features = features
        return self._detection

    def _find(self, block: Block) -> Any:
        assert self._detection is not None
        at = self._ledger.find(block.names)
        self._detection.resize(len(self._ledger.names))
        return at

    def _begin(self, places: np.ndarray) -> None:
        assert self._detection is not None
        if len(places):
            notes = self._detection.begin(places, self._run_length)
            self._ledger["note"][places] = [NOTES.index(note) for note in notes.tolist()]
            self._ledger["ready"][places] = True

    def _take(self, block: Block) -> list[Columns]:
        ledger, detection, at = self._ledger, self._detection, self._find(block)
        assert detection is not None
        next_step = ledger.is_next_step(block, at)
        start = np.zeros(len(block.lengths), np.int8) if next_step else ledger.seen_rows(block, at)
        values, watch_from = _from(block.values, start), start
        present = _present(values)
        if not ledger["ready"][at].all():
            watch_from = self._gather(values, present, np.arange(len(ledger.names))[at], start, block.lengths)
        alarms = detection.advance(_from(values, watch_from), at, watch_from, block.lengths)
        self._clock += 1 if next_step else int((block.lengths - start).max())
        if next_step:
            jumps = ledger.record_step(block, at, present, self._clock)
        else:
            jumps = list(ledger.count_missing(present, at, start, block.lengths))
            ledger.record(block, at, start, self._clock)

        def placed(steps: np.ndarray, lanes: np.ndarray, columns: Columns) -> Columns:
            places = lanes if isinstance(at, slice) else at[lanes]
            return located(
                columns | {"place": places, "index": ledger["rows"][places] - block.lengths[lanes] + steps},
                None if block.times is None else block.times[steps, lanes * (block.times.shape[1] > 1)],
                ledger["first_time"][places],
            )

        found = []
        for steps, lanes, before, after in jumps:
            change = np.where(after > before, "missing up", "missing down")
            columns = {
                "detector": "missing",
                "change": change,
                "before": before,
                "after": after,
                "age": STRETCH,
            }
            found.append(placed(steps, lanes, columns))
        for steps, lanes, fields in alarms:
            if len(steps):
                columns = {
                    "detector": name_of(self._detector),
                    **explained(fields.get("detail", {}), self._features),
                }
                found.append(placed(steps, lanes, columns))
                np.add.at(ledger["alarms"], found[-1]["place"], 1)
                ledger["drifted"][found[-1]["place"]] = True
        return found

    def _gather(
        self,
        values: np.ndarray,
        present: np.ndarray,
        places: np.ndarray,
        start: np.ndarray,
        lengths: np.ndarray,
    ) -> np.ndarray:
        """Add to the references that are not complete. Returns where each stream's rows to watch begin."""
        assert self._detection is not None
        learning, held = ~self._ledger["ready"][places], self._detection.held
        if self._run_length is None:
            self._begin(places[learning])
            return start
        lacking = np.where(learning, self._reference - held.sizes[places], 0)
        counts = np.cumsum(present, axis=0, dtype=np.int32)
        held.add(places, values, present & (counts <= lacking))
        complete = learning & (counts[-1] >= lacking)
        watch_from = np.where(
            complete, (counts < lacking).sum(axis=0) + 1, np.where(learning, lengths, start)
        )
        self._ledger["reference_rows"][places] += watch_from - start
        self._begin(places[complete])
        return watch_from


def _present(values: np.ndarray) -> np.ndarray:
    finite = np.isfinite(values)
    return finite if values.ndim == 2 else finite.all(axis=2)


def _from(values: np.ndarray, start: np.ndarray) -> np.ndarray:
    """`values` with NaN before each stream's `start`."""
    if not start.any():
        return values
    values = values.astype(np.float64)
    values[np.arange(len(values))[:, None] < start] = np.nan
    return values
