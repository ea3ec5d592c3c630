"""Opening whichever robot a config names, and asking before it moves."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar

import numpy as np
from omegaconf import DictConfig

from mfcbf_jax.errors import InputError, RobotFault
from mfcbf_jax.experiments.cli import console
from mfcbf_jax.robot.commissioning.workspace import Workspace, workspace_of
from mfcbf_jax.robot.interface import JointBox, Joints, Robot
from mfcbf_jax.robot.interrupts import deferred_interrupts
from mfcbf_jax.robot.simulated.base import UR_HOME
from mfcbf_jax.robot.simulated.mujoco_arm import MujocoArm
from mfcbf_jax.robot.ur.connection import URRobot
from mfcbf_jax.scenes.scenario import Scenario

Plan = TypeVar("Plan")

_MOVED = 0.01  # rad


@contextmanager
def connect(
    cfg: DictConfig, prepare: Callable[[Robot], Plan], joints: int | None = None, pose: Joints | None = None
) -> Iterator[tuple[Robot, Plan]]:
    """Open `cfg.robot`, and yield it, ready to move, with what `prepare(robot)` returned.

    `prepare` checks the robot and prints what is about to happen, without moving it. A UR then needs the
    user's consent, or `cfg.yes`. A simulated robot starts at `pose`; a simulated loop has `joints` joints
    unless its config says otherwise. Within the block, Ctrl-C and SIGTERM become the next run's fault.
    """
    yes = switch(cfg, "yes")
    with ExitStack() as stack:
        robot: Robot
        if cfg.robot.get("kind") == "ur":
            robot = stack.enter_context(ur := open_ur(cfg.robot))
            if ur.hindrances:
                raise RobotFault("\n".join(ur.hindrances))
        else:
            robot = simulated_robot(cfg.robot, joints, pose, checked_seed(cfg))
        shown = robot.read().q
        plan = prepare(robot)
        if isinstance(robot, URRobot):
            for doubt in robot.unchecked:
                console.warn(doubt)
            console.say(
                f"If the link fails, the last command stands for {robot.watchdog:g} s, then the arm brakes."
            )
            if not yes:
                _ask(cfg.robot.host)
            if np.abs(robot.read().q - shown).max() > _MOVED:
                raise InputError("The arm has been moved since the plan was shown. Start again.")
        interrupts = stack.enter_context(deferred_interrupts())
        robot.start()
        yield robot, plan
        interrupts.check()


def simulated_robot(robot: DictConfig, joints: int | None, pose: Joints | None, seed: int) -> Robot:
    if robot.get("kind") == "mujoco":
        return MujocoArm(pose, seed=seed, **_settings(robot, "payload", "acceleration"))
    from mfcbf_jax.experiments.cli.robots import simulated_loop, simulated_settings
    from mfcbf_jax.robot.simulated.plant_robot import LoopRobot
    from mfcbf_jax.robot.simulated.servo_robot import ServoRobot

    loop = simulated_loop(robot, robot.get("joints") or joints)
    if pose is not None and len(pose) != loop.joints:
        pose = np.concatenate([pose, np.zeros(loop.joints)])[: loop.joints]
    if robot.get("kind") == "servo":
        return ServoRobot(
            np.zeros(loop.joints) if pose is None else pose, **simulated_settings(robot, loop.joints)[1]
        )
    return LoopRobot(loop, pose, seed)


def start_pose(cfg: DictConfig, count: int, joints: Sequence[int], start: Any) -> Joints:
    """Where a simulated robot is put, so that it stands at a scenario's start."""
    pose = np.zeros(max(count, 6))
    if cfg.robot.get("kind") == "mujoco":
        pose[:6] = UR_HOME
    pose[list(joints)] = start
    return pose[:6] if cfg.robot.get("kind") == "mujoco" else pose


def placed_in(
    cfg: DictConfig, scene: Scenario | None, joints: Sequence[int]
) -> tuple[int | None, Joints | None]:
    """`connect`'s `joints` and `pose`, for a robot with these joints at the scene's start."""
    own = scene and (scene.joints or range(len(scene.start)))
    count = max([*joints, *(own or ())], default=-1) + 1
    return count or None, start_pose(cfg, count, own, scene.start) if scene and own else None


def show_workspace(cfg: DictConfig, robot: Robot, scene: Scenario | None, joints: Sequence[int]) -> Workspace:
    around = workspace_of(robot, scene, joints, None if cfg.table is None else switch(cfg, "table"))
    for notice in around.notices:
        console.warn(notice)
    if around.barriers:
        console.say(f"The least clearance is now {around.nearest}.")
    return around


def show_box(joints: Sequence[int], box: JointBox, speed: float) -> None:
    console.table(
        ("joint", "from (rad)", "to (rad)", "from (°)", "to (°)", "up to (rad/s)"),
        (
            (
                joint,
                f"{low:.3f}",
                f"{high:.3f}",
                f"{np.degrees(low):.0f}",
                f"{np.degrees(high):.0f}",
                f"{speed:g}",
            )
            for joint, low, high in zip(joints, *box, strict=True)
        ),
    )


def switch(cfg: DictConfig, name: str) -> bool:
    if not isinstance(value := cfg[name], bool):
        raise InputError(f"{name} must be true or false, not {value}.")
    return value


def positive(cfg: DictConfig, name: str, *, optional: bool = False, endless: bool = False) -> Any:
    """The option `name`, checked to be a positive number, or else null or inf where that is allowed."""
    value = cfg[name]
    if value is None and optional:
        return None
    if type(value) not in (int, float) or not value > 0 or (value == np.inf and not endless):
        raise InputError(f"{name} must be a positive number, not {value}.")
    return float(value)


def checked_seed(cfg: DictConfig) -> int:
    if type(seed := cfg.get("seed", 0)) is not int or not 0 <= seed < 2**32:
        raise InputError(f"seed must be a whole number from 0 to 2³² − 1, not {seed}.")
    return seed


def open_ur(robot: DictConfig) -> URRobot:
    if robot.get("host") is None:
        raise InputError(
            "robot=ur needs robot.host=ADDRESS. To try it without hardware, see `mfcbf emulate`."
        )
    return URRobot(**_settings(robot, "host", "acceleration", "watchdog", "command", "gain", "lookahead"))


def _settings(robot: DictConfig, *known: str) -> dict:
    if unknown := [key for key in robot if key not in (*known, "kind", "name", "file")]:
        raise InputError(f"robot={robot.kind} has no setting {unknown[0]!s}. It has: {', '.join(known)}.")
    return {key: robot[key] for key in known if key in robot}


def _ask(host: str) -> None:
    console.say(
        f"This starts a program on the robot at {host}, and moves it. Clear its reach, and keep the "
        "emergency stop at hand.\nMove the robot? [yes/no]",
        "bold",
    )
    try:
        answer = sys.stdin.readline()
    except (AttributeError, OSError, ValueError):
        answer = ""
    if answer.strip().lower() not in ("y", "yes"):
        raise InputError("The robot was not moved. Answer yes, or pass yes=true.")
