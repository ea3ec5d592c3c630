"""What stands round a robot while it is recorded or rehearsed: a scene, itself, its limits, and a table."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from mfcbf_jax.arms.collision.clearance import ArmClearance, arm_clearance
from mfcbf_jax.arms.models import UR_LENGTHS, ur_arm
from mfcbf_jax.arms.shapes import plane
from mfcbf_jax.barriers.joint_space import Barrier, barrier_rows, barrier_values, joint_limits
from mfcbf_jax.barriers.subset import JointSubset
from mfcbf_jax.errors import InputError
from mfcbf_jax.robot.interface import Joints, Robot
from mfcbf_jax.robot.ur.recognition import check_arm
from mfcbf_jax.scenes.scenario import Obstacles, Scenario

_BATCH = 64  # poses; one size, so one compilation
_MOMENTS = 9  # at which a moving obstacle is taken to stand
_STEP = 0.04  # between two poses that are tried on a straight way


class Workspace(NamedTuple):
    """Barriers that stand still, over the joints that move."""

    barriers: list[Barrier]
    notices: list[str]
    nearest: str  # now, in words
    least: float  # now, in h's unit

    def rows_at(self, poses: Float[np.ndarray, "poses n"]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """h and its gradient at each pose; and which rows are the distance to something else, in metres."""
        with jax.enable_x64(True):
            batches = (
                poses[np.arange(at, at + _BATCH).clip(max=len(poses) - 1)]
                for at in range(0, len(poses), _BATCH)
            )
            h, gradient, outside = zip(
                *jax.device_get([_rows(self.barriers, x) for x in batches]), strict=True
            )
        return np.vstack(h)[: len(poses)], np.vstack(gradient)[: len(poses)], outside[0][0]

    def clear_between(self, one: Joints, other: Joints) -> bool:
        count = int(np.abs(other - one).max() / _STEP) + 2
        return not self.barriers or bool(self.rows_at(np.linspace(one, other, count))[0].min() > 0)


@jax.jit
def _rows(barriers: list[JointSubset], poses: Any) -> Any:
    def at(q: Any) -> tuple:
        parts = [barrier_rows(barrier, q, condensed=True) for barrier in barriers]
        outside = [np.full(len(x.h), _has_obstacles(b.barrier)) for x, b in zip(parts, barriers, strict=True)]
        h, gradient = (jax.numpy.concatenate([part[k] for part in parts], axis=-1) for k in (0, 1))
        return h, gradient, np.concatenate(outside)

    return jax.lax.map(at, poses)


def workspace_of(
    robot: Robot, scene: Scenario | None, joints: Sequence[int], table: bool | None = None
) -> Workspace:
    """Raises `InputError` if the scene is not of this robot, or the robot does not stand clear in it.

    With no arm in the scene, a UR's mounting plane is a table unless the arm is below it or `table` is false.
    """
    here, model, notices = robot.read().q, getattr(robot, "ur_model", ""), []
    found: list[tuple[Barrier, Sequence[int], list[str]]] = []  # each with its joints and its rows' names
    everything = range(robot.joints)
    if scene is not None:
        own = scene.joints or range(len(scene.start))
        if max(own) >= robot.joints:
            raise InputError(
                f"The scene has a joint {max(own)}, and the robot has only {robot.joints} joints."
            )
        notices += [
            *scene.warnings,
            *["What moves in the scene counts as standing all along its way."] * scene.moving,
        ]
        scene = replace(scene, obstacles=_standing(scene.obstacles, scene), cell=_standing(scene.cell, scene))
        found += [(group.shapes, own, list(group.names)) for group in scene.obstacles]
        found += [(scene.limits, own, _limit_names(own))] if scene.limits else []
        for cell, groups in scene.clearances(0.0):
            found += [
                (part, own, part.row_names([x.names for x in groups]))
                for part in [replace(cell, pairs=())]
                if _has_obstacles(cell)
            ]
            found += [
                (part, own, part.row_names([]))
                for part in [replace(cell, obstacles=(), clouds=())]
                if cell.pairs
            ]
    if scene is not None and scene.arm is not None:
        notices += check_scene(robot, scene)
    elif model in UR_LENGTHS:
        floor = arm_clearance(ur_arm(model), plane([0, 0, 0], [0, 0, 1]), self_collision=False)
        body = arm_clearance(ur_arm(model))
        touching = [pair for pair, gap in body.self_distances(here).items() if gap <= 0]
        if touching and robot.simulated:  # On hardware that is refused below.
            body = arm_clearance(body.arm, ignore=touching)
            notices += [
                f"The {a} and the {b} touch at the start, and are NOT kept apart." for a, b in touching
            ]
        found.append((body, everything, body.row_names([])))
        if table or (table is None and floor.distances(here)[0].min() > 0):
            found.append((floor, everything, floor.row_names([["the table"]])))
            notices.append(
                "With no scene, the mounting plane counts as a table (table=false if it is none). No tool "
                "is known."
            )
        else:
            below = "The arm reaches below its mounting plane, so no table is assumed. " * (table is None)
            notices.append(f"{below}It is kept clear of itself only: give a scene for anything else.")
    elif hasattr(robot, "ur_model"):
        notices.append(
            "This model's shape is not built in, so nothing keeps it clear: give a scene with its URDF."
        )
    if np.isfinite(limit := np.broadcast_to(getattr(robot, "position_limit", np.inf), robot.joints)).any():
        found.append((joint_limits(-limit, limit), everything, _limit_names(everything)))

    found = [_moved_pairs(*entry, joints) for entry in found]
    found = [entry for entry in found if entry[2]]
    barriers: list[Barrier] = []
    for barrier, numbers, _ in found:
        moved = 1.0 * np.equal.outer(numbers, joints)
        barriers.append(JointSubset(barrier, here[list(numbers)] - moved @ here[list(joints)], moved))
    if not barriers:
        return Workspace([], notices, "", np.inf)
    with jax.enable_x64(True):
        h = np.asarray(jax.jit(barrier_values)(barriers, here[list(joints)]))
    names = [name for *_, own_names in found for name in own_names]
    if h.min() <= 0:
        raise InputError(
            f"The robot was not moved, as it does not stand clear: {names[h.argmin()]}, h = {h.min():.3f}."
        )
    outside = np.concatenate([np.full(len(x), _has_obstacles(barrier)) for barrier, _, x in found])
    row = np.where(outside | ~outside.any(), h, np.inf).argmin()
    words = _in_words(h[row], names[row])
    if h.min() < h[row]:  # The arm is nearer to itself, or to a limit.
        words += f" (and {_in_words(h.min(), names[h.argmin()])})"
    return Workspace(barriers, notices, words, h[row])


def _has_obstacles(barrier: Barrier) -> bool:
    return isinstance(barrier, ArmClearance) and bool(barrier.obstacles or barrier.clouds)


def _in_words(h: float, name: str) -> str:
    return f"{1000 * h:.0f} mm, {name}" if " to " in name else f"{h:.3f}, {name}"


def check_scene(robot: Robot, scene: Scenario) -> list[str]:
    """Raise `InputError` if the scene's arm is another than the robot, or return what is in doubt."""
    if scene.arm is None or not hasattr(robot, "ur_model"):
        return []
    return check_arm(scene.arm, robot.ur_model, getattr(robot, "reported", None))


def _moved_pairs(
    barrier: Barrier, numbers: Sequence[int], names: list[str], joints: Sequence[int]
) -> tuple[Barrier, Sequence[int], list[str]]:
    """An arm's own links need watching only if a joint between them is moved."""
    if not isinstance(barrier, ArmClearance) or _has_obstacles(barrier):
        return barrier, numbers, names
    moves = barrier.arm.moves[np.isin(numbers, joints)][:, [part.link for part in barrier.arm.capsules]]
    body = replace(
        barrier, pairs=tuple((i, j) for i, j in barrier.pairs if (moves[:, i] != moves[:, j]).any())
    )
    return body, numbers, body.row_names([])


def _limit_names(joints: Sequence[int]) -> list[str]:
    return [f"joint {joint}'s {side} limit" for side in ("lower", "upper") for joint in joints]


def _standing(groups: tuple[Obstacles, ...], scene: Scenario) -> tuple[Obstacles, ...]:
    def swept(group: Obstacles) -> Obstacles:
        last = np.where(np.isfinite(group.until), group.until, scene.duration).max()
        copies = jax.tree.map(lambda *x: np.concatenate(x), *map(group.at, np.linspace(0, last, _MOMENTS)))
        still = replace(copies, velocity=0 * copies.velocity)
        return Obstacles(still, np.tile(group.until, _MOMENTS), group.names * _MOMENTS, group.ignore, False)

    return tuple(swept(group) if group.moving else group for group in groups)
