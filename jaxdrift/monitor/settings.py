"""A detector as JSON, and back."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxdrift._core.parameters import Parameters
from jaxdrift.detectors.catalogue import CLASSES
from jaxdrift.detectors.level_spread.baseline import Baseline, Fitted, Tolerances


def as_settings(value: Any) -> Any:
    """A detector, or one of its parameters, as JSON."""
    if isinstance(value, Parameters):
        fields = {field.name: as_settings(getattr(value, field.name)) for field in dataclasses.fields(value)}
        name = type(value).__name__
        return {"class": name if CLASSES.get(name) is type(value) else f"own:{name}", "fields": fields}
    if isinstance(value, tuple | list):
        return [as_settings(item) for item in value]
    if isinstance(value, np.generic | np.ndarray | jax.Array):
        return value.tolist()
    if value is None or isinstance(value, str | int | float):
        return value
    return {"class": f"own:{getattr(value, '__name__', type(value).__name__)}", "fields": {}}


def from_settings(value: Any) -> Any:
    """The inverse of `as_settings`, for built-in classes."""
    if not isinstance(value, dict):
        return value
    if value["class"] not in CLASSES:
        raise ValueError(f"it was made with your own {value['class'][4:]}: give Monitor.load that detector")
    fields = {name: from_settings(field) for name, field in value["fields"].items()}
    if (
        value["class"] == "LevelSpread" and fields["baseline"] is not None
    ):  # its named tuples were stored as lists
        structure = jax.tree.structure(Fitted(Baseline.unknown(0), Tolerances()))
        fields["baseline"] = jax.tree.unflatten(structure, jax.tree.leaves(fields["baseline"]))
    return CLASSES[value["class"]](**fields)
