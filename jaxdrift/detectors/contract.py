"""What a detector is, and all that detectors share: skipping, restarting and checking."""

from collections.abc import Callable
from typing import Any, ClassVar, Literal, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdrift._core.arrays import as_numbers
from jaxdrift._core.control import select
from jaxdrift._core.parameters import Parameters
from jaxdrift._core.precision import Pair, split
from jaxdrift._core.randomness import Seed, as_key, key_words

OBSERVATIONS = ("a number", "a vector (features,)", "a batch (rows, features)")
COUNT_LIMIT = 2**31 - 1


class Signal(NamedTuple):
    """What a detector says about one step.

    Attributes:
        drift: The alarm.
        warning: Whether the detector is in its warning zone, if it has one.
        score: The statistic that the detector tests; NaN on a step with no observation.
        detail: A dict of further arrays, which each detector's docstring lists, or None.
    """

    drift: Any
    warning: Any
    score: Any
    detail: Any = None


class State(NamedTuple):
    """All that a detector carries between steps. Only `seen` and `skipped` are for reading.

    Attributes:
        seen: Observations taken, saturating at 2**31 - 1.
        skipped: Steps that held no observation, saturating likewise.
    """

    memory: Any
    origin: Pair | None
    restart: Any
    key: Any
    seen: Any
    skipped: Any
    pending: Any = None


class Gains(NamedTuple):
    """What one observation adds to each cumulative sum of a detector."""

    added: tuple[Any, ...]
    extreme: Any  # whether it lies far out. Up to `burst` such observations in a row count as one.
    burst: Any


class Detector(Parameters):
    """Base of every detector: a frozen dataclass and a pytree, written for one stream.

    A subclass declares its parameters as fields and defines `start` and `update`. It inherits `init`,
    `step` and `scan`, which skip missing values and start again after an alarm.

    Class attributes:
        observation_ndim: 0 if one observation is a number, 1 a vector, 2 a batch of rows.
        values: What `update` receives. "raw": the observation. "relative": the observation minus the
            first one since the last start, exact to float64, for methods that a constant offset does
            not affect. "binary": 0 or 1, anything else being refused.
        threshold_name: The leaf that `calibrate` sets.
        threshold_direction: "above" if a larger value of that leaf gives fewer alarms, else "below".

    Example:
        >>> import jax.numpy as jnp, jaxdrift as jd
        >>> class Jump(jd.Detector):
        ...     threshold: float = jd.leaf(5.0, "(0, inf]")
        ...     values = "relative"
        ...     def start(self, example, key):
        ...         return jnp.zeros(())
        ...     def update(self, last, x):
        ...         score = abs(x - last)
        ...         return x, jd.Signal(score > self.threshold, False, score)
        >>> jd.run(Jump(), [1e9, 1e9 + 1, 1e9 + 9]).drift.tolist()
        [False, False, True]
    """

    observation_ndim: ClassVar[int] = 0
    values: ClassVar[Literal["raw", "relative", "binary"]] = "raw"
    threshold_name: ClassVar[str] = "threshold"
    threshold_direction: ClassVar[Literal["above", "below"]] = "above"

    # Whether `update` takes a Pair, and so picks its own origin.
    _takes_pairs: ClassVar[bool] = False
    # For a threshold free of units: the least that `calibrate` may choose.
    _least_threshold: ClassVar[float | None] = None
    # False alarms that `calibrate` simulates per stream.
    _simulated_alarms: ClassVar[int] = 200
    # The fewest observations that it is calibrated on, if not the usual number.
    _shortest_reference: ClassVar[int | None] = None

    # For a detector that defines `_gains`: the false alarms that come of one peak above the threshold.
    _alarms_per_peak: ClassVar[float] = 1.0

    def start(self, example: Array, key: Array) -> Any:
        """The memory before any observation: a pytree of fixed shape.

        Args:
            example: Zeros in the shape of one observation.
            key: A JAX key, for detectors that draw at random.
        """
        raise NotImplementedError(f"{type(self).__name__} must define start(example, key)")

    def update(self, memory: Any, x: Any) -> tuple[Any, Signal]:
        """The memory after the finite observation `x`, and the signal for it."""
        raise NotImplementedError(f"{type(self).__name__} must define update(memory, x)")

    def init(self, example: Any = None, *, key: Seed | None = None) -> State:
        """The state of one new stream.

        Args:
            example: One observation, for its shape. Needed unless observations are numbers.
            key: An int or a JAX key, for detectors that draw at random. None stands for 0.
        """
        shape = () if example is None else np.shape(example)
        if len(shape) != self.observation_ndim:
            given = "None" if example is None else f"of shape {shape}"
            raise ValueError(f"example {given} is not allowed: {self._takes()}")
        self._check_shape(shape)
        self._check_single()
        words = jnp.asarray(key_words(0 if key is None else key))
        # Strong types, so that the first step and every later one share a compiled kernel.
        memory = jax.tree.map(lambda a: jnp.asarray(a, jnp.result_type(a)), self._first(shape, words))
        origin = Pair.zeros(shape[-1:]) if self.values == "relative" else None
        zero = jnp.zeros((), jnp.int32)
        # An origin is taken at each restart, so a stream that needs one begins with a restart.
        return State(
            memory, origin, jnp.asarray(origin is not None), words, zero, zero, self._empty_pending(shape)
        )

    def step(self, state: State, x: Any) -> tuple[State, Signal]:
        """Take one observation. Pure, and safe inside `jit` and `vmap`."""
        x = as_numbers("x", x)
        if x.ndim != self.observation_ndim:
            raise ValueError(
                f"x of shape {x.shape} is not allowed: {self._takes()}. "
                "Use scan for one stream over time, or jaxdrift.run for many streams"
            )
        return _step(self, state, self._admit(x[None]))

    def scan(self, state: State, xs: Any) -> tuple[State, Signal]:
        """Take the observations `xs` (time, *observation). Pure, and safe inside `jit` and `vmap`."""
        xs = as_numbers("xs", xs)
        if xs.ndim != self.observation_ndim + 1:
            raise ValueError(
                f"xs of shape {xs.shape} is not allowed: it must be (time, *observation), and "
                f"{self._takes()}. Use jaxdrift.run for many streams"
            )
        return _scan(self, state, self._admit(xs))

    def _takes(self) -> str:
        return f"one observation of {type(self).__name__} is {OBSERVATIONS[self.observation_ndim]}"

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        if 0 in shape:
            raise ValueError(f"an observation of shape {shape} is not allowed: it must not be empty")

    def _check_single(self) -> None:
        for path, value in jax.tree.leaves_with_path(self):
            if np.ndim(value):
                raise ValueError(
                    f"{jax.tree_util.keystr(path)[1:]} of shape {np.shape(value)} is not allowed for one "
                    "stream: give one number, or use jaxdrift.run or vmap for a value per stream"
                )

    def _admit(self, xs: Any) -> Pair:
        if isinstance(xs, np.ndarray):
            self._check_values(xs, lambda place: f"row {place[0]}")
        return split(xs)

    def _refused(self, values: np.ndarray) -> tuple[np.ndarray, str] | None:
        """Which values are refused, and what is allowed. Under a trace they are skipped instead."""
        if self.values != "binary":
            return None
        return np.isfinite(values) & (values != 0) & (values != 1), "0, 1 or a missing value"

    def _check_values(self, values: np.ndarray, describe: Callable[[tuple[int, ...]], str]) -> None:
        refused = self._refused(values)
        if refused is not None and refused[0].any():
            place = tuple(int(i) for i in np.argwhere(refused[0])[0])
            raise ValueError(
                f"{describe(place)} holds {values[place]:.10g}, but {type(self).__name__} takes {refused[1]}"
            )

    def _threshold(self) -> tuple[str, str]:
        return self.threshold_name, self.threshold_direction

    def _gains(self, x: Pair, last: Pair) -> Gains:
        """For a fitted detector that alarms when a cumulative sum passes its threshold. It takes NumPy or JAX."""
        raise NotImplementedError

    def _fitted(self, reference: np.ndarray, blocks: np.ndarray) -> Self:
        """This detector with what it learns from `reference` (streams, time, *observation)."""
        return self

    def _caution(self, sizes: np.ndarray, run_length: np.ndarray) -> Any:
        """By what factor calibration aims beyond `run_length`, for the error of a fit to `sizes` observations."""
        return 1.0

    def _fitted_to_residuals(self, reference: np.ndarray, blocks: np.ndarray, where: np.ndarray) -> Self:
        """As `_fitted`, for streams that have had a cycle taken out, `where` they have."""
        return self._fitted(reference, blocks)

    def _tolerating(self, size: np.ndarray, steps: np.ndarray) -> Self:
        """This detector, once calibrated, made to overlook a shift of `size` in each stream's units."""
        return self

    def _first(self, shape: tuple[int, ...], key: Array) -> Any:
        return self.start(jnp.zeros(shape), as_key(key))

    def _restart(self, memory: Any, shape: tuple[int, ...], key: Array) -> Any:
        """The memory after an alarm."""
        return self.start(jnp.zeros(shape), as_key(key))

    def _between_steps(self, memory: Any) -> Any:
        """The memory after any upkeep that has fallen due."""
        return memory

    def _empty_pending(self, shape: tuple[int, ...]) -> Any:
        return None

    def _present(self, x: Array) -> Array:
        """Whether the observation `x` counts. A batch counts if any of its rows is whole."""
        finite = (x == 0) | (x == 1) if self.values == "binary" else jnp.isfinite(x)
        return finite.all(axis=-1).any() if x.ndim else finite

    def _take(self, state: State, x: Pair, present: Any, shape: tuple[int, ...]) -> tuple[State, Signal]:
        """Run `update` on `x` if it is present, after a restart if the last observation alarmed."""
        memory = select(state.restart, self._restart(state.memory, shape, state.key), state.memory)
        origin = state.origin
        if origin is not None:
            whole = jnp.isfinite(x.high).all(axis=-1).argmax() if len(shape) == 2 else 0
            first = x.at(whole) if x.high.ndim > origin.high.ndim else x
            origin = select(state.restart, first, origin)
        value = x if self._takes_pairs else x.high if origin is None else x.minus(origin)
        memory, signal = self.update(memory, value)
        drift = present & signal.drift
        warning = False if signal.warning is False else present & signal.warning
        kept = select(present, (memory, origin, drift), (state.memory, state.origin, state.restart))
        score = jnp.where(present, signal.score, jnp.nan).astype(x.high.dtype)
        return State(*kept, *state[3:]), Signal(drift, warning, score, signal.detail)

    def _advance(self, state: State, x: Pair) -> tuple[State, Signal]:
        present = self._present(x.high)
        state, signal = self._take(state, x, present, x.high.shape)
        return state._replace(
            memory=self._between_steps(state.memory), skipped=state.skipped + ~present
        ), signal


def uncounted(state: State) -> State:
    """`state` ready for a loop, which counts its own skipped steps from 0."""
    return state._replace(skipped=jnp.zeros_like(state.skipped))


def counted(after: State, before: State, steps: Any, skipped: Array) -> State:
    """`after`, with the counters of `before` moved on by `steps`, of which `skipped` were empty."""

    def add(total: Array, more: Array) -> Array:
        return total + jnp.minimum(more.astype(jnp.int32), COUNT_LIMIT - total)

    return after._replace(seen=add(before.seen, steps - skipped), skipped=add(before.skipped, skipped))


def check_state(detector: Detector, state: Any, expected: State, streams: tuple[int, ...] = ()) -> None:
    """Raise a ValueError unless `state` is `streams` copies of a state like `expected`."""
    problem = None
    if jax.tree.structure(state) != jax.tree.structure(expected):  # type: ignore[operator]
        problem = "it is not a state of this kind of detector"
    else:
        for given, wanted in zip(jax.tree.leaves(state), jax.tree.leaves(expected), strict=True):
            if given.shape != streams + wanted.shape or given.dtype != wanted.dtype:
                problem = (
                    f"it holds {given.dtype}{list(given.shape)} where the data need "
                    f"{wanted.dtype}{list(streams + wanted.shape)}"
                )
    if problem:
        raise ValueError(
            f"state is not allowed: {problem}. It must come from a {type(detector).__name__} with the "
            "same sizes, streams, shape of observation and x64 setting"
        )


@jax.jit
def _scan(detector: Detector, state: State, xs: Pair) -> tuple[State, Signal]:
    check_state(detector, state, jax.eval_shape(lambda: detector.init(jnp.zeros(xs.high.shape[1:]))))
    after, signals = lax.scan(detector._advance, uncounted(state), xs)
    return counted(after, state, len(xs.high), after.skipped), signals


@jax.jit
def _step(detector: Detector, state: State, xs: Pair) -> tuple[State, Signal]:
    state, signals = _scan(detector, state, xs)
    return state, jax.tree.map(lambda a: a[0], signals)
