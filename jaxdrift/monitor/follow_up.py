"""Following an alarm up: did the stream stay changed, and by how much?

This is a recurrence over one stream's observations, once its cycles are out. It follows one change at a time.
A change is in the level, or in the moves between consecutive observations if it is one of spread.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxdrift._core.control import select

HORIZON = 100  # observations for which a change must hold, in a stream with no cycle and no slow clock
SETTLED = 10  # horizons after which a change stays lasting, even if it ends
LEARNED = 1000  # observations from which a stream with no reference learns its usual level
EVIDENCE = 10.0  # the log likelihood ratio for a return
UNTOLD = 5  # the kind of an alarm whose detector does not say what changed; 1 to 4 are as in CHANGES
RETURNED, REPLACED = 1, 2


class Constants(NamedTuple):
    horizon: Any
    dependence: Any
    min_change: Any


class Usual(NamedTuple):
    """What a change is measured from."""

    n: Any
    level: Any
    scale: Any
    move: Any


class Change(NamedTuple):
    kind: Any  # 0 if there is none
    rows: Any  # since it began
    total: Any  # of their departures from the usual
    roughness: Any  # the sum of half their squared moves
    lasting: Any
    gradual: Any  # whether its latest alarm was for a small change
    evidence: Any  # of a return: a cumulative sum, held at 0 or above
    back_rows: Any  # since that was 0
    back_total: Any
    level_rows: Any  # since its alarm, and the sum of their departures from the usual level
    level_total: Any


class Following(NamedTuple):
    usual: Usual
    change: Change
    serial: Any  # changes so far
    since: Any  # observations since the latest alarm, or since the last change ended
    ended_kind: Any
    ended_shift: Any
    last: Any
    recent: Any  # a quick running mean, for alarms that do not tell


class Event(NamedTuple):
    """An alarm, or the end of a change, or both. The figures are of the change that ended."""

    happened: Any
    reported: Any  # whether the alarm is for a change that is large enough
    opened: Any  # the kind of the change that the alarm began, or 0
    age: Any
    serial: Any
    ending: Any  # 0, RETURNED or REPLACED
    before: Any
    after: Any
    size: Any
    rows: Any
    back_rows: Any
    matters: Any


def measured(constants: Constants, usual: Usual, change: Change, xp: Any = jnp) -> tuple[Any, Any, Any, Any]:
    """A change's before, after and size, and whether it reaches `min_change`. `xp` is NumPy or JAX's."""
    shift, spread = change.total / xp.maximum(change.rows, 1), change.kind > 2
    before = xp.where(spread, usual.move, usual.level)
    doublings = xp.minimum(xp.abs(xp.log(xp.maximum(1 + shift / usual.move, 0))) / xp.log(2.0), 10)
    size = xp.where(usual.scale > 0, xp.where(spread, doublings, xp.abs(shift) / usual.scale), xp.nan)
    return before, before + shift, size, xp.abs(shift) >= constants.min_change * xp.abs(usual.level)


def _sign(kind: Any) -> Any:
    return jnp.where((kind == 1) | (kind == 3), 1.0, -1.0)


def _near(shift: Any, scale: Any) -> Any:
    """How close to the usual a stream must come to be back."""
    return jnp.minimum(jnp.abs(shift) / 2, jnp.maximum(1.5 * scale, jnp.abs(shift) / 5))


def _learned(usual: Usual, y: Any, move: Any) -> Usual:
    n = usual.n + 1
    fence = jnp.where((usual.scale > 0) & (n > 10), 4 * usual.scale, jnp.inf)
    step = jnp.clip(y - usual.level, -fence, fence)
    scale = jnp.sqrt((1 - 1 / n) * (usual.scale**2 + step**2 / n))
    return Usual(
        n,
        usual.level + step / n,
        scale,
        usual.move + (jnp.minimum(move, 2 * fence) - usual.move) / jnp.maximum(n - 1, 1),
    )


def _extended(constants: Constants, usual: Usual, old: Change, y: Any, move: Any) -> tuple[Change, Any, Any]:
    """The change after one more observation, whether the stream has come back, and whether its level has moved."""
    spread, sign = old.kind > 2, _sign(old.kind)
    departure = jnp.where(spread, move - usual.move, y - usual.level)
    rows, total, roughness = old.rows + 1, old.total + departure, old.roughness + move**2 / 2
    shift = jnp.maximum(sign * (old.total - old.back_total) / jnp.maximum(old.rows - old.back_rows, 1), 0)
    variance = (
        constants.dependence * jnp.maximum(roughness / rows, jnp.where(spread, usual.move, usual.scale) ** 2)
        + 1e-300
    )

    # The longer a change has held, the longer a return must: a quiet night does not end a month of growth.
    most = EVIDENCE / jnp.clip(rows / 4, jnp.where(spread, 16, 8), constants.horizon)
    near = _near(shift, usual.scale)
    gain = (near - sign * departure) * jnp.minimum(shift / variance, most / (near + 1e-300))
    evidence = jnp.maximum(old.evidence + jnp.clip(gain, -EVIDENCE / 2, 2 * most), 0)
    back_rows, back_total = select(evidence > 0, (old.back_rows + 1, old.back_total + departure), (0.0, 0.0))

    due = rows >= constants.horizon
    faded = due & (sign * total <= 2 * jnp.sqrt(variance * rows))
    lasting = jnp.where(due & (evidence < EVIDENCE / 3), 1.0, old.lasting)
    count, offset = old.level_rows + 1, old.level_total + y - usual.level
    change = Change(
        old.kind, rows, total, roughness, lasting, old.gradual, evidence, back_rows, back_total, count, offset
    )
    # A step in the level begins with a large move, so its first alarm may have called it a wider spread.
    displaced = (
        spread
        & (count < constants.horizon)
        & (jnp.abs(offset) > count * jnp.sqrt(0.5 * variance / constants.dependence))
    )
    moved = displaced & (count >= 8) & (jnp.abs(offset) > 4 * jnp.sqrt(variance * count))
    return change, ((evidence >= EVIDENCE) | faded) & ~displaced, moved


def _at_event(
    constants: Constants, old: Following, back: Any, alarm: tuple[Any, ...]
) -> tuple[Following, Event]:
    """Decide what an alarm is: the return of the present change, more of it, or a new one."""
    (kind, age, before, after), usual, change = alarm, old.usual, old.change
    active, told, alarmed = change.kind > 0, kind != UNTOLD, kind > 0
    shift = (change.total - change.back_total) / jnp.maximum(change.rows - change.back_rows, 1)
    present = usual.level + jnp.where(active & (change.kind < 3) & ~back, shift, 0)
    before, after = jnp.where(told, before, present), jnp.where(told, after, old.recent)
    kind = jnp.where(told, kind, jnp.where(after >= before, 1, 2))
    spread, span = kind > 2, jnp.maximum(constants.horizon, HORIZON)
    departure = after - jnp.where(spread, usual.move, usual.level)

    alike = alarmed & active & (spread == (change.kind > 2))
    reverses, near = alike & (kind != change.kind), _near(shift, usual.scale)
    returned = back | (reverses & (_sign(change.kind) * departure < near))
    ended_kind, ended_shift = select(returned, (change.kind, shift), (old.ended_kind, old.ended_shift))
    # A detector that has learned the changed level takes the return for a change of its own.
    undoes = (
        (spread == (ended_kind > 2)) & (kind != ended_kind) & (jnp.abs(departure) < jnp.abs(ended_shift) / 2)
    )
    lately = returned | (~active & (ended_kind > 0) & (old.since < 3 * span))
    echo = lately & (undoes | (spread & (ended_kind < 3) & (jnp.abs(ended_shift) > 2 * usual.scale)))

    gradual = jnp.abs(after - before) < 2 * usual.scale
    sharp = jnp.abs(after - before) > jnp.maximum(10 * usual.scale, 5 * jnp.abs(shift))
    follows_on = (old.since - age < 2 * span) & ~sharp
    creeps = (kind == change.kind) & gradual & (old.since < jnp.where(change.gradual > 0, SETTLED, 4) * span)
    side_effect = active & spread & (change.kind < 3) & (old.since < SETTLED * span)
    opens = alarmed & ~echo & (returned | ~(side_effect | (alike & (follows_on | creeps))))

    replaced = opens & active & ~returned
    own = jnp.where(
        replaced & alike & told, jnp.minimum(age, change.rows - 1), 0
    )  # rows that are the new change's
    rows, total = select(returned, (change.back_rows, change.back_total), (own, own * departure))
    ended = change._replace(rows=change.rows - rows, total=change.total - total)
    was, became, size, matters = measured(constants, usual, ended)

    # The next change is measured from where this one left the stream, unless this one was too small to tell of.
    left = jnp.where(alike & told, before, became)
    wider = usual._replace(move=left, scale=jnp.where(usual.move > 0, usual.scale * left / usual.move, left))
    held = (change.kind < 3) | (change.level_rows > constants.horizon)
    usual = select(
        replaced & matters & held, select(change.kind > 2, wider, usual._replace(level=left)), usual
    )
    usual = select(
        opens & told & ~spread & ~active & (usual.n < LEARNED), usual._replace(level=before), usual
    )
    departure, zero = after - jnp.where(spread, usual.move, usual.level), jnp.zeros_like(after)
    roughness = age * jnp.where(
        spread, 0.8 * after**2, usual.scale**2
    )  # a Gaussian's variance, from its mean move
    new = Change(kind, age, age * departure, roughness, zero, gradual, *[zero] * 5)
    change = select(
        opens,
        new,
        select(
            returned,
            Change(*[zero] * 11),
            change._replace(gradual=jnp.where(alike, 1.0 * gradual, change.gradual)),
        ),
    )

    least = constants.min_change * jnp.abs(usual.level)
    reported = alarmed & (
        jnp.maximum(jnp.abs(departure), jnp.where(echo | returned, jnp.abs(ended_shift), 0)) >= least
    )
    ending = jnp.where(returned, RETURNED, jnp.where(replaced, REPLACED, 0))
    serial = old.serial + opens
    event = Event(
        True,
        reported,
        jnp.where(opens, kind, 0),
        age,
        serial,
        ending,
        was,
        became,
        size,
        ended.rows,
        rows,
        matters,
    )
    return Following(usual, change, serial, zero, ended_kind, ended_shift, old.last, old.recent), event


def followed(constants: Constants, old: Following, inputs: Any) -> tuple[Following, Event]:
    """One observation `y`, and its alarm: the kind (0 if there is none), the age, and before and after."""
    y, *alarm = inputs
    present, first = jnp.isfinite(y), jnp.isnan(old.last)
    move = jnp.where(first, 0, jnp.abs(y - old.last))
    recent = jnp.where(first, y, old.recent + (y - old.recent) / 4)
    last, recent, since = select(present, (y, recent, old.since + 1), (old.last, old.recent, old.since))

    active = old.change.kind > 0
    learning = present & ~active & (old.usual.n < LEARNED)
    usual = lax.cond(learning, lambda: _learned(old.usual, y, move), lambda: old.usual)
    change, back, moved = lax.cond(
        present & active,
        lambda: _extended(constants, usual, old.change, y, move),
        lambda: (old.change, False, False),
    )
    new = old._replace(usual=usual, change=change, since=since, last=last, recent=recent)
    offset = change.level_total / change.level_rows
    corrected = jnp.where(offset > 0, 1.0, 2.0), change.rows, usual.level, usual.level + offset
    alarm = select(moved & (alarm[0] == 0), corrected, tuple(alarm))
    none = Event(False, False, 0.0, 0.0, 0.0, 0, 0.0, 0.0, 0.0, 0.0, 0.0, False)
    return lax.cond(
        back | (alarm[0] > 0), lambda: _at_event(constants, new, back, tuple(alarm)), lambda: (new, none)
    )


def blank(min_change: float) -> tuple[Constants, Following]:
    """A stream with no reference."""
    return Constants(HORIZON, 1, min_change), Following(
        Usual(0, 0, 0, 0), Change(*[0] * 11), 0, 0, 0, 0, float("nan"), 0
    )
