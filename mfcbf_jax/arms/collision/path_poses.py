"""An arm's poses along a whole path, and how far it can be from them between the path's points."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mfcbf_jax.arms.arm import Arm
from mfcbf_jax.arms.geometry import Vectors, dot
from mfcbf_jax.barriers.path_bounds import Paths
from mfcbf_jax.barriers.rows import Rows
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
    reach = moving * (reach + _slid(arm, paths))
    whole, angle = reach @ paths.spread, (1.0 * moving) @ (jnp.abs(paths.center) + paths.spread)
    legs, vertices = jnp.pad(jnp.abs(paths.legs), ((0, 0), (2, 1))), len(paths.time)
    longest = largest(jnp.stack([legs[:, shift : shift + vertices] for shift in range(4)]))
    return whole, whole * jnp.minimum(angle, 1), (root(reach) @ longest) ** 2 / 4


def least_change(
    arm: Arm, paths: Paths, now: Rows, reach: Float[Array, "joints *rows"]
) -> Float[Array, "*rows"]:
    """A lower bound on how the height of each end changes, anywhere on the paths, by Taylor's theorem.

    `allowances` charge the nearest corner of a box with the curvature of the furthest, which forbids a quick
    move away from a boundary. Here each joint pays for curvature only where it has gone. With the second
    derivatives at most √(Rᵢ·Rⱼ), and mᵢ the furthest that joint i goes, the change at x is at least

        Σⱼ (gⱼ·xⱼ − ½·Rⱼ·xⱼ² − κⱼ·|xⱼ|),        κⱼ = Σᵢ √(Rᵢ·Rⱼ)·mᵢ.

    Of each two joints only one counts the other in its κ: the one that goes further. Each term is concave,
    and so least at one end of that joint's range.

    Args:
        now: Gives the gradient g, and the rate at which each plane advances.
        reach: R, from each joint; zero for one that does not move the end. It broadcasts against g.
    """
    low, high = (paths.center - paths.spread).min(axis=1), (paths.center + paths.spread).max(axis=1)
    furthest, joints = jnp.maximum(high, -low), np.arange(arm.joints)
    outdone = jnp.where(joints[:, None] > joints, furthest[:, None] >= furthest, furthest[:, None] > furthest)
    lever = root(reach + (reach > 0) * _slid(arm, paths))
    coupling = lever * jnp.tensordot(outdone * furthest, lever, 1)
    ends = (x.reshape(-1, *[1] * now.rate.ndim) for x in (low, high))
    worst = jnp.minimum(*(now.gradient * x - (lever * x) ** 2 / 2 - coupling * jnp.abs(x) for x in ends))
    return total(worst) + jnp.minimum(now.rate, 0) * paths.time.max()


def _slid(arm: Arm, paths: Paths) -> Any:
    """The most by which sliding joints lengthen any reach."""
    return jnp.max(1.0 * arm.sliding @ (jnp.abs(paths.center) + paths.spread)) if arm.sliding.any() else 0
