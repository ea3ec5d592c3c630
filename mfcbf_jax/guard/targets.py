"""For a robot that takes positions: the guard chooses the velocity at which the target moves."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from mfcbf_jax.guard.model import Model
from mfcbf_jax.guard.stopping import Motion, advance
from mfcbf_jax.runtime.arrays import Numbers
from mfcbf_jax.runtime.reductions import every, largest

_ON_TIME = (0.25, 1.5)  # periods over which a step of the target counts as spread
_JUMP = 1.05  # of the top speed: a wanted target that moves faster has jumped
_SAME = 1e-6  # of a tick's travel at full speed


class Targets(NamedTuple):
    sent: Float[Array, " n"]  # NaN until it is known
    wanted: Float[Array, " n"]
    unsure: Float[Array, ""]  # seconds for which a first target, that had to be guessed, may still show


def no_targets(model: Model, standing: Numbers | None) -> Targets:
    unknown = jnp.full(len(model.max_speed), jnp.nan)
    return Targets(unknown if standing is None else jnp.asarray(standing, float), unknown, jnp.zeros(()))


def resumed(model: Model, targets: Targets, q: Array, elapsed: Array) -> Targets:
    """A servo that nobody has told us of is taken to stand at its usual sag."""
    known = every(jnp.isfinite(targets.sent))
    unsure = jnp.where(known, jnp.maximum(targets.unsure - elapsed, 0), 2 * model.horizon)
    return Targets(jnp.where(known, targets.sent, q + model.sag), targets.wanted, unsure)


def advance_stepped(model: Model, motion: Motion, speed: Array, elapsed: Array) -> tuple[Motion, Array]:
    """`advance`, for a target that moved by one period's travel and then stood, however late the tick."""
    low, high = (share * model.period for share in _ON_TIME)
    moving = jnp.where(elapsed > high, model.period, jnp.maximum(elapsed, low))
    motion, travels = advance(model, motion, speed * (model.period / moving), moving)
    motion, later = advance(model, motion, 0 * speed, jnp.maximum(elapsed - moving, 0))
    return motion, travels + later


def chase(model: Model, targets: Targets, wanted: Array, elapsed: Array) -> Array:
    """The velocity that keeps up with a moving target, and closes the rest of the gap without overshoot."""
    pace = (wanted - targets.wanted) / jnp.maximum(elapsed, model.period)
    pace = jnp.where(every(jnp.abs(pace) <= _JUMP * model.max_speed), pace, 0)
    gap = wanted - targets.sent - pace * model.period
    half, reach = model.period / 2, largest(jnp.abs(gap) / model.acceleration)
    braking = (jnp.sqrt(half**2 + 2 * reach) - half) / jnp.where(reach > 0, reach, 1)
    return pace + gap * jnp.where(reach > model.period**2, braking, 1 / model.period)


def stepped(model: Model, targets: Targets, velocity: Array, wanted: Array) -> Targets:
    following = targets.sent + model.period * velocity
    arrived = every(jnp.abs(following - wanted) <= _SAME * model.period * model.max_speed)
    return Targets(jnp.where(arrived, wanted, following), wanted, targets.unsure)
