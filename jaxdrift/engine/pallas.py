"""The GPU back end: an elementwise step, with the time loop inside one Pallas kernel."""

import functools
import importlib
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jaxdrift._core.precision import Pair, real
from jaxdrift.detectors.contract import Detector, State, counted, uncounted
from jaxdrift.engine import devices
from jaxdrift.engine.accelerator import DeviceRunner, Loop, power_of_two
from jaxdrift.engine.elementwise.graph import Operation, needed
from jaxdrift.engine.elementwise.program import Program, places
from jaxdrift.engine.elementwise.steps import programs_of
from jaxdrift.engine.fleet import Layout, Rows, per_stream, signal_shapes, zeros_for

LANES = 128  # streams in one block of threads
TRIAL = 512, 64  # the steps and streams on which a kernel is compared with the scan


def _rounded(a: Array) -> Array:
    """To the nearest even whole number, which Triton has no operation for."""
    below = lax.floor(a)
    odd = below - 2 * lax.floor(below / 2) == 1
    return jnp.where((a - below > 0.5) | ((a - below == 0.5) & odd), below + 1, below)


def _erf(a: Array) -> Array:
    """Triton has no error function. This series serves up to 1.5, and a continued fraction beyond."""
    near, series = jnp.clip(a, -1.5, 1.5), jnp.ones_like(a)
    for n in range(15 if a.dtype == np.float32 else 26, 0, -1):
        series = 1 + series * near * near * (2 / (2 * n + 1))
    small = 2 / np.pi**0.5 * near * lax.exp(-near * near) * series
    return jnp.where(a > 1.5, 1 - _tail(a), jnp.where(a < -1.5, _tail(-a) - 1, small))


def _tail(a: Array) -> Array:
    """erfc from 1.5 on, by Laplace's continued fraction."""
    size = fraction = jnp.maximum(a, 1.5)
    for n in range(20 if a.dtype == np.float32 else 100, 0, -1):
        fraction = size + (n / 2) / fraction
    return lax.exp(-size * size) / (fraction * np.pi**0.5)


_SPECIAL: dict[str, Callable[..., Array]] = {
    "select": lax.select,
    "merge": lambda taken, skipped: taken,
    "any": lambda flags: flags,  # every thread takes both branches
    "not": lambda a: a ^ ~np.zeros((), a.dtype),
    **{name: getattr(lax, f"bitwise_{name}") for name in ("and", "or", "xor")},
    "round": _rounded,
    "erf": _erf,
    "erfc": lambda a: jnp.where(a > 1.5, _tail(a), 1 - _erf(a)),
    "max": jnp.maximum,
    "min": jnp.minimum,
}


def _evaluated(operation: Operation, values: dict[int, Array], lanes: int) -> Array:
    inputs = [values[place] for place in operation.arguments]
    if operation.name == "constant":
        return jnp.full((lanes,), operation.value, operation.dtype)
    if operation.name == "convert":
        return inputs[0] != 0 if operation.dtype.kind == "b" else inputs[0].astype(operation.dtype)
    if operation.name == "bitcast":
        return lax.bitcast_convert_type(inputs[0], operation.dtype)
    return (_SPECIAL.get(operation.name) or getattr(lax, operation.name))(*inputs)


@functools.cache
def _triton() -> Any:
    """Pallas's Triton back end, or None in a JAX that has removed it. A user can do nothing about its warning."""
    warnings.filterwarnings("ignore", "The Pallas Triton backend is deprecated")
    try:
        return importlib.import_module("jax.experimental.pallas.triton")
    except ImportError:
        return None


def _stored(dtype: Any) -> Any:
    return np.dtype(np.int8) if dtype.kind == "b" else dtype


def _call(program: Program, outputs: list[int], steps: int, width: int, lanes: int, interpret: bool) -> Any:
    """A function of the input's two parts, the parameters and the carry, each number in an array of its own."""
    from jax.experimental import pallas

    operations, given = program.operations, places([program.parameters, program.carry])
    carry, after = places(program.carry), places(program.next_carry)
    order = needed(operations, after + outputs)

    def compute(values: dict[int, Array], varying: bool) -> dict[int, Array]:
        for place in order:
            if place not in values and operations[place].varies == varying:
                values[place] = _evaluated(operations[place], values, lanes)
        return values

    def kernel(high: Any, low: Any, *references: Any) -> None:
        fixed = {
            place: reference[...] != 0 if operations[place].dtype.kind == "b" else reference[...]
            for place, reference in zip(given, references, strict=False)
        }
        compute(fixed, False)
        last, rows = references[len(given) : len(given) + len(carry)], references[len(given) + len(carry) :]

        def step(t: Array, state: list[Array]) -> list[Array]:
            inputs = zip([*places(program.x), *carry], [high[t, :], low[t, :], *state], strict=True)
            values = compute(fixed | dict(inputs), True)
            for reference, place in zip(rows, outputs, strict=True):
                reference[t, :] = values[place].astype(reference.dtype)
            return [values[place] for place in after]

        state = lax.fori_loop(np.int32(0), np.int32(steps), step, [fixed[place] for place in carry])
        for reference, value in zip(last, state, strict=True):
            reference[...] = value.astype(reference.dtype)

    each, by_step = (
        pallas.BlockSpec((lanes,), lambda i: (i,)),
        pallas.BlockSpec((steps, lanes), lambda i: (0, i)),
    )
    shapes = [((width,), place) for place in carry] + [((steps, width), place) for place in outputs]
    return pallas.pallas_call(
        kernel,
        out_shape=[jax.ShapeDtypeStruct(shape, _stored(operations[place].dtype)) for shape, place in shapes],
        grid=(width // lanes,),
        in_specs=[by_step] * 2 + [each] * len(given),
        out_specs=[each] * len(carry) + [by_step] * len(outputs),
        compiler_params=None
        if interpret
        else _triton().CompilerParams(num_warps=max(1, lanes // 32), num_stages=1),
        interpret=interpret,
    )


def pallas_fleet(
    fleet: Detector, state: State, xs: Pair, length: Any, fields: tuple[str, ...], *, interpret: bool
) -> tuple[State, dict[str, Any]]:
    """As `scan_fleet`, for an elementwise detector and a number of steps that is a power of two."""
    program, (steps, count) = programs_of(fleet)[1], xs.high.shape
    wanted = {name: program.outputs[name] for name in fields}
    lanes = min(LANES, max(32, power_of_two(count)))
    spare = -count % lanes
    xs = xs._replace(high=jnp.where(jnp.arange(steps)[:, None] < length, xs.high, jnp.nan))
    columns = [
        column for a in jax.tree.leaves((fleet, uncounted(state))) for column in a.reshape(count, -1).T
    ]
    results = iter(
        _call(program, places(wanted), steps, count + spare, lanes, interpret)(
            *(jnp.pad(a, ((0, 0), (0, spare))) for a in xs),
            *(jnp.pad(a.astype(_stored(a.dtype)), (0, spare)) for a in columns),
        )
    )

    def gathered(like: np.ndarray) -> Array:
        numbers = jnp.stack([next(results)[..., :count] for _ in like.flat], axis=-1)
        return numbers.reshape(numbers.shape[:-1] + like.shape).astype(program.operations[like.flat[0]].dtype)

    after, signals = jax.tree.map(gathered, (program.carry, wanted))
    return counted(after, state, length, after.skipped - (steps - length)), signals


_LOOPS = {interpret: functools.partial(pallas_fleet, interpret=interpret) for interpret in (False, True)}


def loop_for(mesh: Mesh | None) -> Loop:
    """The loop for these devices. On a CPU, Pallas interprets it."""
    return _LOOPS[devices.on_cpu(mesh)]


def agrees_with_scan(detector: Detector, fields: tuple[str, ...], mesh: Mesh | None) -> bool:
    """Whether the kernel runs here and gives the scan's results on a small input. If not, it warns, once."""
    if _triton() is None:
        return False
    key = jax.tree.structure(detector), fields, real(), mesh
    if key not in _verdicts:
        try:
            fault = _difference(detector, fields, mesh)
        except Exception as error:  # whatever the compiler or the driver raises
            fault = f"it failed with {type(error).__name__}: {str(error)[:200]}"
        _verdicts[key] = fault is None
        if fault:
            message = f"{type(detector).__name__} runs on the scan, not its Pallas kernel: {fault}"
            warnings.warn(message, RuntimeWarning, stacklevel=2)
    return _verdicts[key]


_verdicts: dict[Any, bool] = {}


def _difference(detector: Detector, fields: tuple[str, ...], mesh: Mesh | None) -> str | None:
    random, later = np.random.default_rng(0), np.arange(TRIAL[0])[:, None] >= TRIAL[0] // 2
    data = random.normal(4.0 * later - 1, size=TRIAL)
    data = np.where(random.random(TRIAL) < 0.02, np.nan, data > 0 if detector.values == "binary" else data)
    fleet = per_stream(jax.tree.map(lambda a: np.ravel(a)[0], detector), TRIAL[1:])
    shapes, results = signal_shapes(detector, ()), []
    for loop in (None, loop_for(mesh)):
        runner = DeviceRunner(fleet, None, np.zeros(2, np.uint32), TRIAL[1:], mesh, loop)
        outputs = zeros_for({name: shapes[name] for name in fields}, TRIAL)
        runner.fill(Rows(data, Layout(TRIAL[0], TRIAL[1:], ())), outputs)
        results.append(
            [*(a.swapaxes(0, 1) for a in jax.tree.leaves(outputs)), *jax.tree.leaves(runner.state())]
        )
    # Rounding may move one stream's alarm, and all that follows it; a fault moves many.
    for ours, theirs in zip(*results, strict=True):
        close = np.isclose(ours, theirs, 1e-2, 1e-2, equal_nan=True).reshape(TRIAL[1], -1)
        if close.mean() < 0.9 or (ours.dtype.kind == "b" and close.all(axis=1).mean() < 0.9):
            return "its results differ from the scan's"
    return None
