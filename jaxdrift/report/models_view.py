"""The page's pictures of models: real and expected error over time, and columns before and after."""

import functools
from typing import Any

import numpy as np
import polars as pl

from jaxdrift._core.text import printable
from jaxdrift.report.summary import shortfalls
from jaxdrift.report.view import Document, View, gaps, moments, numbers

ERROR, EXPECTED = "[error]", "[expected error]"
PERFORMANCE = ERROR, "[balanced error]", EXPECTED, "[auc]", "[bias]"
LEVELS = *PERFORMANCE, "[labels]", "[labelled]", "[rows]"  # the streams of one number a window
SMOOTHED = 7  # windows in a running mean
MOST_BARS = 24  # columns that are drawn for one model
ALONE = "The model"


def _running_mean(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Of the latest windows, so that a change does not seem to begin before it did."""
    window = np.ones(SMOOTHED)
    totals, sizes = (np.convolve(each, window)[: len(values)] for each in (values * weights, weights))
    return totals / np.where(sizes > 0, sizes, np.nan)


class ModelsView(View):
    step = "window"

    @functools.cached_property
    def health(self) -> pl.DataFrame:
        return self.monitor.health()

    @functools.cached_property
    def _model_of(self) -> dict[str, str | None]:
        """A model that is still learning has no streams for its columns, and yet they may have faults."""
        return dict(self.status["stream", "model"].iter_rows()) | dict(
            self.changes["stream", "model"].iter_rows()
        )

    def _prefix(self, stream: str) -> str:
        model = self._model_of[stream]
        return "" if model is None and "/[" not in stream else f"{model or ''}/"

    def _words(self, incident: dict[str, Any], told: dict[str, Any]) -> Document:
        leader = incident["examples"][0]
        more = f" and {incident['streams'] - 1:,} more" * (incident["streams"] > 1)
        what = told["change"].removeprefix(f"{leader}: ")
        own = self.changes.filter(incident=incident["incident"])
        segments = own.filter(pl.col("model").eq_missing(self._model_of.get(leader)))["segment"].drop_nulls()
        segment = next((text for text in segments if text not in what), None)
        return {
            "where": printable(leader + more),
            "what": printable(what),
            "common": printable(segment or ""),
        }

    def _told(self, words: str) -> str:
        return printable(words)

    def _shortfalls(self) -> dict[str, list[str]]:
        """A column's distance that hardly varies is usual, and no fault."""
        return shortfalls(self.status.filter(pl.col("note").is_in(["short", "noisy"])))

    def _change(self, row: dict[str, Any]) -> Document:
        return super()._change(row) | {"model": printable(row["model"] or ALONE)}

    @functools.cached_property
    def _models(self) -> list[Document]:
        """The worst first."""
        standing = self.changes.filter(pl.col("ended_time").is_null()).partition_by("model", as_dict=True)
        watched = set(self.status.filter(pl.col("status").is_in(["watching", "drifted"]))["stream"])
        rows = []
        for model, state, reason in self.health["model", "state", "reason"].iter_rows():
            prefix = "" if self.monitor.options["model"] is None else f"{model or ''}/"
            error, moved = "no change" if prefix + ERROR in watched else "not known", []
            if (own := standing.get((model,))) is not None:
                own = own.with_columns(pl.col("stream").str.strip_prefix(prefix))
                errors = own.filter(pl.col("stream").is_in(PERFORMANCE))
                rank = pl.col("stream").cast(pl.Enum(PERFORMANCE))
                errors = errors.sort(~pl.col("worse").fill_null(False), rank, -pl.col("began"))
                error = errors["description"][0] if len(errors) else error
                moved = [
                    name for name in own["stream"].unique(maintain_order=True) if name not in PERFORMANCE
                ]
            error = reason if state in ("broken", "silent") else error
            words = {"name": model or ALONE, "error": error, "moved": ", ".join(moved)}
            rows.append({"state": state} | {name: printable(text) for name, text in words.items()})
        return rows

    def overview(self) -> Document:
        return super().overview() | {"models": self._models}

    def model_names(self) -> list[str]:
        return [row["name"] for row in self._models]

    def model(self, shown: str) -> Document | None:
        streams = [name for name, model in self._model_of.items() if printable(model or ALONE) == shown]
        if not streams:
            return None
        prefix = self._prefix(streams[0])
        own = self.changes.filter(pl.col("stream").is_in(streams))
        levels = []
        for name in LEVELS:
            rows = own.filter(pl.col("stream").is_in([prefix + name, *[prefix + EXPECTED] * (name == ERROR)]))
            wanted = name == ERROR or (name != EXPECTED and len(rows)) or name == "[rows]"
            if wanted and prefix + name in self._model_of:
                changes = list(map(self._change, rows.to_dicts()))
                levels.append(
                    {
                        "stream": printable(prefix + name),
                        "chart": self._chart(prefix + name),
                        "changes": changes,
                    }
                )
        columns = own.filter(~pl.col("stream").is_in([prefix + name for name in LEVELS]))
        ranked = columns.sort(
            [pl.col("outcome") != "passed", "effect"], descending=True, nulls_last=True
        ).to_dicts()
        moved = [
            self._change(row) | (self._bars(row) if at < MOST_BARS else {}) for at, row in enumerate(ranked)
        ]
        return {"levels": levels, "columns": moved}

    def _is_level(self, stream: str) -> bool:
        return stream.removeprefix(self._prefix(stream)) in LEVELS

    def _chart(self, stream: str) -> Document | None:
        if not self._is_level(stream):
            return None
        prefix = self._prefix(stream)
        name = stream.removeprefix(prefix)
        names = (
            {ERROR: "real error", EXPECTED: "expected error"}
            if name in (ERROR, EXPECTED)
            else {name: name.strip("[]")}
        )
        histories = {label: self.monitor.history(prefix + each) for each, label in names.items()}
        histories = {label: history for label, history in histories.items() if len(history)}
        if not histories:
            return None
        lines: list[Document] = []
        for colour, (label, history) in enumerate(histories.items()):
            x = gaps(moments(history["time"].to_numpy()))
            values = history["value"].to_numpy()
            weights = np.ones(len(values)) if name == "[rows]" else history["rows"].to_numpy()
            lines.append(
                {
                    "name": f"{label}, each window",
                    "gaps": x,
                    "y": numbers(values),
                    "colour": colour,
                    "faint": True,
                }
            )
            lines.append(
                {"name": label, "gaps": x, "y": numbers(_running_mean(values, weights)), "colour": colour}
            )
        first = next(iter(histories.values()))
        reference = moments(first.filter("reference")["time"].to_numpy())
        wrong = (first["value"] * first["rows"]).to_numpy()
        is_rate = np.allclose(wrong, wrong.round()) and bool((first["value"] <= 1).all())
        return {
            "gaps": max((line["gaps"] for line in lines), key=len),
            "lines": lines,
            "reference": reference[[0, -1]].tolist() if len(reference) else None,
            "percent": name in ("[balanced error]", "[labelled]") or (name in (ERROR, EXPECTED) and is_rate),
            "note": f"Bold lines are means of the latest {SMOOTHED} windows. Grey is the reference.",
        }

    def _bars(self, change: dict[str, Any]) -> Document:
        if self._is_level(change["stream"]) or change["stream"] not in self.status["stream"]:
            return {}
        shares = self.monitor.distribution(change["stream"], change["began"])
        if shares.is_empty():
            return {}
        sides = {side: shares[side].round(5).to_list() for side in ("before", "after")}
        return {"bars": {"bins": list(map(printable, shares["bin"])), **sides}}

    def _picture(self, change: dict[str, Any]) -> Document:
        return (
            {"chart": self._chart(change["stream"])}
            if self._is_level(change["stream"])
            else self._bars(change)
        )
