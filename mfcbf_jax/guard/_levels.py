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
    entry: Float[Array, " n"]  # where the robot was then


class Place(NamedTuple):
    q: Float[Array, " n"]
    center: Float[Array, " n"]  # of its present box
    blur: Float[Array, " n"]  # by which its motion widens that box beyond the floor
    anchor: Float[Array, " n"]  # where it was when stopping was last verified


def unknown_level(joints: int) -> Level:
    return Level(jnp.zeros(2), jnp.array(True), jnp.zeros(joints))


def required_of(
    model: Model, level: Level, now: Rows, stopped: Float[Array, "rows vertices"], place: Place, moved: Array
) -> tuple[Level, Lows]:
    """One barrier's next level, and what is required of each of its rows.

    Args:
        now: Its rows at the present position.
        stopped: Their lower bounds along the stopping paths, if the robot were stopped now.
        moved: Whether its numbers have changed by more than noise.
    """
    low, steepness = lows([stopped]), jnp.abs(now.gradient)
    closing, leeway = (low[0] < 0) & (now.rate < 0), total(steepness * model.leeway[:, None])
    # An h that has fallen below zero, or well below a lower level, shows a motion too slow to have been seen.
    overrun = now.h < level.value[0] - jnp.where(level.value[0] < 0, leeway, 0)
    moved |= level.unsettled | (closing | overrun).any()
    entry = jnp.where(moved, place.q, level.entry)

    def resting_at(position: Array) -> Array:
        """Each row's lower bound for a robot that rests there, to first order."""
        return stopped[:, 0] + total(
            steepness * place.blur[:, None] + now.gradient * (position - place.center)[:, None]
        )

    # A servo sticks until its target leads it, so it has left only once it has room for that.
    below = model.positions & ((level.value[0] < 0) | (moved & (low[0] < 0).any()))
    out = jnp.where(below & (resting_at(entry) < leeway), leeway, 0)
    proved = jnp.where(low < out, low - leeway, 0).min(axis=1, initial=0)
    value = jnp.where(moved, proved, jnp.maximum(proved, level.value))

    # A row that was clear at the anchor is verified as usual, however deep another one is.
    inside = (now.h < 0) | (resting_at(place.anchor) < out)
    required = jnp.where((low[0] < out) & (inside | closing), value[:, None], 0)
    return Level(value, moved & ~every(low >= required).all(), entry), required
