"""Opening the models of a format 2 checkpoint.

That format kept every model's bins in arrays of (models, channels, slots). A channel was a column, or one projection
of a vector. Its slots were 16 bins, the missing values, and the sum of the values.
"""

import io
import json
from typing import Any

import numpy as np
import polars as pl

from jaxdrift.detectors.contract import Detector
from jaxdrift.detectors.level_shift import LevelShift, Warmup
from jaxdrift.models.clock import Windows
from jaxdrift.models.columns.categories import Categories
from jaxdrift.models.columns.distances import correlations
from jaxdrift.models.columns.joint import JOINT, Joint
from jaxdrift.models.columns.kind import Column, proportions
from jaxdrift.models.columns.numbers import OUTER, Numbers, with_outer_edges
from jaxdrift.models.columns.vectors import PROJECTIONS, Vectors, directions_of
from jaxdrift.models.diagnose.told import Told
from jaxdrift.models.fleet import ModelFleet
from jaxdrift.models.follow import UNALARMED, Change, Follower
from jaxdrift.models.ledger import LEVELS, Ledger
from jaxdrift.models.levels.error import ERROR
from jaxdrift.models.levels.rows import ROWS
from jaxdrift.models.model import Model
from jaxdrift.models.options import ModelOptions
from jaxdrift.models.read.labels import PREDICTIONS, Joiner, keyed
from jaxdrift.models.read.log import LogColumn, LogReader
from jaxdrift.models.summary import WINDOW, WINDOW_TIME, Summary
from jaxdrift.monitor.derived import DerivedMonitor
from jaxdrift.monitor.kinds import OUTCOMES

RARE, UNSEEN, MISSING, TOTAL = range(14, 18)
REACH = 14  # windows that were kept before each alarm, and after it
KEPT = 2000  # windows of errors


def _exact(values: np.ndarray) -> np.ndarray:
    """float32 values as the decimals that they were read from, so that later rows with the same ones are equal."""
    return pl.Series(values.astype(np.float32)).cast(pl.String).cast(pl.Float64).to_numpy()


class _Stored:
    def __init__(self, arrays: dict[str, np.ndarray]) -> None:
        self.arrays = arrays
        texts = json.loads(self["texts"].tobytes())
        self.names, reader = texts["models"], texts["reader"]
        self.vocabularies, self.roles = reader["vocabularies"], reader["stored"]
        self.columns = [
            LogColumn(name, kind, width, feature) for name, kind, _, width, feature in reader["columns"]
        ]
        self.channels = {name: channel for name, _, channel, *_ in reader["columns"]}

    def __getitem__(self, name: str) -> np.ndarray:
        return self.arrays[f"models/{name}"]

    def frame(self, name: str) -> pl.DataFrame:
        return pl.read_parquet(io.BytesIO(self[name].tobytes()))

    def bins(self, name: str) -> np.ndarray:
        return self[f"summaries/bins/{name}"]

    def numbers(self, name: str, model: int, channel: int) -> Numbers:
        edges = self.bins("edges")[model, channel]
        edges = edges[np.isfinite(edges)]
        # Values were rounded to float32 before they were compared.
        inner = (edges.astype(float) + np.nextafter(edges, np.inf)) / 2
        quantiles = _exact(self.bins("quantiles")[model, channel])
        counts = self.bins("counts")[model, channel]
        binary = edges[1:].tolist() == [0, 1] and np.isin(quantiles, (0, 1)).all()
        usual = np.pad(proportions(counts[: len(edges) + 1]), len(OUTER))
        return Numbers(name, with_outer_edges(inner, quantiles), quantiles, usual, bool(binary))

    def metric(self, column: LogColumn, model: int) -> Column:
        channel = self.channels[column.name]
        if column.kind == "number":
            return self.numbers(column.name, model, channel)
        if column.kind == "vector":
            return Vectors(
                column.name, [self.numbers(column.name, model, channel + at) for at in range(PROJECTIONS)]
            )
        words = self.vocabularies[column.name]
        common = [words[int(code)] for code in self.bins("edges")[model, channel] if np.isfinite(code)]
        rare = [words[code] for code in np.flatnonzero(self.bins(f"slots/{channel}")[model] == RARE)]
        unseen = self.bins("unseen")[model, channel]
        return Categories(column.name, common, rare, words[unseen] if 0 <= unseen < len(words) else None)


def _sums(metric: Any, slots: np.ndarray) -> np.ndarray:
    """`slots` (..., channels from the column's on, slots) as the sums of `metric`."""
    if isinstance(metric, Vectors):
        return np.concatenate(
            [_sums(part, slots[..., at:, :]) for at, part in enumerate(metric.parts)], axis=-1
        )
    own = slots[..., 0, :].astype(float)
    if isinstance(metric, Categories):
        return own[..., [*range(len(metric.common)), RARE, UNSEEN, MISSING]]
    sums = np.zeros((*own.shape[:-1], metric.width))
    bins = len(metric.edges) + 1 - 2 * len(OUTER)
    sums[..., len(OUTER) : len(OUTER) + bins] = own[..., :bins]
    sums[..., -2] = own[..., MISSING]
    sums[..., -1] = own[..., TOTAL] - metric.quantiles[50] * own[..., :bins].sum(axis=-1)
    return sums


def _held(stored: _Stored, model: int) -> list[pl.DataFrame]:
    if "models/summaries/held/model" not in stored.arrays or model not in stored["summaries/held/model"]:
        return []
    own = stored["summaries/held/model"] == model
    values = stored["summaries/held/values"][:, own]
    columns = [
        pl.Series(name, stored[f"summaries/held/{part}"][own])
        for name, part in ((WINDOW, "window"), (WINDOW_TIME, "time"))
    ]
    for column in stored.columns:
        rows = values[stored.channels[column.name] :]
        cells = pl.Series(_exact(rows[0]), nan_to_null=True)
        if column.kind == "category":
            words = [*stored.vocabularies[column.name], "(unknown)"]
            cells = pl.Series(words).gather(cells.clip(upper_bound=len(words) - 1).cast(pl.UInt32))
        elif column.kind == "vector":  # any vectors with the same projections will do
            cells = pl.Series(rows[:PROJECTIONS].T @ np.linalg.pinv(directions_of(column.width)).T)
        columns.append(cells.alias(column.name))
    return [pl.DataFrame(columns)]


def _fitted(stored: _Stored, number: int, model: Model, options: ModelOptions) -> None:
    """Fill in the columns of a model whose reference was complete."""
    model.fitted = True
    model.reference_span = [0, 1]  # it has no sample of its reference, and so gets no segments
    model.seen = int(stored["evidence/seen"][number])
    closed = model.ledger.summary.windows < stored["windows/closed"][number]
    model.times = model.ledger.summary.times[closed][-REACH:]
    ring = stored["evidence/recent"][number][:, np.arange(model.seen - len(model.times), model.seen) % REACH]
    is_open = stored["summaries/open/model"] == number
    pending = {}

    def add(name: str, metric: Column, least: float, reference: np.ndarray, recent: np.ndarray) -> None:
        sums = reference, reference, reference, recent.astype(np.float32)
        model.columns[name] = Follower(
            metric, options.horizon, least, 2 * UNALARMED, 0.0, *sums, model.seen - len(recent)
        )

    for column in stored.columns:
        channel = stored.channels[column.name]
        if stored.bins("used")[number, channel]:
            metric = stored.metric(column, number)
            reference = _sums(metric, stored.bins("counts")[number, channel:])
            recent = _sums(metric, ring[1 + channel :].swapaxes(0, 1))
            add(column.name, metric, options.min_effect * column.feature, reference, recent)
            pending[column.name] = _sums(metric, stored["summaries/open/counts"][is_open, channel:])
    names = {channel: name for name, channel in stored.channels.items()}
    joined = [channel for channel in stored.bins("joined")[number].tolist() if channel >= 0]
    if len(joined) > 1:
        scores = {
            names[at]: _scores(model.columns[names[at]].metric, stored.bins("scores")[number, at])
            for at in joined
        }
        width = len(joined) + 1
        reference = stored["summaries/reference/products"][number, :width, :width].ravel()
        add(JOINT, Joint(scores), options.min_effect, reference, np.zeros((0, width**2)))
        pending[JOINT] = stored["summaries/open/products"][is_open, :width, :width].reshape(-1, width**2)
    model.pending = Summary(
        stored["summaries/open/window"][is_open], stored["summaries/open/time"][is_open], pending
    )
    outputs = [model.columns[name].metric for name in options.scores if name in model.columns]
    model.ledger.quantiles = (
        outputs[0].quantiles if outputs and isinstance(outputs[0], Numbers) else np.zeros(0)
    )


def _scores(metric: Any, slots: np.ndarray) -> np.ndarray:
    if isinstance(metric, Categories):
        return slots[[*range(len(metric.common)), RARE, UNSEEN, MISSING]].astype(float)
    return np.append(np.pad(slots[: len(metric.edges) + 1 - 2 * len(OUTER)], len(OUTER), "edge"), 0.0)


def _change(stored: _Stored, number: int, model: Model, name: str, row: dict[str, Any]) -> Change:
    """A column's change, from the windows that were kept around its first alarm."""
    follower = model.columns[name]
    metric: Any = follower.metric
    keys = stored["evidence/alarms"]
    channel = stored.channels.get(name, -1)
    own = np.flatnonzero((keys[:, 0] == number) & (keys[:, 1] == channel) & (keys[:, 3] == row["began"]))[:1]
    numbers = keys[own, 2:3] + np.arange(1 - REACH, 1 + REACH)
    times = model.ledger.summary.times
    length = (
        np.ptp(np.searchsorted(times, [row["began_time"], row["ended_time"]]))
        if row["ended_time"]
        else np.inf
    )
    during = (numbers >= row["began"]) & ((numbers < row["began"] + length) | (numbers <= keys[own, 2:3]))
    around = stored["evidence/around"][own][during]
    around = around[~np.isnan(around[:, -1]) & ~np.isnan(around[:, 0])]
    after = np.zeros_like(follower.reference)
    told = None
    if not len(around):
        told = Told("differs from the reference")
    elif isinstance(metric, Vectors):  # only the first projection was kept
        told = Told("the vectors have moved")
    elif isinstance(metric, Joint):  # and here only the pair that moved most, and its correlation
        pairs, which, counts = np.unique(
            around[:, :2].astype(int), axis=0, return_inverse=True, return_counts=True
        )
        first, second = pairs[counts.argmax()]
        usual = correlations(follower.reference.reshape(len(metric.scores) + 1, -1))[0][first, second]
        told = metric.told(first, second, usual, around[which == counts.argmax(), 2].mean())
    else:
        after = _sums(metric, around.sum(axis=0, dtype=float)[None])
    if (
        isinstance(metric, Numbers)
        and row["ended_time"] is None
        and after[[len(OUTER), -3 - len(OUTER)]].any()
    ):
        # How far rows lay outside the reference's range was not kept, so later ones would seem to have moved on.
        told, after = metric.describe(follower.reference, after), 0 * after
    follower.since = model.seen
    return Change(
        **{field: row[field] for field in ("began", "began_time", "index", "time", "incident")},
        before=follower.reference,
        after=after,
        upto=model.seen,
        size=np.nan if row["size"] is None else row["size"],
        sudden=False,
        outcome=OUTCOMES.tolist().index(row["outcome"]),
        ended_time=np.nan if row["ended_time"] is None else row["ended_time"],
        told=told,
    )


def _ledger(table: pl.DataFrame, counted: range) -> Ledger:
    names = "rows", "predicted", "labelled", "wrong", "gaps", "gap", "squares"
    sums = {name: table[name].cast(pl.Float64).to_numpy()[:, None] for name in names}
    ledger = Ledger(Summary(table["window"].to_numpy(), table["time"].to_numpy(), sums))
    if len(table) > KEPT:
        ledger.cut = table["window"][-KEPT]
    if counted:
        ledger.sent[ROWS.name] = [np.array(counted[-1:]), np.zeros(1)]
    return ledger


def _joiner(stored: _Stored, forgotten: dict[str, int]) -> Joiner:
    times = stored.frame("errors").select("model", "window", "time")
    waiting = stored.frame("predictions").join(times, ["model", "window"], maintain_order="left")
    lost = len(stored.frame("predictions")) - len(waiting)
    blank = Joiner()
    labels = stored.frame("labels").with_columns(by_time=False)
    return Joiner(
        pl.concat([pl.DataFrame(schema=PREDICTIONS), waiting], how="diagonal"),
        pl.concat([keyed(blank.labels), labels], how="diagonal"),
        forgotten["predictions"] + lost,
        forgotten["labels"],
    )


def from_version_2(
    settings: dict[str, Any], arrays: dict[str, np.ndarray], detector: Detector | None
) -> ModelFleet:
    own, stored = settings["models"], _Stored(arrays)
    is_default = isinstance(detector, LevelShift)
    settings["options"]["sudden"] = is_default  # for streams that learn from now on
    if is_default and "state/detectors/memory/memory/sign" in arrays:
        zeros = np.zeros_like(arrays["state/detectors/memory/memory/sign"])
        arrays |= {f"state/detectors/memory/memory/warmup/{name}": zeros for name in Warmup._fields}
    monitor = DerivedMonitor.from_contents(settings, arrays, detector)
    options = ModelOptions(**own["options"], timezone=own["monitoring"]["timezone"])
    columns = {
        name.removeprefix("models/windows/"): each
        for name, each in arrays.items()
        if name.startswith("models/windows/")
    }
    errors = stored.frame("errors")
    fleet = ModelFleet(
        options=options,
        monitoring=own["monitoring"] | {"sudden": is_default},
        reader=LogReader(stored.columns, stored.roles),
        windows=Windows(stored.names, columns, own["late"]),
        joiner=_joiner(stored, own["forgotten"]),
        time_kind=own["time_kind"],
        has_matched=bool((errors["labelled"] > errors["wrong"]).any()),
        alarms=dict(monitor.status().filter(pl.col("alarms") > 0)["stream", "alarms"].iter_rows()),
    )
    fleet.start(monitor.detector, monitor)
    streams: dict[str, tuple[int, str]] = {}
    for number, first in enumerate(columns["first"].tolist()):
        table = errors.filter(model=number)
        model = Model(_ledger(table, range(first, first + stored["counted"][number])), _held(stored, number))
        fleet.models.append(model)
        if stored.bins("fitted")[number]:
            _fitted(stored, number, model, options)
        sent = table.filter(pl.col("sent") >= 0)["window"]
        if len(sent) and (series := ERROR.series(fleet.record(number))):
            model.ledger.sent[ERROR.name] = [
                each[series.windows <= sent[-1]] for each in (series.windows, series.watched)
            ]
        streams |= {fleet.name(number, name): (number, name) for name in (*LEVELS, *model.columns)}
    for row in monitor.full_changes().filter(~pl.col("change").str.starts_with("missing")).to_dicts():
        number, name = streams[row["stream"]]
        model = fleet.models[number]
        if name in model.columns:
            model.columns[name].changes.append(_change(stored, number, model, name, row))
        else:
            fleet.incidents[f"{row['index']} {row['stream']}"] = row["incident"]
    monitor.stop_following([stream for stream, (_, name) in streams.items() if name not in LEVELS])
    return fleet
