"""Looking inside the capsules that are nearest to something. Every other pair counts by its whole capsule.

Pieces are picked out by a matrix product, whose result the compiler keeps. It would repeat an indexing's
arithmetic in every loop that reads it.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from mfcbf_jax.arms.arm import Arm
from mfcbf_jax.arms.collision.approach import between_segments
from mfcbf_jax.arms.collision.pairs import Pairs, meeting
from mfcbf_jax.arms.geometry import Vectors
from mfcbf_jax.arms.shapes import Shape
from mfcbf_jax.barriers.path_bounds import FAR, nearest
from mfcbf_jax.runtime.reductions import total

OPENED = 8  # pairs of a capsule and an obstacle
NEAR = 0.1  # metres: capsules further apart than this stay whole


class Pieces(NamedTuple):
    """Those of some capsules. A capsule with fewer than the most repeats its first."""

    start: Float[Array, "3 pieces count"]
    span: Float[Array, "3 pieces count"]
    radius: Float[Array, "pieces count"]
    local: Float[Array, "2 3 pieces count"]  # the ends, in the link's frame
    link: Int[Array, " count"]


def pieces_of(arm: Arm, frames: Array, capsules: Int[Array, " count"]) -> Pieces:
    most, links = max(map(len, arm.contents)), np.array([part.link for part in arm.capsules])
    padded = [(*own, *[own[0]] * (most - len(own))) for own in arm.contents]
    table = np.array([[(*x.start, *x.end, x.radius) for x in own] for own in padded]).T
    local, pose = table[:6].reshape(2, 3, most, -1), take(frames[:, :3].T, links)
    start, span = (total(pose[:3, :, None] * x[:, None]) for x in (local[0], local[1] - local[0]))
    world = picked(jnp.concatenate([start + pose[3, :, None], span, table[6:]]), capsules)
    return Pieces(world[:3], world[3:6], world[6], picked(local, capsules), take(links, capsules))


def nearest_pairs(
    distance: Float[Array, " pairs"], count: int
) -> tuple[Int[Array, " count"], Bool[Array, " count"], Bool[Array, " pairs"]]:
    """The nearest so many; which of them are near enough to be opened; and the same as flags on all."""
    distance, every = jax.lax.stop_gradient(distance), jnp.arange(len(distance))
    chosen = every if len(distance) <= count else nearest(distance[:, None], count)[0][:, 0]
    return (
        chosen,
        take(distance, chosen) < NEAR,
        (total(1 * (chosen[:, None] == every)) > 0) & (distance < NEAR),
    )


def of_each_kind(
    function: Callable[[Any], Array],
    obstacles: Sequence[Shape],
    number: Int[Array, " count"],
    opened: Array,
    blank: Array,
) -> Array:
    """`function` of the obstacles with these numbers, counted on through all the kinds; else `blank`.

    A kind that has no `opened` pair costs nothing.
    """

    def merged(shape: Shape, own: Array, mine: Array, found: Array) -> Array:
        picks = jax.tree.map(lambda leaf: jnp.asarray(leaf).at[own].get(mode="promise_in_bounds"), shape)
        return jnp.where(mine, function(picks), found)

    first, found = 0, blank
    for shape in obstacles:
        own = (number - first).clip(0, len(shape.velocity) - 1)
        mine = opened & (own == number - first)
        found = jax.lax.cond(
            total(1 * mine) > 0, partial(merged, shape, own, mine), lambda found: found, found
        )
        first += len(shape.velocity)
    return found


class Facing(NamedTuple):
    """Some pairs of the arm's own capsules, piece against piece."""

    outer: Pieces
    inner: Pieces
    gap: Float[Array, "inner outer count"]  # FAR where the two cannot meet, or the pair is not opened
    normal: Float[Array, "3 inner outer count"]


def outer_and_inner(arm: Arm, pairs: Pairs) -> tuple[np.ndarray, np.ndarray]:
    both, links = np.array(pairs), np.array([part.link for part in arm.capsules])
    outer, inner = np.where(links[both[:, 0]] > links[both[:, 1]], both.T, both.T[::-1])
    return outer, inner


def facing(arm: Arm, frames: Array, pairs: Pairs, chosen: Int[Array, " count"], opened: Array) -> Facing:
    sides = outer_and_inner(arm, pairs)
    outer, inner = (pieces_of(arm, frames, take(side, chosen)) for side in sides)
    most = len(outer.radius)
    flags = [
        meeting(arm, pair) if pair[1] == out else meeting(arm, pair).T
        for pair, out in zip(pairs, sides[0], strict=True)
    ]
    lines: list[Vectors] = [x[:, None, None] for x in (outer.start, outer.span)]
    lines += [x[:, None, :, None] for x in (inner.start, inner.span)]
    _, distance, normal, _ = between_segments(*lines, watched=1)
    meets = opened & take(np.stack(flags, axis=-1)[:most, :most], chosen)
    return Facing(
        outer, inner, jnp.where(meets, distance[0] - outer.radius - inner.radius[:, None], FAR), normal[:, 0]
    )


def take(values: Any, indices: Any) -> Array:
    """Along the last axis."""
    return jnp.asarray(values).at[..., indices].get(mode="promise_in_bounds")


def picked(values: Any, indices: Array) -> Array:
    """`take`, of finite values."""
    *shape, count = values.shape
    choice = (jnp.arange(count)[:, None] == indices).astype(float)
    return jnp.matmul(values.reshape(-1, count), choice, precision="highest").reshape(*shape, len(indices))
