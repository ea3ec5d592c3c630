"""The guard's monitor: is the robot where it was predicted to be, a little earlier?"""

from functools import partial
from typing import Any, NamedTuple

import jax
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
    faded: Float[Array, "2 n count"]  # the low-passed speeds then
    travels: Float[Array, "5 n count"]  # since then: as `stopping.advance` gives them
    excused: Float[Array, "n count"]  # for commands that may have gone out late, and readings that are off
    span: Any = None  # of a servo: the least and the greatest of the start and the targets, as (2, n, count)


class Miss(NamedTuple):
    """The error that takes the largest share of its bound."""

    share: Float[Array, ""]
    joint: Float[Array, ""]
    error: Float[Array, ""]  # the measured position less the predicted one
    seconds: Float[Array, ""]  # since the prediction began
    beyond: Any = 0.0  # how far each joint of a servo is outside all its recent positions and targets


def no_predictions(joints: int, servo: bool = False) -> Predictions:
    zero = jnp.zeros((joints, len(_LIFETIMES)))
    pair = jnp.stack([zero] * 2)
    return Predictions(jnp.inf + zero[0], zero, pair, jnp.stack([zero] * 5), zero, pair if servo else None)


def begun(q: Array, recent: Array, excused: Array, span: Array | None = None) -> Predictions:
    """One prediction, from the reading `q`, which may be off by `excused`. `recent` is `Motion.faded`."""
    fresh = q, recent[:2], jnp.zeros((5, len(q))), excused, span
    return Predictions(jnp.zeros(1), *jax.tree.map(lambda x: x[..., None], fresh))


def extended(
    predictions: Predictions, travels: Array, excused: Array, seconds: Array, target: Array | None = None
) -> Predictions:
    """The predictions `seconds` later, in which the commands added these `travels`, or `target` stood."""
    age, start, before, travelled, slack, span = predictions
    if target is not None:
        span = jnp.stack([jnp.minimum(span[0], target[:, None]), jnp.maximum(span[1], target[:, None])])
    return Predictions(
        age + seconds, start, before, travelled + travels[..., None], slack + excused[:, None], span
    )


def worst_miss(model: Model, predictions: Predictions, q: Array, recent: Array, slack: Any) -> Miss:
    """Hold the reading `q` against each prediction's error bound and interval, both widened by `slack`."""
    age, start, before, travels, excused, span = predictions
    below, above = error_bounds(
        model.bound, travels[0], travels[1:], before, (recent[0] - recent[1])[:, None]
    )
    error = q[:, None] - start - travels[0]
    shares = jnp.abs(error) / (jnp.where(error > 0, above, below) + excused + slack)
    if model.overshoot is not None and span is not None:
        beyond = q[:, None] - jnp.clip(q[:, None], *span)
        outside = jnp.abs(beyond) / (model.overshoot[:, None] + slack)
        worse = model.contact | (outside > shares)
        shares, error = jnp.where(worse, outside, shares), jnp.where(worse, beyond, error)
    shares = jnp.where((age < 2 * model.horizon) & ~jnp.isnan(error), shares, 0)
    astray = 0 * q if span is None else jnp.abs(q - jnp.clip(q, span[0].min(axis=1), span[1].max(axis=1)))
    worst = nearly_argmax(shares.ravel())
    return Miss(
        shares.ravel()[worst], 1.0 * (worst // len(age)), error.ravel()[worst], age[worst % len(age)], astray
    )


def renewed(model: Model, predictions: Predictions, fresh: Predictions, news: Any = True) -> Predictions:
    """Each prediction that has outlived its lifetime gives way to the `fresh` one, if that holds `news`."""
    over = news & (predictions.age >= jnp.minimum(jnp.array(_LIFETIMES), model.horizon))
    return jax.tree.map(partial(jnp.where, over), fresh, predictions)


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
