"""What became of a log's rows, and what was guessed about its models, in words."""

import datetime
from collections.abc import Sequence

from jaxdrift._core.durations import SECOND
from jaxdrift.tables.roles.infer import some


def _moment(time: float) -> str:
    moment = datetime.datetime(1970, 1, 1) + datetime.timedelta(seconds=time / SECOND)
    return f"{moment:%Y-%m-%d %H:%M}".removesuffix(" 00:00")


def _whose(models: Sequence[str]) -> str:
    return f" of {some(map(repr, models))}" if any(models) else ""


def repeated(rows: int) -> str:
    return f"{rows:,} row(s) were seen before, and count once"


def too_late(rows: int) -> str:
    return f"{rows:,} row(s) were seen before, or came too long after their window, and were skipped"


def far_ahead(rows: int, time: float, models: Sequence[str]) -> str:
    return (
        f"{rows:,} row(s){_whose(models)} are far ahead of the rest, from {_moment(time)} on; they are set aside "
        "until time reaches them"
    )


def far_behind(rows: int, time: float, models: Sequence[str]) -> str:
    return f"{rows:,} row(s){_whose(models)} are far behind the rest, from {_moment(time)} on, and were set aside"


def replaced(windows: int, before: int, after: int) -> str:
    return f"{windows:,} window(s) were replaced: they had {before:,} row(s), and now have {after:,}"


def bad_rows(rows: int, first: str) -> str:
    return f"{rows:,} bad row(s) were skipped. The first: {first}"


def new_column(name: str) -> str:
    return f"{name!r} is a new column; it is watched once it has had a reference of its own"


def taken_for_regressor() -> str:
    return "taken for a regressor, since its numbers have fractions or seldom match (--task overrides that)"


def taken_for_classifier(classes: int) -> str:
    return f"taken for a classifier of {classes} classes (--task regression overrides that)"


def other_codes(predicted: Sequence[str], labels: Sequence[str]) -> str:
    return (
        f"it predicts {some(map(repr, predicted))}, and the labels are only {some(map(repr, labels))}; "
        "check that both use the same codes"
    )


def of_models(models: Sequence[str], note: str) -> str:
    return f"{some(map(repr, models)) if any(models) else 'the model'}: {note}"
