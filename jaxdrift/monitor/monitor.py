"""Watching named streams over time."""

import os
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
import polars as pl

from jaxdrift._core.parameters import check_number
from jaxdrift._core.precision import real, split_into
from jaxdrift._core.randomness import Seed, key_words
from jaxdrift.calibration.search import scale_of
from jaxdrift.detectors.catalogue import name_of
from jaxdrift.detectors.contract import Detector
from jaxdrift.detectors.level_spread.detector import LevelSpread
from jaxdrift.monitor import checkpoint
from jaxdrift.monitor.alarms import Rows, as_frame, explained, located
from jaxdrift.monitor.arrivals import Arrivals, Block, from_array, from_frame, time_series
from jaxdrift.monitor.detection import Watched
from jaxdrift.monitor.ledger import STRETCH, Ledger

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
        self._watched: Watched | None = None
        self._extra: dict[str, Any] = {}  # what the command line saves with it

    @property
    def detector(self) -> Detector:
        return self._detector

    @property
    def run_length(self) -> float | None:
        return self._run_length

    @property
    def reference(self) -> int:
        return self._reference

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
        return as_frame(parts, self._ledger.names, self._time_kind)

    def learn(self, frame: Any, *, time: Any = None, stream: Any = None, value: Any = None) -> None:
        """Calibrate the streams in `frame` on all of its rows, in place of the references that they have.

        The arguments are those of `update`. These rows do not count toward a stream's `index`.
        """
        if self._run_length is None:
            raise ValueError("learn is not allowed with run_length=None: there is nothing to calibrate")
        for block in self._admit(frame, time, stream, value, timed=False).blocks:
            places, present = (
                np.arange(len(self._ledger.names) + len(block.names))[self._find(block)],
                _present(block.values),
            )
            assert self._watched is not None
            lanes = np.flatnonzero(present.any(axis=0))
            for lane in lanes.tolist():
                self._watched.held[places[lane]] = block.values[present[:, lane], lane]
            self._begin(places[lanes])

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
        if self._watched is not None:
            thresholds[:] = np.where(
                ledger["ready"], getattr(self._watched.fleet, self._detector._threshold()[0], np.nan), np.nan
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
        if self._watched is not None:
            self._watched.keep(kept)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a checkpoint. The file is replaced in one step, so a crash leaves the old one or the new."""
        checkpoint.save(self, path)

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, detector: Detector | None = None) -> "Monitor":
        """Open a checkpoint. No code is stored, so one made with a detector of your own needs `detector`."""
        return checkpoint.load(cls, path, detector)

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
        if isinstance(frame, dict | pl.LazyFrame) or hasattr(frame, "columns"):
            arrivals = from_frame(frame, time, stream, value, vectors)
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
        if self._watched is not None and arrivals.features != self._features:
            raise ValueError(f"the features are {arrivals.features}, but earlier rows had {self._features}")
        for block in arrivals.blocks:
            self._detector._check_values(block.values, lambda at, block=block: self._describe(block, at))  # type: ignore[misc]
            if (
                max(
                    np.fmax.reduce(block.values, None, initial=0),
                    -float(np.fmin.reduce(block.values, None, initial=0)),
                )
                > 3e38
            ):
                split_into(block.values, np.empty(block.values.shape, real()), None)
        if self._watched is None:
            self._prepare(arrivals.features)
        if timed and (not self._clock or arrivals.time_kind in ("number", "utc")):
            self._time_kind = arrivals.time_kind
        return arrivals

    def _describe(self, block: Block, at: tuple[int, ...]) -> str:
        name = str(block.names[at[1]])
        place = self._ledger.places.get(name)
        earlier = 0 if place is None or self._ledger.to_skip[place] else self._ledger["rows"][place]
        return f"stream {name!r}, row {earlier + at[0]}"

    def _prepare(self, features: list[str] | None) -> Watched:
        observation = (self._batch_size, len(features or ()))[2 - self._detector.observation_ndim :]
        self._watched = Watched(self._detector, observation, self._run_length is not None, self._key)
        self._features = features
        return self._watched

    def _find(self, block: Block) -> Any:
        assert self._watched is not None
        at = self._ledger.find(block.names)
        self._watched.resize(len(self._ledger.names))
        return at

    def _begin(self, places: np.ndarray) -> None:
        assert self._watched is not None
        if len(places):
            notes = self._watched.begin(places, self._run_length)
            self._ledger["note"][places] = [NOTES.index(note) for note in notes.tolist()]
            self._ledger["ready"][places] = True

    def _take(self, block: Block) -> list[Rows]:
        ledger, watched, at = self._ledger, self._watched, self._find(block)
        assert watched is not None
        start = ledger.seen_rows(block, at)
        values, first_rows = _from(block.values, start), ledger["rows"][at] - start
        present, places = _present(values), np.arange(len(ledger.names))[at]
        # The detector starts first, so that it works while the ledger is kept.
        watch_from = (
            start
            if ledger["ready"][at].all()
            else self._gather(values, present, places, start, block.lengths)
        )
        alarms = watched.advance(_from(values, watch_from), at, watch_from, block.lengths)
        jumps = list(ledger.count_missing(present, at, start, block.lengths))
        self._clock += int((block.lengths - start).max())
        ledger.record(block, at, start, self._clock)

        found = []
        for steps, lanes, before, after in jumps:
            change = np.where(after > before, "missing up", "missing down")
            rows = {"detector": "missing", "change": change, "before": before, "after": after, "age": STRETCH}
            found.append((steps, lanes, rows))
        for steps, lanes, detail in alarms:
            if len(steps):
                found.append(
                    (steps, lanes, {"detector": name_of(self._detector), **explained(detail, self._features)})
                )
                np.add.at(ledger["alarms"], places[lanes], 1)
                ledger["drifted"][places[lanes]] = True
        return [
            located(
                rows | {"place": places[lanes], "index": first_rows[lanes] + steps},
                None if block.times is None else block.times[steps, lanes * (block.times.shape[1] > 1)],
                ledger["first_time"][places[lanes]],
            )
            for steps, lanes, rows in found
        ]

    def _gather(
        self,
        values: np.ndarray,
        present: np.ndarray,
        places: np.ndarray,
        start: np.ndarray,
        lengths: np.ndarray,
    ) -> np.ndarray:
        """Add to the references that are not complete. Returns where each stream's rows to watch begin."""
        assert self._watched is not None
        learning = np.flatnonzero(~self._ledger["ready"][places])
        if self._run_length is None:
            self._begin(places[learning])
            return start
        watch_from, complete = start.copy(), []
        for lane, place in zip(learning.tolist(), places[learning].tolist(), strict=True):
            lacking = self._reference - len(self._watched.held.get(place, ()))
            steps = np.flatnonzero(present[:, lane])[:lacking]
            self._watched.gather(place, values[steps, lane])
            watch_from[lane] = steps[-1] + 1 if len(steps) == lacking else lengths[lane]
            if len(steps) == lacking:
                complete.append(place)
        self._ledger["reference_rows"][places] += watch_from - start
        self._begin(np.array(complete, int))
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
