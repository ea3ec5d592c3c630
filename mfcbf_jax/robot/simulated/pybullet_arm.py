"""The xArm 6 that comes with PyBullet, under PyBullet's own velocity motors. None of its dynamics is ours."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mfcbf_jax.errors import InputError
from mfcbf_jax.robot.interface import Joints, State
from mfcbf_jax.robot.simulated.base import SimulatedRobot

_POSE = (0.0, 0.0, -1.8, 0.0, 0.7, 0.0)  # the middle of each joint's range


class _World:
    """PyBullet's functions, on a simulation of our own. Its own wrapper fails noisily at exit."""

    def __init__(self, pybullet: Any) -> None:
        self.pybullet, self._client = pybullet, pybullet.connect(pybullet.DIRECT)

    def __getattr__(self, name: str) -> Any:
        return partial(getattr(self.pybullet, name), physicsClientId=self._client)


class PybulletArm(SimulatedRobot):
    """Its motors reach any velocity as fast as the torque limits in its URDF allow."""

    joints = 6
    period = 0.002
    acceleration = None

    def __init__(self) -> None:
        try:
            import pybullet
            import pybullet_data
        except ImportError:
            raise InputError(
                "The xArm needs the pybullet package: pip install pybullet, or pass xarm=false."
            ) from None
        self._world = world = _World(pybullet)
        world.setGravity(0, 0, -9.81)
        world.setTimeStep(self.period)
        self._body = world.loadURDF(
            str(Path(pybullet_data.getDataPath(), "xarm", "xarm6_robot.urdf")), useFixedBase=True
        )
        described = [world.getJointInfo(self._body, index) for index in range(world.getNumJoints(self._body))]
        turning = [joint for joint in described if joint[2] == pybullet.JOINT_REVOLUTE]
        self._indices, self._torques = [joint[0] for joint in turning], [joint[10] for joint in turning]
        for index, angle in zip(self._indices, _POSE, strict=True):
            world.resetJointState(self._body, index, angle)
        self._ticks, self._state = 0, State(0.0, np.array(_POSE), np.zeros(self.joints))

    def read(self) -> State:
        return self._state

    def send(self, velocity: Joints) -> None:
        world = self._world
        world.setJointMotorControlArray(
            self._body,
            self._indices,
            world.pybullet.VELOCITY_CONTROL,
            targetVelocities=velocity.tolist(),
            forces=self._torques,
        )
        world.stepSimulation()
        q, speed = np.array([joint[:2] for joint in world.getJointStates(self._body, self._indices)]).T
        self._ticks += 1
        self._state = State(self._ticks * self.period, q, speed)
