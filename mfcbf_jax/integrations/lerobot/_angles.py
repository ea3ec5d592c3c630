"""Between a follower's units and the URDF's radians."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from lerobot.motors import MotorNormMode
from lerobot.robots import Robot

from mfcbf_jax.errors import InputError
from mfcbf_jax.integrations.lerobot._config import GuardOptions
from mfcbf_jax.robot.interface import JointBox, Joints


class Span(NamedTuple):
    """A motor's calibrated range."""

    middle: float  # in the follower's units
    scale: float  # radians for each of them
    half: float  # radians from the middle to either end


def guarded_joints(follower: Robot, options: GuardOptions) -> list[str]:
    """The motors that are guarded, once the options have been checked against them."""
    motors = [key.removesuffix(".pos") for key in follower.action_features if key.endswith(".pos")]
    names = [name for name in motors if "gripper" not in name] if options.joints is None else options.joints
    if not names or len({*names} & {*motors}) != len(names):
        raise InputError(f"joints must name motors that take positions, each once, of {motors}; not {names}.")
    for option in ("signs", "offsets", "scales"):
        for name, value in getattr(options, option).items():
            if name not in names:
                raise InputError(f"{option} names {name}, which is none of {', '.join(names)}.")
            allowed = {"signs": abs(value) == 1, "offsets": abs(value) <= 360, "scales": 0 < value < np.inf}
            if not allowed[option]:
                raise InputError(
                    f"{option} has {value} for {name}. A sign is 1 or -1, an offset is up to 360 degrees "
                    "either way, and a scale is positive."
                )
    return names


def arms_of(follower: Robot) -> dict[str, Any]:
    """The follower and, if it is made of several arms, each of them; by the prefix of their motors' names."""
    parts = {name: part for name, part in vars(follower).items() if isinstance(part, Robot)}
    return {"": follower} | {name.removesuffix("arm"): part for name, part in parts.items()}


class Angles:
    """The guarded joints of a calibrated follower. `travel` is their calibrated range."""

    def __init__(self, follower: Robot, options: GuardOptions) -> None:
        self.names, self._follower = guarded_joints(follower, options), follower
        self._buses = {
            prefix: arm.bus
            for prefix, arm in arms_of(follower).items()
            if hasattr(getattr(arm, "bus", None), "model_resolution_table")
        }
        spans = {
            prefix + motor: _span(bus, motor)
            for prefix, bus in self._buses.items()
            for motor in bus.motors
            if motor in bus.calibration
        }
        if not spans.keys() >= set(self.names):
            self._buses = {}
        spans |= {name: Span(0, scale, np.inf) for name, scale in options.scales.items()}
        if unknown := [name for name in self.names if name not in spans]:
            raise InputError(
                f"No calibration gives the units of {', '.join(unknown)}. Run lerobot-calibrate with this "
                "--robot.id, or give --robot.guard.scales."
            )
        self._middle, scale, half = np.array([spans[name] for name in self.names]).T
        self._scale = scale * [options.signs.get(name, 1) for name in self.names]
        self._offset = np.radians([options.offsets.get(name, 0) for name in self.names])
        self.travel = JointBox(self._offset - half, self._offset + half)

    def read(self) -> Joints:
        """The present position, without waiting for a camera where that can be avoided."""
        if not self._buses:
            return self.of(self._follower.get_observation())
        return self.of(
            {
                f"{prefix}{motor}.pos": value
                for prefix, bus in self._buses.items()
                for motor, value in bus.sync_read("Present_Position", num_retry=2).items()
            }
        )

    def of(self, values: Mapping[str, Any]) -> Joints:
        """The angles in an action or an observation."""
        if missing := [name for name in self.names if f"{name}.pos" not in values]:
            raise InputError(f"An action must hold every guarded joint, and lacks {missing[0]}.pos.")
        own = np.array([float(values[f"{name}.pos"]) for name in self.names])
        return self._scale * (own - self._middle) + self._offset

    def action(self, q: Joints) -> dict[str, float]:
        own = (q - self._offset) / self._scale + self._middle
        return {f"{name}.pos": value for name, value in zip(self.names, own.tolist(), strict=True)}


def _span(bus: Any, name: str) -> Span:
    """Undoes the bus's normalisation, so that the angle is the same whichever units the follower uses."""
    motor, calibration = bus.motors[name], bus.calibration[name]
    counts = bus.model_resolution_table[motor.model]  # in a turn
    width = (calibration.range_max - calibration.range_min) * 2 * np.pi / counts
    if motor.norm_mode is MotorNormMode.DEGREES:  # LeRobot takes one count fewer for 360 degrees.
        return Span(0, np.radians(1) * (counts - 1) / counts, width / 2)
    sign = -1 if bus.apply_drive_mode and calibration.drive_mode else 1
    if motor.norm_mode is MotorNormMode.RANGE_0_100:
        return Span(50, sign * width / 100, width / 2)
    return Span(0, sign * width / 200, width / 2)
