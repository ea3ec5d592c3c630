"""A lower bound on an arm's clearance along a whole path, from the distances at one pose.

A convex shape lies behind the plane through its nearest point, and a capsule is clear of that plane if both
its ends are. So only the capsules' ends are followed along the path, and no post is too thin to be seen.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mfcbf_jax.arms.arm import Arm
from mfcbf_jax.arms.collision._grasp import left_out, unpacked
from mfcbf_jax.arms.collision._grasp_bound import carried_to_links, carried_to_obstacles
from mfcbf_jax.arms.collision.approach import between_segments, support_planes
from mfcbf_jax.arms.collision.narrow_phase import OPENED, nearest_pairs, outer_and_inner, take
from mfcbf_jax.arms.collision.pairs import Pairs, opened_count
from mfcbf_jax.arms.collision.path_poses import allowances, ends_along, least_change, poses_along
from mfcbf_jax.arms.collision.piece_bounds import (
    NEAREST,
    Block,
    Posed,
    against_itself,
    against_obstacles,
    posed_at,
)
from mfcbf_jax.arms.geometry import Vectors, dot
from mfcbf_jax.arms.shapes import Shape
from mfcbf_jax.barriers.path_bounds import FAR, PathBound, Paths, nearest, unsteered
from mfcbf_jax.barriers.rows import Rows, joined
from mfcbf_jax.runtime.reductions import least, root, total


class _Planes(NamedTuple):
    """Each keeps one end of a capsule at normal·end ≥ offset."""

    normal: Float[Array, "3 rows"]
    offset: Float[Array, " rows"]
    rate: Float[Array, " rows"]
    end: np.ndarray  # the starts of all the capsules come first, then their ends
    link: np.ndarray  # the one that carries the plane; 0 for an obstacle


def arm_bound(
    arm: Arm,
    obstacles: Sequence[Shape],
    checked: Sequence[int],
    pairs: Pairs,
    q: Array,
    horizon: Array,
    grasp: Any = None,
) -> PathBound:
    frames, n, count = jnp.asarray(arm.frames(q)), arm.joints, len(arm.capsules)
    (posed, ends, reach), links = posed_at(arm, frames), np.array(2 * [part.link for part in arm.capsules])
    held = unpacked(arm, grasp)

    parts, blocks, distances, beyond = [], [], [jnp.zeros(0)], jnp.zeros(0)
    if present := [shape for shape in obstacles if len(shape.velocity)]:
        spared = left_out(arm, held, checked, sum(len(shape.velocity) for shape in present))
        planes, distance, beyond, opened = _obstacle_planes(
            posed, present, np.array(checked), spared, ends, horizon
        )
        opened += carried_to_obstacles(posed, present, tuple(checked), held, horizon)
        parts, distances, blocks = [planes], [distance], opened
    others = sum(len(part.offset) for part in parts), len(blocks)  # the planes and blocks of the obstacles
    if pairs:
        planes, distance, opened = _own_planes(posed, pairs, ends)
        parts, distances, blocks = [*parts, planes], [*distances, distance], blocks + opened
        blocks += carried_to_links(posed, held)
    if not parts:
        return PathBound(jnp.array(jnp.inf), joined([], n), lambda paths: (paths.center[:0], None))
    normal, offset, rate = (jnp.concatenate([part[k] for part in parts], axis=-1) for k in range(3))
    end, link = (np.concatenate([part[k] for part in parts]) for k in (3, 4))
    fixed = int((link == 0).sum())  # These planes come first. The others turn with their link.
    bounded = np.array([*checked, *(index + count for index in checked)], int)[: len(beyond)]

    gradient = posed.gradient(ends[:, end], normal, 1.0 * arm.moves[:, links[end]] - arm.moves[:, link])
    carrier = frames[link[fixed:], :3].transpose(1, 2, 0)
    local = total(carrier[:, :3] * normal[:, None, fixed:])
    level = offset - jnp.pad(dot(normal[:, fixed:], carrier[:, 3]), (fixed, 0))
    # Rows with the same end and the same joints share their allowance for the kinematics' curvature.
    kinds, kind = np.unique(
        [np.append(end, bounded), np.append(link, 0 * bounded)], axis=1, return_inverse=True
    )
    moving = (arm.moves[:, links[kinds[0]]] != arm.moves[:, kinds[1]]).T
    weights = jnp.vstack([-jnp.abs(gradient), jnp.minimum(rate, 0)]).T
    here = Rows(dot(ends[:, end], normal) - offset, gradient, rate)
    levers = reach[:, end] * moving[kind[: len(end)]].T

    def along(paths: Paths) -> tuple[Array, None]:
        poses = poses_along(arm, q[:, None] + paths.center)
        points = ends_along(arm, poses)
        then, seen = poses[link[fixed:]], points[end[fixed:]]
        turning = sum(then[:, axis] * local[axis, :, None, None] for axis in range(3))
        heights = points[end[:fixed]] * normal.T[:fixed, :, None], (seen - then[:, 3]) * turning
        height = jnp.vstack([total(part.swapaxes(0, 1)) for part in heights]) - level[:, None]
        whole, turned, bowed = allowances(arm, paths, reach.T[kinds[0]], moving)
        height += weights @ jnp.vstack([paths.spread, paths.time]) - (turned + bowed)[kind[: len(end)]]
        height = jnp.maximum(height, (here.h + least_change(arm, paths, here, levers))[:, None])
        moved = (points[bounded] - ends.T[bounded, :, None]).swapaxes(0, 1)
        rest = beyond[:, None] - root(dot(moved, moved)) - (whole + bowed)[kind[len(end) :]]
        return jnp.vstack([height, rest, *(block.along(paths, poses) for block in blocks)]), None

    now = [here, unsteered(beyond, n)]
    distances += [block.distances for block in blocks]
    own = [np.arange(len(end)) >= others[0], np.zeros(len(beyond), bool)]
    own += [np.full(len(block.now.h), k >= others[1]) for k, block in enumerate(blocks)]
    rows = joined(now + [block.now for block in blocks], n)
    return PathBound(least(jnp.concatenate(distances)), rows, along, np.concatenate(own))


def _obstacle_planes(
    posed: Posed,
    obstacles: Sequence[Shape],
    checked: np.ndarray,
    spared: Array,
    ends: Vectors,
    horizon: Array,
) -> tuple[_Planes, Array, Array, list[Block]]:
    """The planes of each capsule's nearest obstacles; the least distance; each capsule's from the rest."""
    arm, blocks = posed.arm, []
    start, end = ends[:, checked], ends[:, checked + len(arm.capsules)]
    radii = np.array([arm.capsules[index].radius for index in checked])[:, None]
    found = jnp.concatenate([support_planes(shape, start, end - start) for shape in obstacles], axis=-1)
    distance, offset, speed, beyond = (
        found[3] - radii + 0 * found[5] + FAR * spared,
        found[4] + radii - FAR * spared,
        found[5],
        jnp.zeros(0),
    )
    soon = distance - horizon * jnp.maximum(speed, 0)
    if arm.pieces:
        chosen, opened, flags = nearest_pairs(soon.ravel(), OPENED)
        blocks.append(
            against_obstacles(
                posed, obstacles, take(checked, chosen // soon.shape[1]), chosen % soon.shape[1], opened
            )
        )
        away = FAR * flags.reshape(soon.shape)
        distance, soon, offset = distance + away, soon + away, offset - away
    table = jnp.concatenate([found[:3], offset[None], -speed[None]])
    if soon.shape[1] > NEAREST + 1:
        chosen, beyond = nearest(soon.T, NEAREST)
        table = table[:, np.arange(len(checked))[:, None], chosen.T]
    index = np.repeat(checked, table.shape[-1])
    table, index = jnp.tile(table.reshape(5, -1), 2), np.append(index, index + len(arm.capsules))
    planes = _Planes(table[:3], table[3], table[4], index, 0 * index)
    return planes, least(distance.ravel())[None], jnp.tile(jnp.minimum(beyond, FAR), 2), blocks


def _own_planes(posed: Posed, pairs: Pairs, ends: Vectors) -> tuple[_Planes, Array, list[Block]]:
    """For each pair, a plane that the capsule nearer the base carries; and their distance."""
    arm, count, blocks = posed.arm, len(posed.arm.capsules), []
    links, radii = (np.array([getattr(part, name) for part in arm.capsules]) for name in ("link", "radius"))
    opened = opened_count(arm, pairs)
    pairs = tuple(
        sorted(pairs, key=lambda pair: links[list(pair)].min())
    )  # The base's stay fixed, so go first.
    outer, inner = outer_and_inner(arm, pairs)
    lines = (x[:, None] for k in (outer, inner) for x in (ends[:, k], ends[:, k + count] - ends[:, k]))
    _, distances, normals, _ = between_segments(*lines, watched=1)
    normal, apart = normals[:, 0], radii[outer] + radii[inner]
    distance = distances[0] - apart
    offset = jnp.maximum(dot(normal, ends[:, inner]), dot(normal, ends[:, inner + count])) + apart
    if opened:
        chosen, near, flags = nearest_pairs(distance, opened)
        blocks.append(against_itself(posed, pairs, chosen, near))
        distance, offset = distance + FAR * flags, offset - FAR * flags
    twice = partial(jnp.repeat, repeats=2, axis=-1)
    end = np.column_stack([outer, outer + count]).ravel()
    return (
        _Planes(twice(normal), twice(offset), twice(0 * offset), end, links[inner].repeat(2)),
        distance,
        blocks,
    )
