"""Simulated velocity loops: delay, acceleration ramp, dead band, then a lag or a second order per joint."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int, PRNGKeyArray
from scipy.linalg import expm

from mfcbf_jax.errors import InputError
from mfcbf_jax.safety.ramp import ramp_towards

PerJoint = ArrayLike | list[float] | tuple[float, ...]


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

    @property
    def joints(self) -> int:
        return self.noise.shape[-1]


class LoopState(NamedTuple):
    motion: Float[Array, " 3*n"]  # the true q, q̇ and q̈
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
) -> VelocityLoop:
    """A loop in SI units; per-joint settings take one number or one for each joint.

    A joint is a second order (`frequency` in rad/s, `damping`) where its frequency is positive, and
    otherwise a first-order `lag`. `acceleration` ramps the command, along a straight line as speedJ does
    or, without `leading_joint`, each joint alone. `coupling` (a number or a matrix) is the share of the
    other joints' errors that drives a joint. `noise` is on the measured velocity, and `jitter` is the
    most that a command comes late.
    """
    if type(joints) is not int or joints < 1:
        raise InputError(f"A simulated robot needs a whole number of joints, at least 1, not {joints!r}.")

    def per_joint(name: str, value: PerJoint) -> np.ndarray:
        try:
            values = np.broadcast_to(np.asarray(value, float), (joints,))
        except (ValueError, TypeError) as error:
            raise InputError(f"The robot's {name} must be one number or {joints}, not {value}.") from error
        if not (np.isfinite(values) & (values >= 0)).all():
            raise InputError(f"The robot's {name} must be finite and not negative, not {value}.")
        return values

    lag, omega, delay = per_joint("lag", lag), per_joint("frequency", frequency), per_joint("delay", delay)
    period, jitter = float(per_joint("period", period)[0]), float(per_joint("jitter", jitter)[0])
    limit = np.inf if acceleration is None else float(per_joint("acceleration", acceleration)[0])
    if period == 0 or limit == 0:
        raise InputError("The robot's period and acceleration must be positive.")
    if np.shape(coupling) not in ((), (joints, joints)):
        raise InputError(f"The robot's coupling must be one number or a {joints} by {joints} matrix.")

    eye, zero = np.eye(joints), np.zeros((joints, joints))
    mixing = eye + (1 - eye) * np.asarray(coupling, float)
    first = np.where(omega > 0, 0, 1 / np.maximum(lag, period / 50))[:, None] * mixing
    second = omega[:, None] ** 2 * mixing
    friction = np.diag(2 * per_joint("damping", damping) * omega)
    dynamics = np.block(
        [[zero, eye, zero, zero], [zero, -first, eye, first], [zero, -second, -friction, second], [zero] * 4]
    )
    longest = int(np.rint((delay.max() + jitter) / period))
    return VelocityLoop(
        period=period,
        acceleration=limit,
        leading_joint=bool(leading_joint),
        jitter=jitter,
        delay=delay,
        dead_band=per_joint("dead_band", dead_band),
        noise=per_joint("noise", noise),
        transition=expm(dynamics * period)[: 3 * joints],
        memory=longest + 1,
        jittery=jitter > 0,
    )


def start(loop: VelocityLoop, q: ArrayLike, velocity: ArrayLike = 0.0) -> LoopState:
    """At `q`, settled on `velocity`."""
    q = jnp.asarray(q, float)
    velocity = jnp.zeros_like(q) + velocity
    commands = jnp.tile(velocity, (loop.memory, 1))
    return LoopState(jnp.concatenate([q, velocity, 0 * q]), velocity, velocity, commands, jnp.zeros((), int))


def step(loop: VelocityLoop, state: LoopState, u: ArrayLike, key: PRNGKeyArray) -> LoopState:
    """Hold the command `u` for one period."""
    n = loop.joints
    commands = state.commands.at[state.tick % loop.memory].set(u)
    late = loop.jitter * jax.random.uniform(jax.random.fold_in(key, 1)) if loop.jittery else 0.0
    age = jnp.minimum(jnp.rint((loop.delay + late) / loop.period).astype(int), loop.memory - 1)
    arrived = commands[(state.tick - age) % loop.memory, jnp.arange(n)]

    ramped = ramp_towards(state.ramped, arrived, loop.acceleration * loop.period, loop.leading_joint)
    drive = jnp.where(jnp.abs(ramped) < loop.dead_band, 0, ramped)

    motion = loop.transition @ jnp.concatenate([state.motion, drive])
    velocity = motion[n : 2 * n] + loop.noise * jax.random.normal(key, (n,))
    return LoopState(motion, velocity, ramped, commands, state.tick + 1)
