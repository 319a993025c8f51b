"""Opening the models of a format 2 checkpoint, as the objects of format 3.

That format kept every model's bins in arrays of (models, channels, slots). A channel was a column, or one projection
of a vector. Its slots were 16 bins, the missing values, and the sum of the values.
"""

import io
import json
from typing import Any

import numpy as np
import polars as pl

from jaxdrift._core.durations import duration
from jaxdrift.detectors.contract import Detector
from jaxdrift.detectors.level_shift import LevelShift, Warmup
from jaxdrift.models.checkpoints.earlier_columns import converted
from jaxdrift.models.checkpoints.migration import as_change
from jaxdrift.models.checkpoints.version_3 import WINDOW, Earlier, Node
from jaxdrift.models.columns.bins import OUTER, unit_of
from jaxdrift.models.columns.distances import correlation_changes
from jaxdrift.models.columns.joint import JOINT
from jaxdrift.models.columns.kind import QUOTES, proportions
from jaxdrift.models.columns.vectors import PROJECTIONS, directions_of
from jaxdrift.models.judge.columns import UNALARMED
from jaxdrift.models.options import ModelOptions
from jaxdrift.models.read.labels import LABELS, Joiner
from jaxdrift.monitor.derived import StoredMonitor
from jaxdrift.report.findings import Finding, sentence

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
            Node(name=name, kind=kind, width=width, feature=feature)
            for name, kind, _, width, feature in reader["columns"]
        ]
        self.channels = {name: channel for name, _, channel, *_ in reader["columns"]}

    def __getitem__(self, name: str) -> np.ndarray:
        return self.arrays[f"models/{name}"]

    def frame(self, name: str) -> pl.DataFrame:
        return pl.read_parquet(io.BytesIO(self[name].tobytes()))

    def bins(self, name: str) -> np.ndarray:
        return self[f"summaries/bins/{name}"]

    def numbers(self, name: str, model: int, channel: int) -> Node:
        edges = self.bins("edges")[model, channel]
        edges = edges[np.isfinite(edges)]
        # Values were rounded to float32 before they were compared.
        inner = (edges.astype(float) + np.nextafter(edges, np.inf)) / 2
        quantiles = _exact(self.bins("quantiles")[model, channel])
        counts = self.bins("counts")[model, channel]
        binary = edges[1:].tolist() == [0, 1] and np.isin(quantiles, (0, 1)).all()
        usual = np.pad(proportions(counts[: len(edges) + 1]), len(OUTER))
        beyond = unit_of(quantiles[None]) * OUTER
        edges = np.concatenate([inner[0] - beyond[::-1], inner, inner[-1] + beyond])
        return Node(
            type="Numbers", name=name, edges=edges, quantiles=quantiles, usual=usual, binary=bool(binary)
        )

    def metric(self, column: Node, model: int) -> Node:
        channel = self.channels[column.name]
        if column.kind == "number":
            return self.numbers(column.name, model, channel)
        if column.kind == "vector":
            parts = [self.numbers(column.name, model, channel + at) for at in range(PROJECTIONS)]
            return Node(type="Vectors", name=column.name, parts=parts)
        words = self.vocabularies[column.name]
        common = [words[int(code)] for code in self.bins("edges")[model, channel] if np.isfinite(code)]
        rare = [words[code] for code in np.flatnonzero(self.bins(f"slots/{channel}")[model] == RARE)]
        unseen = self.bins("unseen")[model, channel]
        example = words[unseen] if 0 <= unseen < len(words) else None
        return Node(type="Categories", name=column.name, common=common, rare=rare, example=example)


def _sums(metric: Node, slots: np.ndarray) -> np.ndarray:
    """`slots` (..., channels from the column's on, slots) as the sums of `metric`."""
    if metric.type == "Vectors":
        return np.concatenate(
            [_sums(part, slots[..., at:, :]) for at, part in enumerate(metric.parts)], axis=-1
        )
    own = slots[..., 0, :].astype(float)
    if metric.type == "Categories":
        return own[..., [*range(len(metric.common)), RARE, UNSEEN, MISSING]]
    sums = np.zeros((*own.shape[:-1], len(metric.edges) + 3))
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
    columns = [pl.Series(WINDOW, stored["summaries/held/window"][own])]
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


def _fitted(stored: _Stored, number: int, model: Node, options: ModelOptions) -> None:
    """Fill in the columns of a model whose reference was complete."""
    model.fitted = True
    first, summary = int(stored["windows/first"][number]), model.ledger.summary
    if options.reference_windows is None:
        is_later = summary.times - summary.times[0] >= duration("reference", options.reference)
        model.reference_span = [first, int(summary.windows[is_later.argmax()])]
    else:
        model.reference_span = [first, first + options.reference_windows]
    model.seen = int(stored["evidence/seen"][number])
    closed = model.ledger.summary.windows < stored["windows/closed"][number]
    model.times = model.ledger.summary.times[closed][-REACH:]
    ring = stored["evidence/recent"][number][:, np.arange(model.seen - len(model.times), model.seen) % REACH]
    is_open = stored["summaries/open/model"] == number
    pending = {}

    def add(name: str, metric: Node, reference: np.ndarray, recent: np.ndarray) -> None:
        sums = {"reference": reference, "standing": reference, "recent": recent}
        model.columns[name] = Node(metric=metric, wander=2 * UNALARMED, calm=0.0, changes=[], **sums)

    for column in stored.columns:
        channel = stored.channels[column.name]
        if stored.bins("used")[number, channel]:
            metric = stored.metric(column, number)
            reference = _sums(metric, stored.bins("counts")[number, channel:])
            recent = _sums(metric, ring[1 + channel :].swapaxes(0, 1))
            add(column.name, metric, reference, recent)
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
        add(JOINT, Node(type="Joint", scores=scores), reference, np.zeros((0, width**2)))
        pending[JOINT] = stored["summaries/open/products"][is_open, :width, :width].reshape(-1, width**2)
    model.pending = Node(windows=stored["summaries/open/window"][is_open], sums=pending)
    outputs = [model.columns[name].metric for name in options.scores if name in model.columns]
    model.ledger.quantiles = outputs[0].quantiles if outputs and outputs[0].type == "Numbers" else None
    if options.prediction in model.columns and model.columns[options.prediction].metric.type == "Categories":
        model.ledger.classes = model.columns[options.prediction].metric.common[:1]


def _scores(metric: Node, slots: np.ndarray) -> np.ndarray:
    if metric.type == "Categories":
        return slots[[*range(len(metric.common)), RARE, UNSEEN, MISSING]].astype(float)
    return np.append(np.pad(slots[: len(metric.edges) + 1 - 2 * len(OUTER)], len(OUTER), "edge"), 0.0)


def _change(stored: _Stored, number: int, model: Node, name: str, row: dict[str, Any]) -> Node:
    """A column's change, from the windows that were kept around its first alarm."""
    follower = model.columns[name]
    metric = follower.metric
    now = converted(number, metric, None)
    reference = now.sums(follower.reference[None])[0]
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
        told = Finding("unknown")
    elif metric.type == "Vectors":  # only the first projection was kept
        told = Finding("vectors")
    elif metric.type == "Joint":  # and here only the pair that moved most, and its correlation
        pairs, which, counts = np.unique(
            around[:, :2].astype(int), axis=0, return_inverse=True, return_counts=True
        )
        first, second = pairs[counts.argmax()]
        place = np.flatnonzero(
            (
                np.transpose(np.triu_indices(vars(now.kind)["used"].shape[1], 1)) == sorted((first, second))
            ).all(axis=1)
        )
        usual = float(correlation_changes(reference, reference)[0][place[0]])
        names = tuple([*metric.scores][each] for each in (first, second))
        told = Finding("correlation", usual, float(around[which == counts.argmax(), 2].mean()), names=names)
    else:
        after = _sums(metric, around.sum(axis=0, dtype=float)[None])
    if metric.type == "Numbers" and row["ended_time"] is None and after[[len(OUTER), -3 - len(OUTER)]].any():
        # How far rows lay outside the reference's range was not kept, so later ones would seem to have moved on.
        told = now.kind.of(0).describe(reference, now.sums(after[None])[0], pl.DataFrame(schema=QUOTES))
        after, follower.recent = 0 * after, follower.recent[:0]
    quoted = told and Node(description=sentence(told), before=told.before, after=told.after)
    return as_change(row, after=after, upto=model.seen, told=quoted)


def _model(stored: _Stored, number: int, table: pl.DataFrame) -> Node:
    """`table` has its errors. It has no sample of its rows, and so gets no segments."""
    names = "rows", "predicted", "labelled", "wrong", "gaps", "gap", "squares"
    sums = {name: table[name].cast(pl.Float64).to_numpy()[:, None] for name in names}
    summary = Node(windows=table["window"].to_numpy(), times=table["time"].to_numpy(), sums=sums)
    cut = table["window"][-KEPT] if len(table) > KEPT else None
    ledger = Node(summary=summary, classes=[], quantiles=None, unbinned=[], cut=cut, task=None)
    none = np.zeros(0, np.int64)
    sample = Node(numbers=none, windows=none, losses=np.zeros((0, 2), np.float32), codes=none)
    return Node(
        ledger=ledger,
        held=_held(stored, number),
        fitted=False,
        columns={},
        times=none,
        sample=sample,
        searched=[],
    )


def _joiner(stored: _Stored, forgotten: dict[str, int]) -> Node:
    waiting = stored.frame("predictions").join(
        stored.frame("errors"), ["model", "window"], "semi", maintain_order="left"
    )
    lost = len(stored.frame("predictions")) - len(waiting)
    blank = pl.DataFrame(schema=LABELS | {"row_number": pl.Int64, "score": pl.Float64})
    return Node(
        predictions=pl.concat([blank, waiting], how="diagonal"),
        labels=pl.concat(
            [Joiner.blank().labels, stored.frame("labels").with_columns(by_time=False)], how="diagonal"
        ),
        forgotten_predictions=forgotten["predictions"] + lost,
        forgotten_labels=forgotten["labels"],
    )


def from_version_2(settings: dict[str, Any], arrays: dict[str, np.ndarray], detector: Detector) -> Earlier:
    own, stored = settings["models"], _Stored(arrays)
    is_default = isinstance(detector, LevelShift)
    if is_default and "state/detectors/memory/memory/sign" in arrays:
        zeros = np.zeros_like(arrays["state/detectors/memory/memory/sign"])
        arrays |= {f"state/detectors/memory/memory/warmup/{name}": zeros for name in Warmup._fields}
    monitor = StoredMonitor.of(settings, arrays, detector)
    options = ModelOptions(**own["options"], timezone=own["monitoring"]["timezone"])
    prefix = "models/windows/"
    windows = {name.removeprefix(prefix): each for name, each in arrays.items() if name.startswith(prefix)}
    errors = stored.frame("errors")
    fleet = Node(
        options=Node(**own["options"]),
        monitoring=own["monitoring"] | {"sudden": is_default},  # for streams that learn from now on
        reader=Node(columns=stored.columns, stored=stored.roles),
        windows=Node(names=stored.names, columns=windows, late=own["late"]),
        joiner=_joiner(stored, own["forgotten"]),
        models=[_model(stored, number, errors.filter(model=number)) for number in range(len(stored.names))],
        time_kind=own["time_kind"],
        has_matched=bool((errors["labelled"] > errors["wrong"]).any()),
        alarms=dict(monitor.status().filter(pl.col("alarms") > 0)["stream", "alarms"].iter_rows()),
        incidents={},
    )
    columns: dict[str, tuple[int, str]] = {}
    for number, model in enumerate(fleet.models):
        if stored.bins("fitted")[number]:
            _fitted(stored, number, model, options)
        prefix = "" if options.model is None else f"{stored.names[number]}/"
        columns |= {prefix + name: (number, name) for name in model.columns}
    for row in monitor.full_changes():
        if row["stream"] in columns:
            number, name = columns[row["stream"]]
            model = fleet.models[number]
            model.columns[name].changes.append(_change(stored, number, model, name, row))
        else:
            fleet.incidents[f"{row['index']} {row['stream']}"] = row["incident"]
    return Earlier(fleet, monitor)
