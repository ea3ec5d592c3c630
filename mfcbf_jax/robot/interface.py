"""What the control loop needs of a robot."""

from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Float

Joints = Float[np.ndarray, " joints"]

# A UR's joints turn a full circle either way, but its elbow meets the upper arm, and a UR3's last has no end.
UR_LIMITS = np.array([2, 2, 1, 2, 2, np.inf]) * np.pi


class State(NamedTuple):
    """One sample, all of it from the same instant."""

    time: float  # seconds on the robot's own clock
    q: Joints
    velocity: Joints


class Robot(Protocol):
    """A velocity-controlled robot. Any method raises `RobotFault` once it cannot be driven safely.

    It may also have `unit`, `max_speed` and `position_limit` (either way from zero), which are then checked.
    With `command = "position"` it is sent target positions, and its `target` is the one that stands. Its
    `setup` holds those of `logs.log.SETUP` that it knows. `watchdog`, `braking` and `braking_delay` say how
    it stops by itself.
    """

    joints: int
    period: float  # seconds from one command to the next
    acceleration: float | None  # the limit at which it ramps a command on the leading joint, if it does
    speed_scaling: float | None  # its speed slider, if it has one
    simulated: bool

    def start(self) -> None:
        """Get ready to move, without moving. Called before every run."""

    def read(self) -> State:
        """Wait for the next tick and return its state. Also works before `start`."""

    def send(self, velocity: Joints) -> None:
        """Command a velocity. Hardware must stop by itself if no other follows."""

    def stop(self) -> None:
        """Brake, and return at rest. Called after every run, however it ended."""


def takes_positions(robot: Robot) -> bool:
    return getattr(robot, "command", "velocity") == "position"


def speed_limits(robot: Robot) -> Joints:
    return np.broadcast_to(getattr(robot, "joint_speeds", getattr(robot, "max_speed", np.inf)), robot.joints)


def standing_command(robot: Robot) -> Joints:
    """What leaves the robot where it is."""
    return np.array(robot.target) if takes_positions(robot) else np.zeros(robot.joints)  # type: ignore[attr-defined]


class JointBox(NamedTuple):
    """The joint positions that a robot has been allowed to move within."""

    lower: Joints
    upper: Joints
