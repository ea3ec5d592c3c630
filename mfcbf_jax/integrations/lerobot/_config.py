"""The flags under --robot.guard, and the robot types that have them."""

from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from lerobot.robots import RobotConfig


@dataclass
class GuardOptions:
    """How a follower is guarded. Its joints' angles in the URDF are `sign * angle + offset`."""

    # From `mfcbf learn`. Without it and a scene, the commands are only recorded.
    certificate: Path | None = None
    # The arm and the obstacles.
    scene: Path | None = None
    # Each run writes a new log of what was sent into this folder.
    logs: Path = Path("mfcbf-logs")
    # The motors to guard, in the URDF's order. By default all but the grippers.
    joints: list[str] | None = None
    # -1 for a motor that turns the other way from the URDF's joint, as in "{elbow_flex: -1}".
    signs: dict[str, int] = field(default_factory=dict)
    # The URDF's angle, in degrees, at the middle of a motor's calibrated range.
    offsets: dict[str, float] = field(default_factory=dict)
    # Radians for each of a motor's units, where no calibration says so.
    scales: dict[str, float] = field(default_factory=dict)
    # Whether the task touches things on purpose. If not, a joint that is held back stops the arm.
    contact: bool = False
    # With contact, the most degrees by which a target leads a blocked joint.
    lead: float | None = None
    # Marks the log as simulated, and accepts a certificate that is.
    simulated: bool = False


def register_guarded_types() -> None:
    """Give each robot type that LeRobot knows by now a twin, with the same flags and `guard`."""
    for name, plain in list(RobotConfig.get_known_choices().items()):
        if not hasattr(plain, "plain_type"):
            RobotConfig.register_subclass(f"guarded_{name}", _guarded(plain))


def _guarded(plain: Any) -> type:
    # LeRobot finds the robot's class from this name, less "Config", in this package.
    @dataclass(kw_only=True)
    class GuardedFollowerConfig(plain):
        guard: GuardOptions = field(default_factory=GuardOptions)
        plain_type = plain

    return GuardedFollowerConfig


def plain_config(config: Any) -> RobotConfig:
    """The follower's own part of a guarded config."""
    plain = getattr(config, "plain_type", None)
    return plain(**{x.name: getattr(config, x.name) for x in fields(plain) if x.init}) if plain else config
