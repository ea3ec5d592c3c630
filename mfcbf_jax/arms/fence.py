"""A lower bound on an arm's clearance along a whole path, from the distances at one pose.

A convex shape lies behind the plane through its nearest point, and a capsule is clear of that plane if both
its ends are. So only the capsules' ends are followed along the path, and no post is too thin to be seen.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mfcbf_jax.arms.approach import approach, between_segments
from mfcbf_jax.arms.arm import Arm
from mfcbf_jax.arms.geometry import Vectors, cross, dot
from mfcbf_jax.arms.shapes import Box, Shape
from mfcbf_jax.safety.barriers import HalfSpace, Sphere
from mfcbf_jax.safety.fences import FAR, Fence, Paths, nearest, unsteered
from mfcbf_jax.safety.folds import largest, least, root, smallest, total
from mfcbf_jax.safety.rows import Rows, joined

_NEAREST = 6  # obstacles that each capsule is steered round; it must be able to stop short of all the others


class _Planes(NamedTuple):
    """Each keeps one end of a capsule at normal·end ≥ offset."""

    normal: Float[Array, "3 rows"]
    offset: Float[Array, " rows"]
    rate: Float[Array, " rows"]
    end: np.ndarray  # the starts of all the capsules come first, then their ends
    link: np.ndarray  # the one that carries the plane; 0 for an obstacle


def arm_fence(
    arm: Arm, obstacles: Sequence[Shape], checked: Sequence[int], pairs: Sequence, q: Array, horizon: Array
) -> Fence:
    frames, n, count = jnp.asarray(arm.frames(q)), arm.joints, len(arm.capsules)
    start, span = arm.segments(frames)
    ends, links = jnp.hstack([start, start + span]), np.array(2 * [part.link for part in arm.capsules])
    parts, distances, beyond = [], [jnp.zeros(0)], jnp.zeros(0)
    if any(len(shape.velocity) for shape in obstacles):
        planes, distance, beyond = _obstacle_planes(arm, obstacles, np.array(checked), ends, horizon)
        parts, distances = [planes], [distance]
    if pairs:
        planes, distance = _own_planes(arm, np.array(pairs), ends)
        parts, distances = [*parts, planes], [*distances, distance]
    if not parts:
        return Fence(jnp.array(jnp.inf), joined([], n), lambda paths: (paths.center[:0], None))
    normal, offset, rate = (jnp.concatenate([part[k] for part in parts], axis=-1) for k in range(3))
    end, link = (np.concatenate([part[k] for part in parts]) for k in (3, 4))
    fixed = int((link == 0).sum())  # These planes come first. The others turn with their link.
    bounded = np.array([*checked, *(index + count for index in checked)], int)[: len(beyond)]

    (axes, pivots), numbers = arm.joint_lines(frames), np.arange(n)[:, None]
    spin, slide = jnp.where(arm.sliding, 0, axes), jnp.where(arm.sliding, axes, cross(pivots, axes))
    gradient = jnp.vstack([spin, slide]).T @ jnp.vstack([cross(ends[:, end], normal), normal])
    between = (link <= numbers) & (numbers < links[end])  # the joints that move an end against its plane
    gradient = jnp.where(between & (abs(gradient) > 64 * jnp.finfo(q.dtype).eps), gradient, 0)
    carrier = frames[link[fixed:], :3].transpose(1, 2, 0)
    local = total(carrier[:, :3] * normal[:, None, fixed:])
    level = offset - jnp.pad(dot(normal[:, fixed:], carrier[:, 3]), (fixed, 0))
    # Rows with the same end and the same joints share their allowance for the kinematics' curvature.
    kinds, kind = np.unique(
        [np.append(end, bounded), np.append(link, 0 * bounded)], axis=1, return_inverse=True
    )
    moving = ((kinds[1] <= numbers) & (numbers < links[kinds[0]])).T
    reach = _reach(arm, pivots, ends, links).T[kinds[0]]
    weights = jnp.vstack([-jnp.abs(gradient), jnp.minimum(rate, 0)]).T

    def along(paths: Paths) -> tuple[Array, None]:
        poses = _poses(arm, q[:, None] + paths.center)
        points = _ends(arm, poses)
        then, seen = poses[link[fixed:]], points[end[fixed:]]
        turning = sum(then[:, axis] * local[axis, :, None, None] for axis in range(3))
        heights = points[end[:fixed]] * normal.T[:fixed, :, None], (seen - then[:, 3]) * turning
        height = jnp.vstack([total(part.swapaxes(0, 1)) for part in heights]) - level[:, None]
        slid = jnp.max(1.0 * arm.sliding @ (jnp.abs(paths.center) + paths.spread)) if arm.sliding.any() else 0
        whole, turned, bowed = _allowances(paths, moving * (reach + slid), moving)
        height += weights @ jnp.vstack([paths.spread, paths.time]) - (turned + bowed)[kind[: len(end)]]
        moved = (points[bounded] - ends.T[bounded, :, None]).swapaxes(0, 1)
        return jnp.vstack(
            [height, beyond[:, None] - root(dot(moved, moved)) - (whole + bowed)[kind[len(end) :]]]
        ), None

    now = Rows(dot(ends[:, end], normal) - offset, gradient, rate)
    return Fence(least(jnp.concatenate(distances)), joined([now, unsteered(beyond, n)], n), along)


def _allowances(paths: Paths, reach: Float[Array, "kinds joints"], moving: np.ndarray) -> tuple[Array, ...]:
    """In metres at each vertex: the whole error box; what it gains as the arm turns; and the bow of an arc.

    An end's second derivative by two joints is at most its reach from the outer one.
    """
    whole, angle = reach @ paths.spread, (1.0 * moving) @ (jnp.abs(paths.center) + paths.spread)
    legs, vertices = jnp.pad(jnp.abs(paths.legs), ((0, 0), (2, 1))), len(paths.time)
    longest = largest(jnp.stack([legs[:, shift : shift + vertices] for shift in range(4)]))
    return whole, whole * jnp.minimum(angle, 1), (jnp.sqrt(reach) @ longest) ** 2 / 4


def _reach(arm: Arm, pivots: Vectors, ends: Vectors, links: np.ndarray) -> Float[Array, "joints ends"]:
    """The length of the chain from each joint to each end; at least 1 up to a joint that slides."""
    steps, last = pivots[:, 1:] - pivots[:, :-1], np.maximum(links - 1, 0)
    chain = total(jnp.triu(np.ones((arm.joints, arm.joints)), 1)[:-1] * jnp.sqrt(dot(steps, steps))[:, None])
    tip = ends - pivots[:, last]
    reach = jnp.sqrt(dot(tip, tip)) + chain[last] - chain[:, None]
    slides = np.cumsum(arm.sliding)
    return jnp.maximum(reach, slides[last] - (slides - arm.sliding)[:, None] > 0)


def _obstacle_planes(
    arm: Arm, obstacles: Sequence[Shape], checked: np.ndarray, ends: Vectors, horizon: Array
) -> tuple[_Planes, Array, Array]:
    """The planes of each capsule's nearest obstacles, its least distance, and its distance from the rest."""
    start, end = ends[:, checked], ends[:, checked + len(arm.capsules)]
    radii, found = np.array([arm.capsules[index].radius for index in checked]), []
    for shape in obstacles:
        near = approach(shape, start, end - start)
        distance = smallest(near.distance) if isinstance(shape, HalfSpace) else near.distance[0]
        normal = jnp.broadcast_to(near.normal[:, 0], (3, *distance.shape))
        found.append(
            (normal, distance, *(jnp.broadcast_to(x, distance.shape) for x in _support(shape, normal)))
        )
    normal, distance, offset, speed = (jnp.concatenate(x, axis=-1) for x in zip(*found, strict=True))
    table = jnp.concatenate([normal, (offset + radii[:, None])[None], -speed[None]])
    distance, beyond = distance.T - radii + 0 * speed.T, jnp.zeros(0)
    if len(distance) > _NEAREST + 1:
        chosen, beyond = nearest(distance - horizon * jnp.maximum(speed.T, 0), _NEAREST)
        table = table[:, np.arange(len(checked))[:, None], chosen.T]
    index = np.repeat(checked, table.shape[-1])
    table, index = jnp.tile(table.reshape(5, -1), 2), np.append(index, index + len(arm.capsules))
    planes = _Planes(table[:3], table[3], table[4], index, 0 * index)
    return planes, least(distance.ravel())[None], jnp.tile(jnp.minimum(beyond, FAR), 2)


def _support(shape: Shape, normal: Float[Array, "3 capsules shapes"]) -> tuple[Array, Array]:
    """How far each shape reaches along the normal, and the most that this grows in a second."""

    def towards(vectors: Any) -> Array:
        return dot(normal, vectors.T[:, None])

    speed = towards(shape.velocity)
    if isinstance(shape, Sphere):
        return towards(shape.center) + shape.radius, speed
    if isinstance(shape, HalfSpace):
        return shape.offset / jnp.sqrt(total(shape.normal.T**2)), speed
    if isinstance(shape, Box):
        extent = sum(abs(towards(shape.rotation[:, :, k])) * shape.size[:, k] for k in range(3))
        across = cross(normal, shape.angular_velocity.T[:, None])
        return towards(shape.center) + extent / 2, speed + root(
            dot(across, across) * total(shape.size.T**2)
        ) / 2
    reach = jnp.maximum(towards(shape.start), towards(shape.end)) + shape.radius
    return reach, speed + jnp.maximum(towards(shape.swing), 0)


def _own_planes(arm: Arm, pairs: np.ndarray, ends: Vectors) -> tuple[_Planes, Array]:
    """For each pair, a plane that the capsule nearer the base carries; and their distance."""
    links, radii = (np.array([getattr(part, name) for part in arm.capsules]) for name in ("link", "radius"))
    outer, inner = np.where(links[pairs[:, 0]] > links[pairs[:, 1]], pairs.T, pairs.T[::-1])
    order, count = (
        np.argsort(links[inner], kind="stable"),
        len(arm.capsules),
    )  # The base's stay fixed, so go first.
    outer, inner = outer[order], inner[order]
    lines = (x[:, None] for k in (outer, inner) for x in (ends[:, k], ends[:, k + count] - ends[:, k]))
    _, distance, normals, _ = between_segments(*lines)
    normal, apart = normals[:, 0], radii[outer] + radii[inner]
    offset = jnp.maximum(dot(normal, ends[:, inner]), dot(normal, ends[:, inner + count])) + apart
    twice = partial(jnp.repeat, repeats=2, axis=-1)
    end = np.column_stack([outer, outer + count]).ravel()
    return _Planes(twice(normal), twice(offset), twice(0 * offset), end, links[inner].repeat(2)), distance[
        0
    ] - apart


def _poses(arm: Arm, q: Float[Array, "joints poses"]) -> Float[Array, "links 4 3 poses"]:
    """The columns of `Arm.frames`, for many positions at once and laid out for the compiler to vectorise."""
    travel, bend = jnp.where(arm.sliding[:, None], q, jnp.sin(q)), 1 - jnp.cos(q)

    def follow(pose: Array, joint: tuple) -> tuple[Array, Array]:
        (rest, first, second), travel, bend = joint
        step = rest[..., None] + travel * first[..., None] + bend * second[..., None]
        return total(pose[:, None] * step[:, :, None]), pose

    base = jnp.broadcast_to(arm.base[:3].T[..., None], (4, 3, q.shape[1])).astype(q.dtype)
    last, poses = jax.lax.scan(
        follow, base, (jnp.asarray(np.stack([arm.rest, *arm.motion], 1), q.dtype), travel, bend)
    )
    return jnp.concatenate([poses, last[None]])


def _ends(arm: Arm, poses: Float[Array, "links 4 3 poses"]) -> Float[Array, "ends 3 poses"]:
    _, links, starts, ends, _ = zip(*arm.capsules, strict=True)
    local: Any = np.zeros((2 * len(links), len(poses), 4))
    local[np.arange(len(local)), 2 * links] = np.column_stack([starts + ends, np.ones(len(local))])
    return (local.reshape(len(local), -1) @ poses.reshape(4 * len(poses), -1)).reshape(len(local), 3, -1)
