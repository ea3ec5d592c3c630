"""A convex region round each of some capsules that holds no point of a cloud.

It is a greedy convex decomposition, as of a safe flight corridor: put a plane before the nearest point,
forget all that lies behind it, and repeat. What no plane hides is at least `beyond` away. The capsules share
the planes, and the one with the least room for its travel gets the next.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from mfcbf_jax.arms._voxel_tree import ROWS, nodes_in
from mfcbf_jax.arms.cloud import PointCloud
from mfcbf_jax.arms.collision._body import Capsules
from mfcbf_jax.arms.collision._tree_search import nearest_leaf
from mfcbf_jax.arms.geometry import dot, length_and_direction, nearest_share
from mfcbf_jax.barriers.path_bounds import FAR

# These trade room against time. The regions are free whatever they are.
_EACH, _FEWEST = 6, 64  # planes: for one capsule, and to share; more capsules than that bring one each
_AMPLE = 0.08, 1.5  # metres, and times its travel: a capsule with this much room needs no plane
# A plane stands off from its point, so that it hides the rough surface round that point too: by these shares
# of the resolution, and of how much further it is than the nearest of all.
_STAND_OFF = 0.2, 0.3
_SLIDING = 0.05  # of the travel: by so much more, if it can then lie along the surface
_ROUNDING = 1e-5  # metres, of those that the cloud's radius allows for


class Corridor(NamedTuple):
    distances: Float[Array, " count"]  # as from `distances`
    beyond: Float[Array, " count"]  # a lower bound on each capsule's distance from all that is not hidden
    column: Int[Array, " count"]  # the nearest such leaf that was found, or 0
    # Each plane keeps both ends of one capsule at normal·end ≥ offset. One that is not used has offset −FAR.
    capsule: Int[Array, " planes"]
    normal: Float[Array, "3 planes"]
    offset: Float[Array, " planes"]


def distances(cloud: PointCloud, capsules: Capsules, enough: Any = FAR) -> tuple[Array, Int[Array, " count"]]:
    """A lower bound on each capsule's distance, the least of which is exact; and a leaf at about that.

    A capsule with `enough` room may get no leaf.
    """

    def measure(least: Array, own: tuple) -> tuple[Array, tuple[Array, Array]]:
        lower, column = _nearest(cloud, own[0], least, own[1])
        return jnp.minimum(least, lower), (lower, column)

    enough = enough + jnp.zeros_like(capsules.start[0])
    cloud, *own = jax.lax.stop_gradient((cloud, jax.tree.map(jnp.transpose, capsules), enough))
    # From the hand inwards, since the hand is the likeliest to be nearest.
    return jax.lax.scan(measure, jnp.asarray(FAR, enough.dtype), tuple(own), reverse=True)[1]


def corridor(cloud: PointCloud, capsules: Capsules, travel: Float[Array, " count"] | None = None) -> Corridor:
    """Greedy convex decomposition of the free space round each capsule, by separating planes.

    Args:
        cloud: The obstacle.
        capsules: Where they are now.
        travel: About how far each may move before it rests, in metres. Without it, as for the filter, each
            also gets its nearest leaf that no plane hides, however far that is.
    """
    cloud, capsules, travel = jax.lax.stop_gradient((cloud, capsules, travel))
    zero = jnp.zeros_like(capsules.start[0])
    count, dtype, moving = len(zero), zero.dtype, zero if travel is None else travel
    ample = _AMPLE[0] + _AMPLE[1] * moving
    enough = zero + FAR if travel is None else ample
    found = distances(cloud, capsules, enough)
    least = found[0].min()
    slots = min(_EACH * count, max(count, _FEWEST))

    def shortage(beyond: Array, used: Array) -> Array:
        return jnp.where(used < _EACH, ample - beyond, -FAR)

    def wanted(carry: tuple) -> Array:
        slot, beyond, column, used, *_ = carry
        return (slot < slots) & ((shortage(beyond, used) > 0) & (column > 0)).any()

    def add_plane(carry: tuple) -> tuple:
        slot, beyond, column, used, hiding, planes = carry
        which = jnp.where(column > 0, shortage(beyond, used), -FAR).argmax()
        capsule, mine = jax.tree.map(lambda x: x[..., which], capsules), jnp.arange(count) == which
        normal, offset = _plane(cloud, capsule, column[which], moving[which], least)
        hides = jnp.append(normal, offset - capsule.radius - cloud.radius + _ROUNDING)
        hiding = jax.lax.dynamic_update_slice(hiding, hides[None, None], (which, used[which], 0 * which))
        planes = jax.lax.dynamic_update_index_in_dim(planes, jnp.hstack([which, normal, offset]), slot, 0)
        lower, leaf = _nearest(cloud, capsule, least, enough[which], hiding[which])
        beyond, column = jnp.where(mine, jnp.maximum(beyond, lower), beyond), jnp.where(mine, leaf, column)
        return slot + 1, beyond, column, used + mine, hiding, planes

    hiding = jnp.tile(jnp.array([0, 0, 1, -FAR], dtype), (count, _EACH, 1))
    planes = jnp.tile(jnp.array([0, 0, 0, 0, -FAR], dtype), (slots, 1))
    start = 0, *found, jnp.zeros(count, int), hiding, planes
    _, beyond, column, _, _, planes = jax.lax.while_loop(wanted, add_plane, start)
    return Corridor(found[0], beyond, column, planes[:, 0].astype(int), planes[:, 1:4].T, planes[:, 4])


def _plane(
    cloud: PointCloud, capsule: Capsules, column: Array, travel: Array, least: Array
) -> tuple[Array, Array]:
    """The normal and offset of a plane between a capsule and a leaf.

    It lies along the surface if that hides the leaf, so that the capsule can slide. Else it faces the leaf.

    Args:
        column: The leaf's, in the cloud's tree.
        travel: About how far this capsule may move.
        least: The least clearance of any capsule.
    """
    columns = jax.lax.dynamic_slice(cloud.tree.array, (0 * column, column), (ROWS, 1))
    leaf = nodes_in(columns[:, 0].astype(travel.dtype))
    start, span, apart = capsule.start, capsule.span, capsule.radius + cloud.radius
    distance, facing = length_and_direction(
        start + nearest_share(leaf.center, start, span) * span - leaf.center
    )
    clearance = distance - apart
    usual = _STAND_OFF[0] * cloud.resolution + _STAND_OFF[1] * jnp.maximum(clearance - least.clip(min=0), 0)

    def offset_along(normal: Array, stand_off: Array) -> Array:
        room = clearance - jnp.clip(clearance / 2, 0, stand_off)
        return dot(normal, start) + jnp.minimum(dot(normal, span), 0) - room

    length, surface = length_and_direction(leaf.normal * jnp.sign(dot(leaf.normal, facing)))
    flat = offset_along(surface, usual + _SLIDING * travel)
    slides = (length > 0) & (dot(surface, leaf.center) + apart <= flat)
    return jnp.where(slides, surface, facing), jnp.where(slides, flat, offset_along(facing, usual))


def _nearest(
    cloud: PointCloud, capsule: Capsules, exact: Array, enough: Array, planes: Array | None = None
) -> tuple:
    """`nearest_leaf`, in clearances."""
    apart = capsule.radius + cloud.radius
    lower, column = nearest_leaf(
        cloud.tree.array, capsule.start, capsule.span, exact + apart, enough + apart, capsule.kept, planes
    )
    return jnp.minimum(lower.astype(apart.dtype) - apart, FAR), column
