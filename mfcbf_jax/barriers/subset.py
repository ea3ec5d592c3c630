"""A barrier over more joints than are moved."""

from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Array, Float

from mfcbf_jax.barriers.joint_space import Barrier
from mfcbf_jax.barriers.path_bounds import PathBound, Paths
from mfcbf_jax.barriers.rows import Rows


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class JointSubset(Barrier):
    """`barrier` at `pose` + `moved`·q."""

    barrier: Barrier
    pose: Float[np.ndarray, " own"]
    moved: Float[np.ndarray, "own joints"]

    @property
    def joints(self) -> int:
        return self.moved.shape[1]

    def rows(self, q: Array) -> Rows:
        return self._seen(self.barrier.rows(self.pose + self.moved @ q))

    def constraints(self, q: Array) -> Rows:
        return self._seen(self.barrier.constraints(self.pose + self.moved @ q))

    def path_bound(self, q: Array, ahead: Array, horizon: Array) -> PathBound:
        return self._bound(self.barrier.path_bound(self.pose + self.moved @ q, self.moved @ ahead, horizon))

    def independent_parts(self) -> tuple[Barrier, ...]:
        return tuple(replace(self, barrier=part) for part in self.barrier.independent_parts())

    def as_of(self, time: Any) -> Self:
        older = self.barrier.as_of(time)
        return self if older is self.barrier else replace(self, barrier=older)

    def expired_age(self, time: Any) -> Any:
        return self.barrier.expired_age(time)

    def named_values(self, q: np.ndarray) -> tuple[np.ndarray, list[str]]:
        return self.barrier.named_values(self.pose + self.moved @ q)

    def _bound(self, bound: PathBound) -> PathBound:
        def along(paths: Paths) -> tuple[Array, Any]:
            low, slope = bound.along(
                Paths(self.moved @ paths.center, abs(self.moved) @ paths.spread, paths.time)
            )
            return low, None if slope is None else (self.moved[..., None, None] * slope[:, None]).sum(0)

        return bound._replace(now=self._seen(bound.now), along=along)

    def _seen(self, rows: Rows) -> Rows:
        return rows._replace(gradient=self.moved.T @ rows.gradient)
