"""Which UR this is, and whether a scene's arm is that one."""

from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from mfcbf_jax.arms.arm import Arm
from mfcbf_jax.arms.geometry import pose_matrix
from mfcbf_jax.arms.models import UR_LENGTHS, ur_kinematics
from mfcbf_jax.errors import InputError
from mfcbf_jax.robot.identity import model_number

_CALIBRATION = 0.01  # metres by which a real arm may differ from its nominal lengths
_LONGEST_TOOL = 0.6  # metres


class Reported(NamedTuple):
    """One sample. A vector that the controller does not give is empty."""

    q: np.ndarray
    tool: np.ndarray  # actual_TCP_pose
    offset: np.ndarray  # of the TCP from the flange

    def flange(self) -> np.ndarray:
        return pose_of(self.tool) @ np.linalg.inv(pose_of(self.offset if len(self.offset) else np.zeros(6)))


def pose_of(vector: Any) -> np.ndarray:
    """From UR's position and rotation vector."""
    pose = pose_matrix(vector[:3])
    pose[:3, :3] = Rotation.from_rotvec(vector[3:]).as_matrix()
    return pose


def model_at(reported: Reported) -> str:
    """The built-in model whose flange is where the controller says, or nothing."""
    if not reported.tool.any():
        return ""
    place = reported.flange()[:3, 3]
    misses = {
        name: np.linalg.norm(ur_kinematics(name).flange_pose(reported.q)[:3, 3] - place)
        for name in UR_LENGTHS
    }
    best = min(misses, key=lambda name: float(misses[name]))
    return best if misses[best] < _CALIBRATION else ""


def position_limits(model: str) -> np.ndarray:
    """The elbow meets the upper arm, and only a UR3's last joint has no end."""
    return np.array([2, 2, 1, 2, 2, np.inf if model in ("ur3", "ur3e") else 2]) * np.pi


def setup_of(facts: dict[str, Any], model: str) -> dict[str, float]:
    found = {
        "robot_model": model_number(model) if model else None,
        "robot_serial": facts["serial"],
        "robot_software": np.dot(facts["version"], [10**6, 1000, 1]),
        "robot_payload": facts["payload"] and round(facts["payload"], 3),
    }
    return {name: float(value) for name, value in found.items() if value is not None}


def check_arm(arm: Arm, model: str, reported: Reported | None) -> list[str]:
    """Raise `InputError` if `arm` is not this robot, or return what could not be checked."""
    refusal = "The scene's arm is not this robot, so it was not moved: {}. Mend `arm` in the scene."
    if arm.joints != 6 or (arm.model and model and arm.model != model):
        raise InputError(
            refusal.format(
                f"it is {f'a {arm.model}' if arm.model else 'no UR'}, and the robot a {model or 'UR'}"
            )
        )
    if reported is None:
        return []
    if not reported.tool.any():
        return ["The controller reports no tool pose, so the scene's arm could not be checked against it."]
    # A URDF may end anywhere on the tool, and ROS turns the base by half a turn. So the last axis is
    # compared.
    axis, pivot = (np.asarray(x)[:, -1] for x in arm.joint_lines(arm.mounted().frames(reported.q)))
    place = reported.flange()[:3, 3]
    miss = min(np.linalg.norm(np.cross(place * [side, side, 1] - pivot, axis)) for side in (1, -1))
    if arm.model:
        miss = np.linalg.norm(arm.mounted().flange_pose(reported.q)[:3, 3] - place)
    if miss < _CALIBRATION:
        return []
    if len(reported.offset) or miss > _LONGEST_TOOL or model_at(reported):
        raise InputError(
            refusal.format(f"its flange is {1000 * miss:.0f} mm from where the controller reports it")
        )
    return [
        f"The controller's tool point is {1000 * miss:.0f} mm from the scene's flange. Be sure that this is "
        "its TCP offset."
    ]
