"""An arm as clouds and tracks see it: every piece on its own, the fingers at their opening, and the load."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mfcbf_jax.arms.arm import Arm
from mfcbf_jax.arms.collision._grasp import Carried, Grasp, fingers_of, load_of
from mfcbf_jax.arms.collision.narrow_phase import take
from mfcbf_jax.arms.collision.path_poses import allowances, reach_of
from mfcbf_jax.arms.collision.piece_bounds import Posed
from mfcbf_jax.arms.geometry import cross, dot
from mfcbf_jax.barriers.path_bounds import FAR, Paths
from mfcbf_jax.runtime._fusion import materialised
from mfcbf_jax.runtime.arrays import namespace
from mfcbf_jax.runtime.reductions import largest, root, smallest

ByLink = Float[Array, "links vertices"]


class Capsules(NamedTuple):
    start: Float[Array, "3 count"]
    span: Float[Array, "3 count"]
    radius: Float[Array, " count"]
    kept: Bool[Array, " count"]  # from the obstacle


class Body(NamedTuple):
    arm: Arm
    pieces: Carried
    kept: Bool[Any, " count"]

    @property
    def links(self) -> np.ndarray:
        return np.unique(self.pieces.link)

    @property
    def moves(self) -> Float[np.ndarray, "joints count"]:
        return 1.0 * self.arm.moves[:, self.pieces.link]

    def capsules(self, frames: Any) -> Capsules:
        start, end = self.pieces.placed(frames).swapaxes(0, 1)
        return Capsules(start, end - start, self.pieces.radius, self.kept)

    def by_link(self, reduce: Any, values: Float[Array, "*rest count"]) -> Float[Array, "links *rest"]:
        own = (take(values, np.flatnonzero(self.pieces.link == link)) for link in self.links)
        return jnp.stack([reduce(x, axis=-1) for x in own])

    def named(self, distances: Float[np.ndarray, " count"], obstacle: str) -> tuple[np.ndarray, list[str]]:
        """The least of these for each link of the arm's file and for the load, with what it stands for."""
        owners = np.array([*map(self.arm.link_name, self.arm.capsules), "load"])[self.pieces.part]
        least = {name: distances[owners == name].min() for name in owners[self.kept & (distances < FAR / 2)]}
        return np.array([*least.values()]), [f"{name} to {obstacle}" for name in least]


def body_of(arm: Arm, checked: tuple[int, ...], grasp: Grasp) -> Body:
    part = np.array([k for k in checked for _ in arm.contents[k]])
    _, links, starts, ends, radii = zip(*(piece for k in checked for piece in arm.contents[k]), strict=True)
    own = Carried(np.transpose([starts, ends], (2, 0, 1)), np.array(radii), np.array(links), part)
    replaced = np.isin(part, arm.swept) & grasp.opened
    groups = [(own, ~replaced), (load_of(arm, grasp), np.ones(1, bool) & grasp.loaded)]
    if fingers := fingers_of(arm, grasp, checked):
        groups.append((fingers, np.ones(len(fingers.link), bool) & grasp.opened))
    fields = zip(*((*carried, kept) for carried, kept in groups), strict=True)
    *pieces, kept = (namespace(*x).concatenate(x, axis=-1) for x in fields)
    return Body(arm, Carried(*pieces), kept)


class Sweep(NamedTuple):
    """How far a body's capsules move along a path, in any direction."""

    body: Body
    ends: Float[Array, "3 2 count"]
    reach: Float[Array, "links joints"]
    gram: Float[Array, "links joints*joints"]  # the largest |J_i·J_j| of a link's ends, for their Jacobians J

    def allowances(self, paths: Paths) -> tuple[ByLink, ByLink]:
        """For the kinematics' curvature; and for that and the error box too, whatever the direction."""
        arm = self.body.arm
        whole, turned, bowed = allowances(arm, paths, self.reach, arm.moves[:, self.body.links].T)
        products = (paths.spread[:, None] * paths.spread).reshape(-1, len(paths.time))
        return turned + bowed, jnp.minimum(whole, root(self.gram @ products) + turned) + bowed

    def left_of(self, distances: Float[Array, " count"], poses: Array) -> ByLink:
        """The least that the travel to these poses leaves of a link's capsules' distances."""
        pieces = self.body.pieces
        pose = poses[pieces.link].transpose(1, 2, 0, 3)[:, :, None]
        moved = (
            pose[3]
            + sum(pose[axis] * pieces.ends[axis, ..., None] for axis in range(3))
            - self.ends[..., None]
        )
        left = materialised(distances[:, None] - root(largest(dot(moved, moved))))
        return jnp.stack([smallest(left[np.flatnonzero(pieces.link == link)]) for link in self.body.links])


def sweep_of(body: Body, posed: Posed) -> Sweep:
    arm, ends, links = body.arm, body.pieces.placed(posed.frames), body.pieces.link
    reach = reach_of(arm, arm.joint_lines(posed.frames)[1], ends.reshape(3, -1), np.tile(links, 2))
    spin, slide = posed.twists[:3, :, None, None], posed.twists[3:, :, None, None]
    jacobian = (cross(spin, ends[:, None]) + slide) * body.moves[:, None]
    gram = jnp.abs(dot(jacobian[:, :, None], jacobian[:, None]))

    def largest_of_each_link(table: Array) -> Array:
        return body.by_link(jnp.max, jnp.maximum(*table.reshape(-1, 2, len(links)).swapaxes(0, 1)))

    return Sweep(body, ends, largest_of_each_link(reach), largest_of_each_link(gram))
