"""Estimating the motion of a barrier whose numbers change, and telling it from noise and from a new order.

Each number has a track. It moves if it has left its own running mean by many times its noise, which its
second differences show. Obstacles are matched to tracks by nearest-neighbour association.
"""

from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mfcbf_jax.guard.model import Model
from mfcbf_jax.runtime._fusion import in_any_batch
from mfcbf_jax.runtime.reductions import every, total

_SMOOTHING = 0.05  # seconds over which a speed is estimated
_MEMORY = 0.3  # seconds of the running mean; a number that stands for longer starts its track afresh
_FASTEST = 5.0  # a number that changes faster than this, or this many full speeds, has jumped
_STILL = 1e-7  # and one that changes by less has not moved
_SIGMAS, _FEW_SAMPLES = (
    6.0,
    100.0,
)  # the test's threshold is the first, plus the second over the samples squared
_MOST_SAMPLES = 16  # that the noise is averaged over
_MISSED = 2.5  # of its usual intervals without a change: a number has then stopped
_MOST_MATCHED = 256  # obstacles of one shape; the work grows with their square


class _Track(NamedTuple):
    """Of some obstacles' numbers. An update is a tick at which an obstacle's numbers changed."""

    last: Float[Array, "numbers count"]
    step: Float[Array, "numbers count"]  # at the last update
    mean: Float[Array, "numbers count"]
    variance: Float[Array, "numbers count"]  # of the noise
    rate: Float[Array, "numbers count"]
    moving: Bool[Array, "numbers count"]
    updates: Float[Array, " count"]
    age: Float[Array, " count"]  # seconds since the last update
    interval: Float[Array, " count"]  # seconds before that


class Seen(NamedTuple):
    tracks: tuple[tuple[_Track, ...], ...]  # of each barrier's parts
    moved: Bool[Array, " barriers"]  # at the last tick, by more than noise


def first_seen(barriers: tuple) -> Seen:
    def begun(numbers: Array) -> _Track:
        zero, none = jnp.zeros_like(numbers), jnp.zeros(numbers.shape[1])
        return _Track(numbers, zero, numbers, zero, zero, zero > 0, none, none + _MEMORY, none)

    return Seen(tuple(tuple(map(begun, _tables(x))) for x in barriers), jnp.zeros(len(barriers), bool))


def watch(
    model: Model, seen: Any, barriers: Any, elapsed: Array, first: Array
) -> tuple[Seen, Any, Array, Array]:
    """One tick of the estimate.

    Args:
        seen: From the last tick; or the barriers as they were then.
        elapsed: Seconds since the last tick.
        first: There was none, so no change is a jump.

    Returns:
        The next `seen`; the barriers, with an estimated velocity where they give none; whether any such
        estimate is in use; and whether a barrier jumped.
    """
    seen, barriers, no = (
        seen if isinstance(seen, Seen) else first_seen(seen),
        tuple(barriers),
        jnp.array(False),
    )
    pairs = zip(chain(*seen.tracks), chain(*map(_tables, barriers)), strict=True)
    active = _any([(track.last != numbers) | (track.age < _MEMORY) for track, numbers in pairs])
    idle = seen._replace(moved=jnp.zeros_like(seen.moved)), barriers, no, no
    return jax.lax.cond(
        in_any_batch(active), partial(_estimate, model, seen, barriers, elapsed, first), lambda: idle
    )


def _estimate(model: Model, seen: Seen, barriers: tuple, elapsed: Array, first: Array) -> tuple:
    fastest, no = _FASTEST * jnp.maximum(1, model.bound.speed), jnp.array(False)
    tracks, moving, moved, unannounced, jumped = [], [], [], no, no
    for barrier, earlier in zip(barriers, seen.tracks, strict=True):
        found = [_updated(*pair, elapsed, fastest) for pair in zip(earlier, _tables(barrier), strict=True)]
        own = tuple(track for track, _, _ in found)
        rates = _like(barrier, [jnp.where(track.moving, track.rate, 0) for track in own])
        before = _like(barrier, [track.last - track.step for track in own])
        tracks.append(own)
        moving.append(barrier.seen_moving(rates))
        moved.append(_any([changed for _, changed, _ in found]))
        jumped |= _any([jump for _, _, jump in found]) & ~first
        # An obstacle that has just stopped gave its velocity for the last of its way.
        unannounced |= _differ(moving[-1], barrier) & _differ(before.seen_moving(rates), before)
    return Seen(tuple(tracks), jnp.array(moved, bool)), tuple(moving), unannounced, jumped


def _updated(track: _Track, numbers: Array, elapsed: Array, fastest: Array) -> tuple[_Track, Array, Array]:
    """The tracks after a reading; which obstacles have moved by more than noise; and which have jumped."""
    numbers = jnp.where(jnp.isnan(numbers), track.last, numbers)
    if len(numbers) > 1 and 1 < numbers.shape[1] <= _MOST_MATCHED:
        step = _change(numbers, track.last)
        surprise = (step != 0) & ((step - track.step) ** 2 > 6 * _SIGMAS**2 * track.variance + _STILL**2)
        matched = partial(_matched, numbers, surprise.any())
        track = jax.lax.cond(in_any_batch(surprise.any()), matched, lambda track: track, track)
    step, age = _change(numbers, track.last), jnp.minimum(track.age + elapsed, _MEMORY)
    changed, jumped = (
        ~every(step == 0),
        ~every(jnp.abs(step) <= fastest * (_SMOOTHING + age * (age < _MEMORY))),
    )
    afresh = jumped | (age >= _MEMORY)
    updates = jnp.where(jumped, 0, jnp.where(afresh, 1, track.updates + 1))

    def averaged(old: Array, new: Array, samples: Array, least_weight: Any) -> Array:
        """A plain mean of the first samples, and an exponential one from then on."""
        return jnp.where(samples <= 1, new, old + jnp.maximum(1 / samples, least_weight) * (new - old))

    # White noise has second differences of six times its variance.
    variance = averaged(track.variance, (step - track.step) ** 2 / 6, updates - 1, 1 / _MOST_SAMPLES)
    rate = averaged(track.rate, step / jnp.maximum(age, _STILL), updates - 1, -jnp.expm1(-age / _SMOOTHING))
    mean = jnp.where(afresh, track.last, track.mean)
    threshold = (_SIGMAS + _FEW_SAMPLES / (updates - 1) ** 2) * jnp.sqrt(variance) + _STILL
    moving = (updates > 2) & (jnp.minimum(jnp.abs(numbers - mean), jnp.abs(track.last - mean)) > threshold)
    mean = averaged(mean, numbers, updates + 1, -jnp.expm1(-age / _MEMORY))

    updated = _Track(numbers, step, mean, variance, rate, moving, updates, 0 * age, age)
    waiting = track._replace(
        moving=track.moving & (age < jnp.minimum(_MISSED * track.interval, _MEMORY)), age=age
    )
    track = jax.tree.map(partial(jnp.where, changed), updated, waiting)
    return track, (changed & afresh) | ~every(~track.moving), jumped


def _matched(numbers: Array, wanted: Array, track: _Track) -> _Track:
    """For each obstacle, the nearest track; its own, where that is as near as any or no match is `wanted`."""
    distances = total((numbers[:, :, None] - track.last[:, None]) ** 2)
    own = ~wanted | (jnp.diagonal(distances) <= distances.min(axis=1))
    nearest = jnp.where(own, jnp.arange(len(own)), distances.argmin(axis=1))
    return jax.tree.map(lambda values: values[..., nearest], track)


def _change(new: Array, old: Array) -> Array:
    return jnp.where(new == old, 0, new - old)  # an infinite limit stays put


def _is_shape(part: Any) -> bool:
    """A shape's arrays have one row for each obstacle. Any other number stands alone."""
    return type(part).__module__.startswith("mfcbf_jax.") and hasattr(part, "velocity")


def _tables(barrier: Any) -> list[Float[Array, "numbers count"]]:
    def table(part: Any) -> Array:
        if not _is_shape(part):
            return jnp.reshape(part, (1, -1))
        return jnp.vstack([x.reshape(len(x), _width(x)).T for x in jax.tree.leaves(part)])

    return [table(part) for part in jax.tree.leaves(barrier, is_leaf=_is_shape)]


def _like(barrier: Any, tables: list[Array]) -> Any:
    """The inverse of `_tables`."""
    leaves = []
    for part, table in zip(jax.tree.leaves(barrier, is_leaf=_is_shape), tables, strict=True):
        own = jax.tree.leaves(part)
        blocks = jnp.split(table, np.cumsum([_width(x) for x in own[:-1]], dtype=int))
        leaves += [block.T.reshape(x.shape) for block, x in zip(blocks, own, strict=True)]
    return jax.tree.unflatten(jax.tree.structure(barrier), leaves)


def _width(array: Array) -> int:
    return int(np.prod(array.shape[1:]))


def _differ(one: Any, other: Any) -> Array:
    pairs = zip(jax.tree.leaves(one), jax.tree.leaves(other), strict=True)
    return _any([x != y for x, y in pairs if x is not y])


def _any(flags: list[Array]) -> Array:
    return jnp.concatenate([jnp.zeros(1, bool), *map(jnp.ravel, flags)]).any()
