"""The guard: send a command only if the robot could still be stopped in the clear afterwards.

`init` and `step` are pure, and work under `jit`, `vmap` and `scan`. docs/guard.md states what is guaranteed.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from mfcbf_jax.barriers.joint_space import Barrier, Barriers, as_tuple
from mfcbf_jax.barriers.path_bounds import FAR, PathBound, Paths, lowest_along
from mfcbf_jax.barriers.rows import Rows, joined
from mfcbf_jax.cbf.command import Status
from mfcbf_jax.errors import InputError
from mfcbf_jax.guard.line_search import furthest
from mfcbf_jax.guard.model import Model
from mfcbf_jax.guard.monitor import Predictions, no_predictions, track
from mfcbf_jax.guard.obstacle_motion import watch
from mfcbf_jax.guard.steering import CLEARANCE, steer
from mfcbf_jax.guard.stopping import Motion, advance, at_rest, coasting_of, ramp, stopping_paths
from mfcbf_jax.guard.targets import Targets, advance_stepped, chase, no_targets, resumed, stepped
from mfcbf_jax.runtime.arrays import Numbers
from mfcbf_jax.runtime.reductions import every, largest, root, smallest, total

_ROUNDING = 1e-9
_SLOW = 0.2  # of full speed: the most at which the robot leaves a place that it should not be in
_AWAY = 0.25  # it is leaving if this share of its joints' effect on h is left once they have cancelled
_RESTING = 1e-3  # of full speed, for the commands of late
_AT_REST = 0.2  # of full speed: a measured velocity above it is no noise
_INSIDE = 1.1  # times the floor, so that no place is neither inside nor clear


class GuardState(NamedTuple):
    time: Float[Array, ""]  # NaN before the first step
    sent: Float[Array, " n"]
    change: Float[Array, " n"]  # of the last command from the one before
    motion: Motion
    predictions: Predictions
    seen: tuple[Barrier, ...]  # the barriers of late, smoothed
    late: Bool[Array, ""]
    off_track: Bool[Array, ""]
    targets: Targets | None  # of a robot that takes positions
    repeated: Any = 0.0  # seconds for which the caller's clock has stood still


class GuardInfo(NamedTuple):
    """Arrays from `step`; plain numbers and a `Status` from a guard made by `make_guard`."""

    h_min: Any
    status: Any
    error_share: Any  # the prediction's error over its bound; above 1 the guard stops
    unannounced: Any  # a barrier is moving that gives no velocity


def init(model: Model, barriers: Barriers, target: Numbers | None = None) -> GuardState:
    """The robot is at rest. The barriers give the kinds and sizes that every step will get.

    For a robot that takes positions, `target` is the one that it stands at, if that is known.
    """
    motion, no = at_rest(model), jnp.array(False)
    seen = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), as_tuple(barriers))
    zero = motion.followed
    targets = no_targets(model, target) if model.positions else None
    predictions = no_predictions(len(zero))
    return GuardState(jnp.nan * zero[0], zero, zero, motion, predictions, seen, no, no, targets, zero[0])


def step(
    model: Model,
    state: GuardState,
    q: Numbers,
    wanted: Numbers,
    barriers: Barriers,
    velocity: Numbers | None = None,
    time: Numbers | None = None,
) -> tuple[GuardState, Float[Array, " n"], GuardInfo]:
    """One tick: the next state, the command to send, and what happened.

    Args:
        q: The measured position.
        wanted: The velocity, or the target position, that the controller asks for.
        velocity: The measured one. It is used only to refuse a start that is not at rest.
        time: The caller's clock, in seconds. Without it, a step is one period.
    """
    model = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), model)
    listed = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), as_tuple(barriers))
    q, wanted = jnp.asarray(q, float), jnp.asarray(wanted, float)
    if not q.shape == wanted.shape == state.sent.shape:
        raise InputError(f"q and wanted must have shape {state.sent.shape}, not {q.shape} and {wanted.shape}")
    if wrong := {barrier.joints for barrier in listed} - {None, len(q)}:
        raise InputError(f"the guard has {len(q)} joints, but a barrier is for {wrong.pop()}")
    first = jnp.isnan(state.time)
    now = jnp.where(first, 0, state.time) + model.period if time is None else jnp.asarray(time, float)
    elapsed = jnp.where(first | (time is None), model.period, now - state.time)
    valid = (elapsed >= 0) & jnp.isfinite(now) & every(jnp.isfinite(q) & jnp.isfinite(wanted))
    # A clock that stands still carries no news, though time has passed.
    repeated = jnp.where(elapsed == 0, state.repeated + model.period, 0)
    stale, counted = repeated > 1.001 * model.hold, jnp.maximum(elapsed - state.repeated, 0)
    elapsed = jnp.where(elapsed == 0, model.period, jnp.where(elapsed > 0, counted, elapsed))
    elapsed = jnp.where(elapsed >= 0, jnp.minimum(elapsed, 4 * model.horizon + model.hold), model.period)

    sent, asked, targets, slack = state.sent, wanted, state.targets, 0 * q
    if targets is None:
        motion, travels = advance(model, state.motion, sent, elapsed)
        excused = jnp.abs(state.change) * jnp.maximum(elapsed - model.period, 0)
        late = (largest(jnp.abs(sent)) > 0) & (state.late | (elapsed > 1.001 * model.hold))
    else:
        motion, travels = advance_stepped(model, state.motion, sent, elapsed)
        excused = jnp.abs(sent) * jnp.clip(elapsed - model.period, 0, model.period)
        targets, late = resumed(model, targets, q, elapsed), jnp.array(False)
        sent = jnp.where(elapsed > 1.001 * model.hold, 0, sent)  # the target has stood, so start afresh
        wanted, slack = chase(model, targets, wanted, elapsed), model.sag_spread * (targets.unsure > 0)
    predictions, share = track(
        model, state.predictions, q, motion.faded, travels, excused, elapsed, slack[:, None]
    )
    off_track = state.off_track | (share > 1)
    if velocity is not None:
        off_track |= first & ~every(~(jnp.abs(jnp.asarray(velocity, float)) > _AT_REST * model.bound.speed))
    seen, listed, unannounced, jumped = watch(model, state.seen, listed, elapsed, first)

    seconds = jnp.minimum(elapsed, model.standing)
    unknown = None if targets is None else slack * (targets.unsure > model.horizon)
    stop = ramp(model, sent, jnp.zeros_like(q), seconds)
    within = wanted / jnp.maximum(1, largest(jnp.abs(wanted) / model.max_speed))
    command, h_min, threatened, escapes = _choose(
        model, motion, listed, q, sent, stop, within, seconds, unknown
    )
    valid &= ~jnp.isnan(h_min) & every(jnp.isfinite(command))
    command = jnp.where(
        valid & ~late & ~stale & ~off_track, jnp.clip(command, -model.max_speed, model.max_speed), stop
    )

    targets = None if targets is None else stepped(model, targets, command, asked)
    u = command if targets is None else targets.sent
    status = jnp.where(every(u == asked), Status.PASSED, Status.FILTERED)
    faults = {Status.INFEASIBLE: ~escapes | (jumped & threatened), Status.LATE: late, Status.INVALID: ~valid}
    for fault, holds in (faults | {Status.OFF_TRACK: off_track, Status.STALE: stale}).items():
        status = jnp.where(holds, fault, status)
    now = jnp.where(jnp.isfinite(now), now, state.time + model.period)
    state = GuardState(
        now, command, command - sent, motion, predictions, seen, late, off_track, targets, repeated
    )
    return state, u, GuardInfo(h_min, status.astype(jnp.int32), share, unannounced)


def _choose(
    model: Model,
    motion: Motion,
    barriers: tuple[Barrier, ...],
    q: Array,
    sent: Array,
    stop: Array,
    wanted: Array,
    seconds: Array,
    unknown: Array | None,
) -> tuple[Array, Array, Array, Array]:
    """Steer, verify, else stop. Each joint may also move by so much that is `unknown`.

    Returns:
        The command; the least h; whether even stopping is not verified; whether moving obstacles are evaded.
    """
    coasting = coasting_of(model, motion)

    def paths_of(command: Array) -> Paths:
        paths = stopping_paths(model, motion, coasting, command)
        return paths if unknown is None else paths._replace(spread=paths.spread + unknown[:, None])

    paths, speed = paths_of(stop), largest(model.max_speed)
    bounds: list[PathBound] = [
        barrier.path_bound(q, paths.center[:, -1], model.times[-1]) for barrier in barriers
    ]
    now = joined([bound.now for bound in bounds], len(q))
    h_min = smallest(jnp.stack([jnp.inf * speed, *(bound.least_h for bound in bounds)]))
    if not len(now.h):
        return ramp(model, sent, wanted, seconds), h_min, jnp.array(False), jnp.array(True)
    stopped, lowest = lowest_along(bounds, paths, model.times >= model.bound.fading)

    # Stopping is no refuge inside the bound's floor, or from what comes closer. There the robot must leave.
    inside = now.h < _INSIDE * total(jnp.abs(now.gradient) * model.bound.floor[:, None])
    resting = largest(total(motion.faded[:2])) < _RESTING * speed
    inside |= resting & (stopped < 0) & (now.rate >= 0) & ~every(now.gradient == 0)
    chased, trapped = (now.rate < 0) & (stopped < 0), ~every(~inside)
    wanted = jnp.where(trapped, _way_out(now, inside, wanted, _SLOW * speed), wanted)
    target, escapes = wanted, every(~chased)
    if model.steer:
        target, escapes = steer(model, lowest, motion, sent, stop, wanted, seconds)
    target = ramp(model, sent, target, seconds)
    # What holding back leaves spare. A robot with less than that must spend some of it to get away.
    kept = CLEARANCE / 2 * speed * root(total(lowest.gradient**2))
    departs = total(now.gradient * target[:, None]) > 0
    kept = jnp.where(
        stopped < 2 * kept, jnp.where(departs, stopped / 2, jnp.minimum(stopped, kept)), kept
    ).clip(min=0)

    def check(command: Array) -> tuple[Array, Array]:
        low, _ = lowest_along(bounds, paths_of(command))
        away, stopping = (total(now.gradient * u[:, None]) for u in (command, stop))
        leaves = inside & (away >= -_ROUNDING * largest(jnp.abs(now.gradient)))
        leaves &= largest(jnp.abs(command)) <= 2 * _SLOW * speed
        excused = leaves | (chased & (away >= jnp.minimum(stopping, -now.rate)))
        return every((low >= 0) | excused), jnp.where(excused, jnp.maximum(low, kept), low) - kept

    command = furthest(check, stop, target, sent, stopped - kept)
    h_min = jnp.where(every(jnp.abs(stopped) <= 2 * FAR), h_min, jnp.nan)
    return command, h_min, ~every(stopped >= 0), escapes


def _way_out(now: Rows, inside: Array, wanted: Array, slow: Array) -> Array:
    """`wanted`, slowed, if it leads away from all that the robot is inside; otherwise zero."""
    effects = now.gradient * wanted[:, None]
    leaves = every(~inside | (total(effects) >= _AWAY * total(jnp.abs(effects))))
    return jnp.where(leaves, wanted / jnp.maximum(1, root(total(wanted**2)) / slow), 0)
