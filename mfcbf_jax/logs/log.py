"""The one form that every recording takes once it is read."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from jaxtyping import Float, Int

CommandOrigin = Literal["own", "controller", "unknown"]
# Constant columns that say which robot this is, and how it was set.
SETUP = ("servo_gain", "servo_lookahead", "robot_model", "robot_serial", "robot_software", "robot_payload")


@dataclass(frozen=True)
class Source:
    name: str
    sha256: str


@dataclass(frozen=True)
class Log:
    """Finite samples in seconds and SI units. Row k holds the command sent and the state just before it."""

    time: Float[np.ndarray, " rows"]  # rises strictly within a segment; 0 at the recording's first row
    command: Float[np.ndarray, "rows joints"]
    velocity: Float[np.ndarray, "rows joints"]
    # 0, 1, 2, ...: unbroken stretches. A new trial, file, gap or clock restart starts the next one.
    segment: Int[np.ndarray, " rows"]
    # 0, 1, 2, ...: separately recorded trials or files, each one or more whole segments.
    trial: Int[np.ndarray, " rows"]
    joints: tuple[int, ...]  # the robot's number for each column
    row: Int[np.ndarray, " rows"] | None = None  # each sample's data row in its file, from 0
    position: Float[np.ndarray, "rows joints"] | None = None
    names: tuple[str, ...] = ()  # the joints' names, where the file has them
    unit: str = "rad/s"  # or "m/s", or "SI" where some axes are in each
    # "own": what the host sent (cmd_qd). "controller": the robot's own ramp of it (target_qd).
    origin: CommandOrigin = "unknown"
    acceleration: float | None = None  # the speedJ setting, where it was recorded
    speed_scaling: float | None = None  # the speed slider, where it was recorded
    simulated: bool = False  # recorded on a simulated robot, as far as the file says
    sources: tuple[Source, ...] = ()
    understood: tuple[str, ...] = ()  # what the reader made of the file: columns, units, rate
    warnings: tuple[str, ...] = ()  # what it dropped or doubts
    # The positions sent to a robot that takes them. `command` is then their rate.
    target: Float[np.ndarray, "rows joints"] | None = None
    derived: bool = False  # the velocity was not measured, and is the position's rate
    doubt: str | None = None  # why these may be positions, which no certificate then takes for velocities
    setup: Mapping[str, float] = field(default_factory=dict)  # those of `SETUP` that were recorded
    data_set: bool = False  # the commands are a data set's actions, which may have been clipped on their way
    jerk: float | None = None  # the controller's limit, where it is known

    @property
    def period(self) -> float:
        """The median time between two samples of a segment."""
        return float(np.median(np.diff(self.time)[np.diff(self.segment) == 0]))
