"""One model of a log: its rows become windows, and each window a distance for every column."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl

from jaxdrift.models.columns.kind import Rows
from jaxdrift.models.diagnose.sample import Sample
from jaxdrift.models.follow import REACH, Change, Follower, Recent, wander_of
from jaxdrift.models.ledger import Ledger
from jaxdrift.models.levels.level import Outcomes
from jaxdrift.models.options import ModelOptions
from jaxdrift.models.read.log import LogColumn
from jaxdrift.models.reference import Frozen, fit_reference, fitted_rows, score_quantiles
from jaxdrift.models.summary import ROW, WINDOW, WINDOW_TIME, Summary, merge, summarize

BATCH = 256  # windows that are summarised at once, which bounds the memory


@dataclasses.dataclass
class Model:
    ledger: Ledger = dataclasses.field(default_factory=Ledger)
    held: list[pl.DataFrame] = dataclasses.field(default_factory=list)  # rows that are not yet summarised
    fitted: bool = False
    columns: dict[str, Follower] = dataclasses.field(default_factory=dict)
    pending: Summary = dataclasses.field(default_factory=Summary)  # windows that the monitor has not had
    seen: int = 0  # windows that it has
    reference_windows: int = 0
    times: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0))  # of the latest of those
    sample: Sample = dataclasses.field(default_factory=Sample)
    searched: list[str] = dataclasses.field(default_factory=list)  # the features that `sample` has bins for
    # The reference's first window, and the first after it.
    reference_span: list[int] = dataclasses.field(default_factory=list)

    def _rows(self) -> pl.DataFrame:
        rows = pl.concat(self.held, how="diagonal")
        self.held = []
        return rows

    def features(self) -> list[Any]:
        return [self.columns[name].metric for name in self.searched]

    def note(self, outcomes: Outcomes) -> None:
        """Give the sample new rows and new labels."""
        self.sample.add(outcomes.row[outcomes.new], outcomes.window[outcomes.new])
        labelled = outcomes.labelled > 0
        gaps = np.abs(outcomes.prediction - outcomes.label)
        self.sample.label(outcomes.row[labelled], outcomes.wrong[labelled], gaps[labelled])

    @property
    def frozen(self) -> Frozen:
        metrics = {name: follower.metric for name, follower in self.columns.items()}
        return Frozen(metrics, self.searched, self.reference_span)

    def sample_rows(self, rows: pl.DataFrame, frozen: Frozen, latest: int | None = None) -> None:
        """Thin the sample as of the window `latest`, and give it the bins of `rows`, which are all that it lacks."""
        if len(self.sample.uncoded):
            self.sample.trim(range(*frozen.span), int(self.sample.windows[-1]) if latest is None else latest)
            numbers = rows.get_column(ROW).fill_null(-1).to_numpy()
            chosen = Rows(rows[np.searchsorted(numbers, self.sample.uncoded)], np.zeros(0), 0, {})
            codes = [frozen.metrics[name].codes(chosen) for name in frozen.searched]
            self.sample.code(np.array(codes, np.int16).reshape(len(codes), len(chosen.frame)).T)

    def fit(self, options: ModelOptions, columns: list[LogColumn]) -> None:
        """From the rows that it holds, once all the windows of the reference are closed."""
        rows = self._rows()
        windows, times = (rows.get_column(name).to_numpy() for name in (WINDOW, WINDOW_TIME))
        count = int(options.in_reference(windows - windows[0], times - times[0]).sum())
        self.held = [rows[count:]]
        fitted = fitted_rows(rows[:count])
        frozen, summary = fit_reference(fitted, columns)
        self.pending = summary if len(fitted) == count else summarize(rows[:count], frozen.metrics)
        self.sample_rows(rows, frozen)
        self.ledger.bin_scores(score_quantiles(self.ledger.fitted_scores(frozen.span[1])[1]))
        self.begin(frozen, options, columns)

    def reference_rows(self, end: int, score: str) -> pl.DataFrame:
        """For fitting elsewhere: the rows that it holds before the window `end`, with a column `score`."""
        rows = fitted_rows(pl.concat(self.held, how="diagonal").filter(pl.col(WINDOW) < end))
        scores = pl.DataFrame(dict(zip((ROW, score), self.ledger.fitted_scores(end), strict=True)))
        return rows.join(scores, ROW, "left", maintain_order="left")

    def freeze(self, frozen: Frozen, quantiles: np.ndarray) -> None:
        """Summarise the rows that it holds, by bins that were fitted elsewhere."""
        if self.held:
            rows = self._rows()
            self.pending = summarize(rows, frozen.metrics)
            self.sample_rows(rows, frozen)
        self.ledger.bin_scores(quantiles)

    def begin(self, frozen: Frozen, options: ModelOptions, columns: list[LogColumn]) -> None:
        """Start following each column. The pending windows begin with those of the reference."""
        self.reference_windows = int(np.searchsorted(self.pending.windows, frozen.span[1]))
        outputs = {column.name for column in columns if not column.feature}
        for name, metric in frozen.metrics.items():
            sums = self.pending.sums[name][: self.reference_windows]
            total = sums.sum(axis=0)
            self.columns[name] = Follower(
                metric=metric,
                horizon=options.horizon,
                least=0.0 if name in outputs else options.min_effect,
                wander=wander_of(metric, sums, options.horizon),
                calm=float(np.nan_to_num(metric.distance(total - sums, sums)).mean()),
                reference=total,
                usual=total,
                standing=total,
                recent=np.zeros((0, len(total)), np.float32),
                since=self.reference_windows,
            )
        self.searched = frozen.searched
        self.reference_span = frozen.span
        self.fitted = True

    def closed_windows(self, closed: int, horizon: int) -> Iterator[Summary]:
        """The windows before `closed`, in runs that end at each review. Each must be taken before the next is made."""
        metrics = self.frozen.metrics
        rows = self._rows() if self.held else pl.DataFrame({WINDOW: []})
        windows = rows.get_column(WINDOW).to_numpy()
        self.sample_rows(rows, self.frozen)
        starts = np.unique(windows, return_index=True)[1][::BATCH].tolist() or [0]
        for first, last in zip(starts, [*starts[1:], len(rows)], strict=True):
            if last > first:
                self.pending = merge(self.pending, summarize(rows[first:last], metrics))
            while ready := int(np.searchsorted(self.pending.windows, closed)):
                review = (max(self.seen, self.reference_windows) // horizon + 1) * horizon
                count = min(ready, review - self.seen)
                run = self.pending.take(slice(count))
                self.pending = self.pending.take(np.arange(count, len(self.pending)))
                yield run

    def distances(self, run: Summary, follows: bool) -> dict[str, np.ndarray]:
        """From the reference, or if it `follows` from where each column now stands.

        A window of the reference is compared with the rest of it, as a later window would be.
        """
        own = (self.seen + np.arange(len(run)) < self.reference_windows)[:, None]
        distances = {}
        for name, follower in self.columns.items():
            sums = run.sums[name]
            before = follower.standing if follows else follower.reference
            distances[name] = follower.metric.distance(
                before - own * sums if own.any() else before, sums
            ).round(9)
        return distances

    def follow(
        self, run: Summary, alarms: dict[str, list[tuple[int, bool]]], horizon: int
    ) -> list[tuple[str, Change]]:
        """Take `run`, with each column's `alarms` in it: a window's number, and whether it is sudden.

        Returns the changes that begin.
        """
        self.seen += len(run)
        self.times = np.append(self.times, run.times)
        begun = []
        for name, follower in self.columns.items():
            follower.recent = np.concatenate([follower.recent, run.sums[name]], dtype=np.float32)
            found = [
                follower.look(self.recent(name, number + 1), alarm=True, sudden=sudden)
                for number, sudden in alarms.get(name, ())
            ]
            if self.seen % horizon == 0:
                found.append(follower.review(self.recent(name, self.seen)))
            begun += [(name, change) for change in found if change is not None]
            follower.recent = follower.recent[-REACH * horizon :].copy()
        self.times = self.times[-REACH * horizon :]
        return begun

    def recent(self, name: str, now: int) -> Recent:
        """A column's kept windows before the number `now`."""
        follower = self.columns[name]
        end = len(follower.recent) - (self.seen - now)
        times = self.times[len(self.times) - len(follower.recent) :]
        return Recent(follower.recent[:end], times[:end], now).since(now - REACH * follower.horizon)
