"""A change in a model's stream as fields, and the sentence for them, such as "median 62 to 18"."""

import math
from typing import Literal, NamedTuple

What = Literal[
    "mean", "median", "ones", "below", "above", "missing",  # of numbers
    "category", "rare", "unseen",
    "empty", "length", "words",  # of text
    "vectors", "correlation", "rows",
    "error", "absolute error", "expected error", "recall", "auc", "mean label",
    "expected absolute error", "bias", "labelled",
    "type", "width", "constant", "swapped", "scale", "unit", "far below", "far above", "default", "unrelated",  # faults
    "unknown",  # its windows are no longer kept
    "quoted",  # an earlier release kept only its sentence
]  # fmt: skip
FaultKind = Literal["empty", "constant", "default", "range", "scale", "swapped", "unrelated", "type"]

_SHARES = {
    "ones": "share of ones",
    "missing": "missing",
    "empty": "empty",
    "rare": "share of rare categories",
    "error": "error",
    "expected error": "expected error",
    "labelled": "predictions with a label",
}
_NUMBERS = {
    "mean": "mean",
    "median": "median",
    "length": "mean length",
    "rows": "rows per window",
    "absolute error": "absolute error",
    "expected absolute error": "expected absolute error",
    "bias": "mean of prediction less label",
    "mean label": "mean label",
}
LONGEST_NAME = 100  # characters of an unseen category that are quoted


class Where(NamedTuple):
    """The segment of a model's rows in which its error has risen."""

    segment: str
    before: float | None  # its own error, or None if it is only that the segment has grown
    after: float | None
    share_before: float
    share_after: float


class Cause(NamedTuple):
    """What explains a change in a model's performance."""

    kind: Literal["harder", "stale", "both", "selected", "refuted", "coarse", "broken", "during"]
    implied: float = 0.0  # the error that the scores imply
    column: str = ""  # that is broken


class Finding(NamedTuple):
    """What has changed. Fields that do not apply keep their defaults."""

    what: What
    before: float | None = None
    after: float | None = None
    effect: float | None = None  # the size of the change, from 0 to 1
    names: tuple[str, ...] = ()  # of the categories, classes, words or features that the figures are of
    edge: float = 0.0  # that a share is below or above. Of a fault, its value or its factor.
    digits: int = 4  # that tell the edge from its neighbours
    worse: bool | None = None
    urgent: bool = False  # whether it is worth an alarm however small, as a new category is
    also: "Finding | None" = None
    cause: Cause | None = None
    where: Where | None = None
    fault: FaultKind | None = None
    sources: tuple[str, ...] = ()  # the columns that a move in an output mostly came from
    wild: int = 0  # windows that are left out of the figures, since one wild label makes up most of each


def plain(value: float, digits: int = 4) -> str:
    """With an exponent only where the number is huge or tiny."""
    return f"{float(f'{value:.{digits}g}'):.15g}"


def numbers(before: float, after: float) -> str:
    """With as many digits as it takes to tell the two apart."""
    digits = next((n for n in range(3, 15) if abs(after - before) > 10.0 ** (2 - n) * abs(before)), 3)
    return f"{plain(before, digits)} to {plain(after, digits)}"


def shares(before: float, after: float) -> str:
    """With a decimal place where the two are close, or where one would seem to be 0."""
    close = abs(after - before) < 0.03
    return " to ".join(f"{value:.{int(close or 0.0005 < value < 0.01)}%}" for value in (before, after))


def _percent(share: float) -> str:
    return f"{share:.{int(0.0005 < share < 0.01)}%}"


def _times(factor: float) -> str:
    """An estimate that is near a power of ten is most likely that."""
    power = 10.0 ** round(math.log10(factor))
    factor = power if abs(factor / power - 1) < 0.1 else factor
    return f"{plain(factor, 2)} times as large" if factor > 1 else f"1/{plain(1 / factor, 2)} as large"


def _fault(finding: Finding) -> str:
    what, before, after, value = finding.what, finding.before or 0, finding.after or 0, finding.edge
    if what == "constant":
        stuck_at = "one vector" if finding.after is None else plain(after, 15)
        return f"stuck at {f'`{finding.names[0]}`' if finding.names else stuck_at}"
    if what == "swapped":
        return f"it has changed places with `{finding.names[0]}`: mean {numbers(before, after)}"
    if what == "scale":
        return f"{_times(value)}, which may be a change of unit"
    if what == "unit":
        return f"mean {numbers(before, after)} and spread {_times(value)}, which may be a change of unit"
    if what == "default":
        were = f"about {before:.0%}" if before else "under 2%"
        return f"{_percent(after)} of rows are exactly {plain(value, 15)}, where {were} were in the reference"
    if what in ("far below", "far above"):
        side = "below" if what == "far below" else "above"
        named = "far" if math.isnan(value) else f"{plain(value, 15)},"
        return f"{_percent(after)} of rows are {named} {side} the reference's range"
    if what == "type":
        return f"numbers have become text in {_percent(after)} of rows"
    if what == "width":
        return f"{_percent(after)} of the vectors have another length than before"
    return "it no longer goes with the other columns, as after a wrong join"


def _figures(finding: Finding) -> str:
    what, before, after = finding[:3]
    names = [f"`{name}`" for name in finding.names]
    if finding.fault not in (None, "empty"):
        return _fault(finding)
    if what == "quoted":
        return finding.names[0]
    if what == "vectors":
        return "the vectors have moved"
    if before is None or after is None:
        return "differs from the reference"
    if what in _SHARES:
        return f"{_SHARES[what]} {shares(before, after)}"
    if what in _NUMBERS:
        return f"{_NUMBERS[what]} {numbers(before, after)}"
    if what in ("below", "above"):
        return f"share {what} {plain(finding.edge, finding.digits)}: {shares(before, after)}"
    if what == "unseen":
        example = "".join(f", such as `{name[:LONGEST_NAME]}`," for name in finding.names)
        return f"share of unseen categories{example} {shares(before, after)}"
    if what == "words":
        return f"words that became common: {', '.join(names)}"
    if what == "correlation":
        return f"correlation of {names[0]} and {names[1]} {before:.2f} to {after:.2f}"
    if what == "auc":
        return f"AUC {before:.3f} to {after:.3f}"
    return f"{'recall' if what == 'recall' else 'share'} of {names[0]} {shares(before, after)}"


def _where(where: Where, is_rate: bool) -> str:
    if where.before is None or where.after is None:
        return f", mostly where {where.segment}: {shares(where.share_before, where.share_after)} of rows"
    figures = (shares if is_rate else numbers)(where.before, where.after)
    return f", mostly where {where.segment}: {figures}, on {where.share_after:.0%} of rows"


def _cause(cause: Cause, is_rate: bool) -> str:
    sign, implied = ("scores", f"{cause.implied:.0%}") if is_rate else ("inputs", plain(cause.implied, 3))
    return {
        "harder": f", as expected from the {sign}: the cases are harder",
        "stale": f", where the {sign} imply {implied}: the model has gone stale",
        "both": f", of which the {sign} imply {implied}",
        "selected": ", on the rows that got labels, which are not typical; there it does as expected",
        "refuted": ", but the real error has not risen with it",
        "coarse": ", which may only be because the scores now fall in few bins",
        "broken": f", most likely because `{cause.column}` is broken",
        "during": f", while `{cause.column}` is broken",
    }[cause.kind]


def sentence(finding: Finding) -> str:
    """The `description` of a change.

    Example:
        >>> sentence(Finding("error", 0.1, 0.29, worse=True))
        'error 10% to 29% (worse)'
    """
    words = _figures(finding) + f" (without {finding.wild} window(s) that have a wild label)" * bool(
        finding.wild
    )
    if finding.where is not None and finding.what != "recall":  # its figures are of all classes
        words += _where(finding.where, finding.what == "error")
    if finding.cause is not None:
        words += _cause(finding.cause, finding.what == "error")
    if finding.sources:
        words += ", mostly from " + " and ".join(f"`{name}`" for name in finding.sources)
    if finding.also is not None:
        words += ("; " if finding.worse is None else ", but ") + _figures(finding.also)
    return words + {True: " (worse)", False: " (better)", None: ""}[finding.worse]
