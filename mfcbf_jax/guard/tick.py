"""One tick of the guard: read the clock, predict, monitor, decide, and brake on any fault."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from mfcbf_jax.barriers.joint_space import Barrier, Barriers, parts_of, worst_age
from mfcbf_jax.cbf._status import Status
from mfcbf_jax.errors import InputError
from mfcbf_jax.guard import _faults, _servo, _smoother, monitor
from mfcbf_jax.guard._clock import Clock, Reading, read_clock, read_position
from mfcbf_jax.guard._decision import Situation, decide
from mfcbf_jax.guard._faults import Cause
from mfcbf_jax.guard._levels import unknown_level
from mfcbf_jax.guard.model import Model
from mfcbf_jax.guard.monitor import Predictions
from mfcbf_jax.guard.obstacle_motion import first_seen, watch
from mfcbf_jax.guard.stopping import Motion, advance, at_rest, ramp
from mfcbf_jax.guard.targets import Targets, advance_stepped, no_targets, resumed, stepped
from mfcbf_jax.runtime._opaque import with_opaque, without_opaque
from mfcbf_jax.runtime.arrays import Numbers
from mfcbf_jax.runtime.reductions import every, largest, nearly_argmax

_AT_REST = 0.2  # of full speed: a measured velocity above it is no noise
_OVERDUE, _SELDOM = 1.25, 5  # so many periods between calls, so many times in a row, are the loop's own rate


class GuardState(NamedTuple):
    """Made by `init` and `step`. Its fields are the guard's own business."""

    time: Float[Array, ""]  # the caller's clock when it last advanced; NaN before the first step
    sent: Float[Array, " n"]  # the last command, or the velocity of the last target
    change: Float[Array, " n"]  # of that command from the one before, which a late tick may have delayed
    motion: Motion  # what the commands so far have set going
    predictions: Predictions  # the monitor's
    seen: Any  # the obstacle motion estimate
    late: Bool[Array, ""]  # a fault is in force
    off_track: Bool[Array, ""]  # and it holds until a reset
    targets: Targets | None  # of a robot that takes positions
    repeated: Any = None  # seconds for which the caller's clock has stood still
    overdue: Any = None  # calls in a row that came well after one period
    reading: Any = None  # the last `Reading`, to notice one that stands still
    anchor: Any = None  # the prediction from the last reading from which stopping was verified
    levels: Any = None  # each barrier's `Level`
    fault: Any = None  # the `Fault` in force
    steered: Any = None  # whether a barrier changed the last command
    servo: Any = None  # of a robot that takes positions
    smoother: Any = None  # of a robot with a jerk limit
    waiting: Any = None  # whether a track was what held it back


class GuardInfo(NamedTuple):
    """Arrays from `step`. From a made guard: plain numbers and a `Status`, with `closest` and `reason`."""

    h_min: Any
    status: Any
    error_share: Any  # the prediction's error over its bound; above 1 the guard stops
    unannounced: Any  # a barrier is moving that gives no velocity


def init(model: Model, barriers: Barriers, target: Numbers | None = None) -> GuardState:
    """The state of a robot at rest.

    Args:
        model: From `guard_model`.
        barriers: Of the kinds and sizes that every step will get.
        target: For a robot that takes positions, the one that it stands at, if that is known.
    """
    listed, motion, no, nothing = (
        _as_floats(without_opaque(parts_of(barriers))[0]),
        at_rest(model),
        jnp.array(False),
        jnp.zeros(()),
    )
    zero = motion.followed
    return GuardState(
        time=jnp.nan * nothing,
        sent=zero,
        change=zero,
        motion=motion,
        predictions=monitor.no_predictions(len(zero), model.positions),
        seen=first_seen(listed),
        late=no,
        off_track=no,
        targets=no_targets(model, target) if model.positions else None,
        repeated=nothing,
        overdue=nothing,
        reading=Reading(jnp.nan * zero, nothing, zero),
        anchor=monitor.begun(
            jnp.nan * zero, motion.faded, zero, jnp.stack([zero] * 2) if model.positions else None
        ),
        levels=tuple(unknown_level(len(zero)) for _ in listed),
        fault=_faults.no_fault(),
        steered=no,
        waiting=no,
        servo=_servo.servo_at_rest(model) if model.positions else None,
        smoother=None if model.smoothing is None else _smoother.smoother_at_rest(model.smoothing, len(zero)),
    )


def reset(
    model: Model, state: GuardState, barriers: Barriers, where: Numbers, target: Numbers | None = None
) -> GuardState:
    """The state of a robot at rest `where` that is true, and `state` elsewhere.

    Args:
        where: One flag; or one for each environment, if `state` is a batch from `vmap`.
        target: As for `init`: one, or one for each environment.
    """
    mask = jnp.asarray(where, bool)
    if mask.shape not in ((), state.time.shape):
        raise InputError(f"where must be one flag or have shape {state.time.shape}, not {mask.shape}")

    def either(fresh: Array, old: Array) -> Array:
        return jnp.where(mask.reshape(mask.shape + (1,) * (old.ndim - mask.ndim)), fresh, old)

    return jax.tree.map(either, init(model, barriers, target), state)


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

    The guard has no useful derivative, so `jax.grad` gets the straight-through surrogate: ∂u/∂wanted is the
    identity, or zero during a fault, and nothing else has a derivative.

    Args:
        model: From `guard_model`.
        state: From `init`, or from the last step.
        q: The measured position.
        wanted: The velocity, or the target position, that the controller asks for.
        barriers: As they are now.
        velocity: The measured one. It is used only to refuse a start that is not at rest.
        time: The caller's clock, in seconds. Without it, a step is one period.
    """
    listed, opaque = without_opaque(parts_of(barriers))
    model, listed = _as_floats((model, listed))
    q, wanted = jnp.asarray(q, float), jnp.asarray(wanted, float)
    if not q.shape == wanted.shape == state.sent.shape:
        raise InputError(f"q and wanted must have shape {state.sent.shape}, not {q.shape} and {wanted.shape}")
    if wrong := {barrier.joints for barrier in listed} - {None, len(q)}:
        raise InputError(f"the guard has {len(q)} joints, but a barrier is for {wrong.pop()}")
    given = model, state, q, wanted, listed, opaque, velocity, time
    model, state, q, asked, listed, opaque, velocity, time = jax.lax.stop_gradient(given)
    clock = read_clock(model, state.time, state.repeated, time)
    seen, listed, unannounced, jumped = watch(model, state.seen, listed, clock.elapsed, jnp.isnan(state.time))
    listed = with_opaque(listed, opaque)
    state, u, info, _ = _tick(model, state, q, asked, listed, velocity, clock, seen.moved, jumped)
    u += jnp.where(state.late, 0, wanted - asked)
    return state._replace(seen=seen), u, info._replace(unannounced=unannounced)


def _tick(
    model: Model,
    state: GuardState,
    q: Array,
    wanted: Array,
    barriers: tuple[Barrier, ...],
    velocity: Numbers | None,
    clock: Clock,
    moved: Array,
    jumped: Array,
) -> tuple[GuardState, Array, GuardInfo, Array]:
    """`step`, once the barriers' motion is known. It also returns where stopping would leave the robot."""
    first, tripped, late = jnp.isnan(state.time), state.off_track, clock.elapsed > 1.001 * model.hold
    # A servo's first reading is on the turn of its standing target, which does not wrap.
    near = jnp.where(jnp.isnan(state.reading.q), state.targets.sent if state.targets else q, state.reading.q)
    q = _servo.unwrapped(model, q, near)
    if state.targets is not None:
        state, wanted = _with_servo_read(model, state, q, wanted, clock.elapsed)
    state, latest, miss = _observed(model, state, q, clock)
    targets, servo = state.targets, state.servo

    # A target moves by one period's travel at each call, and starts afresh if it has stood beyond `hold`.
    sent, smoother = jax.tree.map(partial(jnp.where, late & model.positions, 0), (state.sent, state.smoother))
    seconds = model.period if targets else jnp.minimum(clock.elapsed, model.hold)
    verified, queued, moving = sent, None, ~every(sent == 0)
    if smoother:
        periods = 1.0 if targets else jnp.maximum(seconds / model.period, state.late)
        smoother = _smoother.advanced(model.smoothing, smoother, periods)
        verified, queued, moving = smoother.verified, smoother.queued, moving | (smoother.queued != 0).any()
    asked = _asked(model, state, q, wanted, clock.elapsed, queued)
    known = Situation(
        q=q,
        motion=state.motion._replace(queued=queued),
        sent=verified,
        seconds=seconds,
        stop=ramp(model, verified, 0 * sent, seconds),
        latest=latest,
        anchor=state.anchor,
        levels=state.levels,
        moved=moved,
        target=targets.sent if targets else None,
        steers=~tripped,
    )
    now = clock.time + clock.repeated
    decision = decide(model, known, tuple(barrier.as_of(now) for barrier in barriers), asked)

    passing = _passing_faults(model, state, q, wanted + asked, decision.h_min, clock, late)
    age = jnp.asarray(worst_age([barrier.expired_age(now) for barrier in barriers]))
    passing[Cause.OLD_FRAME] = age != 0, (age,)
    figures = miss.seconds, miss.joint, miss.error, jnp.abs(miss.error) / miss.share, state.reading.age
    lasting = {
        Cause.MOVING_START: _moving_start(model, velocity, first),
        Cause.OFF_TRACK: (miss.share > 1, figures),
    }
    fault = _faults.following(state.fault, moving, passing | lasting)
    braking = faulted = fault.cause != Cause.NONE
    if targets:
        disturbed = jnp.array([holds for holds, _ in passing.values()]).any()
        servo = _servo.relieved(model, servo, targets, q, miss.beyond, ~tripped & (miss.share > 1), disturbed)
        braking &= ~(tripped & (servo.relief > 0))
    # A fault brakes by a whole period at each call, so that no clock can keep the robot moving.
    brake = ramp(model, verified, 0 * sent, jnp.maximum(seconds, model.period))
    command = jnp.where(braking, brake, decision.command)
    if smoother:
        smoother = smoother._replace(verified=command)
        command = _smoother.smoothed(model.smoothing, smoother.queued, command)
        command = jnp.clip(command, -model.max_speed, model.max_speed)

    targets = stepped(model, targets, command, wanted) if targets else None
    u = jnp.nan_to_num(targets.sent) if targets else command
    status = jnp.where(every(u == wanted), Status.PASSED, Status.FILTERED)
    status = jnp.where(~decision.escapes | (jumped & decision.threatened), Status.INFEASIBLE, status)
    info = GuardInfo(decision.h_min, _faults.status_of(fault, status), miss.share, jnp.array(False))
    invalid = jnp.isnan(decision.h_min)
    state = state._replace(
        sent=command,
        change=command - sent,
        late=faulted,
        off_track=fault.cause >= Cause.MOVING_START,
        targets=targets,
        anchor=_either(invalid, state.anchor, decision.anchor),
        levels=_either(invalid, state.levels, decision.levels),
        fault=fault,
        steered=decision.steered,
        waiting=decision.waiting,
        servo=servo,
        smoother=smoother,
    )
    return state, u, info, decision.rest


def _with_servo_read(
    model: Model, state: GuardState, q: Array, wanted: Array, elapsed: Array
) -> tuple[GuardState, Array]:
    """The state with a standing target and the servo's record brought up to date; and `wanted`, unwrapped."""
    assert state.targets is not None
    targets = resumed(model, state.targets, q, elapsed)
    wanted = _servo.unwrapped(
        model, wanted, jnp.where(jnp.isnan(targets.wanted), targets.sent, targets.wanted)
    )
    servo = _servo.observed(model, state.servo, targets, wanted, q - state.reading.q, elapsed)
    return state._replace(targets=targets, servo=servo), wanted


def _observed(
    model: Model, state: GuardState, q: Array, clock: Clock
) -> tuple[GuardState, Predictions, monitor.Miss]:
    """Predict what the last command did, and hold the reading against that.

    Returns:
        The state at this tick, before its command; the newest reading's prediction; and the worst miss.
    """
    elapsed, targets, delay = clock.elapsed, state.targets, jnp.maximum(clock.elapsed - model.period, 0)
    if targets is None:
        motion, travels = advance(model, state.motion, state.sent, elapsed)
        excused, target, span = jnp.abs(state.change) * delay, None, None
        slack = unknown = jnp.zeros_like(q)
    else:
        motion, travels = advance_stepped(model, state.motion, state.sent, elapsed)
        excused = jnp.abs(state.sent) * jnp.minimum(delay, model.period)
        slack, unknown = (model.sag_spread * (targets.unsure > x) for x in (0, model.horizon))
        target, span = targets.sent, _servo.span_of(state.servo, q)
    reading, news = read_position(model, state.reading, q, clock, travels[0])
    # The bound's timing term goes by the low-passed speed, which a quick joint outruns.
    speed = jnp.abs(travels[0]) / jnp.maximum(elapsed, model.period)
    skew = model.bound.timing * jnp.maximum(speed - motion.faded[0] - motion.faded[1], 0)

    predictions, anchor = (
        monitor.extended(x, travels, excused, elapsed, target) for x in (state.predictions, state.anchor)
    )
    miss = monitor.worst_miss(
        model, predictions, jnp.where(news, q, jnp.nan), motion.faded, (slack + skew)[:, None]
    )
    predictions = monitor.renewed(model, predictions, monitor.begun(q, motion.faded, skew, span), news)
    unseen = reading.unseen / 2
    fresh = monitor.begun(q + unseen, motion.faded, skew + unknown + jnp.abs(unseen), span)
    state = state._replace(
        time=clock.time,
        repeated=clock.repeated,
        overdue=jnp.where(elapsed > _OVERDUE * model.period, state.overdue + 1, 0),
        motion=motion,
        reading=reading,
        predictions=predictions,
        anchor=anchor,
    )
    return state, _either(news | jnp.isnan(anchor.start[0, 0]), fresh, anchor), miss


def _asked(
    model: Model, state: GuardState, q: Array, wanted: Array, elapsed: Array, queued: Array | None
) -> Array:
    """The velocity that would be sent with no barrier and no ramp: slowed along its direction."""
    targets = state.targets
    if targets and queued is not None:  # The target will go so far, whatever is asked now.
        targets = targets._replace(sent=targets.sent + model.period * queued.sum(0))
    asked = _servo.asked_of(model, state.servo, targets, q, wanted, elapsed) if targets else wanted
    asked /= jnp.maximum(1, largest(jnp.abs(asked) / model.max_speed))
    if targets and model.contact:
        asked = _servo.within_lead(model, state.servo, targets, q, asked)
    return jnp.clip(asked, -model.max_speed, model.max_speed)


def _passing_faults(
    model: Model, state: GuardState, q: Array, wanted: Array, h_min: Array, clock: Clock, late: Array
) -> dict[Cause, tuple]:
    """For each fault that needs no reset: whether it holds at this tick, and its figures."""
    found: dict[Cause, tuple] = {
        Cause.BAD_BARRIER: (jnp.isnan(h_min), ()),
        Cause.BAD_WANTED: (~every(jnp.isfinite(wanted)), ()),
        Cause.BAD_READING: (~every(jnp.isfinite(q)), ()),
        Cause.BAD_CLOCK: (~clock.valid, ()),
        Cause.STALE: (clock.valid & (clock.repeated > 1.001 * model.hold), (clock.repeated,)),
    }
    if state.servo is None:
        return found | {Cause.LATE: (late & ~every(state.sent == 0), (clock.elapsed,))}
    return found | {
        Cause.SELDOM: (late & (state.overdue >= _SELDOM), (clock.elapsed,)),
        Cause.WRAPPED: (state.servo.wrapped.any(), (0.0, state.servo.wrapped.argmax())),
    }


def _moving_start(model: Model, velocity: Numbers | None, first: Array) -> tuple[Array, tuple]:
    if velocity is None:
        return jnp.array(False), ()
    speeds, allowed = jnp.nan_to_num(jnp.abs(jnp.asarray(velocity, float))), _AT_REST * model.bound.speed
    return first & (largest(speeds) > allowed), (0.0, nearly_argmax(speeds), largest(speeds), allowed)


def _either(condition: Array, one: Any, other: Any) -> Any:
    return jax.tree.map(partial(jnp.where, condition), one, other)


def _as_floats(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, float), tree)
