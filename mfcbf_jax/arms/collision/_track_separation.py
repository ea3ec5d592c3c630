"""The part of a cell that has its arm at rest before a track can reach it: separation monitoring."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mfcbf_jax.arms.arm import Arm
from mfcbf_jax.arms.collision._body import Body, body_of, sweep_of
from mfcbf_jax.arms.collision._grasp import unpacked
from mfcbf_jax.arms.collision.narrow_phase import take
from mfcbf_jax.arms.collision.path_poses import poses_along
from mfcbf_jax.arms.collision.piece_bounds import posed_at
from mfcbf_jax.arms.geometry import Vectors, length_and_direction, nearest_share
from mfcbf_jax.arms.track import Track
from mfcbf_jax.barriers.joint_space import Barrier, joined_values
from mfcbf_jax.barriers.path_bounds import FAR, PathBound, Paths, unsteered
from mfcbf_jax.barriers.rows import Rows
from mfcbf_jax.runtime.arrays import namespace
from mfcbf_jax.runtime.reductions import smallest


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class TrackSeparation(Barrier):
    track: Track
    grasp: Any
    arm: Arm = field(metadata={"static": True})
    checked: tuple[int, ...] = field(metadata={"static": True})

    @property
    def joints(self) -> int:
        return self.arm.joints

    def rows(self, q: Array) -> Rows:
        """For each ball, its distance from the nearest capsule."""
        body, frames = self._body(), jnp.asarray(self.arm.frames(q))
        point, gap, direction = self._gaps(body, frames)
        nearest, balls = gap.argmin(axis=0), np.arange(gap.shape[1])
        contacts = point[:, nearest, balls], direction[:, nearest, balls], take(body.moves, nearest)
        gradient = posed_at(self.arm, frames)[0].gradient(*contacts)
        return Rows(gap[nearest, balls], gradient, jnp.zeros(len(balls)), in_metres=True)

    def path_bound(self, q: Array, ahead: Array, horizon: Array) -> PathBound:
        """Each link's distance, less its own travel and all that the balls can travel meanwhile."""
        body, frames = self._body(), jnp.asarray(self.arm.frames(q))
        gaps, sweep = self._gaps(body, frames)[1], sweep_of(body, posed_at(self.arm, frames)[0])

        def along(paths: Paths) -> tuple[Array, None]:
            beyond = smallest((gaps - self.track.max_speed * paths.time.max()).T)
            poses = poses_along(self.arm, q[:, None] + paths.center)
            return sweep.left_of(beyond, poses) - sweep.allowances(paths)[1], None

        now = unsteered(body.by_link(jnp.min, smallest(gaps.T)), self.joints)
        return PathBound(gaps.min(), now, along, separation=True)

    def as_of(self, time: Any) -> Self:
        return replace(self, track=self.track.as_of(time))

    def named_values(self, q: Float[np.ndarray, " joints"]) -> tuple[np.ndarray, list[str]]:
        body = self._body()
        gaps = np.asarray(self._gaps(body, self.arm.frames(q))[1])
        return joined_values(map(body.named, gaps.T, self.track.each_name))

    def _body(self) -> Body:
        return body_of(self.arm, self.checked, unpacked(self.arm, self.grasp))

    def _gaps(self, body: Body, frames: Any) -> tuple[Vectors, Float[Array, "capsules balls"], Vectors]:
        """Each capsule's nearest point to each ball, their distance, and its direction from the ball."""
        start, span, radius, kept = (x[..., None] for x in body.capsules(frames))
        center = self.track.position[:, None]
        point = start + nearest_share(center, start, span) * span
        distance, direction = length_and_direction(point - center)
        gap = distance - radius - self.track.radius
        return point, namespace(gap, kept).where(kept, gap, FAR), direction
