"""An arm against clouds and tracks: the rows, and their lower bounds along a path.

Every piece of the arm counts on its own here, as do the fingers at their opening and the load.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mfcbf_jax.arms._voxel_tree import leaf_distances
from mfcbf_jax.arms.arm import Arm
from mfcbf_jax.arms.cloud import PointCloud
from mfcbf_jax.arms.collision._corridor import Capsules, Corridor, corridor, distances, facing_leaves
from mfcbf_jax.arms.collision._grasp import Carried, Grasp, fingers_of, load_of, permitted
from mfcbf_jax.arms.collision.narrow_phase import take
from mfcbf_jax.arms.collision.path_poses import allowances, poses_along, reach_of
from mfcbf_jax.arms.collision.piece_bounds import Posed
from mfcbf_jax.arms.geometry import Vectors, cross, dot, length_and_direction, nearest_share
from mfcbf_jax.arms.track import Track
from mfcbf_jax.barriers.path_bounds import FAR, PathBound, Paths, unsteered
from mfcbf_jax.barriers.rows import Rows, joined
from mfcbf_jax.runtime.arrays import namespace
from mfcbf_jax.runtime.reductions import largest, least, root, smallest


class Body(NamedTuple):
    """The capsules that are kept from what is sensed."""

    parts: Carried
    present: Bool[Any, " count"]

    def capsules(self, frames: Any, grasp: Grasp | None = None, thing: int = 0) -> Capsules:
        """Where they are; with a grasp, less those that may touch that `thing`."""
        start, end = self.parts.placed(frames).swapaxes(0, 1)
        spared = False if grasp is None else permitted(grasp, self.parts.part, np.array([thing]))[:, 0]
        return Capsules(start, end - start, self.parts.radius, self.present > spared)

    def by_link(self, values: Array, reduction: str) -> Array:
        """From a row for each capsule to a row for each of `links`."""
        own = (take(values.T, np.flatnonzero(self.parts.link == link)) for link in self.links)
        return jnp.stack([getattr(x, reduction)(axis=-1) for x in own])

    @property
    def links(self) -> np.ndarray:
        return np.unique(self.parts.link)


def body_of(arm: Arm, checked: tuple[int, ...], grasp: Grasp) -> Body:
    part = np.array([k for k in checked for _ in arm.contents[k]])
    _, links, starts, ends, radii = zip(*(piece for k in checked for piece in arm.contents[k]), strict=True)
    own = Carried(np.transpose([starts, ends], (2, 0, 1)), np.array(radii), np.array(links), part)
    groups = [(own, np.isin(part, arm.swept) * grasp.opened == 0)]
    for carried, flag in (
        (fingers_of(arm, grasp, checked), grasp.opened),
        (load_of(arm, grasp), grasp.loaded),
    ):
        if carried is not None:
            groups.append((carried, np.ones(len(carried.link), bool) & flag))
    fields = zip(*((*carried, present) for carried, present in groups), strict=True)
    *parts, present = (namespace(*x).concatenate(x, axis=-1) for x in fields)
    return Body(Carried(*parts), present)


def cloud_distances(cloud: PointCloud, capsules: Capsules) -> Float[np.ndarray, " count"]:
    """In NumPy, to explain a tick."""
    found = leaf_distances(np.asarray(cloud.tree.array), capsules.start, capsules.span)
    return np.where(capsules.kept, found - capsules.radius - cloud.radius, np.inf)


def nearest_row(posed: Posed, body: Body, cloud: PointCloud, capsules: Capsules) -> Rows:
    """The least distance from a cloud."""
    rows = _leaf_rows(
        posed, body, cloud, capsules, distances(cloud, capsules, jnp.zeros_like(capsules.start[0]))[1]
    )
    return Rows(*(take(x, rows.h.argmin()[None]) for x in rows[:3]))._replace(in_metres=True)


def cloud_rows(posed: Posed, body: Body, cloud: PointCloud, capsules: Capsules) -> Rows:
    """For the filter: the planes before what is near, and each capsule's nearest point that none hides."""
    free = corridor(cloud, capsules)
    rows = [
        _plane_rows(posed, body, capsules, free),
        _leaf_rows(posed, body, cloud, capsules, free.column),
    ]
    return joined(rows, posed.arm.joints)._replace(in_metres=True)


def cloud_bound(
    posed: Posed, body: Body, cloud: PointCloud, capsules: Capsules, q: Array, ahead: Array
) -> PathBound:
    """A capsule's ends stay before each of its planes, and it moves less than its distance from the rest."""
    arm, parts, sweep = posed.arm, body.parts, _sweep_of(posed, body)
    moved = parts.placed(jnp.asarray(arm.frames(q + ahead))) - sweep.ends
    free = corridor(cloud, capsules, largest(root(dot(moved, moved))))
    planes = _plane_rows(posed, body, capsules, free)
    local, link = take(parts.ends, free.capsule), take(parts.link, free.capsule)
    place = take(np.searchsorted(body.links, parts.link), free.capsule)

    def along(paths: Paths) -> tuple[Array, None]:
        poses = poses_along(arm, q[:, None] + paths.center)
        curvature, anywhere = sweep.allowances(paths)
        # The normal in the link's frame at each vertex, and the height of the link's origin.
        pose = poses.at[link].get(mode="promise_in_bounds").transpose(2, 1, 0, 3)
        seen = dot(pose, free.normal[:, None, :, None])
        height = seen[3] + dot(seen, local[..., None]) - free.offset[:, None]
        height -= curvature.at[place].get(mode="promise_in_bounds")
        height = height.reshape(len(planes.h), -1) - jnp.abs(planes.gradient).T @ paths.spread
        return jnp.vstack([height, sweep.left_of(free.beyond, poses) - anywhere]), None

    now = joined([planes, unsteered(body.by_link(free.beyond, "min"), arm.joints)], arm.joints)
    return PathBound(least(free.distances), now, along, noise=jnp.full(len(now.h), cloud.resolution))


def track_gaps(track: Track, capsules: Capsules) -> tuple[Vectors, Float[Any, "capsules balls"], Vectors]:
    """Each capsule's nearest point to each ball, with their distance and its direction from the ball."""
    start, span, center = capsules.start[..., None], capsules.span[..., None], track.position[:, None]
    point = start + nearest_share(center, start, span) * span
    distance, direction = length_and_direction(point - center)
    gap = distance - capsules.radius[:, None] - track.radius
    return point, namespace(gap, capsules.kept).where(capsules.kept[:, None], gap, FAR), direction


def track_rows(posed: Posed, body: Body, track: Track, capsules: Capsules) -> Rows:
    """For each ball, the nearest capsule."""
    point, gap, direction = track_gaps(track, capsules)
    nearest, balls = gap.argmin(axis=0), np.arange(gap.shape[1])
    sign = take(1.0 * posed.arm.moves[:, body.parts.link], nearest)
    gradient = posed.gradient(point[:, nearest, balls], direction[:, nearest, balls], sign)
    return Rows(gap[nearest, balls], gradient, jnp.zeros(len(balls)), in_metres=True)


def separation_bound(posed: Posed, body: Body, tracks: Sequence[Track], q: Array) -> PathBound:
    """Each link's distance from the tracks, less its own travel and all that they can travel meanwhile."""
    arm, capsules = posed.arm, body.capsules(posed.frames)
    gaps = jnp.hstack([track_gaps(track, capsules)[1] for track in tracks])
    speeds, sweep = jnp.concatenate([track.max_speed for track in tracks]), _sweep_of(posed, body)

    def along(paths: Paths) -> tuple[Array, None]:
        beyond = smallest((gaps - speeds * paths.time.max()).T)
        poses = poses_along(arm, q[:, None] + paths.center)
        return sweep.left_of(beyond, poses) - sweep.allowances(paths)[1], None

    now = unsteered(body.by_link(smallest(gaps.T), "min"), arm.joints)
    return PathBound(gaps.min(), now, along, separation=True)


class _Sweep(NamedTuple):
    """How far the body's capsules move along a path, in any direction."""

    arm: Arm
    body: Body
    ends: Float[Array, "3 2 count"]
    reach: Float[Array, "links joints"]
    gram: Float[Array, "links joints*joints"]  # the largest |J_i·J_j| of a link's ends, for their Jacobians J

    def allowances(
        self, paths: Paths
    ) -> tuple[Float[Array, "links vertices"], Float[Array, "links vertices"]]:
        """For the kinematics' curvature; and for that and the error box too, whatever the direction."""
        whole, turned, bowed = allowances(self.arm, paths, self.reach, self.arm.moves[:, self.body.links].T)
        products = (paths.spread[:, None] * paths.spread).reshape(-1, len(paths.time))
        return turned + bowed, jnp.minimum(whole, root(self.gram @ products) + turned) + bowed

    def left_of(self, distances: Array, poses: Array) -> Float[Array, "links vertices"]:
        """For each link, the least that the travel to these poses leaves of its capsules' distances."""
        parts, rows = self.body.parts, []
        for link in self.body.links:
            own, pose = np.flatnonzero(parts.link == link), poses[link][:, :, None, None]
            local, here = (take(x, own)[..., None] for x in (parts.ends, self.ends))
            moved = pose[3] + sum(pose[axis] * local[axis] for axis in range(3)) - here
            rows.append((take(distances, own)[:, None] - root(largest(dot(moved, moved)))).min(axis=0))
        return jnp.stack(rows)


def _sweep_of(posed: Posed, body: Body) -> _Sweep:
    arm, ends, count = posed.arm, body.parts.placed(posed.frames), len(body.parts.link)
    reach = reach_of(arm, arm.joint_lines(posed.frames)[1], ends.reshape(3, -1), np.tile(body.parts.link, 2))
    spin, slide = posed.twists[:3, :, None, None], posed.twists[3:, :, None, None]
    jacobian = (cross(spin, ends[:, None]) + slide) * arm.moves[:, None, body.parts.link]
    gram = jnp.abs(dot(jacobian[:, :, None], jacobian[:, None])).reshape(-1, 2, count)
    tables = reach.reshape(-1, 2, count), gram
    return _Sweep(arm, body, ends, *(body.by_link(jnp.maximum(x[:, 0], x[:, 1]).T, "max") for x in tables))


def _plane_rows(posed: Posed, body: Body, capsules: Capsules, free: Corridor) -> Rows:
    capsule, normal, offset = free.capsule, free.normal, free.offset
    ends, sign = take(_ends(capsules), capsule), take(1.0 * posed.arm.moves[:, body.parts.link], capsule)
    h = (dot(ends, normal[:, None]) - offset).ravel()
    return Rows(h, posed.gradient(ends, normal[:, None], sign[:, None]), jnp.zeros_like(h))


def _leaf_rows(posed: Posed, body: Body, cloud: PointCloud, capsules: Capsules, column: Array) -> Rows:
    point, h, direction = facing_leaves(jax.lax.stop_gradient(cloud), capsules, column)
    gradient = posed.gradient(point, direction, 1.0 * posed.arm.moves[:, body.parts.link])
    return Rows(h, gradient, jnp.zeros_like(h))


def _ends(capsules: Capsules) -> Float[Array, "3 2 count"]:
    return jnp.stack([capsules.start, capsules.start + capsules.span], axis=1)
