"""Frozen dataclasses that are pytrees and check their own parameters."""

import dataclasses
import math
from collections.abc import Callable, Hashable, Iterable
from typing import Any, Self, dataclass_transform

import jax
import numpy as np


@dataclasses.dataclass(frozen=True)
class Interval:
    """The numbers that a parameter allows, parsed from text such as "(0, 1]"."""

    low: float
    high: float
    text: str

    @classmethod
    def parse(cls, text: str) -> Self:
        low, high = text[1:-1].split(",")
        return cls(float(low), float(high), text)

    def holds(self, values: np.ndarray) -> np.ndarray:
        above = values >= self.low if self.text[0] == "[" else values > self.low
        below = values <= self.high if self.text[-1] == "]" else values < self.high
        return above & below


def leaf(default: Any, allowed: str = "[-inf, inf]") -> Any:
    """Declare a number that may be traced, swept with `vmap` or given per stream.

    Args:
        default: The default. An int default admits whole numbers only, and None makes it optional.
        allowed: The interval of allowed values, such as "(0, 1]".
    """
    return dataclasses.field(default=default, metadata={"allowed": Interval.parse(allowed)})


def static(default: Any, allowed: str | tuple[Hashable, ...] | None = None) -> Any:
    """Declare a size or a mode. A new value compiles a new kernel.

    Args:
        default: The default. None makes it optional.
        allowed: An interval such as "[1, 1000]", a tuple of choices, or None for anything hashable.
    """
    rule = Interval.parse(allowed) if isinstance(allowed, str) else allowed
    return dataclasses.field(default=default, metadata={"static": True, "allowed": rule})


def is_static(field: dataclasses.Field[Any]) -> bool:
    return bool(field.metadata.get("static"))


def is_traced(tree: Any) -> bool:
    return any(isinstance(value, jax.core.Tracer) for value in jax.tree.leaves(tree))


def check_number(name: str, value: Any, allowed: str, *, whole: bool = False) -> None:
    """Raise a ValueError unless `value` is one number inside the interval `allowed`."""
    if np.ndim(value):
        raise ValueError(f"{name}={value!r} is not allowed: it must be a single number in {allowed}")
    _check_numbers(name, value, Interval.parse(allowed), whole)


def check_choice(name: str, value: Any, choices: Iterable[Hashable]) -> None:
    """Raise a ValueError unless `value` is one of `choices`."""
    choices = list(choices)
    if not isinstance(value, Hashable) or value not in choices:
        raise ValueError(f"{name}={value!r} is not allowed: choose from {', '.join(map(repr, choices))}")


def _check_numbers(name: str, value: Any, allowed: Interval, whole: bool) -> None:
    values = np.asarray(value)
    shown = value
    if values.dtype.kind in "iuf":
        good = allowed.holds(values) & ((values == np.floor(values)) | (not whole))
        if good.all():
            return
        if values.ndim:
            place = tuple(int(i) for i in np.argwhere(~good)[0])
            name, shown = f"{name}{list(place)}", values[place].item()
    kind = "a whole number" if whole else "a number"
    raise ValueError(f"{name}={shown!r} is not allowed: it must be {kind} in {allowed.text}")


def _checked(field: dataclasses.Field[Any], value: Any) -> Any:
    """The value as it is stored, after its field's rule has passed it."""
    allowed = field.metadata.get("allowed")
    if allowed is None and not is_static(field) and type(field.default) in (int, float):
        allowed = Interval(-math.inf, math.inf, "[-inf, inf]")
    if allowed is None or is_traced(value) or (value is None and field.default is None):
        return value
    if not isinstance(allowed, Interval):
        check_choice(field.name, value, allowed)
        return value
    if is_static(field):
        whole = not isinstance(field.default, float)
        check_number(field.name, value, allowed.text, whole=whole)
        return int(value) if whole else float(value)
    _check_numbers(field.name, value, allowed, whole=type(field.default) is int)
    # A list would flatten into one leaf per stream.
    return value if np.isscalar(value) or isinstance(value, jax.Array) else np.asarray(value)


@dataclass_transform(frozen_default=True)
@dataclasses.dataclass(frozen=True)
class Parameters:
    """Base of detectors and estimators: a subclass becomes a frozen dataclass and a pytree."""

    def __init_subclass__(cls) -> None:
        fields = dataclasses.fields(dataclasses.dataclass(frozen=True)(cls))
        leaves = [field.name for field in fields if not is_static(field)]
        statics = [field.name for field in fields if is_static(field)]

        def flatten(self: Any) -> tuple[list[Any], tuple[Any, ...]]:
            return [getattr(self, n) for n in leaves], tuple(getattr(self, n) for n in statics)

        def flatten_with_keys(self: Any) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
            values, fixed = flatten(self)
            return list(zip(map(jax.tree_util.GetAttrKey, leaves), values, strict=True)), fixed

        def unflatten(fixed: tuple[Any, ...], values: Iterable[Any]) -> Any:
            # JAX rebuilds pytrees around placeholders and axis numbers, which no check should see.
            self = object.__new__(cls)
            self.__dict__.update(zip([*statics, *leaves], [*fixed, *values], strict=True))
            return self

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            object.__setattr__(self, field.name, _checked(field, getattr(self, field.name)))
        self._check()

    def _check(self) -> None:
        """Check what involves more than one parameter."""

    def _require(self, rule: Callable[..., Any], first: str, relation: str, second: str) -> None:
        values = getattr(self, first), getattr(self, second)
        if not is_traced(values) and not np.all(rule(*values)):
            raise ValueError(
                f"{first}={values[0]!r} is not allowed: it must be {relation} {second}={values[1]!r}"
            )
