"""From a wanted velocity to a verified one: the stopping path, what is required of it, and the search."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mfcbf_jax.barriers.joint_space import Barrier
from mfcbf_jax.barriers.path_bounds import FAR, PathBound, Paths, lowest_rows
from mfcbf_jax.barriers.rows import joined
from mfcbf_jax.guard._levels import Level, Place, required_of
from mfcbf_jax.guard._proposals import propose
from mfcbf_jax.guard._verifier import Check, along, let_out, lows, verify
from mfcbf_jax.guard.model import Model
from mfcbf_jax.guard.monitor import Predictions
from mfcbf_jax.guard.stopping import Motion, coasting_of, ramp, stopping_paths
from mfcbf_jax.runtime._fusion import in_any_batch, materialised
from mfcbf_jax.runtime.reductions import every, largest, smallest, total

_RESTING = 1e-3  # of full speed, for the low-passed commands


class Situation(NamedTuple):
    """What is known at a tick. The error bound holds from any past reading, so either anchor is sound."""

    q: Float[Array, " n"]  # as it was read
    motion: Motion
    sent: Float[Array, " n"]  # the last command
    seconds: Float[Array, ""]  # since then
    stop: Float[Array, " n"]  # the next command, if the robot is stopped
    latest: Predictions  # from the newest reading
    anchor: Predictions  # from the last reading from which stopping was verified
    levels: tuple[Level, ...]
    moved: Bool[Array, " barriers"]
    target: Float[Array, " n"] | None  # a servo's standing one
    steers: Array | bool  # whether the command may leave the wanted direction


class Decision(NamedTuple):
    command: Float[Array, " n"]
    anchor: Predictions
    levels: tuple[Level, ...]
    h_min: Float[Array, ""]  # NaN if a barrier is not valid
    threatened: Bool[Array, ""]  # even stopping is not verified to keep clear of what has moved
    escapes: Bool[Array, ""]  # the command keeps ahead of every moving obstacle
    steered: Bool[Array, ""]  # a barrier has changed it
    rest: Float[Array, " n"]  # where stopping would leave the robot
    waiting: Bool[Array, ""]  # a separation has held the command back


def decide(model: Model, known: Situation, barriers: tuple[Barrier, ...], wanted: Array) -> Decision:
    """The verified command nearest to `wanted` that the search finds, or else `known.stop`."""
    motion, stop, speed = known.motion, known.stop, largest(model.max_speed)
    q, coasting = known.q, coasting_of(model, motion)

    def paths_from(anchor: Predictions, command: Array) -> Paths:
        start, span = jax.tree.map(lambda x: x - q[:, None], (anchor.start, anchor.span))
        target = None if known.target is None else known.target - q
        return stopping_paths(
            model, motion, coasting, command, anchor._replace(start=start, span=span), target
        )

    paths = paths_from(known.latest, stop)
    bounds = [barrier.path_bound(q, paths.center[:, -1], model.times[-1]) for barrier in barriers]
    stopped = materialised(along(model, bounds, paths, stop))
    low = lows([values for values, _ in stopped])

    # A robot that a barrier's move has left at rest with no verified path starts anew, wherever it is.
    unsettled = jnp.array([False, *(level.unsettled for level in known.levels)]).any()
    anew = unsettled & (largest(total(motion.faded[:2])) < _RESTING * speed)
    floor = model.overshoot if model.contact and model.positions else model.bound.floor
    center, blur = (
        jnp.where(anew, 0, x) for x in (paths.center[:, 0], (paths.spread[:, 0] - floor).clip(min=0))
    )
    place = Place(q, q + center, blur, jnp.where(anew, q, known.anchor.start[:, 0]))
    # A separation has no level: zero is always required, so within one the robot can only stop.
    found = [
        (level._replace(unsettled=jnp.array(False)), jnp.zeros((2, len(values))))
        if bound.separation
        else required_of(model, level, bound.now, values, place, moved)
        for level, bound, (values, _), moved in zip(known.levels, bounds, stopped, known.moved, strict=True)
    ]
    required = jnp.concatenate([jnp.zeros((2, 0)), *(own for _, own in found)], axis=1)
    separating = np.array([bound.separation for bound in bounds for _ in range(len(bound.now.h))], bool)
    verified = anew | ((low >= required) | separating).all()
    anchor = jax.tree.map(partial(jnp.where, verified), known.latest, known.anchor)

    command = free = ramp(model, known.sent, wanted, known.seconds)
    escapes = jnp.array(True)
    if low.size:
        check = Check(model, known.sent, known.seconds, partial(paths_from, anchor), bounds, required)
        # The first part of a path is settled by the commands so far.
        smoothed = 0 if model.smoothing is None else model.period / model.smoothing[0] / 2
        steerable = model.times >= model.bound.fading + smoothed
        lowest = [
            lowest_rows(bound.now, values, slope, steerable)
            for bound, (values, slope) in zip(bounds, stopped, strict=True)
        ]
        now = joined([bound.now for bound in bounds], len(q))
        search, told, escapes = propose(
            check, motion, now, joined(lowest, len(q)), low - required, stop, wanted, known.steers
        )
        command = let_out(partial(verify, check), stop, search, told)

    h_min = smallest(jnp.stack([jnp.inf * speed, *(bound.least_h for bound in bounds)]))
    h_min = jnp.where(every(jnp.abs(low[0]) <= 2 * FAR), h_min, jnp.nan)
    levels = tuple(level for level, _ in found)
    steered = largest(jnp.abs(command - free)) > jnp.finfo(q.dtype).eps ** 0.5 * speed
    waiting = jnp.array(False)
    if separations := [bound for bound in bounds if bound.separation]:
        waiting = (lows([x for x, _ in along(model, separations, paths_from(anchor, free), free)]) < 0).any()
    threatened, rest = jnp.array(False), q + paths.center[:, -1]
    for barrier, bound, (values, _), moved in zip(barriers, bounds, stopped, known.moved, strict=True):
        threatened |= _is_entered(barrier, bound, values, rest, moved)
    return Decision(command, anchor, levels, h_min, threatened, escapes, steered, rest, steered & waiting)


def _is_entered(barrier: Barrier, bound: PathBound, stopped: Array, rest: Array, moved: Array) -> Array:
    """Whether a barrier has `moved` into the `stopped` paths, which lead to `rest`."""
    suspected = moved & ~every(stopped.min(axis=1) >= 0) & (not bound.separation)
    if bound.noise is None:
        return suspected
    # A cloud's planes change with each frame and reach beyond its points, so the points themselves are asked.
    deepest = jax.lax.cond(in_any_batch(suspected), lambda: barrier.rows(rest).h.min(), lambda: 0 * rest[0])
    return suspected & (deepest < -bound.noise.max())
