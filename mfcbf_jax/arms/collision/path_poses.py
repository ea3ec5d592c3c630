"""An arm's poses along a whole path, and how far it can be from them between the path's points."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mfcbf_jax.arms.arm import Arm
from mfcbf_jax.arms.geometry import Vectors, dot
from mfcbf_jax.barriers.path_bounds import Paths
from mfcbf_jax.runtime.reductions import largest, root, total


def poses_along(arm: Arm, q: Float[Array, "joints poses"]) -> Float[Array, "links 4 3 poses"]:
    """The columns of `Arm.frames`, for many positions at once and laid out for the compiler to vectorise."""
    travel, bend = jnp.where(arm.sliding[:, None], q, jnp.sin(q)), 1 - jnp.cos(q)

    def follow(pose: Array, joint: tuple) -> tuple[Array, Array]:
        (rest, first, second), travel, bend = joint
        step = rest[..., None] + travel * first[..., None] + bend * second[..., None]
        return total(pose[:, None] * step[:, :, None]), pose

    base = jnp.broadcast_to(arm.base[:3].T[..., None], (4, 3, q.shape[1])).astype(q.dtype)
    joints = jnp.asarray(np.stack([arm.rest, *arm.motion], 1), q.dtype), travel, bend
    if arm.parents:
        branching = [base]
        for k, parent in enumerate(arm.parents):
            branching.append(follow(branching[parent], tuple(part[k] for part in joints))[0])
        return jnp.stack(branching)
    last, poses = jax.lax.scan(follow, base, joints)
    return jnp.concatenate([poses, last[None]])


def ends_along(arm: Arm, poses: Float[Array, "links 4 3 poses"]) -> Float[Array, "ends 3 poses"]:
    _, links, starts, ends, _ = zip(*arm.capsules, strict=True)
    local: Any = np.zeros((2 * len(links), len(poses), 4))
    local[np.arange(len(local)), 2 * links] = np.column_stack([starts + ends, np.ones(len(local))])
    return (local.reshape(len(local), -1) @ poses.reshape(4 * len(poses), -1)).reshape(len(local), 3, -1)


def reach_of(arm: Arm, pivots: Vectors, ends: Vectors, links: np.ndarray) -> Float[Array, "joints ends"]:
    """The length of the chain from each joint to each end; at least 1 where a joint on the way slides."""
    carrier = arm.parent_links - 1
    steps = pivots - jnp.where(carrier < 0, arm.base[:3, 3:], pivots[:, carrier])
    # For a step, a joint and an end: whether that step lies on the way from the one to the other.
    ways = arm.moves[:, 1:, None] != arm.moves[:, None, links]
    tip = ends - pivots[:, np.maximum(links - 1, 0)]
    reach = root(dot(tip, tip)) + total(ways * root(dot(steps, steps))[:, None, None])
    return jnp.maximum(reach, arm.sliding[:, None] | ways[arm.sliding].any(0))


def allowances(arm: Arm, paths: Paths, reach: Float[Array, "kinds joints"], moving: Any) -> tuple[Array, ...]:
    """In metres at each vertex: the whole error box; what it gains as the arm turns; and the bow of an arc.

    An end's second derivative by two joints is at most its reach from the outer one.
    """
    slid = jnp.max(1.0 * arm.sliding @ (jnp.abs(paths.center) + paths.spread)) if arm.sliding.any() else 0
    reach = moving * (reach + slid)
    whole, angle = reach @ paths.spread, (1.0 * moving) @ (jnp.abs(paths.center) + paths.spread)
    legs, vertices = jnp.pad(jnp.abs(paths.legs), ((0, 0), (2, 1))), len(paths.time)
    longest = largest(jnp.stack([legs[:, shift : shift + vertices] for shift in range(4)]))
    return whole, whole * jnp.minimum(angle, 1), (root(reach) @ longest) ** 2 / 4
