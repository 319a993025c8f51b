"""The check that a detector keeps the promises of the contract."""

import dataclasses
import functools
import re
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxdrift._core.arrays import as_numbers
from jaxdrift.detectors.contract import Detector, State
from jaxdrift.detectors.interface import refusals, threshold_of
from jaxdrift.engine.run import run

__all__ = ["check_detector"]

SMALL_STATE = 100  # numbers, with which 2**24 steps take a second or so
SLOWEST_COUNTER = 1 / 64  # counts in a step. A number that grows more slowly may be a place in a ring.


def check_detector(
    detector: Detector, stream: Any = None, *, promises: Iterable[int] = range(1, 9), long_run: bool = True
) -> None:
    """Raise an AssertionError, naming the promise, unless `detector` keeps all of these.

    1. One call, any cut into chunks, and step by step give the same alarms.
    2. A stream's alarms do not depend on its neighbours, the fleet's size, the devices or the back end.
    3. NaN and infinity are skipped and counted.
    4. A constant stream never alarms.
    5. An alarm lasts one step, and the detector then starts again.
    6. float32 is safe near 1e9 and past 2**24 steps; with x64, everything is float64.
    7. A bad parameter or shape raises a ValueError that names it.
    8. A new value of a leaf does not recompile, and the kernel lowers for CUDA and TPU.

    Args:
        detector: With one value for each leaf.
        stream: (time, *observation), with at least two changes that the detector finds, and none in its
            first eighth. None makes one with large shifts of level.
        promises: The numbers of the promises to check.
        long_run: Whether promise 6 goes past 2**24 steps. A costly detector's counters are moved forward.

    Example:
        >>> import jaxdrift as jd
        >>> jd.testing.check_detector(jd.PageHinkley(), long_run=False)
    """
    stream = _shifting(detector) if stream is None else as_numbers("stream", stream).astype(np.float64)
    checks = [_cuts, _neighbours, _missing, _constant, _restart, _precision, _errors, _compilation]
    for number in promises:
        if number not in range(1, 9):
            raise ValueError(f"promises holds {number!r}, which is not allowed: each must be from 1 to 8")
        try:
            _expect(
                run(detector, stream).drift.any(), "it never alarms on the stream; give one that suits it"
            )
            checks[number - 1](detector, stream)
            if number == 6 and long_run:
                _long_run(detector, stream)
        except Exception as error:
            raise AssertionError(f"{type(detector).__name__} breaks promise {number}: {error}") from error


def _expect(holds: Any, otherwise: str) -> None:
    if not holds:
        raise AssertionError(otherwise)


def _same(alarms: Any, expected: np.ndarray, how: str) -> None:
    found, wanted = np.flatnonzero(alarms).tolist(), np.flatnonzero(expected).tolist()
    _expect(found == wanted, f"it alarms at {wanted[:8]} in one plain call, but at {found[:8]} {how}")


def _shifting(detector: Detector) -> np.ndarray:
    generator = np.random.default_rng(0)
    shape = [(), (2,), (36, 2)][detector.observation_ndim]
    high = np.repeat([0, 1] * 3, 25 if len(shape) == 2 else 400).reshape(-1, *[1] * len(shape))
    if detector.values == "binary":
        return (generator.random((len(high), *shape)) < 0.1 + 0.8 * high).astype(np.float64)
    # Multiples of 1 / 1024 stay exact beside 1e9.
    return np.round(1024 * generator.normal(6 * high, size=(len(high), *shape))) / 1024


def _cuts(detector: Detector, stream: np.ndarray) -> None:
    expected = run(detector, stream, seed=7).drift
    state, pieces = None, []
    for chunk in np.split(stream, np.sort([0, 1, *np.random.default_rng(0).integers(len(stream), size=12)])):
        result = run(detector, chunk, state, seed=7)
        state = result.state
        pieces.append(result.drift)
    _same(np.concatenate(pieces), expected, "in chunks")

    state = detector.init(stream[0], key=jax.random.key(7))
    _same(detector.scan(state, stream)[1].drift, expected, "with scan")
    alarms = []
    for x in stream:
        state, signal = detector.step(state, x)
        alarms.append(bool(signal.drift))
    _same(alarms, expected, "step by step")


def _neighbours(detector: Detector, stream: np.ndarray) -> None:
    fleet = np.stack([np.roll(stream, 37 * i, axis=0) for i in range(7)], axis=1)
    fleet[::5, 2] = np.nan
    together = run(detector, fleet).drift
    sharded = run(
        detector, fleet, mesh=Mesh(np.array(jax.local_devices()), ("devices",)), backend="scan"
    ).drift
    for place in (0, 2, 6):
        alone = run(detector, fleet[:, place]).drift
        _same(together[:, place], alone, "in a fleet")
        _same(sharded[:, place], alone, "on a mesh, with backend='scan'")


def _missing(detector: Detector, stream: np.ndarray) -> None:
    expected = run(detector, stream).drift
    after_alarm = expected.argmax() + 1
    places = np.sort([0, after_alarm, *np.random.default_rng(0).integers(len(stream), size=28)])
    holed = np.insert(stream, places, 0, axis=0)
    holes = places + np.arange(len(places))
    holed[holes] = np.resize([np.nan, np.inf, -np.inf], len(holes)).reshape(-1, *[1] * (stream.ndim - 1))
    result = run(detector, holed)
    _same(result.drift, np.insert(expected, places, False), "with missing values")
    counts = int(result.state.seen), int(result.state.skipped)
    _expect(
        counts == (len(stream), len(holes)),
        f"it counts {counts} seen and skipped, not {len(stream), len(holes)}",
    )


def _moved(detector: Detector, stream: np.ndarray, to: np.ndarray) -> np.ndarray:
    """`to`, but for the values that the detector would refuse there, such as labels."""
    refused = refusals(detector, to)
    return to if refused is None else np.where(refused[0], stream, to)


def _constant(detector: Detector, stream: np.ndarray) -> None:
    first = np.broadcast_to(stream[:1], stream.shape)
    for value in (0, 1, 0.1, -1e9 - 0.1):
        alarms = run(detector, _moved(detector, first, np.full(stream.shape, float(value)))).drift
        _expect(not alarms.any(), f"a stream that is always {value} alarms at step {alarms.argmax()}")


def _restart(detector: Detector, stream: np.ndarray) -> None:
    alarms = run(detector, stream).drift
    _expect(not (alarms[1:] & alarms[:-1]).any(), "an alarm lasts more than one step")
    _expect(alarms.sum() > 1, "it alarms once and never again")


def _precision(detector: Detector, stream: np.ndarray) -> None:
    with jax.enable_x64(False):
        expected, far = run(detector, stream).drift, _moved(detector, stream, stream + 1e9)
        hint = 'near 1e9; if an offset should not matter, set values = "relative"'
        _same(run(detector, far).drift, expected, hint)
        _same(detector.scan(detector.init(stream[0]), far)[1].drift, expected, f"with scan {hint}")
    with jax.enable_x64(True):
        after = jax.eval_shape(lambda xs: detector.scan(detector.init(xs[0]), xs), stream)
        for path, shape in jax.tree.leaves_with_path(after):
            narrow = jnp.issubdtype(shape.dtype, jnp.floating) and shape.dtype != np.float64
            _expect(not narrow, f"with x64, {jax.tree_util.keystr(path)} is {shape.dtype}")


def _skipped_ahead(states: list[State], steps: int, stretches: int) -> State | None:
    """The last of three `states`, which are so many `steps` apart, with its counters and sums `stretches` further on.

    None if the state is still filling up, as one whose size grows with the logarithm of the steps does.
    """
    structure = jax.tree.structure(states[-1]._replace(key=None))
    values = [jax.tree.leaves(state._replace(key=None)) for state in states]
    filled = [sum(map(np.count_nonzero, jax.tree.leaves(state.memory))) for state in states]
    if filled[0] < filled[1] < filled[2]:
        return None
    moved = []
    for first, second, last in zip(*values, strict=True):
        grows = np.isclose(2.0 * first, second, rtol=0.01) & np.isclose(3.0 * first, last, rtol=0.01)
        grows &= np.isfinite(last) & (np.abs(first) >= SLOWEST_COUNTER * steps)
        moved.append(np.where(grows, last + stretches * (second - first * 1.0), last).astype(last.dtype))
    return jax.tree.unflatten(structure, moved)._replace(key=states[-1].key)


def _past_2_24_steps(detector: Detector, pattern: np.ndarray) -> State:
    """The state after so long a repetition of `pattern`. The steps around 2**24 are always really taken."""
    stretch = np.resize(pattern, (2**10 * len(pattern), *pattern.shape[1:]))
    states = [run(detector, stretch).state]
    for _ in range(2):
        states.append(run(detector, stretch, states[-1]).state)
    skipped = 2**24 // len(stretch) - len(states)
    is_quick = pattern.ndim == 1 and sum(map(np.size, jax.tree.leaves(states[-1].memory))) < SMALL_STATE
    state = None if is_quick else _skipped_ahead(states, len(stretch), skipped)
    if state is None:
        state = states[-1]
        for stretches in np.diff(np.r_[0:skipped:16, skipped]):
            state = run(detector, np.concatenate([stretch] * stretches), state).state
    return run(detector, np.concatenate([stretch] * 2), state).state


def _long_run(detector: Detector, stream: np.ndarray) -> None:
    # A short pattern, repeated, is quiet enough that no restart clears the counters.
    pattern = stream[: min(20, len(stream) // 8)]
    with jax.enable_x64(False):
        state = _past_2_24_steps(detector, pattern)
        first = run(detector, stream).drift[len(stream) // 8 :].argmax() + len(stream) // 8
        # A method that averages all of its past may need as long again to be moved.
        changed = np.resize(stream[first - 7 : first + 1], (2**18, *stream.shape[1:]))
        for chunk in [stream, *[changed] * 64]:
            result = run(detector, chunk, state)
            state = result.state
            if result.drift.any():
                return
    raise AssertionError("after 2**24 steps it no longer alarms")


def _refuses(call: Callable[[], Any], what: str, *words: str) -> None:
    try:
        call()
    except ValueError as error:
        _expect(
            all(word in str(error) for word in words), f"the error for {what} does not name {words}: {error}"
        )
    else:
        raise AssertionError(f"{what} is accepted")


def _errors(detector: Detector, stream: np.ndarray) -> None:
    for field in dataclasses.fields(detector):
        if type(getattr(detector, field.name)) in (int, float):
            make = functools.partial(dataclasses.replace, detector, **{field.name: np.nan})
            _refuses(make, f"{field.name}=nan", field.name, "nan")
    state = detector.init(stream[0])
    _refuses(lambda: detector.step(state, stream), "a whole stream in step", "scan", "run")
    _refuses(lambda: detector.scan(state, stream[:, None]), "a fleet in scan", "shape")


def _compilation(detector: Detector, stream: np.ndarray) -> None:
    traces: list[None] = []

    @jax.jit
    def scan(detector: Detector, xs: jax.Array) -> Any:
        traces.append(None)
        return detector.scan(detector.init(xs[0]), xs)

    name = threshold_of(detector).name
    changed = jax.tree.map(lambda a: a * 0.5 if isinstance(a, float) else a, detector)
    if isinstance(getattr(detector, name, None), float):
        changed = dataclasses.replace(changed, **{name: getattr(detector, name) * 0.5})
    for each in (detector, changed):
        scan.trace(each, stream)
    _expect(len(traces) == 1, f"a new value of {name} or of another leaf recompiles")
    text = jax.export.export(scan, platforms=("cuda", "tpu"))(detector, stream).mlir_module()
    _expect(not re.search(r"custom_call @\w*callback", text), "its kernel calls back to the host")
