"""Detectors, estimators and durations from the text of options."""

import ast
import dataclasses
from typing import Any

from jaxdrift._core.durations import duration, written
from jaxdrift._core.parameters import check_choice
from jaxdrift.detectors.catalogue import ESTIMATORS


def count_or_duration(flag: str, text: str) -> Any:
    """A number, or a duration in the form that a monitor stores."""
    try:
        number = float(text.replace("_", ""))
    except ValueError:
        return written(duration(flag, text))
    return int(number) if number.is_integer() else number


def named(flag: str, name: str, kinds: dict[str, Any]) -> Any:
    """The detector or estimator called `name`, whatever its case and hyphens, with its defaults."""
    plain = {known.replace("-", ""): kind for known, kind in kinds.items()}
    kind = plain.get(name.lower().replace("-", "").replace("_", ""))
    if kind is None:
        check_choice(flag, name, kinds)
    return kind()  # type: ignore[misc]


def configured(base: Any, settings: list[str] | None) -> Any:
    """`base` after each NAME=VALUE. `estimator=NAME` and `estimator.NAME=VALUE` reach a detector's estimator."""
    changes, inner = {}, []
    allowed = [field.name for field in dataclasses.fields(base) if field.repr]
    for setting in settings or ():
        name, equals, text = (part.strip() for part in setting.partition("="))
        name = name.replace("-", "_")
        if (
            not equals
            or name.partition(".")[0] not in allowed
            or ("." in name and not name.startswith("estimator."))
        ):
            raise ValueError(
                f"--set {setting} is not allowed: give NAME=VALUE, where {type(base).__name__} has "
                f"{', '.join(allowed) or 'no parameter'}"
            )
        if "." in name:
            inner.append(f"{name.partition('.')[2]}={text}")
        else:
            changes[name] = (
                named("--set estimator", text, ESTIMATORS) if name == "estimator" else _literal(text)
            )
    if inner:
        changes["estimator"] = configured(changes.get("estimator", base.estimator), inner)
    return dataclasses.replace(base, **changes)


def _literal(text: str) -> Any:
    try:
        return {"true": True, "false": False, "none": None, "inf": float("inf")}[text.lower()]
    except KeyError:
        try:
            return ast.literal_eval(text)
        except (ValueError, SyntaxError):
            return text
