"""Joining labels to their predictions, in whichever order they come."""

import polars as pl

from jaxdrift.tables.cells.kinds import as_text
from jaxdrift.tables.roles.infer import some

MOST_WAITING = 2_000_000  # predictions with no label yet, and as many labels with no prediction
_OUTPUT = {"number": pl.Float64, "text": pl.String}


def as_outputs(cells: pl.Series) -> pl.DataFrame:
    """Predictions or labels as a `number`, or as `text` where they are not one."""
    cells = cells.alias("")
    if cells.dtype == pl.String:
        number = cells.cast(pl.Float64, strict=False).fill_nan(None)
        return pl.DataFrame({"number": number, "text": as_text(cells, False).set(number.is_not_null(), None)})
    if cells.dtype != pl.Float64:
        raise ValueError(f"a prediction or a label must be a number or a word, not {cells.dtype}")
    return pl.DataFrame({"number": cells.set(cells.is_infinite(), None)}).with_columns(
        text=pl.lit(None, pl.String)
    )


def is_known(suffix: str = "") -> pl.Expr:
    return pl.col(f"number{suffix}").is_not_null() | pl.col(f"text{suffix}").is_not_null()


def scored(pairs: pl.DataFrame) -> pl.DataFrame:
    """For rows with a prediction and a label: whether it is `wrong`, and by what `gap`."""
    same = pl.col("number").eq_missing(pl.col("number_label")) & pl.col("text").eq_missing(
        pl.col("text_label")
    )
    found = pairs.with_columns(wrong=~same, gap=(pl.col("number") - pl.col("number_label")).abs())
    if len(found) >= 20 and found["wrong"].all():
        sides = [
            found.select(
                pl.coalesce(pl.col(f"text{s}"), pl.col(f"number{s}").cast(pl.String).str.strip_suffix(".0"))
                .unique()
                .sort()
            ).to_series()
            for s in ("", "_label")
        ]
        classes = found["gap"].has_nulls() or all(
            len(side) <= 10 and not side.str.contains(".", literal=True).any() for side in sides
        )
        if classes and not set(sides[0]) & set(sides[1]):
            raise ValueError(
                f"the labels ({some(map(repr, sides[1]))}) never match the predictions ({some(map(repr, sides[0]))}); "
                "write both in the same terms"
            )
    return found.select("model", "window", "wrong", "gap")


class Waiting:
    """Predictions that have no label yet, and labels that have no prediction yet."""

    def __init__(self) -> None:
        self.predictions = pl.DataFrame(
            schema={"model": pl.Int32, "name": pl.String, "window": pl.Int64, "id": pl.String, **_OUTPUT}
        )
        self.labels = pl.DataFrame(
            schema={"name": pl.String, "id": pl.String, "number_label": pl.Float64, "text_label": pl.String}
        )
        self.forgotten = {"predictions": 0, "labels": 0}

    @staticmethod
    def match(
        predictions: pl.DataFrame, labels: pl.DataFrame
    ) -> tuple[pl.DataFrame, pl.DataFrame, pl.DataFrame]:
        """The pairs, and the predictions and labels that are left. A label with no `name` is for every model."""
        labels = labels.unique(["name", "id"], keep="last", maintain_order=True).with_row_index("label")
        pairs = predictions.with_row_index().join(labels, "id", suffix="_label", maintain_order="left")
        pairs = pairs.filter(pl.col("name_label").is_null() | (pl.col("name") == pl.col("name_label")))
        left = predictions.filter(~pl.int_range(pl.len(), dtype=pl.UInt32).is_in(pairs["index"].implode()))
        spare = labels.filter(~pl.col("label").is_in(pairs["label"].implode())).drop("label")
        return pairs.unique("index", keep="last", maintain_order=True), left, spare

    def keep(self, predictions: pl.DataFrame, labels: pl.DataFrame) -> None:
        for name, rows in (("predictions", predictions), ("labels", labels)):
            self.forgotten[name] += max(len(rows) - MOST_WAITING, 0)
        if len(predictions) > MOST_WAITING:
            predictions = predictions.sort("window", maintain_order=True)
        self.predictions, self.labels = predictions.tail(MOST_WAITING), labels.tail(MOST_WAITING)

    def expire(self, windows: pl.DataFrame) -> None:
        """Stop waiting for the labels of these windows."""
        kept = self.predictions.join(windows, ["model", "window"], "anti", maintain_order="left")
        self.forgotten["predictions"] += len(self.predictions) - len(kept)
        self.predictions = kept
