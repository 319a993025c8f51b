"""Joining labels to their predictions, in whichever order they come."""

from typing import NamedTuple

import polars as pl

from jaxdrift.tables.cells.kinds import as_text
from jaxdrift.tables.roles.infer import some

MOST_WAITING = 2_000_000  # predictions that are kept for their labels, and as many labels with no prediction
FEWEST_PAIRS = 20  # that must all be wrong, before their codes are doubted
LABELS = {
    "name": pl.String,
    "id": pl.String,
    "at": pl.Float64,
    "number_label": pl.Float64,
    "text_label": pl.String,
}
PREDICTIONS = LABELS | {
    "key": pl.Int64,  # of its window and its model
    "priority": pl.UInt32,  # by which the sample knows it
    "number": pl.Float64,
    "text": pl.String,
    "score": pl.Float64,
}
_LABEL = ["number_label", "text_label"]


def as_outputs(cells: pl.Series) -> pl.DataFrame:
    """Predictions or labels as a `number`, or as `text` where they are not one."""
    cells = cells.alias("")
    if cells.dtype == pl.String:
        number = cells.cast(pl.Float64, strict=False).fill_nan(None)
        return pl.DataFrame(
            {"number": number, "text": as_text(cells, False, classes=True).set(number.is_not_null(), None)}
        )
    if cells.dtype != pl.Float64:
        raise ValueError(f"a prediction or a label must be a number or a word, not {cells.dtype}")
    return pl.DataFrame({"number": cells.set(cells.is_infinite(), None)}).with_columns(
        text=pl.lit(None, pl.String)
    )


def is_known(suffix: str = "") -> pl.Expr:
    return pl.col(f"number{suffix}").is_not_null() | pl.col(f"text{suffix}").is_not_null()


def is_right() -> pl.Expr:
    """Whether a prediction equals its label."""
    same_number = pl.col("number").eq_missing(pl.col("number_label"))
    return same_number & pl.col("text").eq_missing(pl.col("text_label"))


def decided(rows: pl.DataFrame, from_score: bool) -> pl.DataFrame:
    """`rows` with the prediction as it came in `raw`. A number `from_score` predicts 1 if over a half."""
    number = pl.col("number")
    rounded = pl.when(number == pl.col("score")).then((number > 0.5).cast(pl.Float64)).otherwise(number)
    return rows.with_columns(raw=number, number=rounded if from_score else number)


def class_of(suffix: str = "") -> pl.Expr:
    """The name of a prediction's class, or of a label's. A number with a fraction has none."""
    number = pl.col(f"number{suffix}")
    whole = pl.when(number % 1 == 0).then(number.cast(pl.Int64, strict=False).cast(pl.String))
    return pl.coalesce(f"text{suffix}", whole)


def check_codes(pairs: pl.DataFrame) -> None:
    """Refuse predictions and labels that seem to be classes, and have none in common."""
    pairs = pairs.filter(is_known(), is_known("_label")).head(1000)
    if len(pairs) < FEWEST_PAIRS:
        return
    sides = [pairs.select(class_of(suffix).unique().sort()).to_series() for suffix in ("", "_label")]
    words = pairs["text"].count() or pairs["text_label"].count()
    classes = words or all(len(side) <= 10 and not side.has_nulls() for side in sides)
    if classes and not set(sides[0]) & set(sides[1]) - {None}:
        predictions, labels = (some(map(repr, side.fill_null("a fraction"))) for side in sides)
        raise ValueError(
            f"the labels ({labels}) never match the predictions ({predictions}); write both in the same terms"
        )


def keyed(labels: pl.DataFrame) -> pl.DataFrame:
    """`labels` with `by_time`, which says that ids come again and again, so that only a time tells their rows apart."""
    labels = labels.filter(is_known("_label"), pl.col("id").is_not_null())
    # A corrected label makes its id come twice.
    recur = len(labels) >= FEWEST_PAIRS and len(labels) > 2 * labels.n_unique(["name", "id"])
    differ = recur and labels.n_unique(["name", "id", *_LABEL]) > labels.n_unique(["name", "id"])
    if differ and labels["at"].has_nulls():
        raise ValueError(
            "the ids come again and again with different labels, so they do not say which prediction each is for; "
            "give the labels the time of their predictions too, or use ids that are unique"
        )
    return labels.with_columns(by_time=pl.lit(differ))


def labels_among(rows: pl.DataFrame) -> pl.DataFrame:
    """The labels that some rows of the log bring, as `keyed` gives them."""
    labels = rows.select(*LABELS).filter(is_known("_label"), pl.col("id").is_not_null())
    return labels.with_columns(by_time=pl.col("at").is_not_null() & pl.col("id").is_duplicated())


class Joined(NamedTuple):
    joiner: "Joiner"
    changed: pl.DataFrame  # the predictions that gain a label (`sign` is 1) or lose their old one (-1)
    spare: pl.DataFrame  # the labels that match nothing


class Joiner(NamedTuple):
    """Predictions that may yet get a label or a corrected one, and labels that have no prediction yet."""

    predictions: pl.DataFrame
    labels: pl.DataFrame
    forgotten_predictions: int = 0
    forgotten_labels: int = 0

    @classmethod
    def blank(cls) -> "Joiner":
        return cls(pl.DataFrame(schema=PREDICTIONS), keyed(pl.DataFrame(schema=LABELS)))

    @property
    def waiting(self) -> int:
        return int(self.predictions.select((~is_known("_label")).sum()).item())

    @property
    def unmatched(self) -> int:
        return len(self.labels) + self.forgotten_labels

    def with_predictions(self, rows: pl.DataFrame) -> "Joiner":
        own = rows.filter(is_known(), pl.col("id").is_not_null()).select(*PREDICTIONS)
        return self._replace(predictions=pl.concat([self.predictions, own]))

    def _pairs(self, labels: pl.DataFrame) -> pl.DataFrame:
        """The `row` of each prediction that one of `labels` is for, with that `label`.

        That is the prediction with its id and its time; or else all with its id that wait, or that have this very
        label; or else the only one with its id, whose label it corrects. A label with no `name` is for every model.
        """
        own = self.predictions.with_row_index("row").filter(pl.col("id").is_in(labels["id"].implode()))
        is_open = ~is_known("_label") | pl.struct("name", "id").is_unique()
        own = own.select("row", "id", "at", owner="name", open=is_open, held=pl.struct(_LABEL))
        fits = pl.col("name").is_null() | (pl.col("name") == pl.col("owner"))
        timed = own.join(labels, ["id", "at"]).filter(fits)
        rest = labels.filter(~pl.col("by_time"), ~pl.col("label").is_in(timed["label"].implode()))
        by_id = own.filter(~pl.col("row").is_in(timed["row"].implode())).join(rest, "id")
        by_id = by_id.filter(fits, pl.col("open") | pl.col("held").eq_missing(pl.struct(_LABEL)))
        pairs = pl.concat([each.select("row", "label", *_LABEL) for each in (timed, by_id)])
        return pairs.sort("label", "row")

    def join(self, labels: pl.DataFrame, check: bool) -> Joined:
        """`labels` are as `keyed` gives them. With `check`, their codes may be refused."""
        labels = labels.with_row_index("label")
        pairs = self._pairs(labels)
        spare = labels.filter(~pl.col("label").is_in(pairs["label"].implode())).drop("label")
        pairs = pairs.unique("row", keep="last", maintain_order=True).sort("row")
        old = self.predictions[pairs["row"]]
        new = old.with_columns(pairs[_LABEL])
        if check:
            check_codes(new)
        differs = old[_LABEL].to_struct().ne_missing(new[_LABEL].to_struct())
        predictions = self.predictions
        if differs.any():
            predictions = predictions.with_columns(
                predictions[name].clone().scatter(pairs["row"], pairs[name]) for name in _LABEL
            )
        withdrawn = old.filter(differs).filter(is_known("_label")).with_columns(sign=-1)
        changed = pl.concat([withdrawn, new.filter(differs).with_columns(sign=1)])
        return Joined(self._replace(predictions=predictions), changed, spare)

    def trimmed(self) -> "Joiner":
        """The predictions that have a label go first, and then the oldest."""
        excess = len(self.predictions) - MOST_WAITING
        if excess <= 0:
            return self
        ordered = self.predictions.sort(~is_known("_label"), "key", maintain_order=True)
        forgotten = self.forgotten_predictions + len(ordered.head(excess).filter(~is_known("_label")))
        return self._replace(predictions=ordered.tail(MOST_WAITING), forgotten_predictions=forgotten)

    def keeping(self, labels: pl.DataFrame) -> "Joiner":
        """With `labels` held for predictions that may yet come."""
        labels = labels.unique(["name", "id", "at"], keep="last", maintain_order=True)
        forgotten = self.forgotten_labels + max(len(labels) - MOST_WAITING, 0)
        return self._replace(labels=labels.tail(MOST_WAITING), forgotten_labels=forgotten)
