"""What the verifier requires of each row: zero, or for a boundary that must be left, its barrier's level.

A barrier's level is the least that its h can ever be. It starts at zero if the robot starts in the clear, and
otherwise at what stopping would leave, less the leeway. It then only rises, unless the barrier itself moves,
so no run of small steps can ratchet the robot downwards.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from mfcbf_jax.barriers.rows import Rows
from mfcbf_jax.guard._verifier import Lows, lows
from mfcbf_jax.guard.model import Model
from mfcbf_jax.runtime.reductions import every, total


class Level(NamedTuple):
    """Of one barrier."""

    value: Float[Array, " 2"]  # anywhere on the stopping paths, and where they rest; never above zero
    unsettled: Bool[Array, ""]  # it has moved, or this is the start, and stopping has not been verified since


def unknown_level() -> Level:
    return Level(jnp.zeros(2), jnp.array(True))


def required_of(
    model: Model, level: Level, now: Rows, stopped: Float[Array, "rows vertices"], back: Array, moved: Array
) -> tuple[Level, Lows]:
    """One barrier's next level, and what is required of each of its rows.

    Args:
        now: Its rows at the present position.
        stopped: Their lower bounds along the stopping paths, if the robot were stopped now.
        back: The way from the present position to the anchor's start.
        moved: Whether its numbers have changed by more than noise.
    """
    low, leeway = lows([stopped]), total(jnp.abs(now.gradient) * model.leeway[:, None])
    closing = (low[0] < 0) & (now.rate < 0)
    # An h below its level shows a motion too slow to have been seen.
    moved |= level.unsettled | (closing | (now.h < level.value[0])).any()
    # A servo sticks until its target leads it, so it has left only once it has room for that.
    below = (level.value[0] < 0) | (moved & (low[0] < 0).any())
    out = jnp.where(below & model.positions, leeway, 0)
    blocked = low < out
    proved = jnp.where(blocked, low - leeway, 0).min(axis=1, initial=0)
    value = jnp.where(moved, proved, jnp.maximum(proved, level.value))

    # A row that was clear at the anchor is verified as usual, however deep another one is.
    inside = (now.h < 0) | (stopped[:, 0] + total(now.gradient * back[:, None]) < out)
    required = jnp.where(blocked[0] & (inside | closing), value[:, None], 0)
    return Level(value, moved & ~every(low >= required).all()), required
