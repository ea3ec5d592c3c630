"""The part of a cell that keeps its arm clear of one point cloud."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mfcbf_jax.arms._voxel_tree import leaf_distances
from mfcbf_jax.arms.arm import Arm
from mfcbf_jax.arms.cloud import PointCloud
from mfcbf_jax.arms.collision._body import Body, body_of, sweep_of
from mfcbf_jax.arms.collision._corridor import Corridor, corridor, distances
from mfcbf_jax.arms.collision._grasp import permitted, unpacked
from mfcbf_jax.arms.collision.narrow_phase import take
from mfcbf_jax.arms.collision.path_poses import poses_along
from mfcbf_jax.arms.collision.piece_bounds import Posed, posed_at
from mfcbf_jax.arms.geometry import dot, length_and_direction, nearest_share
from mfcbf_jax.barriers.joint_space import Barrier
from mfcbf_jax.barriers.path_bounds import PathBound, Paths, unsteered
from mfcbf_jax.barriers.rows import Rows, joined
from mfcbf_jax.runtime.reductions import largest, least, root


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class CloudClearance(Barrier):
    cloud: PointCloud
    grasp: Any
    arm: Arm = field(metadata={"static": True})
    checked: tuple[int, ...] = field(metadata={"static": True})
    thing: int = field(metadata={"static": True})  # the cloud's number in the grasp's permits

    @property
    def joints(self) -> int:
        return self.arm.joints

    def rows(self, q: Array) -> Rows:
        """One row: the least distance."""
        cloud, body, posed = self._at(q)
        lower, column = distances(cloud, body.capsules(posed.frames))
        each = _leaf_rows(cloud, body, posed, lower, column)
        return Rows(*(take(x, lower.argmin()[None]) for x in each[:3]))._replace(in_metres=True)

    def constraints(self, q: Array) -> Rows:
        """The planes before what is near, and each capsule's nearest point that none of them hides."""
        cloud, body, posed = self._at(q)
        free = corridor(cloud, body.capsules(posed.frames))
        rows = _plane_rows(body, posed, free), _leaf_rows(cloud, body, posed, free.beyond, free.column)
        return joined(rows, self.joints)._replace(in_metres=True)

    def path_bound(self, q: Array, ahead: Array, horizon: Array) -> PathBound:
        """A capsule's ends stay before its planes, and it moves less than its distance from all the rest."""
        cloud, body, posed = self._at(q)
        pieces, sweep = body.pieces, sweep_of(body, posed)
        moved = pieces.placed(jnp.asarray(self.arm.frames(q + ahead))) - sweep.ends
        free = corridor(cloud, body.capsules(posed.frames), largest(root(dot(moved, moved))))
        planes = _plane_rows(body, posed, free)
        local, link = take(pieces.ends, free.capsule), take(pieces.link, free.capsule)
        place = take(np.searchsorted(body.links, pieces.link), free.capsule)

        def along(paths: Paths) -> tuple[Array, None]:
            poses = poses_along(self.arm, q[:, None] + paths.center)
            curvature, anywhere = sweep.allowances(paths)
            # At each vertex: the normal in the link's frame, and then the height of the link's origin.
            pose = poses.at[link].get(mode="promise_in_bounds").transpose(2, 1, 0, 3)
            seen = dot(pose, free.normal[:, None, :, None])
            height = seen[3] + dot(seen, local[..., None]) - free.offset[:, None]
            height -= curvature.at[place].get(mode="promise_in_bounds")
            height = height.reshape(len(planes.h), -1) - jnp.abs(planes.gradient).T @ paths.spread
            return jnp.vstack([height, sweep.left_of(free.beyond, poses) - anywhere]), None

        now = joined([planes, unsteered(body.by_link(jnp.min, free.beyond), self.joints)], self.joints)
        return PathBound(least(free.distances), now, along, noise=jnp.full(len(now.h), cloud.resolution))

    def expired_age(self, time: Any) -> Any:
        return self.cloud.expired_age(time)

    def named_values(self, q: Float[np.ndarray, " joints"]) -> tuple[np.ndarray, list[str]]:
        body = self._body()
        start, span, radius, _ = body.capsules(self.arm.frames(q))
        found = leaf_distances(np.asarray(self.cloud.tree.array), start, span)
        return body.named(found - radius - self.cloud.radius, self.cloud.name)

    def _body(self) -> Body:
        grasp = unpacked(self.arm, self.grasp)
        body = body_of(self.arm, self.checked, grasp)
        return body._replace(
            kept=body.kept & ~permitted(grasp, body.pieces.part, np.array([self.thing]))[:, 0]
        )

    def _at(self, q: Array) -> tuple[PointCloud, Body, Posed]:
        cloud = jax.lax.stop_gradient(jax.tree.map(jnp.asarray, self.cloud))
        return cloud, self._body(), posed_at(self.arm, jnp.asarray(self.arm.frames(q)))[0]


def _plane_rows(body: Body, posed: Posed, free: Corridor) -> Rows:
    ends, normal = take(body.pieces.placed(posed.frames), free.capsule), free.normal[:, None]
    h = (dot(ends, normal) - free.offset).ravel()
    return Rows(h, posed.gradient(ends, normal, take(body.moves, free.capsule)[:, None]), jnp.zeros_like(h))


def _leaf_rows(cloud: PointCloud, body: Body, posed: Posed, lower: Array, column: Array) -> Rows:
    """Each capsule's lower bound, with the derivatives of its distance from the leaf in that column."""
    start, span, *_ = body.capsules(posed.frames)
    center = take(cloud.tree.array[:3], column).astype(start.dtype)
    point = start + nearest_share(center, start, span) * span
    distance, direction = length_and_direction(point - center)
    h = lower + (column > 0) * (distance - jax.lax.stop_gradient(distance))
    return Rows(h, posed.gradient(point, direction, body.moves * (column > 0)), jnp.zeros_like(h))
