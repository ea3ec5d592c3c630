"""The part of an arm's bound that follows the pieces of its nearest capsules, in place of those capsules."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from mfcbf_jax.arms.arm import Arm
from mfcbf_jax.arms.collision.approach import support_planes
from mfcbf_jax.arms.collision.narrow_phase import (
    Pieces,
    facing,
    of_each_kind,
    outer_and_inner,
    pieces_of,
    take,
)
from mfcbf_jax.arms.collision.pairs import Pairs
from mfcbf_jax.arms.collision.path_poses import allowances, least_change, reach_of
from mfcbf_jax.arms.geometry import Vectors, cross, dot
from mfcbf_jax.arms.shapes import Shape
from mfcbf_jax.barriers.path_bounds import FAR, Paths
from mfcbf_jax.barriers.rows import Rows
from mfcbf_jax.runtime.reductions import smallest, total

NEAREST = 6  # obstacles that each capsule is steered round; it must be able to stop short of all the others


class Posed(NamedTuple):
    arm: Arm
    frames: Float[Array, "links 4 4"]
    twists: Float[Array, "6 joints"]  # a joint moves a point p at spin × p + slide
    reach: Float[Array, "joints capsules"]  # to anywhere in each capsule

    @property
    def moves(self) -> np.ndarray:
        return 1.0 * self.arm.moves[:, [part.link for part in self.arm.capsules]]

    def gradient(self, point: Vectors, normal: Vectors, sign: Any) -> Float[Array, "joints rows"]:
        """Of the height of each point along its normal, by the joints that `sign` lets move it."""
        normal = jnp.broadcast_to(normal, point.shape)
        slope = self.twists.T @ jnp.vstack([cross(point, normal), normal]).reshape(6, -1)
        slope = (sign * slope.reshape(-1, *point.shape[1:])).reshape(slope.shape)
        return jnp.where(abs(slope) > 64 * jnp.finfo(slope.dtype).eps, slope, 0)


def posed_at(arm: Arm, frames: Array) -> tuple[Posed, Vectors, Float[Array, "joints ends"]]:
    """Also the starts of all the capsules and then their ends, and the reach to each of those."""
    (start, span), count = arm.segments(frames), len(arm.capsules)
    ends, links = jnp.hstack([start, start + span]), np.array(2 * [part.link for part in arm.capsules])
    axes, pivots = arm.joint_lines(frames)
    twists = jnp.vstack([jnp.where(arm.sliding, 0, axes), jnp.where(arm.sliding, axes, cross(pivots, axes))])
    reach, radii = reach_of(arm, pivots, ends, links), np.array([part.radius for part in arm.capsules])
    return Posed(arm, frames, twists, jnp.maximum(reach[:, :count], reach[:, count:]) + radii), ends, reach


class Block(NamedTuple):
    distances: Float[Array, " pairs"]
    now: Rows
    along: Callable[[Paths, Array], Float[Array, "rows vertices"]]  # also given the poses along the paths


def against_obstacles(
    posed: Posed,
    obstacles: Sequence[Shape],
    capsule: Int[Array, " count"],
    number: Int[Array, " count"],
    opened: Array,
) -> Block:
    """Each `capsule` against the obstacle of that `number`, counted on through all the kinds."""
    pieces = pieces_of(posed.arm, posed.frames, capsule)
    blank = jnp.zeros((6, *pieces.radius.shape)).at[3].set(FAR).at[4].set(-FAR)
    found = of_each_kind(
        lambda shape: support_planes(shape, pieces.start, pieces.span), obstacles, number, opened, blank
    )
    normal, (distance, offset, speed), ends = found[:3], found[3:], _ends(pieces)
    moving, level = take(posed.moves, capsule), offset + pieces.radius
    h = dot(ends, normal[:, None]) - level
    now = Rows(
        h.ravel(),
        posed.gradient(ends, normal[:, None], moving[:, None, None]),
        jnp.broadcast_to(-speed, h.shape).ravel(),
    )
    weights = jnp.vstack([-jnp.abs(now.gradient), jnp.minimum(now.rate, 0)]).T
    levers = jnp.tile(take(posed.reach, capsule) * moving, h.size // len(capsule))

    def along(paths: Paths, poses: Array) -> Array:
        _, turned, bowed = allowances(posed.arm, paths, take(posed.reach, capsule).T, moving.T)
        height = (
            dot(_ends_along(pieces, poses), normal[:, None, ..., None]) - level[..., None] - (turned + bowed)
        )
        height = height.reshape(h.size, -1) + weights @ jnp.vstack([paths.spread, paths.time])
        return jnp.maximum(height, (now.h + least_change(posed.arm, paths, now, levers))[:, None])

    return Block((distance - pieces.radius).ravel(), now, along)


def against_itself(posed: Posed, pairs: Pairs, chosen: Int[Array, " count"], opened: Array) -> Block:
    """Each end of an outer piece stays beyond one plane for every inner piece, which that piece carries."""
    outer, inner, gap, normal = facing(posed.arm, posed.frames, pairs, chosen, opened)
    sides, ends = outer_and_inner(posed.arm, pairs), _ends(outer)
    sign = take(posed.moves[:, sides[0]] - posed.moves[:, sides[1]], chosen)
    reach = take(posed.reach[:, sides[0]], chosen)
    beyond = jnp.maximum(*(dot(normal, x[:, :, None]) for x in (inner.start, inner.start + inner.span)))
    offset = jnp.where(gap < FAR, beyond + outer.radius + inner.radius[:, None], -FAR)
    heights = dot(ends[:, None], normal[:, :, None]) - offset[:, None]
    slots, h = jnp.arange(len(gap))[:, None, None, None], smallest(heights)
    lowest = slots == smallest(jnp.where(heights <= h, slots, len(gap)))
    points = jnp.broadcast_to(ends[:, None], (3, *heights.shape))
    slopes = posed.gradient(points, normal[:, :, None], sign[:, None, None, None])
    steepest = total(jnp.where(lowest[:, None], slopes.reshape(-1, *heights.shape).swapaxes(0, 1), 0))
    now = Rows(h.ravel(), steepest.reshape(len(sign), -1), 0 * h.ravel())
    each = Rows(heights, slopes.reshape(-1, *heights.shape), jnp.zeros_like(heights))
    levers = (reach * jnp.abs(sign))[:, None, None, None]
    carrier = take(posed.frames[:, :3].T, inner.link)
    local, level = [dot(carrier[axis], normal) for axis in range(3)], offset - dot(carrier[3], normal)

    def along(paths: Paths, poses: Array) -> Array:
        _, turned, bowed = allowances(posed.arm, paths, reach.T, sign.T != 0)
        then = _poses_of(poses, inner.link)
        points = _ends_along(outer, poses) - then[3, :, None, None]
        seen = [dot(then[axis], points) for axis in range(3)]
        height = (
            sum(local[axis][:, None, ..., None] * seen[axis] for axis in range(3)) - level[:, None, ..., None]
        )
        height -= (jnp.abs(slopes).T @ paths.spread).reshape(height.shape)
        anywhere = smallest(heights + least_change(posed.arm, paths, each, levers))
        return jnp.maximum(smallest(height) - (turned + bowed), anywhere[..., None]).reshape(h.size, -1)

    return Block(gap.ravel(), now, along)


def _ends(pieces: Pieces) -> Float[Array, "3 2 pieces count"]:
    return jnp.stack([pieces.start, pieces.start + pieces.span], axis=1)


def _poses_of(poses: Array, links: Array) -> Float[Array, "4 3 count vertices"]:
    return poses.at[links].get(mode="promise_in_bounds").transpose(1, 2, 0, 3)


def _ends_along(pieces: Pieces, poses: Array) -> Float[Array, "3 2 pieces count vertices"]:
    pose = _poses_of(poses, pieces.link)[:, :, None, None]
    return pose[3] + sum(pose[axis] * pieces.local[:, axis, ..., None] for axis in range(3))
