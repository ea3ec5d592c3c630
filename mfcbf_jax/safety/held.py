"""A barrier over more joints than are moved."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from mfcbf_jax.safety.barriers import Barrier
from mfcbf_jax.safety.fences import Fence, Paths
from mfcbf_jax.safety.rows import Rows


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Held(Barrier):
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

    def fence(self, q: Array, ahead: Array, horizon: Array) -> Fence:
        fence = self.barrier.fence(self.pose + self.moved @ q, self.moved @ ahead, horizon)

        def along(paths: Paths) -> tuple[Array, Any]:
            low, slope = fence.along(
                Paths(self.moved @ paths.center, abs(self.moved) @ paths.spread, paths.time)
            )
            return low, None if slope is None else (self.moved[..., None, None] * slope[:, None]).sum(0)

        return Fence(fence.least_h, self._seen(fence.now), along)

    def _seen(self, rows: Rows) -> Rows:
        return rows._replace(gradient=self.moved.T @ rows.gradient)
