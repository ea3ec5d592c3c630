"""Arms from Denavit-Hartenberg parameters, and Universal Robots' arms."""

from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from mfcbf_jax.arms.arm import Arm, finite
from mfcbf_jax.arms.fitting.fit_file import with_shapes
from mfcbf_jax.arms.geometry import pose_matrix
from mfcbf_jax.barriers.joint_space import joint_limits
from mfcbf_jax.errors import InputError
from mfcbf_jax.runtime.arrays import Numbers, as_floats, refuse

# Universal Robots' nominal d1, a2, a3, d4, d5 and d6, in metres.
UR_LENGTHS = {
    "ur3": (0.1519, -0.24365, -0.21325, 0.11235, 0.08535, 0.0819),
    "ur5": (0.089159, -0.425, -0.39225, 0.10915, 0.09465, 0.0823),
    "ur10": (0.1273, -0.612, -0.5723, 0.163941, 0.1157, 0.0922),
    "ur3e": (0.15185, -0.24355, -0.2132, 0.13105, 0.08535, 0.0921),
    "ur5e": (0.1625, -0.425, -0.3922, 0.1333, 0.0997, 0.0996),
    "ur10e": (0.1807, -0.6127, -0.57155, 0.17415, 0.11985, 0.11655),
}


def dh_arm(
    d: Numbers,
    a: Numbers,
    alpha: Numbers,
    theta: Numbers = 0.0,
    *,
    radius: Numbers | None,
    prismatic: Numbers = (),
    modified: bool = False,
    lower: Numbers = -np.inf,
    upper: Numbers = np.inf,
) -> Arm:
    """An arm whose link k + 1 is Rz(theta) Tz(d) Tx(a) Rx(alpha) from link k, with q added to theta.

    With `modified` it is Rx(alpha) Tx(a) Rz(theta) Tz(d), as in Craig's book. `prismatic` numbers the joints
    whose q is added to d. Capsules of `radius`, one number or one per joint, follow each d and each a; with
    None there are none until `with_capsule` adds them.
    """
    shape = as_floats(d, "d").shape
    if len(shape) != 1 or shape == (0,):
        raise InputError(f"d must hold one number per joint, not {d}")
    d, a, alpha, theta = map(finite, (d, a, alpha, theta), [shape] * 4, ("d", "a", "alpha", "theta"))
    chosen = as_floats(prismatic, "prismatic")
    refuse(~np.isin(chosen, range(len(d))), f"prismatic must list joints from 0 to {len(d) - 1}")
    if np.asarray(prismatic).dtype == bool:
        raise InputError("prismatic must list the numbers of the joints, not true or false for each")
    limits = joint_limits(np.zeros(shape) + as_floats(lower, "lower"), upper)
    along_z = np.array([pose_matrix((0, 0, z), (0, 0, turn)) for z, turn in zip(d, theta, strict=True)])
    along_x = np.array([pose_matrix((x, 0, 0), (turn, 0, 0)) for x, turn in zip(a, alpha, strict=True)])
    joint_frames = along_x if modified else np.tile(np.eye(4), (len(d), 1, 1))
    arm = Arm(
        rest=along_x @ along_z if modified else along_z @ along_x,
        axes=joint_frames[:, :3, 2],
        pivots=joint_frames[:, :3, 3],
        sliding=np.isin(range(len(d)), chosen),
        lower=np.asarray(limits.lower),
        upper=np.asarray(limits.upper),
        base=np.eye(4),
        flange=np.eye(4),
    )
    if radius is None:
        return arm
    for joint, size in enumerate(finite(radius, shape, "radius")):
        pivot, axis, travel = arm.pivots[joint], arm.axes[joint], [0.0]
        if arm.sliding[joint]:
            travel = [arm.lower[joint], arm.upper[joint]]
            refuse(~np.isfinite(travel), f"prismatic joint {joint} needs finite limits to be given a capsule")
        # What lies on a joint's axis does not turn with it, so it belongs to the parent.
        if np.ptp(extent := [0, *(d[joint] + np.array(travel))]):
            arm = arm.with_capsule(
                f"d{joint}", pivot + min(extent) * axis, pivot + max(extent) * axis, size, joint
            )
        if a[joint]:
            link, end = (joint, a[joint]) if modified else (joint + 1, -a[joint])
            arm = arm.with_capsule(f"a{joint}", 0, (end, 0, 0), size, link)
    return arm


@cache
def ur_arm(model: str) -> Arm:
    """A UR3, UR5, UR10, UR3e, UR5e or UR10e, with no tool, in the controller's base frame."""
    arm = ur_kinematics(model)
    return with_shapes(arm, (Path(__file__).parent / "ur" / f"{arm.model}.json").read_text("utf-8"))


def ur_kinematics(model: str) -> Arm:
    """`ur_arm` with no body."""
    name = str(model).lower()
    if name not in UR_LENGTHS:
        raise InputError(f"there is no model {model!r}; choose from {', '.join(UR_LENGTHS)}")
    d1, a2, a3, d4, d5, d6 = UR_LENGTHS[name]
    twists, turn = np.radians([90, 0, 0, 90, -90, 0]), 2 * np.pi
    arm = dh_arm([d1, 0, 0, d4, d5, d6], [0, a2, a3, 0, 0, 0], twists, radius=None, lower=-turn, upper=turn)
    return replace(arm, model=name)
