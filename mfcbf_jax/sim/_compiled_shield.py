"""Any shield, for a control loop: compiled once, then NumPy in and NumPy out, and called as a guard is."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from mfcbf_jax.barriers.joint_space import Barriers, as_tuple
from mfcbf_jax.cbf.command import Status
from mfcbf_jax.cbf.compiled import make_filter
from mfcbf_jax.guard.compiled import FilterAsGuard, Guard
from mfcbf_jax.guard.model import Model
from mfcbf_jax.runtime.arrays import Numbers
from mfcbf_jax.runtime.low_latency import own_settings
from mfcbf_jax.sim._closed_loop import shield_step, status_of
from mfcbf_jax.sim._parts import Shield
from mfcbf_jax.sim._shields import AnyShield, Gains, as_shield, design_of


class _Info(NamedTuple):
    status: Status


class _UsersShield:
    def __init__(self, shield: Shield, barriers: Barriers) -> None:
        self._shield, self._barriers = shield, barriers
        self.reset()

    def reset(self, target: Numbers | None = None) -> None:
        self._target, self._begun = target, False

    def __call__(
        self, q: Numbers, wanted: Numbers, barriers: Barriers | None = None, **read: Any
    ) -> tuple[np.ndarray, _Info]:
        barriers = self._barriers if barriers is None else barriers
        with own_settings():
            if not self._begun:
                self._state = self._shield.init(barriers, **self._shield.needed(target=self._target))
                self._begun = True
            self._state, u, status = _step(self._shield, self._state, q, wanted, barriers, read)
        return np.array(u), _Info(Status(int(status)))


def compile_shield(
    shield: AnyShield, barriers: Barriers, joints: Sequence[int], period: float | None = None
) -> Any:
    """The guard as `make_guard` compiles it, the filter as `make_filter` does, and any other by `jit`.

    `joints` are the robot's numbers for those in q. With a `period`, a gain too high for it is refused.
    """
    design, listed = design_of(shield), as_tuple(barriers)
    if isinstance(design, Model):
        return Guard(design, listed, joints)
    if isinstance(design, Gains):
        safe = make_filter(listed, *design, joints=len(joints), period=period)
        return FilterAsGuard(safe, design.max_speed, listed)
    return _UsersShield(as_shield(shield), barriers)


@jax.jit
def _step(shield: Shield, state: Any, q: Numbers, wanted: Numbers, barriers: Barriers, read: dict) -> tuple:
    state, u, info = shield_step(shield, state, q, wanted, barriers, **read)
    return state, u, status_of(info, wanted, u)
