"""A plant, such as the twin or a user's own, as a `Robot`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from mfcbf_jax.robot.interface import Joints, State
from mfcbf_jax.robot.simulated.base import SimulatedRobot, checked_pose
from mfcbf_jax.sim._closed_loop import closed_loop
from mfcbf_jax.sim._parts import POSITION
from mfcbf_jax.sim._plants import AnyPlant, as_plant
from mfcbf_jax.sim.loops import VelocityLoop


class PlantRobot(SimulatedRobot):
    """It starts at rest at `pose`, which gives its number of joints."""

    def __init__(self, plant: AnyPlant, pose: Joints, seed: int = 0) -> None:
        plant, n = as_plant(plant), np.size(pose)
        self.joints, self.period, self._ticks = n, float(plant.period), 0
        self.acceleration = float(plant.acceleration) if plant.acceleration < np.inf else None

        with jax.enable_x64(True):
            idle = closed_loop(plant, lambda _, q: q, None, [])
            start = idle.init(checked_pose(pose, n), jax.random.key(seed))
            # One array in and one out: the cost of a call is in its arguments.
            flat, unflatten = ravel_pytree(_without_keys(start))

            def tick(packed: Array) -> Array:
                now = jax.tree.map(_like, unflatten(packed[2 * n :]), start)
                later, _ = closed_loop(plant, lambda *_: packed[:n], None, []).step(now)
                reading = idle.reading(later.plant, later.q)
                return jnp.concatenate([reading, later.velocity, ravel_pytree(_without_keys(later))[0]])

            self._state = State(0.0, np.array(idle.reading(start.plant, start.q)), np.zeros(n))
            self._packed = np.concatenate([np.zeros(2 * n), flat])
            self._tick = jax.jit(tick)
            self._tick(self._packed)
        self.command = idle.plant.command
        if self.command == POSITION:
            self.target = np.array(start.target)

    def read(self) -> State:
        return self._state

    def send(self, velocity: Joints) -> None:
        """Or the target, if the plant takes positions."""
        n = self.joints
        self._packed[:n] = velocity
        if self.command == POSITION:
            self.target = self._packed[:n].copy()
        with jax.enable_x64(True):
            packed = self._packed = np.array(self._tick(self._packed))
        self._ticks += 1
        self._state = State(self._ticks * self.period, packed[:n].copy(), packed[n : 2 * n])


class LoopRobot(PlantRobot):
    """A velocity loop, which knows its joints and so needs no pose."""

    def __init__(self, loop: VelocityLoop, pose: Joints | None = None, seed: int = 0) -> None:
        super().__init__(
            loop, np.zeros(loop.joints) if pose is None else checked_pose(pose, loop.joints), seed
        )


def _is_key(leaf: Any) -> bool:
    return jax.dtypes.issubdtype(jnp.asarray(leaf).dtype, jax.dtypes.prng_key)


def _without_keys(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: jax.random.key_data(leaf) if _is_key(leaf) else leaf, tree)


def _like(leaf: Array, original: Any) -> Array:
    return jax.random.wrap_key_data(leaf, impl=jax.random.key_impl(original)) if _is_key(original) else leaf
