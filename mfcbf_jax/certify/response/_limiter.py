"""A controller that follows its command within an acceleration, and perhaps a jerk, one tick at a time."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mfcbf_jax.runtime.reductions import largest

_BISECTIONS, _TINY = 3, 1e-15
_MERGED = 0.6  # of the time for a further move: what it adds to a stop with which it is merged


class Limiter(NamedTuple):
    """A jerk limiter, or a loop with a torque limit. Each number is one for all joints, or one for each."""

    acceleration: Any
    jerk: Any = float("inf")
    lag: Any = 0.0  # seconds in which it closes a gap that is too small to meet a limit
    plans: Any = True  # it eases off in time, as Ruckig does; otherwise it only clips, and overshoots
    together: Any = False  # the joints arrive at the same time
    rise: Any = 0.0  # seconds by which the acceleration lags what is asked of it, so that it may ring
    integral_time: Any = float("inf")  # of an integral that winds up at the limit


def follow_velocity(
    limiter: Limiter, state: Float[Array, "3 n"], command: Array, period: Any
) -> tuple[Float[Array, "3 n"], Float[Array, " n"]]:
    """The next state, and the velocity until then. The state is as for `follow_target`.

    The acceleration heads for min(A, |e|/lag), where e is the gap to the command plus the integral's part;
    and if the limiter plans, for no more than about √(2·J·|e|), from which it just eases off in time.
    """
    behind, velocity, acceleration = state
    behind += period * (command - velocity)
    gap = command - velocity + behind / limiter.integral_time
    wanted = _towards(limiter, gap, period)
    in_step = _in_step(limiter, gap, acceleration, period).clip(-jnp.abs(wanted), jnp.abs(wanted))
    closed, most = -jnp.expm1(-period / jnp.maximum(limiter.rise, _TINY)), limiter.jerk * period
    change = closed * (jnp.where(limiter.together, in_step, wanted) - acceleration)
    acceleration = jnp.clip(
        acceleration + change.clip(-most, most), -limiter.acceleration, limiter.acceleration
    )
    velocity += period * acceleration
    return jnp.stack([behind, velocity, acceleration]), velocity


def _towards(limiter: Limiter, gap: Array, period: Any) -> Array:
    """The acceleration that a joint asks for, to close this gap in its velocity."""
    half = limiter.jerk * period / 2
    easing = jnp.where(limiter.plans, jnp.sqrt(half**2 + 2 * limiter.jerk * jnp.abs(gap)) - half, jnp.inf)
    most = jnp.minimum(jnp.where(limiter.rise > 0, jnp.inf, limiter.acceleration), easing)
    return jnp.clip(gap / jnp.maximum(limiter.lag, period), -most, most)


def _in_step(limiter: Limiter, gap: Array, acceleration: Array, period: Any) -> Array:
    """A Newton step to the steady acceleration with which each joint closes its gap as the last does."""
    easing, gap = jnp.abs(acceleration) / limiter.jerk, gap + acceleration * period / 2
    seconds = jnp.maximum(largest(_quickest_stop(limiter, -gap, acceleration)[1]), period)
    short = gap - acceleration * (seconds - easing / 2)
    return acceleration + short / jnp.maximum(seconds - easing, period)


def follow_target(
    limiter: Limiter, state: Float[Array, "3 n"], command: Array, period: Any
) -> tuple[Float[Array, "3 n"], Float[Array, " n"]]:
    """The same for a target that moves at `command`. Each joint heads for rest there as quickly as it can.

    Args:
        state: The distance behind the target, the velocity and the acceleration.
    """
    (behind, velocity, acceleration), most = state, limiter.jerk * period
    behind += period * command

    def after(following: Array) -> tuple[Array, Array]:
        """The mean and the last velocity of a tick that ends with this acceleration."""
        return (
            velocity + period * (2 * acceleration + following) / 6,
            velocity + period * (acceleration + following) / 2,
        )

    def end(following: Array) -> Array:
        """This acceleration, and how far beyond the target it would come to rest."""
        mean, last = after(following)
        return jnp.stack([following, period * mean + _quickest_stop(limiter, last, following)[0] - behind])

    def halved(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = end((ends[0][0] + ends[1][0]) / 2)
        return jnp.where(middle[1] < 0, middle, ends[0]), jnp.where(middle[1] < 0, ends[1], middle)

    low, high = (
        end(jnp.clip(acceleration + x, -limiter.acceleration, limiter.acceleration)) for x in (-most, most)
    )
    low, high = jax.lax.fori_loop(0, _BISECTIONS, halved, (low, high), unroll=True)
    following = low[0] + (high[0] - low[0]) * jnp.clip(-low[1] / jnp.maximum(high[1] - low[1], 1e-30), 0, 1)
    following = jnp.where(limiter.together, _waiting(limiter, behind, state, following, period), following)
    mean, last = after(following)
    return jnp.stack([behind - period * mean, last, following]), mean


def _waiting(limiter: Limiter, behind: Array, state: Array, quickest: Array, period: Any) -> Array:
    """The `quickest` acceleration, eased so that each joint arrives about when the last one does."""
    (_, velocity, acceleration), way = state, jnp.sign(behind)
    distance, stopping = _quickest_stop(limiter, velocity, acceleration)
    # What stopping leaves to go takes about so long from rest, and less the faster the joint already moves.
    left = jnp.abs(behind - distance)
    from_rest = jnp.maximum(jnp.cbrt(32 * left / limiter.jerk), 2 * jnp.sqrt(left / limiter.acceleration))
    pace = left / (from_rest + _TINY) + (way * velocity).clip(min=0)
    seconds = stopping + _MERGED * left / (pace + _TINY)
    cruise = (behind - distance) / jnp.maximum(largest(seconds) - stopping, period)
    most = limiter.jerk * period
    eased = _towards(limiter, cruise - velocity, period).clip(acceleration - most, acceleration + most)
    return jnp.where((seconds < largest(seconds)) & (way * eased < way * quickest), eased, quickest)


def _quickest_stop(limiter: Limiter, velocity: Array, acceleration: Array) -> tuple[Array, Array]:
    """Its distance and time: full jerk to the peak deceleration, that held, and full jerk back to zero."""
    jerk = limiter.jerk
    sign = jnp.where(velocity + acceleration * jnp.abs(acceleration) / (2 * jerk) < 0, -1, 1)
    v, a = sign * velocity, sign * acceleration
    peak = jnp.clip(jnp.sqrt(jnp.maximum(jerk * v + a**2 / 2, 0)), _TINY, limiter.acceleration)
    rising, at_peak, easing = (a + peak) / jerk, v + (a**2 - peak**2) / (2 * jerk), peak**2 / (2 * jerk)
    first = rising * (v + rising * (a / 2 - jerk * rising / 6))
    steady = (at_peak - easing) / peak
    distance = first + steady * (at_peak + easing) / 2 + peak**3 / (6 * jerk**2)
    return sign * distance, rising + steady + peak / jerk
