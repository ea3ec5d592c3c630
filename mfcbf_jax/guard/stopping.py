"""Where the robot goes if it is sent one more command and then stopped."""

from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mfcbf_jax.barriers.path_bounds import Paths
from mfcbf_jax.cbf.ramp import ramp_towards
from mfcbf_jax.guard._smoother import smoothed
from mfcbf_jax.guard.model import BRAKINGS, VERTICES, Model
from mfcbf_jax.guard.monitor import Predictions
from mfcbf_jax.guard.response import error_bounds, speeds_of
from mfcbf_jax.runtime._fusion import FEW, in_any_batch, materialised
from mfcbf_jax.runtime.reductions import largest, total

_WIDENING = 1.5  # times the most that a leg is seen to miss of the path: what its boxes are widened by
# The error bound is taken at the vertices. Its terms that grow with the motion may peak between two.
_BETWEEN, _GROWING = 1.1, ("ahead", "behind", "aside", "quick", "timing")


class Motion(NamedTuple):
    """What the commands so far have set going."""

    followed: Float[Array, " n"]  # the command after its ramp
    memory: Float[Array, "filters n"]  # x
    faded: Float[Array, "4 n"]  # the `speeds_of` the commands, low-passed
    queued: Any = None  # while a command is decided: the smoother's queue, if there is one


def at_rest(model: Model) -> Motion:
    n = len(model.max_speed)
    return Motion(jnp.zeros(n), jnp.zeros((len(model.transition), n)), jnp.zeros((4, n)))


def ramp(model: Model, now: Array, target: Array, seconds: Any, own: bool = False) -> Array:
    """Along a straight line, with no joint beyond the guard's acceleration, or the robot's `own`."""
    most = model.limit if own else model.acceleration
    moved = ramp_towards(now / most, target / most, seconds)
    return jnp.where(largest(jnp.abs(target - now) / most) <= seconds, target, moved * most)


def advance(
    model: Model, motion: Motion, command: Array, seconds: Array
) -> tuple[Motion, Float[Array, "5 n"]]:
    """The motion after `command` has stood that long; with the displacement and four low-passed travels."""
    ticks = jnp.maximum(seconds > 0, jnp.ceil(seconds / model.period - 0.01))
    dt = seconds / jnp.maximum(ticks, 1)
    closed = -jnp.expm1(-dt / model.bound.fading)

    def tick(_: Array, carry: tuple[Motion, Array]) -> tuple[Motion, Array]:
        (followed, memory, faded, _), travels = carry
        followed = ramp(model, followed, command, dt, own=True)
        change = model.transition @ jnp.vstack([memory, followed]) * (dt / model.period)
        moved = dt * total(model.gain * followed[:, None]) - change.ravel() @ model.pending
        asked = speeds_of(model.bound, followed)
        motion = Motion(followed, memory + change, faded + closed * (asked - faded))
        return motion, travels + jnp.vstack([moved, dt * faded])

    return jax.lax.fori_loop(0, ticks.astype(int), tick, (motion, jnp.zeros((5, len(command)))))


class Share(NamedTuple):
    """What some of the commands contribute to the two stopping paths."""

    columns: Float[Array, "n runs columns"]  # as in the model's tables
    travels: Float[Array, "4 n runs vertices"]
    velocity: Float[Array, "n runs vertices"]  # low-passed
    rounding: Float[Array, "runs vertices"]


def coasting_of(model: Model, motion: Motion) -> Share:
    """The share of the commands so far, which is the same in both runs."""
    faded, (travel, left) = motion.faded[..., None, None], model.lingering
    states, travels, velocity = motion.memory, faded * travel, (faded[0] - faded[1]) * left
    if motion.queued is not None:
        states = jnp.vstack([states, motion.queued])
        travels += (speeds_of(model.bound, motion.queued.T) @ model.draining[0])[:, :, None]
        velocity += (motion.queued.T @ model.draining[1])[:, None]
    columns = (states.ravel() @ model.coasting).reshape(len(motion.followed), 1, -1)
    return Share(columns, travels, velocity, jnp.zeros((1, VERTICES), columns.dtype))


def pulse_of(model: Model, command: Array) -> Share:
    """The share of one more command, which is then ramped to zero."""
    place = largest(jnp.abs(command) / model.acceleration) / model.braking_step
    columns, weights = _interpolated(model.pulses, place, command), _interpolated(model.weights, place)
    travel, velocity, rounding = weights.reshape(3, 2, VERTICES)
    travels = speeds_of(model.bound, command)[..., None, None] * travel
    if model.lasting is not None:  # Spread thinly over time, more of a command can be lost to a dead band.
        most = model.bound.creep * _interpolated(model.lasting, place).reshape(2, VERTICES)
        travels = jnp.concatenate([travels[:2], jnp.minimum(travels[:2], most)])
    return Share(
        columns.reshape(len(command), 2, -1),
        travels,
        command[:, None, None] * velocity,
        largest(jnp.abs(command)) * rounding,
    )


def _interpolated(table: Array, place: Array, command: Array | None = None) -> Array:
    """A table between two of its braking times; and `command` times that, if there is one."""
    index = jnp.clip(jnp.floor(place), 0, BRAKINGS - 1)
    part = place - index
    if table.shape[1] <= FEW:  # Under `vmap`, this is one large matrix product.
        rows = jnp.arange(len(table))
        shares = jnp.where(rows == index, 1 - part, jnp.where(rows == index + 1, part, 0))
        shares = shares if command is None else jnp.outer(shares, command).ravel()
        return shares @ table.reshape(len(shares), -1)
    found = (1 - part) * table[index.astype(int)] + part * table[index.astype(int) + 1]
    return found if command is None else command @ found


def stopping_paths(
    model: Model,
    motion: Motion,
    coasting: Share,
    command: Array,
    anchor: Predictions | None = None,
    target: Array | None = None,
) -> Paths:
    """Boxes round the path if `command` is ramped to zero from the next tick, and if it first stands.

    Args:
        coasting: From `coasting_of`.
        anchor: The prediction that the paths continue, whose start is relative to the present position. By
            default they begin at that position.
        target: A servo's standing target, which like the anchor's span is relative to that position too.
    """

    def catching_up(share: Share) -> Share:
        return jax.tree.map(lambda x, y: x + y[..., :1, :], share, pulse_of(model, behind))

    share = jax.tree.map(jnp.add, coasting, pulse_of(model, command))
    # After a late tick the robot's own ramp has some way to go.
    sent = command if motion.queued is None else smoothed(model.smoothing, motion.queued, command)
    behind = ramp(model, motion.followed, sent, 1.001 * model.period, own=True) - sent
    share = jax.lax.cond(in_any_batch(largest(jnp.abs(behind)) > 0), catching_up, lambda share: share, share)

    misses = jnp.abs(share.columns[..., VERTICES:]).reshape(len(command), 2, -1, 2)
    legs = _WIDENING * jnp.maximum(misses[..., 0], misses[..., 1])
    # A leg's first control point is also the last of the leg before.
    shared = jnp.maximum(legs, jnp.concatenate([legs[..., :1], legs[..., :-1]], axis=-1))
    missed = jnp.stack([shared, legs], axis=-1).reshape(share.velocity.shape) + share.rounding
    position, travels, velocity, missed = (
        x.reshape(*x.shape[:-2], -1)
        for x in (share.columns[..., :VERTICES], share.travels, share.velocity, missed)
    )
    start: Any
    excused: Any
    start, before, excused = 0.0, motion.faded[..., None], 0.0
    if anchor is not None:
        position, travels = position + anchor.travels[0], travels + anchor.travels[1:]
        start, before, excused = anchor.start, anchor.faded, anchor.excused
    position, travels, velocity, missed = materialised((position, travels, velocity, missed))
    bound = model.bound._replace(**{term: _BETWEEN * getattr(model.bound, term) for term in _GROWING})
    below, above = error_bounds(bound, position, travels, before, velocity)
    low, high = start + position - below - missed - excused, start + position + above + missed + excused
    if anchor is not None and target is not None and model.overshoot is not None:
        low, high = _within_interval(model, anchor.span, target, motion.queued, command, low, high)
    center, spread = materialised(((low + high) / 2, (high - low) / 2))
    return Paths(center, spread, model.times)


def seconds_to_rest(model: Model, command: Array) -> Array:
    """On the longer of the two stopping paths: until the response has a hundredth of a stop's travel left."""
    braking = model.braking_ratio * largest(jnp.abs(command) / model.acceleration)
    return model.standing + model.cushion + model.braking_delay + braking + model.settling


def _within_interval(
    model: Model, span: Array, target: Array, queued: Array | None, command: Array, low: Array, high: Array
) -> tuple[Array, Array]:
    """A servo's boxes, cut to the interval of its anchor and of all the targets until it has stopped."""
    braking = largest(jnp.abs(command) / model.acceleration)
    onward = (model.standing + model.cushion + braking / 2) * command
    lowest = highest = target + onward
    if queued is not None:  # The target may turn round on its way.
        lowest, highest = (
            target + side(onward, 0) + model.period * side(queued, 0).sum(0)
            for side in (jnp.minimum, jnp.maximum)
        )
    least, most = (
        jnp.minimum(span[0], lowest[:, None]) - model.overshoot[:, None],
        jnp.maximum(span[1], highest[:, None]) + model.overshoot[:, None],
    )
    if model.contact:  # A joint that is set free catches up faster than the response allows.
        return least + 0 * low, most + 0 * high

    def cut(edge: Array, limit: Array) -> Array:
        """A leg that reaches the limit is put on it whole, or the hull would lose a corner."""
        reaches = jnp.pad((edge > limit).reshape(len(edge), 2, -1), ((0, 0), (0, 0), (2, 2)))
        near = reduce(jnp.logical_or, (reaches[..., k : k + VERTICES] for k in range(5)))
        return jnp.where(near.reshape(edge.shape), limit, edge)

    low, high = materialised((low, high))
    return -cut(-low, -least), cut(high, most)
