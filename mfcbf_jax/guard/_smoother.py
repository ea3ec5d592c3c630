"""For a robot with a jerk limit: the command that is sent is a moving average of the verified ones.

    u[k] = (v[k] + v[k−1] + … + v[k−N+1]) / N

If v ramps at no more than a, so does u, and its jerk is at most 2a/(N·dt). The average is linear, so it is
part of the tables from which stopping paths are drawn, and the verifier knows nothing of it.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mfcbf_jax.runtime.reductions import every

_SAME = 1e-6  # of the verified command: what rounding may leave between it and the average of its copies
_SHORTEST_QUEUE = 32  # ticks; longer ones are powers of two, so that robots share compiled code


class Smoother(NamedTuple):
    verified: Float[Array, " n"]  # the last v
    queued: Float[Array, "ticks n"]  # what the earlier ones add to u, at its tick and at each later one
    owed: Float[Array, ""]  # the part of a tick by which the calls are ahead of the queue, or behind it


def smoothing_ticks(acceleration: np.ndarray, jerk: np.ndarray, period: float) -> int:
    """The least N that keeps every joint within its jerk."""
    return max(1, int(np.ceil((1 - 1e-9) * np.max(2 * acceleration / jerk) / period)))


def smoothing_weights(ticks: int) -> Float[np.ndarray, " queue"]:
    """1/N for each of the next N ticks, and then zeros."""
    return (np.arange(max(_SHORTEST_QUEUE, 1 << (ticks - 1).bit_length())) < ticks) / ticks


def smoother_at_rest(weights: Array, joints: int) -> Smoother:
    return Smoother(jnp.zeros(joints), jnp.zeros((len(weights), joints)), jnp.zeros(()))


def advanced(weights: Array, smoother: Smoother, periods: Array | float) -> Smoother:
    """The smoother after its last v has stood for so many periods.

    A call counts as one tick until the calls are a whole tick early or late, so jitter adds no jerk.
    """
    owed = smoother.owed + periods
    ticks = 1 + jnp.trunc((owed - 1) * (1 + _SAME))
    ahead = jnp.arange(len(weights))
    later = jnp.minimum(ahead + ticks, len(weights)).astype(int)
    kept = jnp.where((later < len(weights))[:, None], smoother.queued[later.clip(max=len(weights) - 1)], 0)
    copies = jnp.clip(jnp.rint(1 / weights[0]) - 1 - ahead, 0, ticks)
    return Smoother(smoother.verified, kept + jnp.outer(weights[0] * copies, smoother.verified), owed - ticks)


def travel_to_come(weights: Array, smoother: Smoother, period: Array | float) -> Any:
    """How much further the commands so far take a servo's target than the last one that was sent."""
    return period * (smoother.queued[1:].sum(0) + (1 - weights[0]) * smoother.verified)


def smoothed(weights: Array, queued: Array, verified: Array) -> Float[Array, " n"]:
    """u, if this tick's v is `verified`. A steady command comes out exactly."""
    average = queued[0] + weights[0] * verified
    return jnp.where(every(jnp.abs(average - verified) <= _SAME * jnp.abs(verified)), verified, average)
