"""Check a follower's signs and offsets: move the limp arm by hand, and read where the guard takes it to be.

python -m mfcbf_jax.integrations.lerobot --robot.type=guarded_so101_follower --robot.port=PORT \\
    --robot.id=NAME --robot.guard.scene=scene.yaml
"""

import math
import sys
import time
from contextlib import suppress
from dataclasses import dataclass
from importlib import import_module

import numpy as np
from lerobot.configs import parser
from lerobot.robots import RobotConfig, make_robot_from_config
from lerobot.utils.import_utils import register_third_party_plugins

from mfcbf_jax.arms.jacobian import jacobian
from mfcbf_jax.errors import InputError
from mfcbf_jax.guard._explanation import _named_values
from mfcbf_jax.integrations._session import read_scene
from mfcbf_jax.integrations.lerobot._angles import Angles, arms_of
from mfcbf_jax.integrations.lerobot._config import plain_config, register_guarded_types
from mfcbf_jax.robot.interface import Joints
from mfcbf_jax.scenes.scenario import Scenario

_NOTICED = np.radians(10)
_SIDES = ("the front", "its left", "above")  # from which x, y and z point at you


@dataclass
class CheckConfig:
    robot: RobotConfig
    seconds: float = math.inf


def describe_pose(scene: Scenario, q: Joints) -> str:
    assert scene.arm is not None
    x, y, z = (round(1000 * float(metres)) for metres in scene.arm.flange_pose(q)[:3, 3])
    text = f"The tip is {x} mm forward, {y} mm left and {z} mm up."
    h, names = _named_values([clearance for clearance, _ in scene.clearances(0.0)], q)
    return f"{text} Closest: {names[h.argmin()]}, {1000 * h.min():.0f} mm." if len(h) else text


def describe_turn(scene: Scenario, names: list[str], before: Joints, q: Joints) -> str:
    """How the joint that moved most has turned, for someone who looks along its axis."""
    assert scene.arm is not None
    joint = int(np.abs(q - before).argmax())
    axis = np.array(jacobian(scene.arm, q))[3:, joint]
    along = int(np.abs(axis).argmax())
    sense = "anticlockwise" if axis[along] * (q - before)[joint] > 0 else "clockwise"
    angle = f"{np.degrees(q[joint]):.0f}°"
    return f"{names[joint]} turned {sense} seen from {_SIDES[along]}, to {angle}."


def check(config: CheckConfig) -> None:
    options = getattr(config.robot, "guard", None)
    if options is None or options.scene is None:
        raise InputError("Give a --robot.type that begins with guarded_, and --robot.guard.scene.")
    with make_robot_from_config(plain_config(config.robot)) as follower:
        for arm in arms_of(follower).values():
            if hasattr(arm, "bus"):
                arm.bus.disable_torque()
        angles = Angles(follower, options)
        scene = read_scene(options.scene, angles.names)
        if scene.arm is None:
            raise InputError(f"The scene {options.scene} has no arm.")
        print(scene.coverage(), "Move one joint at a time by hand. Ctrl-C ends this.", sep="\n")
        before, shown, end = angles.read(), "", time.monotonic() + config.seconds
        while time.monotonic() < end:
            q = angles.read()
            if np.abs(q - before).max() > _NOTICED:
                print(describe_turn(scene, angles.names, before, q), flush=True)
                before = q
            if (pose := describe_pose(scene, q)) != shown:
                print(" ", shown := pose, flush=True)
            time.sleep(0.5)


if __name__ == "__main__":
    import_module("lerobot.scripts.lerobot_calibrate")  # which registers LeRobot's own robots and cameras
    register_third_party_plugins()
    register_guarded_types()
    try:
        with suppress(KeyboardInterrupt):
            parser.wrap()(check)()
    except InputError as error:
        print(error, file=sys.stderr)
        sys.exit(error.exit_code)
