"""Noticing a barrier that moves between two ticks without giving its velocity."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from mfcbf_jax.guard.model import Model

_SMOOTHING = 0.05  # seconds over which an obstacle's speed is estimated
_FASTEST = 5.0  # a barrier's number that changes faster than this, or this many full speeds, has jumped
_STILL = 1e-7  # and one that is this near its past has come to rest


def watch(
    model: Model, seen: Any, barriers: Any, elapsed: Array, first: Array
) -> tuple[Any, Any, Array, Array]:
    """The barriers smoothed, and with the motion seen; whether that is news; whether one jumped."""
    fastest, closed = _FASTEST * jnp.maximum(1, model.bound.speed), -jnp.expm1(-elapsed / _SMOOTHING)

    def any_of(test: Any, *trees: Any) -> Array:
        flags = [jnp.ravel(flag) for flag in jax.tree.leaves(jax.tree.map(test, *trees))]
        raised = jnp.concatenate([jnp.zeros(1), *flags])
        return raised @ raised > 0  # `any` would compile to a reduction for each leaf

    def changed() -> tuple[Any, Any, Array, Array]:
        gaps = jax.tree.map(lambda new, old: jnp.where(new == old, 0, new - old), barriers, seen)
        limit = jnp.where(first, 0, fastest * (_SMOOTHING + elapsed))
        steady = jax.tree.map(lambda gap: jnp.where((abs(gap) <= limit) & (abs(gap) > _STILL), gap, 0), gaps)
        rates = jax.tree.map(lambda gap: gap * closed / jnp.maximum(elapsed, 1e-9), steady)
        moving, before = (
            tuple(barrier.seen_moving(rate) for barrier, rate in zip(listed, rates, strict=True))
            for listed in (barriers, seen)
        )
        # An obstacle that has just stopped gave its velocity for the last of its way.
        unannounced = any_of(jnp.not_equal, moving, barriers) & any_of(jnp.not_equal, before, seen)
        smoothed = jax.tree.map(lambda new, gap: new - unannounced * (1 - closed) * gap, barriers, steady)
        jumped = any_of(lambda gap: ~(abs(gap) <= limit), gaps) & ~first
        return smoothed, moving, unannounced, jumped

    no = jnp.array(False)
    return jax.lax.cond(any_of(jnp.not_equal, barriers, seen), changed, lambda: (seen, barriers, no, no))
