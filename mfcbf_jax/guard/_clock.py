"""How much time has passed, and whether a call brings news of the robot."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from mfcbf_jax.guard.model import Model
from mfcbf_jax.runtime.arrays import Numbers
from mfcbf_jax.runtime.reductions import every

_CRAWLING = 0.01  # of a period: a clock that advances by less has not advanced
_LONGEST_REPEAT = 0.1  # seconds, after which a reading that stands still is believed, so that a jam is seen


class Clock(NamedTuple):
    time: Float[Array, ""]  # the caller's, when it last advanced
    elapsed: Float[Array, ""]  # seconds since the last call, as far as they can be known
    repeated: Float[Array, ""]  # seconds for which the caller's clock has stood still
    valid: Bool[Array, ""]


def read_clock(model: Model, last: Array, repeated: Array, time: Numbers | None) -> Clock:
    """A call at which the clock is absent, unchanged or wrong counts as one period.

    Args:
        last: `Clock.time` of the last call, or NaN before the first.
        repeated: `Clock.repeated` of the last call. The clock's next advance includes those seconds.
        time: The caller's clock.
    """
    first, period = jnp.isnan(last), jnp.asarray(model.period, float)
    if time is None:
        return Clock(jnp.where(first, 0, last) + period, period, 0 * period, jnp.array(True))
    time = jnp.asarray(time, float)
    advance = jnp.where(first, period, time - last)
    valid = jnp.isfinite(time) & (advance >= 0)
    stands = valid & (advance < _CRAWLING * period)
    # Beyond this long the robot has settled, whatever it was sent.
    measured = jnp.clip(advance - repeated, 0, 4 * model.horizon + model.hold)
    return Clock(
        jnp.where(stands | ~jnp.isfinite(time), last, time),
        jnp.where(valid & ~stands, measured, period),
        jnp.where(stands | ~jnp.isfinite(time), repeated + period, 0),
        valid,
    )


class Reading(NamedTuple):
    """A position that stands still is either true, or stale. Until it changes, the guard allows for both."""

    q: Float[Array, " n"]
    age: Float[Array, ""]  # seconds since it last changed
    unseen: Float[Array, " n"]  # the travel that has been predicted since


def read_position(
    model: Model, last: Reading, q: Array, clock: Clock, travel: Array
) -> tuple[Reading, Bool[Array, ""]]:
    """The reading after a predicted `travel`, and whether it is news."""
    finite = every(jnp.isfinite(q))
    same = every(q == last.q) | ~finite
    older = Reading(last.q, last.age + clock.elapsed, last.unseen + travel)
    reading = Reading(jnp.where(same, last.q, q), *(jnp.where(same, x, 0) for x in older[1:]))
    short_repeat = same & (reading.age <= 1.001 * jnp.minimum(model.hold, _LONGEST_REPEAT))
    return reading, finite & ~short_repeat & (clock.repeated == 0)
