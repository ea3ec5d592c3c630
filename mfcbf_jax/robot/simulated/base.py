"""Simulated robots behind the `Robot` interface. They tick as fast as they can, not in real time."""

from abc import ABC, abstractmethod
from typing import Self

import numpy as np

from mfcbf_jax.errors import InputError, RobotFault
from mfcbf_jax.robot.interface import Joints, State, standing_command, takes_positions

# Upper arm upright, forearm level, tool pointing down.
UR_HOME = np.array([0, -1, 1, -1, -1, 0]) * np.pi / 2

_STILL = 2e-3  # rad/s, averaged over a window
_WINDOW = 0.02


class SimulatedRobot(ABC):
    joints: int
    period: float
    acceleration: float | None
    speed_scaling: float | None = None
    simulated = True

    def __enter__(self) -> Self:
        """So that the `with` block written for a `URRobot` runs unchanged."""
        return self

    def __exit__(self, *_: object) -> None:  # noqa: B027
        pass

    def start(self) -> None:  # noqa: B027
        pass

    @abstractmethod
    def read(self) -> State: ...

    @abstractmethod
    def send(self, velocity: Joints) -> None:
        """Hold `velocity` for one period."""

    def stop(self) -> None:
        # By position, since the measured velocity may be noisy; thrice, since a ringing joint turns round.
        # An encoder's count hides a slow joint for longer.
        ticks, still = max(1, round((5 if takes_positions(self) else 1) * _WINDOW / self.period)), 0
        for _ in range(round(120 / _WINDOW)):
            before = self.read().q
            for _ in range(ticks):
                self.send(standing_command(self))
            moved = np.abs(self.read().q - before).max()
            still = still + 1 if moved < _STILL * ticks * self.period else 0
            if still == 3:
                return
        raise RobotFault("The simulated robot does not come to rest: its velocity loop is unstable.")


def checked_pose(pose: object, joints: int) -> Joints:
    try:
        q = np.array(pose, dtype=float)
    except (TypeError, ValueError):
        q = np.zeros(0)
    if q.shape != (joints,) or not np.isfinite(q).all():
        raise InputError(f"The starting pose must be {joints} finite numbers, not {pose}.")
    return q
