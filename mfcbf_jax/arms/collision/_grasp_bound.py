"""The rows of the load and of the fingers at their opening, and their lower bound along a path.

As for the arm's own capsules, each end stays beyond the plane that supports what it is kept from. A `cond`
skips all of the work while there is no load, or no opening.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mfcbf_jax.arms.collision._grasp import (
    Carried,
    Grasp,
    capsules_at,
    far_capsules,
    fingers_of,
    load_of,
    never,
    permitted,
)
from mfcbf_jax.arms.collision.approach import support_planes
from mfcbf_jax.arms.collision.path_poses import allowances, reach_of
from mfcbf_jax.arms.collision.piece_bounds import NEAREST, Block, Posed
from mfcbf_jax.arms.geometry import dot
from mfcbf_jax.arms.shapes import Shape
from mfcbf_jax.barriers.path_bounds import FAR, Paths, nearest
from mfcbf_jax.barriers.rows import Rows
from mfcbf_jax.runtime._fusion import in_any_batch
from mfcbf_jax.runtime.reductions import largest, root

_ENDS = 4  # of the fingers' pieces that get a row against each obstacle


class _Planes(NamedTuple):
    """Each keeps both ends of a carried capsule at normal·end ≥ offset."""

    normal: Float[Array, "3 capsules slots"]
    offset: Float[Array, "capsules slots"]
    rate: Float[Array, "capsules slots"]
    beyond: Float[Array, " capsules"]  # the distance from all that has no slot
    distance: Float[Array, ""]  # the least


def carried_to_obstacles(
    posed: Posed, obstacles: Sequence[Shape], checked: tuple[int, ...], grasp: Grasp, horizon: Any
) -> list[Block]:
    """The load's block and the fingers'."""
    present, blocks = [shape for shape in obstacles if len(shape.velocity)], []
    things = len(posed.arm.capsules) + np.arange(sum(len(shape.velocity) for shape in present))
    slots = len(things) if len(things) <= NEAREST + 1 else NEAREST
    for carried, active in (
        (load_of(posed.arm, grasp), grasp.loaded),
        (fingers_of(posed.arm, grasp, checked), grasp.opened),
    ):
        if present and carried is not None and not never(active):
            planes = partial(_planes, carried, present, things, grasp, slots, horizon)
            blocks.append(
                _block(posed, carried, active, planes, slots, np.zeros(1, int), slots < len(things))
            )
    return blocks


def carried_to_links(posed: Posed, grasp: Grasp) -> list[Block]:
    """The load against the arm's far capsules, each of which carries its plane."""
    arm, far = posed.arm, far_capsules(posed.arm)
    if not len(far) or never(grasp.loaded):
        return []
    load, capsules = load_of(arm, grasp), [arm.capsules[k] for k in far]

    def planes(ends: Array) -> _Planes:
        return _planes(load, [capsules_at(arm, posed.frames, capsules)], far, grasp, len(far), 0.0, ends)

    links = np.array([part.link for part in capsules])
    return [_block(posed, load, grasp.loaded, planes, len(far), links, pooled=True)]


def _planes(
    carried: Carried,
    shapes: Sequence[Shape],
    things: np.ndarray,
    grasp: Grasp,
    slots: int,
    horizon: Any,
    ends: Float[Array, "3 2 capsules"],
) -> _Planes:
    """The planes of the nearest `slots` shapes to each capsule. `things` are their numbers in the permits."""
    start, span, radius = ends[:, 0], ends[:, 1] - ends[:, 0], carried.radius[:, None]
    found = jnp.concatenate([support_planes(shape, start, span) for shape in shapes], axis=-1)
    away = FAR * permitted(grasp, carried.part, things)
    distance, beyond = found[3] - radius + away, jnp.full(len(radius), FAR, ends.dtype)
    table = jnp.concatenate([found[:3], (found[4] + radius - away)[None], -found[5:]])
    if slots < len(things):
        chosen, beyond = nearest((distance - horizon * jnp.maximum(found[5], 0)).T, slots)
        table = table.at[:, np.arange(len(radius))[:, None], chosen.T].get(mode="promise_in_bounds")
    return _Planes(table[:3], table[3], table[4], jnp.minimum(beyond, FAR), distance.min())


def _block(
    posed: Posed,
    carried: Carried,
    active: Any,
    planes_at: Callable[[Array], _Planes],
    slots: int,
    carriers: np.ndarray,
    leaves_some: bool = False,
    pooled: bool = False,
) -> Block:
    """Rows for the few lowest ends in each slot. Along a path, the first of them answers for all the ends.

    Args:
        active: Otherwise every row is FAR.
        planes_at: From the capsules' ends to their planes.
        carriers: The link that carries each slot's planes, or one for all.
        leaves_some: Whether some shapes have no slot. One more row then keeps all of those out of reach.
        pooled: The slots count as one, and share two rows.
    """
    arm, n, count, dtype = posed.arm, posed.arm.joints, len(carried.link), posed.frames.dtype
    sign = 1.0 * arm.moves[:, carried.link, None] - arm.moves[:, None, carriers]
    members, groups = (2 * count * slots, 1) if pooled else (2 * count, slots)
    kept = min(members, 2 if pooled else _ENDS)
    rows = kept * groups + leaves_some

    def picked(values: Array, chosen: Array) -> Array:
        """From the axes (members, groups, ...) to (kept, groups, ...)."""
        return (
            values if kept == members else values.at[chosen, np.arange(groups)].get(mode="promise_in_bounds")
        )

    def measure() -> tuple:
        ends = carried.placed(posed.frames)
        planes = planes_at(ends)
        points, normal = jnp.broadcast_to(ends[..., None], (3, 2, count, slots)), planes.normal[:, None]
        h = dot(points, normal) - planes.offset
        slopes = posed.gradient(points, normal, sign[:, None])
        table = jnp.vstack([h.ravel(), slopes, jnp.broadcast_to(planes.rate, h.shape).ravel()]).T
        chosen = jnp.zeros((kept, groups), jnp.int32)
        if kept < members:
            chosen = nearest(jax.lax.stop_gradient(h).reshape(members, groups), kept)[0]
        lowest = picked(table.reshape(members, groups, -1), chosen).reshape(-1, n + 2)
        if leaves_some:
            lowest = jnp.vstack([lowest, planes.beyond.min() * np.eye(1, n + 2)])
        return jax.tree.map(lambda x: x.astype(dtype), (planes, slopes, lowest.T)), chosen

    def blank() -> tuple:
        zeros = partial(jnp.zeros, dtype=dtype)
        level = zeros((count, slots))
        planes = _Planes(zeros((3, count, slots)), level, level, zeros(count), zeros(()) + FAR)
        return (planes, zeros((n, members * groups)), zeros((n + 2, rows))), jnp.zeros(
            (kept, groups), jnp.int32
        )

    anywhere = in_any_batch(jnp.asarray(active))
    (planes, slopes, lowest), chosen = jax.lax.cond(anywhere, measure, blank)
    now = Rows(jnp.where(active, lowest[0], FAR), active * lowest[1:-1], active * lowest[-1], in_metres=True)

    def followed(paths: Paths, poses: Array) -> Array:
        ends, then = carried.placed(posed.frames), poses[carried.link].transpose(1, 2, 0, 3)[:, :, None]
        points = then[3] + sum(then[axis] * carried.ends[axis, ..., None] for axis in range(3))
        # Both the ends and the planes, as their carriers see them.
        here, there = posed.frames[carriers, :3].T[:, :, None], poses[carriers].transpose(1, 2, 0, 3)
        offsets = points[:, :, :, None] - there[3, :, None, None]
        height = sum(dot(here[k], planes.normal)[..., None] * dot(there[k], offsets) for k in range(3))
        height -= (planes.offset - dot(here[3], planes.normal))[..., None]

        reach = reach_of(arm, arm.joint_lines(posed.frames)[1], ends.reshape(3, -1), np.tile(carried.link, 2))
        reach = jnp.repeat(largest(reach.T.reshape(2, count, n)), len(carriers), axis=0)
        whole, turned, bowed = (
            x.reshape(count, len(carriers), -1)
            for x in allowances(arm, paths, reach, sign.reshape(n, -1).T != 0)
        )
        height += jnp.minimum(planes.rate, 0)[..., None] * paths.time - turned - bowed
        height = (height.reshape(members * groups, -1) - jnp.abs(slopes).T @ paths.spread).reshape(
            members, groups, -1
        )
        if kept < members:
            height = jnp.concatenate([height.min(axis=0, keepdims=True), picked(height, chosen)[1:]])
        found = height.reshape(kept * groups, -1)
        if leaves_some:
            moved = points - ends[..., None]
            rest = planes.beyond[:, None] - largest(root(dot(moved, moved))) - (whole + bowed)[:, 0]
            found = jnp.vstack([found, rest.min(axis=0)])
        return jnp.where(active, found, FAR).astype(dtype)

    def along(paths: Paths, poses: Array) -> Array:
        far = partial(jnp.full, (rows, len(paths.time)), FAR, dtype)
        return jax.lax.cond(anywhere, partial(followed, paths, poses), far)

    return Block(jnp.where(active, planes.distance, FAR)[None], now, along)
