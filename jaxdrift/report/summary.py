"""What a set of alarms says about a fleet."""

import datetime

import polars as pl

from jaxdrift.calibration.calibrate import NOTES

NO_WEEKEND = (
    "the reference is under a week, so weekends may alarm; one of 1w allows for them, and 2w learns them"
)


def ranked(alarms: pl.DataFrame) -> pl.DataFrame:
    """Each stream's largest alarm and its `count` of alarms, the largest change first, then the most alarms."""
    counted = alarms.with_columns(count=pl.len().over("stream"))
    largest = counted.sort(
        ["size", "count", "stream"], descending=[True, True, False], nulls_last=True, maintain_order=True
    )
    return largest.unique("stream", keep="first", maintain_order=True)


def described(alarm: dict[str, object]) -> str:
    """An alarm's change in words, or "" if its detector does not tell."""
    if alarm.get("description"):
        return str(alarm["description"])
    change, before, after = alarm.get("change"), alarm.get("before"), alarm.get("after")
    if not isinstance(before, float) or not isinstance(after, float):
        return str(change or "")
    if str(change).startswith("missing"):
        return f"{change} from {before:.0%} to {after:.0%}"
    # As many digits as it takes to tell the two apart.
    digits = next((n for n in range(3, 16) if abs(after - before) > 10.0 ** (2 - n) * abs(before)), 3)
    words = f"{change} from {float(f'{before:.{digits}g}'):.15g} to {float(f'{after:.{digits}g}'):.15g}"
    return words + (
        f", and still {'rising' if after > before else 'falling'}" if alarm.get("ongoing") else ""
    )


def states(status: pl.DataFrame) -> str:
    """A sentence on the fleet."""
    counts = dict(status["status"].value_counts().iter_rows())
    parts = [
        f"{counts[name]:,} {name}"
        for name in ("drifted", "watching", "learning", "no data")
        if name in counts
    ]
    return f"{many(len(status), 'stream')}{': ' * bool(parts)}{', '.join(parts)}."


def by_chance_words(by_chance: float | None) -> str:
    if by_chance is None:
        return "The thresholds are not calibrated, so the share due to chance is unknown."
    return f"With no drift at all, about {by_chance:,.{int(by_chance < 10)}f} would be expected by chance."


def overview(alarms: pl.DataFrame, status: pl.DataFrame, by_chance: float | None) -> list[str]:
    """Sentences on the fleet, and on how many of its alarms chance would explain."""
    drifts = alarms.filter(pl.col("detector") != "missing")
    count = f"{many(len(drifts), 'alarm')} in {many(drifts['stream'].n_unique(), 'stream')}."
    lines = [states(status), f"{count} {by_chance_words(by_chance)}"]
    if len(drifts) < len(alarms):
        lines.append(f"{many(len(alarms) - len(drifts), 'jump')} in the share of missing values.")
    return lines


def shortfalls(status: pl.DataFrame) -> dict[str, list[str]]:
    """The streams whose alarms may not come at the rate asked for, under the reason."""
    reasons = {text: pl.col("note") == note for note, text in NOTES.items()}
    if status.schema.get("first_time") == pl.Datetime:
        span = (pl.col("last_time") - pl.col("first_time")) * (pl.col("reference_rows") / pl.col("rows"))
        reasons[NO_WEEKEND] = (
            (pl.col("cycles") == "1d")
            & pl.col("note").is_null()
            & span.is_between(datetime.timedelta(days=1), datetime.timedelta(days=6.5))
        )
    found = {reason: status.filter(holds)["stream"].to_list() for reason, holds in reasons.items()}
    return {reason: names for reason, names in found.items() if names}


def outcomes(changes: pl.DataFrame, incidents: pl.DataFrame) -> list[str]:
    """A sentence on what came of the changes, if there are any."""
    counts = dict(changes["outcome"].value_counts().iter_rows())
    words = {"lasting": "lasting", "open": "still open", "passed": "passed"}
    parts = ", ".join(f"{counts[name]:,} {text}" for name, text in words.items() if name in counts)
    return [f"{many(len(changes), 'change')} in {many(len(incidents), 'incident')}: {parts}."] * bool(counts)


def needs_attention(changes: pl.DataFrame) -> pl.Expr:
    """Which incidents do: those that have not passed. A model's must also not have ended, or be for the better."""
    holds = pl.col("outcome") != "passed"
    if "worse" not in changes.columns:
        return holds
    standing = changes.filter(pl.col("ended_time").is_null()).group_by("incident").agg("worse", "fault")
    is_bad = pl.col("worse").list.any() | (pl.col("fault").list.drop_nulls().list.len() > 0)
    is_better = pl.col("worse").list.contains(False)
    return holds & pl.col("incident").is_in(standing.filter(is_bad | ~is_better)["incident"].implode())


def incident_words(incidents: pl.DataFrame, changes: pl.DataFrame) -> pl.DataFrame:
    """`incidents`, in which one that has a single change tells that change's before and after.
    One whose streams have something in `common` leads with that.

    `streams` becomes text, such as "12 of 161" where the others have come back.
    """
    alone = changes.filter(
        pl.col("incident").is_unique(), pl.col("incident").is_in(incidents["incident"].implode())
    )
    words = {row["incident"]: described(row) for row in alone.iter_rows(named=True)}
    if "description" in changes.columns:  # of models, whose columns move in too many ways to have one word
        leading = incidents.select("incident", stream=pl.col("examples").list.first())
        first = changes.join(leading, ["incident", "stream"], "semi").sort(pl.col("outcome") != "passed")
        words = {
            row["incident"]: f"{row['stream']}: {described(row)}" for row in first.iter_rows(named=True)
        } | words
    told = [words.get(number, change) for number, change in incidents["incident", "change"].iter_rows()]
    if "description" not in changes.columns:
        told = [
            f"{common}: {text}" if common else text
            for common, text in zip(incidents["common"], told, strict=True)
        ]
    holding = dict(
        changes.filter(pl.col("outcome") != "passed").group_by("incident").agg(pl.n_unique("stream")).rows()
    )
    counts = [
        f"{holding[number]:,} of {count:,}" if holding.get(number, count) < count else f"{count:,}"
        for number, count in incidents["incident", "streams"].iter_rows()
    ]
    return incidents.with_columns(
        change=pl.Series(told, dtype=pl.String), streams=pl.Series(counts, dtype=pl.String)
    )


def many(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
