"""Other people's arms, against Pinocchio's kinematics and Coal's distances between their true shapes.

MFCBF_ALL_ARMS=1 with -s gives the figures in docs/results.md.
"""

import os
import sysconfig
from itertools import combinations
from pathlib import Path

import jax
import numpy as np
import pytest

import mfcbf_jax as mf

pin, coal = pytest.importorskip("pinocchio"), pytest.importorskip("coal")
pytestmark = pytest.mark.filterwarnings("ignore:.*visual shape")

SHARE = Path(sysconfig.get_path("purelib")) / "cmeel.prefix" / "share"
ROBOTS = SHARE / "example-robot-data" / "robots"
ARMS = {
    "panda": ("panda_description/urdf/panda.urdf", [0, -0.785, 0, -2.356, 0, 1.571, 0.785]),
    "xarm7": ("xarm_description/urdf/xarm7.urdf", [0] * 7),
    "so100": ("so_arm_description/urdf/so100.urdf", [0, 1.57, -1.57, 0, 0, 0.5]),
    "built-in ur5": ("ur_description/urdf/ur5_robot.urdf", [0, -1.57, 1.57, -1.57, -1.57, 0]),
}
if os.environ.get("MFCBF_ALL_ARMS"):
    ARMS |= {
        "so101": ("so_arm_description/urdf/so101.urdf", [0] * 6),
        "z1": ("z1_description/urdf/z1.urdf", [0, 1, -1, 0, 0, 0, -0.5]),
        "kinova": ("kinova_description/robots/kinova.urdf", [1.57, 2.6, 4.7, -1.57, 2.4, 0]),
        "ur10": ("ur_description/urdf/ur10_robot.urdf", [0, -1.57, 1.57, -1.57, -1.57, 0]),
        "built-in ur3": ("ur_description/urdf/ur3_robot.urdf", [0, -1.57, 1.57, -1.57, -1.57, 0]),
        "built-in ur10": ("ur_description/urdf/ur10_robot.urdf", [0, -1.57, 1.57, -1.57, -1.57, 0]),
    }


class Oracle:
    def __init__(self, path, joints):
        self.model, self.joints = pin.buildModelFromUrdf(str(path)), joints
        solid, seen = (
            pin.buildGeomFromUrdf(self.model, str(path), kind, package_dirs=[str(SHARE)])
            for kind in (pin.COLLISION, pin.VISUAL)
        )
        shaped = {shape.parentFrame for shape in solid.geometryObjects}
        self.shapes = [
            *solid.geometryObjects,
            *(x for x in seen.geometryObjects if x.parentFrame not in shaped),
        ]
        self.data, self._kept = self.model.createData(), (solid, seen)
        self.links = [min(shape.parentJoint, joints) for shape in self.shapes]
        self.pairs = [
            (i, j)
            for i, j in combinations(range(len(self.links)), 2)
            if abs(self.links[i] - self.links[j]) > 1
        ]

    def place(self, q, fingers):
        whole = []
        for k, joint in enumerate(list(self.model.joints)[1:]):
            low, high = self.model.lowerPositionLimit[joint.idx_q], self.model.upperPositionLimit[joint.idx_q]
            value = q[k] if k < self.joints else low + fingers * (high - low)
            whole += [value] if joint.nq == 1 else [np.cos(value), np.sin(value)]
        pin.forwardKinematics(self.model, self.data, np.array(whole))
        poses = (self.data.oMi[shape.parentJoint] * shape.placement for shape in self.shapes)
        self.placed = [
            (x.geometry, coal.Transform3s(p.rotation, p.translation))
            for x, p in zip(self.shapes, poses, strict=True)
        ]

    def within(self, margin, obstacles=None):
        """Whether the arm is this near to itself, or else to the obstacles."""
        request = coal.CollisionRequest()
        request.security_margin = margin
        if obstacles is None:
            pairs = [(self.placed[i], self.placed[j]) for i, j in self.pairs]
        else:
            pairs = [
                (own, other)
                for own, link in zip(self.placed, self.links, strict=True)
                if link
                for other in obstacles
            ]
        return any(coal.collide(*one, *other, request, coal.CollisionResult()) for one, other in pairs)


def clutter(random, size):
    """A ball, a post and a crate for us and for Coal, all within the arm's reach."""
    ball, post, crate = random.uniform([-0.6, -0.6, 0], [0.6, 0.6, 0.9], (3, 3)) * size
    radius, sides, rpy = (
        size * random.uniform(0.02, 0.15),
        size * random.uniform(0.05, 0.4, 3),
        random.uniform(-3, 3, 3),
    )
    up = np.array([0, 0, size / 2])
    ours = [
        mf.sphere(ball, radius),
        mf.capsule(post - up, post + up, 0.005),
        mf.box(crate, sides, rpy),
    ]
    turns = np.eye(3), np.eye(3), pin.rpy.rpyToMatrix(rpy)
    shapes = coal.Sphere(radius), coal.Capsule(0.005, size), coal.Box(*sides)
    return ours, [
        (x, coal.Transform3s(turn, at))
        for x, turn, at in zip(shapes, turns, (ball, post, crate), strict=True)
    ]


@jax.jit
def least(clearance, q):
    return mf.barrier_values(clearance, q).min(), clearance.constraints(q).h.min()


def load(name):
    if name.startswith("built-in"):
        return mf.ur_arm(name.split()[1]).mounted(rpy=[0, 0, np.pi])
    return mf.urdf_arm(ROBOTS / ARMS[name][0])


@pytest.mark.parametrize("name", ARMS)
@pytest.mark.usefixtures("quick_compile")
@pytest.mark.slow
def test_no_collision_is_missed_and_few_free_poses_are_blocked(name):
    arm, random = load(name), np.random.default_rng(1)
    oracle, limits = Oracle(ROBOTS / ARMS[name][0], arm.joints), np.array([arm.lower, arm.upper])
    limits = np.where(np.ptp(limits, axis=0) > 2 * np.pi, [[-np.pi], [np.pi]], limits)
    size = sum(np.linalg.norm(frame[:3, 3]) for frame in arm.rest) * 0.8
    rows = []
    with jax.enable_x64(True):
        for q in random.uniform(*limits, (1000, arm.joints)):
            oracle.place(q, random.random())
            ours, theirs = clutter(random, size)
            cells = (mf.arm_clearance(arm), None), (mf.arm_clearance(arm, ours, self_collision=False), theirs)
            rows.append(
                [
                    [*map(float, least(cell, q)), oracle.within(0, x), oracle.within(0.01, x)]
                    for cell, x in cells
                ]
            )
    h, seen, hit, near = np.transpose(rows, (2, 0, 1))
    free = ~near.any(1)
    blocked = [np.mean(x[free].min(1) < 0) for x in (h, seen)]
    own = np.mean(h[near[:, 0] == 0, 0] < 0)
    print(
        f"\n{name}: {len(arm.pieces)} pieces; {hit.sum(0)} collisions with itself and obstacles; of "
        f"{free.sum()} free poses {blocked[0]:.1%} are blocked, {blocked[1]:.1%} by the filter, {own:.1%} "
        "by itself"
    )
    assert hit[:, 1].sum() > 50 and (h[hit > 0] < 0).all() and (seen <= h + 1e-9).all()
    assert max(*blocked, own) <= 0.05


@pytest.mark.slow
@pytest.mark.parametrize("name", ARMS)
@pytest.mark.usefixtures("quick_compile")
def test_an_arm_at_home_stays_still_on_a_zero_command(name):
    arm, home = load(name), np.array(ARMS[name][1], float)
    with jax.enable_x64(True):
        u, info = jax.device_get(jax.jit(mf.filter_command)(mf.arm_clearance(arm), home, 0 * home, 2.0, 0.02))
    assert info.status == mf.Status.PASSED and info.h_min > 0 and not u.any()
