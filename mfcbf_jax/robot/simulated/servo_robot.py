"""A simulated position servo as a `Robot`."""

from typing import Any

import numpy as np

from mfcbf_jax.robot.interface import Joints, State
from mfcbf_jax.robot.simulated.base import SimulatedRobot, checked_pose
from mfcbf_jax.sim import servos


class ServoRobot(SimulatedRobot):
    """A robot that takes target positions. The `settings` are those of `sim.servos.make_servo`."""

    command = "position"
    acceleration: float | None = None

    def __init__(self, pose: Any, **settings: Any) -> None:
        self.joints = np.size(pose)
        self._servo = servos.make_servo(self.joints, **settings)
        self.period, self._state = (
            self._servo.period,
            servos.start(self._servo, checked_pose(pose, self.joints)),
        )

    @property
    def target(self) -> Joints:
        return self._state.target

    def read(self) -> State:
        return State(float(self._state.tick * self.period), self._state.q, self._state.velocity)

    def send(self, target: Joints) -> None:
        self._state = servos.step(self._servo, self._state, np.array(target, float))
