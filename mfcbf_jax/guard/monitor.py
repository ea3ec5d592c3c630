"""The guard's monitor: is the robot where it was predicted to be, a little earlier?"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mfcbf_jax.guard.model import Model
from mfcbf_jax.guard.response import error_bounds
from mfcbf_jax.runtime.reductions import largest

# Seconds after which each prediction starts again. They share no rhythm, so one is always under way.
_LIFETIMES = (0.07, 0.17, 0.29, np.inf)


class Predictions(NamedTuple):
    """Each began at a measured position, `age` seconds ago."""

    age: Float[Array, " count"]
    start: Float[Array, "n count"]
    faded: Float[Array, "2 n count"]  # the speeds then
    travels: Float[Array, "5 n count"]  # since then: as `stopping.advance` gives them
    excused: Float[Array, "n count"]  # for commands that may have gone out late


def no_predictions(joints: int) -> Predictions:
    zero = jnp.zeros((joints, len(_LIFETIMES)))
    return Predictions(
        jnp.full(len(_LIFETIMES), jnp.inf), zero, jnp.stack([zero] * 2), jnp.stack([zero] * 5), zero
    )


def track(
    model: Model,
    earlier: Predictions,
    q: Array,
    faded: Array,
    travels: Array,
    excused: Array,
    seconds: Array,
    slack: Any = 0.0,
) -> tuple[Predictions, Float[Array, ""]]:
    """The predictions `seconds` later, and the largest share of its bound that any joint's error takes."""
    age, excused = earlier.age + seconds, earlier.excused + excused[:, None]
    travels = earlier.travels + travels[..., None]
    below, above = error_bounds(
        model.bound, travels[0], travels[1:], earlier.faded, (faded[0] - faded[1])[:, None]
    )
    error = q[:, None] - earlier.start - travels[0]
    share = jnp.abs(error) / (jnp.where(error > 0, above, below) + excused + slack)
    known = (age < 2 * model.horizon) & ~jnp.isnan(error)
    over = age >= jnp.minimum(jnp.array(_LIFETIMES), model.horizon)
    fresh = Predictions(0 * seconds, q[:, None], faded[:2, :, None], 0 * seconds, 0 * seconds)
    older = earlier._replace(age=age, travels=travels, excused=excused)
    following = Predictions(*(jnp.where(over, new, old) for new, old in zip(fresh, older, strict=True)))
    return following, largest(largest(jnp.where(known, share, 0)))
