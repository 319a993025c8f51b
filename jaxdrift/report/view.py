"""What the page shows of one monitor, as JSON documents. A file embeds them, and the server sends them."""

import datetime
import functools
import re
from typing import Any

import numpy as np
import polars as pl

from jaxdrift._core.display import as_html
from jaxdrift._core.text import printable
from jaxdrift.report.summary import (
    by_chance_words,
    described,
    incident_words,
    many,
    needs_attention,
    outcomes,
    shortfalls,
    states,
)

MOST_INCIDENTS = 5000
DIGITS = 4
LISTED = 100  # changes of one incident or of one stream
DRAWN = 6  # changes of one incident

Document = dict[str, Any]


def moment(time: Any) -> Any:
    """A time as the page takes it: a number, or milliseconds on the clock that it came by."""
    if isinstance(time, datetime.datetime):
        return round(time.replace(tzinfo=datetime.UTC).timestamp() * 1000)
    return time


def moments(times: np.ndarray) -> np.ndarray:
    return times.astype("datetime64[ms]").astype(float) if times.dtype.kind == "M" else times.astype(float)


def numbers(values: Any) -> list[float | None]:
    """Rounded to DIGITS of their range, which keeps a file small. What is not finite becomes null."""
    values = np.asarray(values, float)
    finite = values[np.isfinite(values)]
    low, high = np.quantile(finite, [0.1, 0.9]) if len(finite) else (0, 0)
    decimals = DIGITS - int(np.ceil(np.log10(high - low))) if high > low else 300
    rounded = [round(value, decimals) for value in values.tolist()]
    return [
        value if known else None for value, known in zip(rounded, np.isfinite(values).tolist(), strict=True)
    ]


def gaps(x: np.ndarray) -> list[float]:
    """Rising `x` as its first value and then each step, which repeat and so compress well."""
    return [int(gap) if gap.is_integer() else gap for gap in np.diff(x, prepend=0.0).tolist()]


def when(time: Any) -> str:
    if isinstance(time, datetime.datetime):
        return f"{time:%Y-%m-%d %H:%M}".removesuffix(" 00:00") + " UTC" * (time.tzinfo is not None)
    return f"{time:,.10g}"


class View:
    """One look at a monitor, which must not be updated meanwhile."""

    step = "row"  # what a stream takes at a time

    def __init__(self, monitor: Any) -> None:
        self.monitor = monitor

    @functools.cached_property
    def status(self) -> pl.DataFrame:
        return self.monitor.status()

    @functools.cached_property
    def changes(self) -> pl.DataFrame:
        return self.monitor.changes()

    @functools.cached_property
    def incidents(self) -> pl.DataFrame:
        return self.monitor.incidents()

    @functools.cached_property
    def by_chance(self) -> float | None:
        return self.monitor.expected_alarms()

    @functools.cached_property
    def _ranked(self) -> pl.DataFrame:
        """The changes, with those that hold and those that are large first."""
        order = [pl.col("outcome") != "passed", "size"]
        return self.changes.sort(order, descending=True, nulls_last=True, maintain_order=True)

    @functools.cached_property
    def _listed(self) -> list[Document]:
        shown = self.incidents.head(MOST_INCIDENTS)
        told = incident_words(shown.with_columns(common=pl.lit(None, pl.String)), self.changes)
        return [
            {
                "id": str(row["incident"]),
                "began": moment(row["began_time"]),
                "when": self._when(row["began_time"]),
                "outcome": row["outcome"],
                "kind": row["kind"],
                "streams": row["streams"],
                "examples": list(map(printable, row["examples"])),
                **self._words(row, words),
            }
            for row, words in zip(shown.to_dicts(), told.to_dicts(), strict=True)
        ]

    @functools.cached_property
    def _largest(self) -> dict[tuple[int, str], dict[str, Any]]:
        """The change of each incident's first example."""
        leaders = self.incidents.head(MOST_INCIDENTS).select(
            "incident", stream=pl.col("examples").list.first()
        )
        rows = self._ranked.join(leaders, ["incident", "stream"], "semi", maintain_order="left").reverse()
        return {(row["incident"], row["stream"]): row for row in rows.to_dicts()}

    def _words(self, incident: dict[str, Any], told: dict[str, Any]) -> Document:
        """`where` it is, `what` happened, and what its streams have in `common`."""
        where, what = incident["examples"][0], told["change"]
        if incident["streams"] > 1:
            figures = described(self._largest[incident["incident"], where])
            if figures.startswith(f"{what} from"):
                what = f"{what} (one{figures.removeprefix(what)})"
            elif figures != what:
                what = f"mostly {what}"
            where = f"{told['streams']} streams"
        return {
            "where": printable(where),
            "what": self._told(what),
            "common": printable(incident["common"] or ""),
        }

    def headline(self) -> str:
        """What needs attention."""
        if not self.status["status"].is_in(["watching", "drifted"]).any():
            return f"Nothing is watched yet: {'no reference is complete' if len(self.status) else 'no row has come'}."
        pressing = set(self.incidents.filter(needs_attention(self.changes))["incident"])
        holding = [row for row in self._listed if int(row["id"]) in pressing]
        if not holding:
            passed = f"{many(len(self.incidents), 'incident')} came and passed"
            if (self.incidents["outcome"] != "passed").any():
                passed = f"{many(len(self.incidents), 'incident')} ended, or were for the better"
            return f"Nothing needs attention: {passed if len(self.incidents) else 'no stream has changed'}."
        count = len(pressing)
        first = holding[0]
        where = first["where"]
        if first["common"] or first["examples"][0] not in where:
            where += f" ({first['common'] or 'such as ' + first['examples'][0]})"
        lead = (
            "1 incident needs attention" if count == 1 else f"{count:,} incidents need attention. The largest"
        )
        return f"{lead}: {where}, {first['what']}, since {first['when']}."

    @property
    def _dated(self) -> bool:
        return self.changes.schema["began_time"] == pl.Datetime

    @functools.cached_property
    def _clock_word(self) -> str:
        return "" if self._dated else "time " if self.status["last_time"].count() else f"{self.step} "

    def _when(self, time: Any) -> str:
        return self._clock_word + when(time)

    def _told(self, words: str) -> str:
        """A metric's change, with long numbers in groups of three."""
        return printable(re.sub(r"(?<=rom | to )-?\d{5,}\b", lambda found: f"{int(found[0]):,}", words))

    def _lines(self) -> list[str]:
        alarms = many(int(self.status["alarms"].sum()), "alarm")
        lines = [states(self.status), *outcomes(self.changes, self.incidents)]
        return [*lines, f"{alarms} so far. {by_chance_words(self.by_chance)}"]

    def _cautions(self) -> list[str]:
        reasons = {
            "not watched yet, since the reference is not complete": self.status.filter(status="learning")[
                "stream"
            ],
            "gone silent": self.status.filter("silent")["stream"],
        }
        return [
            printable(
                f"{', '.join(names[:3])}{f' and {len(names) - 3:,} more' * (len(names) > 3)}: {reason}."
            )
            for reason, names in (reasons | self._shortfalls()).items()
            if len(names)
        ]

    def _shortfalls(self) -> dict[str, list[str]]:
        return shortfalls(self.status)

    def overview(self) -> Document:
        first = self.status.get_column("first_time", default=self.status["last_time"]).min()
        last = self.status["last_time"].max()
        span = [0, self.status["rows"].max() or 0] if last is None else [moment(first), moment(last)]
        return {
            "headline": self.headline(),
            "lines": self._lines(),
            "cautions": self._cautions(),
            "dated": self._dated,
            "axis": "UTC"
            if getattr(self.changes.schema["began_time"], "time_zone", None)
            else self._clock_word.strip(),
            "step": self.step,
            "span": span,
            "latest": None if last is None else when(last),
            "incidents": self._listed,
            "unlisted": len(self.incidents) - len(self._listed),
        }

    def streams(self) -> Document:
        """Every stream, by columns. Those that have changed come first."""
        largest = self._ranked.unique("stream", keep="first", maintain_order=True)
        changed = largest.select("stream", "outcome", order=pl.int_range(pl.len()))
        table = self.status.join(changed, "stream", "left", maintain_order="left")
        table = table.sort("order", nulls_last=True, maintain_order=True)
        back = pl.when(pl.col("outcome") == "passed").then(pl.lit(", now back")).otherwise(pl.lit(""))
        silent = pl.when("silent").then(pl.lit(", silent")).otherwise(pl.lit(""))
        return {
            "name": list(map(printable, table["stream"])),
            "status": table.select(pl.col("status") + back + silent).to_series().to_list(),
            "alarms": table["alarms"].to_list(),
            "rows": table["rows"].to_list(),
            "change": [self._told(described(row)) for row in largest.iter_rows(named=True)],
        }

    @functools.cached_property
    def names(self) -> dict[str, str]:
        """Each stream's name, by the form in which the page shows it."""
        return {printable(name): name for name in self.status["stream"]}

    @functools.cached_property
    def _leaders(self) -> dict[str, list[str]]:
        return {str(number): names for number, names in self.incidents["incident", "examples"].iter_rows()}

    def _of_incident(self, number: str) -> list[dict[str, Any]]:
        leaders = self._leaders[number]
        rows = self._ranked.filter(incident=int(number))
        rank = pl.col("stream").replace_strict(leaders, range(len(leaders)), default=len(leaders))
        return rows.sort(rank, maintain_order=True).head(LISTED).to_dicts()

    def _change(self, row: dict[str, Any]) -> Document:
        return {
            "stream": printable(row["stream"]),
            "what": self._told(described(row)) or "alarm",
            "began": moment(row["began_time"]),
            "when": self._when(row["began_time"]),
            "ended": moment(row["ended_time"]),
            "until": None if row["ended_time"] is None else self._when(row["ended_time"]),
            "outcome": row["outcome"],
            "kind": row["kind"],
            "incident": str(row["incident"]),
        }

    def incident(self, number: str, drawn: int = DRAWN) -> Document | None:
        if number not in self._leaders:
            return None
        rows = self._of_incident(number)
        changes = [
            self._change(row) | (self._picture(row) if at < drawn else {}) for at, row in enumerate(rows)
        ]
        return {"changes": changes, "unlisted": (self.changes["incident"] == int(number)).sum() - len(rows)}

    def stream(self, shown: str) -> Document | None:
        if shown not in self.names:
            return None
        name = self.names[shown]
        rows = self.changes.filter(stream=name).sort("began_time", descending=True)
        changes = [self._change(row) | self._bars(row) for row in rows.head(LISTED).to_dicts()]
        return {"chart": self._chart(name), "changes": changes, "unlisted": len(rows) - len(changes)}

    def model(self, shown: str) -> Document | None:
        """None where the streams are not those of models."""
        return None

    def model_names(self) -> list[str]:
        return []

    def by_need(self) -> list[str]:
        """The streams as shown, with those of the first incidents first."""
        leading = [name for names in self._leaders.values() for name in names]
        return list(
            dict.fromkeys(map(printable, [*leading, *self._ranked["stream"], *self.status["stream"]]))
        )

    def _chart(self, stream: str) -> Document | None:
        """A stream over time: its times' `gaps`, some `lines`, perhaps a band from `low` to `high`, a `note`."""
        raise NotImplementedError

    def _picture(self, change: dict[str, Any]) -> Document:
        """The `chart` or the `bars` that show a change."""
        raise NotImplementedError

    def _bars(self, change: dict[str, Any]) -> Document:
        return {}

    def as_html(self, title: str) -> str:
        rows = [[row[name] for name in ("when", "where", "what", "outcome")] for row in self._listed]
        return as_html(
            title, [self.headline(), states(self.status)], ["began", "where", "what", "outcome"], rows
        )


def view_of(monitor: Any, data_of: Any = None) -> View:
    """`data_of` gives the times and the values of some streams, which show more than their histories do."""
    return monitor._view(data_of)  # noqa: SLF001 (monitors import this package, so it cannot import them)
