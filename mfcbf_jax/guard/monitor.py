"""The guard's monitor: is the robot where it was predicted to be, a little earlier?"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mfcbf_jax.guard.model import Model
from mfcbf_jax.guard.response import error_bounds
from mfcbf_jax.runtime.reductions import nearly_argmax

# Seconds after which each prediction starts again. They share no rhythm, so one is always under way.
_LIFETIMES = (0.07, 0.17, 0.29, np.inf)


class Predictions(NamedTuple):
    """Each began at a measured position, `age` seconds ago."""

    age: Float[Array, " count"]
    start: Float[Array, "n count"]
    faded: Float[Array, "2 n count"]  # the speeds then
    travels: Float[Array, "5 n count"]  # since then: as `stopping.advance` gives them
    excused: Float[Array, "n count"]  # for commands that may have gone out late, and readings that are off


class Miss(NamedTuple):
    """The error that takes the largest share of its bound."""

    share: Float[Array, ""]
    joint: Float[Array, ""]
    error: Float[Array, ""]  # the measured position less the predicted one
    seconds: Float[Array, ""]  # since the prediction began


def no_predictions(joints: int) -> Predictions:
    zero = jnp.zeros((joints, len(_LIFETIMES)))
    return Predictions(
        jnp.full(len(_LIFETIMES), jnp.inf), zero, jnp.stack([zero] * 2), jnp.stack([zero] * 5), zero
    )


def begun(q: Array, recent: Array, excused: Array) -> Predictions:
    """One prediction, from the reading `q`, which may be off by `excused`. `recent` is `Motion.faded`."""
    return Predictions(
        jnp.zeros(1), q[:, None], recent[:2, :, None], jnp.zeros((5, len(q), 1)), excused[:, None]
    )


def extended(predictions: Predictions, travels: Array, excused: Array, seconds: Array) -> Predictions:
    """The predictions `seconds` later, in which the commands added these `travels`."""
    age, start, before, travelled, slack = predictions
    return Predictions(age + seconds, start, before, travelled + travels[..., None], slack + excused[:, None])


def worst_miss(model: Model, predictions: Predictions, q: Array, recent: Array, slack: Any) -> Miss:
    """Hold the reading `q` against each prediction's error bound, widened by `slack`."""
    age, start, before, travels, excused = predictions
    below, above = error_bounds(
        model.bound, travels[0], travels[1:], before, (recent[0] - recent[1])[:, None]
    )
    error = q[:, None] - start - travels[0]
    known = (age < 2 * model.horizon) & ~jnp.isnan(error)
    shares = jnp.where(known, jnp.abs(error) / (jnp.where(error > 0, above, below) + excused + slack), 0)
    worst = nearly_argmax(shares.ravel())
    return Miss(shares.ravel()[worst], 1.0 * (worst // len(age)), error.ravel()[worst], age[worst % len(age)])


def renewed(model: Model, predictions: Predictions, fresh: Predictions, news: Any = True) -> Predictions:
    """Each prediction that has outlived its lifetime gives way to the `fresh` one, if that holds `news`."""
    over = news & (predictions.age >= jnp.minimum(jnp.array(_LIFETIMES), model.horizon))
    return Predictions(*(jnp.where(over, new, old) for new, old in zip(fresh, predictions, strict=True)))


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
    """The monitor alone: the predictions `seconds` later, and the largest share of its bound in use."""
    older = extended(earlier, travels, excused, seconds)
    return renewed(model, older, begun(q, faded, 0 * q)), worst_miss(model, older, q, faded, slack).share
