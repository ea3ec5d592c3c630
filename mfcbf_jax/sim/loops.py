"""Simulated velocity loops: delay, acceleration ramp, dead band, then a lag or a second order per joint."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int, PRNGKeyArray
from scipy.linalg import expm

from mfcbf_jax.cbf.ramp import ramp_towards
from mfcbf_jax.errors import InputError
from mfcbf_jax.runtime.arrays import as_floats, namespace
from mfcbf_jax.sim import servos
from mfcbf_jax.sim.servos import Servo

PerJoint = ArrayLike | list[float] | tuple[float, ...]


_QUICKEST = 50  # a lag of zero stands for this many time constants in a period
_SWINGS = 3  # radians of the lag's swing for each radian of pose


class Mechanics(NamedTuple):
    """What no linear response fits. `make_loop` describes each."""

    lag_swing: Float[np.ndarray, " n"]
    torque_limit: Float[np.ndarray, " n"]
    backlash: Float[np.ndarray, " n"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class VelocityLoop:
    """Made by `make_loop`. Loops of one shape share compiled code."""

    period: float
    acceleration: float
    leading_joint: bool
    jitter: float
    delay: Float[np.ndarray, " n"]
    dead_band: Float[np.ndarray, " n"]
    noise: Float[np.ndarray, " n"]
    transition: Float[np.ndarray, "3*n 4*n"]  # (q, q̇, q̈, input) to the next (q, q̇, q̈)
    memory: int = field(metadata={"static": True})  # ticks of commands kept for the delay
    jittery: bool = field(metadata={"static": True})
    mechanics: Mechanics | None = None

    @property
    def joints(self) -> int:
        return self.noise.shape[-1]


class LoopState(NamedTuple):
    motion: Float[Array, " 3*n"]  # the true q, q̇ and q̈; with mechanics, also the motor's lead in the backlash
    velocity: Float[Array, " n"]  # as measured
    ramped: Float[Array, " n"]
    commands: Float[Array, "memory n"]
    tick: Int[Array, ""]

    @property
    def q(self) -> Float[Array, " n"]:
        return self.motion[..., : self.velocity.shape[-1]]


def make_loop(
    joints: int,
    *,
    period: float = 0.002,
    lag: PerJoint = 0.0,
    frequency: PerJoint = 0.0,
    damping: PerJoint = 1.0,
    delay: PerJoint = 0.0,
    acceleration: float | None = None,
    leading_joint: bool = True,
    coupling: PerJoint = 0.0,
    dead_band: PerJoint = 0.0,
    noise: PerJoint = 0.0,
    jitter: float = 0.0,
    lag_swing: PerJoint = 0.0,
    torque_limit: PerJoint | None = None,
    backlash: PerJoint = 0.0,
) -> VelocityLoop:
    """A loop in SI units; per-joint settings take one number or one for each joint.

    A joint is a second order (`frequency` in rad/s, `damping`) where its frequency is positive, and
    otherwise a first-order `lag`. `acceleration` ramps the command, along a straight line as speedJ does
    or, without `leading_joint`, each joint alone. `coupling` (a number or a matrix) is the share of the
    other joints' errors that drives a joint. `noise` is on the measured velocity, and `jitter` is the
    most that a command comes late. The lag varies with the pose by the share `lag_swing` either way;
    `torque_limit` is the most acceleration that a joint can reach; `backlash` is the width of its play.

    Every setting but the period, the delay and the jitter may be traced, so that a rollout can be vmapped
    and differentiated over robots.
    """
    if type(joints) is not int or joints < 1:
        raise InputError(f"A simulated robot needs a whole number of joints, at least 1, not {joints!r}.")

    def per_joint(name: str, value: PerJoint, traceable: bool = True) -> Any:
        try:
            values = as_floats(value, name)
            values = namespace(values).broadcast_to(values, (joints,))
        except (ValueError, TypeError) as error:
            raise InputError(f"The robot's {name} must be one number or {joints}, not {value}.") from error
        if namespace(values) is jnp:
            if not traceable:
                raise InputError(f"The robot's {name} sets the size of its memory, so it cannot be traced.")
        elif not (np.isfinite(values) & (values >= 0)).all():
            raise InputError(f"The robot's {name} must be finite and not negative, not {value}.")
        return values

    def known(value: Any, test: Any) -> bool:
        """Whether `test` holds anywhere in a value that is not traced."""
        return namespace(value) is np and bool(np.any(test(value)))

    delay = per_joint("delay", delay, False)
    period, jitter = (
        float(per_joint("period", period, False)[0]),
        float(per_joint("jitter", jitter, False)[0]),
    )
    limit = np.inf if acceleration is None else per_joint("acceleration", acceleration)[0]
    mechanics = Mechanics(
        per_joint("lag_swing", lag_swing),
        np.full(joints, np.inf) if torque_limit is None else per_joint("torque_limit", torque_limit),
        per_joint("backlash", backlash),
    )
    if period == 0 or any(known(value, np.logical_not) for value in (limit, mechanics.torque_limit)):
        raise InputError("The robot's period, acceleration and torque_limit must be positive.")
    if known(mechanics.lag_swing, lambda swing: swing >= 1):
        raise InputError("The robot's lag_swing must be below 1.")
    linear = torque_limit is None and namespace(*mechanics) is np and not np.any(mechanics[::2])
    coupling = as_floats(coupling, "The robot's coupling")
    if np.shape(coupling) not in ((), (joints, joints)):
        raise InputError(f"The robot's coupling must be one number or a {joints} by {joints} matrix.")
    response = per_joint("lag", lag), per_joint("frequency", frequency), per_joint("damping", damping)
    longest = int(np.rint((delay.max() + jitter) / period))
    return VelocityLoop(
        period=period,
        acceleration=float(limit) if namespace(limit) is np else limit,
        leading_joint=bool(leading_joint),
        jitter=jitter,
        delay=delay,
        dead_band=per_joint("dead_band", dead_band),
        noise=per_joint("noise", noise),
        transition=_transition(period, *response, coupling),
        memory=longest + 1,
        jittery=jitter > 0,
        mechanics=None if linear else mechanics,
    )


def _transition(period: float, lag: Any, frequency: Any, damping: Any, coupling: Any) -> Any:
    xp, n = namespace(lag, frequency, damping, coupling), len(lag)
    eye, zero = np.eye(n), np.zeros((n, n))
    mixing = eye + (1 - eye) * coupling
    first = xp.where(frequency > 0, 0, 1 / xp.maximum(lag, period / _QUICKEST))[:, None] * mixing
    second = frequency[:, None] ** 2 * mixing
    friction = xp.diag(2 * damping * frequency)
    dynamics = xp.block(
        [[zero, eye, zero, zero], [zero, -first, eye, first], [zero, -second, -friction, second], [zero] * 4]
    )
    return (expm if xp is np else jax.scipy.linalg.expm)(dynamics * period)[: 3 * n]


def in_common_shape(loop: VelocityLoop, memory: int) -> VelocityLoop:
    """The same loop, in a form that shares compiled code with any other of as many joints."""
    zero = np.zeros(loop.joints)
    mechanics = loop.mechanics or Mechanics(zero, zero + np.inf, zero)
    return replace(loop, memory=max(memory, loop.memory), jittery=True, mechanics=mechanics)


def start(loop: VelocityLoop | Servo, q: ArrayLike, velocity: ArrayLike = 0.0) -> Any:
    """At `q`, settled on `velocity`. A servo starts at rest, and its command is its target's velocity."""
    if isinstance(loop, Servo):
        return servos.start(loop, jnp.asarray(q, float))
    q = jnp.asarray(q, float)
    velocity = jnp.zeros_like(q) + velocity
    commands = jnp.tile(velocity, (loop.memory, 1))
    motion = jnp.concatenate([q, velocity, *[0 * q] * (1 if loop.mechanics is None else 2)])
    return LoopState(motion, velocity, velocity, commands, jnp.zeros((), int))


def step(loop: VelocityLoop | Servo, state: Any, u: ArrayLike, key: PRNGKeyArray) -> Any:
    """Hold the command `u` for one period."""
    if isinstance(loop, Servo):
        return servos.step(loop, state, state.target + loop.period * jnp.asarray(u))
    n = loop.joints
    commands = state.commands.at[state.tick % loop.memory].set(u)
    late = loop.jitter * jax.random.uniform(jax.random.fold_in(key, 1)) if loop.jittery else 0.0
    age = jnp.minimum(jnp.rint((loop.delay + late) / loop.period).astype(int), loop.memory - 1)
    arrived = commands[(state.tick - age) % loop.memory, jnp.arange(n)]

    ramped = ramp_towards(state.ramped, arrived, loop.acceleration * loop.period, loop.leading_joint)
    drive = jnp.where(jnp.abs(ramped) < loop.dead_band, 0, ramped)

    if loop.mechanics is None:
        motion = loop.transition @ jnp.concatenate([state.motion, drive])
        velocity = motion[n : 2 * n]
    else:
        motion, velocity = _move(loop, loop.mechanics, state.motion, drive)
    velocity += loop.noise * jax.random.normal(key, (n,))
    return LoopState(motion, velocity, ramped, commands, state.tick + 1)


def _move(loop: VelocityLoop, mechanics: Mechanics, motion: Array, drive: Array) -> tuple[Array, Array]:
    """The next motion, and the velocity of the link, which stands still while the motor crosses the play."""
    q, speed, acceleration, lead = motion.reshape(4, -1)
    # As in an arm, a joint's inertia depends on where the next joint is.
    heavier = 1 + mechanics.lag_swing * jnp.sin(_SWINGS * jnp.roll(q, -1) + jnp.arange(len(q)))
    inputs = jnp.concatenate([0 * q, speed, acceleration, speed + (drive - speed) / heavier])
    travel, free, acceleration = (loop.transition * inputs).sum(axis=1).reshape(3, -1)
    most = mechanics.torque_limit
    following = jnp.clip(free, speed - most * loop.period, speed + most * loop.period)
    travel = jnp.where(following == free, travel, (speed + following) * loop.period / 2)
    play = jnp.clip(lead + travel, -mechanics.backlash / 2, mechanics.backlash / 2)
    motion = jnp.concatenate(
        [q + travel - (play - lead), following, jnp.clip(acceleration, -most, most), play]
    )
    return motion, following - (play - lead) / loop.period
