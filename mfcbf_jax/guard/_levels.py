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
    """Where the robot is."""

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
    low = lows([stopped])
    leeway = total(jnp.abs(now.gradient) * model.leeway[:, None])
    closing = (low[0] < 0) & (now.rate < 0)  # its obstacle comes into the stopping path

    # The level is set anew at the start and after a move. At any other tick it can only rise.
    anew = moved | level.unsettled | (closing | _overrun(level, now, leeway)).any()
    entry = jnp.where(anew, place.q, level.entry)
    below_zero = (level.value[0] < 0) | (anew & (low[0] < 0).any())
    way_out = _way_out(model, below_zero, _resting_at(entry, now, stopped, place), leeway)
    proved = jnp.where(low < way_out, low - leeway, 0).min(axis=1, initial=0)
    value = jnp.where(anew, proved, jnp.maximum(proved, level.value))

    # A row that was clear at the anchor is verified as usual, however deep another one is.
    inside = (now.h < 0) | (_resting_at(place.anchor, now, stopped, place) < way_out)
    excused = (low[0] < way_out) & (inside | closing)
    required = jnp.where(excused, value[:, None], 0)

    stopping_verified = every(low >= required).all()
    return Level(value, anew & ~stopping_verified, entry), required


def _overrun(level: Level, now: Rows, leeway: Array) -> Bool[Array, " rows"]:
    """An h that has fallen below zero, or well below a lower level, shows a motion too slow to be seen."""
    return now.h < level.value[0] - jnp.where(level.value[0] < 0, leeway, 0)


def _way_out(model: Model, below_zero: Array, at_entry: Array, leeway: Array) -> Float[Array, " rows"]:
    """The lower bound from which a row counts as clear: zero, or for a servo that is leaving, its leeway.

    A servo sticks until its target leads it, so it has left only once it has room for that.

    Args:
        below_zero: Whether the barrier's level is, or is about to be.
        at_entry: Each row's lower bound where the robot was when that level was set.
    """
    return jnp.where(model.positions & below_zero & (at_entry < leeway), leeway, 0)


def _resting_at(
    position: Array, now: Rows, stopped: Float[Array, "rows vertices"], place: Place
) -> Float[Array, " rows"]:
    """Each row's lower bound for a robot that rests at `position`, to first order from its present box."""
    narrower = jnp.abs(now.gradient) * place.blur[:, None]
    shifted = now.gradient * (position - place.center)[:, None]
    return stopped[:, 0] + total(narrower + shifted)
