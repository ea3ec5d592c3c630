"""A simulated velocity loop, such as the twin, as a `Robot`."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from mfcbf_jax.robot.interface import Joints, State
from mfcbf_jax.robot.simulated.base import SimulatedRobot, checked_pose
from mfcbf_jax.sim import loops


class LoopRobot(SimulatedRobot):
    def __init__(self, loop: loops.VelocityLoop, pose: Joints | None = None, seed: int = 0) -> None:
        n = self.joints = loop.joints
        self.period = loop.period
        self.acceleration = loop.acceleration if loop.leading_joint and loop.acceleration < np.inf else None
        q = np.zeros(n) if pose is None else checked_pose(pose, n)
        self._ticks = 0
        self._state = State(0.0, q, np.zeros(n))
        with jax.enable_x64(True):
            # One array in and one out: the cost of a call is in its arguments.
            flat, unflatten = ravel_pytree(loops.start(loop, q))

            def tick(packed: Array) -> Array:
                state = unflatten(packed[2 * n :])
                key = jax.random.fold_in(jax.random.key(seed), state.tick)
                state = loops.step(jax.tree.map(jnp.asarray, loop), state, packed[:n], key)
                return jnp.concatenate([state.q, state.velocity, ravel_pytree(state)[0]])

            self._packed = np.concatenate([np.zeros(2 * n), flat])
            self._tick = jax.jit(tick)
            self._tick(self._packed)

    def read(self) -> State:
        return self._state

    def send(self, velocity: Joints) -> None:
        n = self.joints
        self._packed[:n] = velocity
        with jax.enable_x64(True):
            packed = self._packed = np.array(self._tick(self._packed))
        self._ticks += 1
        self._state = State(self._ticks * self.period, packed[:n].copy(), packed[n : 2 * n])
