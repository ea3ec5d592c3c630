"""Arms from Denavit-Hartenberg parameters, and Universal Robots' arms."""

from functools import cache

import numpy as np

from mfcbf_jax.arms.arm import Arm, finite
from mfcbf_jax.arms.geometry import pose_matrix
from mfcbf_jax.errors import InputError
from mfcbf_jax.safety.arrays import Numbers, as_floats, refuse
from mfcbf_jax.safety.barriers import joint_limits

# Universal Robots' nominal d1, a2, a3, d4, d5 and d6, in metres.
_UR_LENGTHS = {
    "ur3": (0.1519, -0.24365, -0.21325, 0.11235, 0.08535, 0.0819),
    "ur5": (0.089159, -0.425, -0.39225, 0.10915, 0.09465, 0.0823),
    "ur10": (0.1273, -0.612, -0.5723, 0.163941, 0.1157, 0.0922),
    "ur3e": (0.15185, -0.24355, -0.2132, 0.13105, 0.08535, 0.0921),
    "ur5e": (0.1625, -0.425, -0.3922, 0.1333, 0.0997, 0.0996),
    "ur10e": (0.1807, -0.6127, -0.57155, 0.17415, 0.11985, 0.11655),
}
# In millimetres, fitted to enclose the ur_description meshes (docs/scenes.md). A housing lies on
# its joint's axis: (from, to, radius). A tube joins two axes: (offset at one, offset at the other, radius).
_UR_PARTS = ("base", "shoulder", "upper arm", "elbow", "forearm", "wrist 1", "wrist 2", "wrist 3")
# fmt: off
_UR_BODIES = {
    "ur3": ((13, 158, 67), (61, 160, 47), (119, 123, 46), (55, 158, 41),
            (30, 24, 37), (-3, 81, 34), (-21, 44, 38), (-25, 65, 38)),
    "ur5": ((21, 104, 79), (73, 183, 63), (136, 136, 59), (42, 180, 64),
            (18, 16, 43), (-23, 77, 40), (-35, 55, 42), (-29, 54, 45)),
    "ur10": ((27, 148, 99), (91, 237, 80), (175, 183, 77), (43, 70, 95),
             (49, 48, 46), (20, 117, 52), (-32, 77, 50), (-35, 64, 49)),
    "ur3e": ((9, 161, 65), (69, 160, 51), (120, 120, 47), (59, 157, 40),
             (32, 23, 38), (-6, 105, 33), (-25, 46, 36), (-18, 69, 39)),
    "ur5e": ((11, 181, 77), (72, 187, 62), (138, 138, 59), (40, 180, 65),
             (10, -6, 52), (-31, 106, 38), (-34, 53, 44), (-29, 70, 45)),
    "ur10e": ((33, 203, 102), (102, 237, 82), (175, 186, 77), (48, 41, 105),
              (37, 40, 46), (2, 126, 52), (-34, 72, 50), (-34, 86, 52)),
}
# fmt: on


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
    name = str(model).lower()
    if name not in _UR_LENGTHS:
        raise InputError(f"there is no model {model!r}; choose from {', '.join(_UR_LENGTHS)}")
    d1, a2, a3, d4, d5, d6 = _UR_LENGTHS[name]
    twists, turn = np.radians([90, 0, 0, 90, -90, 0]), 2 * np.pi
    arm = dh_arm([d1, 0, 0, d4, d5, d6], [0, a2, a3, 0, 0, 0], twists, radius=None, lower=-turn, upper=turn)
    # Each part's link, and how far along x it starts.
    places = ((0, 0), (1, 0), (2, -a2), (2, 0), (3, -a3), (3, 0), (4, 0), (5, 0))
    for part, (link, x), sizes in zip(_UR_PARTS, places, np.array(_UR_BODIES[name]) / 1000, strict=True):
        start, end = np.array([x, 0, sizes[0]]), np.array([0, 0, sizes[1]])
        if part == "wrist 1":
            # Counted with the next link, it is no neighbour of the upper arm, which it can hit.
            start, end = ((np.linalg.inv(arm.rest[link]) @ [*point, 1])[:3] for point in (start, end))
            link += 1
        arm = arm.with_capsule(part, start, end, sizes[2], link)
    return arm
