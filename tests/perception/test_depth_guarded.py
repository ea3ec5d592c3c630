"""A guarded UR5e is driven at things that it knows of only through a simulated camera."""

import jax
import numpy as np
import pytest

import mfcbf_jax as mf
from mfcbf_jax.experiments.benchmarks.rendering import intrinsics_of, looking_at, rendered
from mfcbf_jax.perception.removal import body_of
from mfcbf_jax.robot.simulated.plant_robot import LoopRobot
from mfcbf_jax.sim.loops import make_loop
from mfcbf_jax.sim.step_log import record_steps

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:an arm can creep")]

ARM = mf.ur_arm("ur5e").with_capsule("tool", [0, 0, 0.04], [0, 0, 0.15], 0.03)
START = np.radians([0, -90, 110, -20, 90, 0])  # The tool points along −x.
TIP = (ARM.flange_pose(START) @ [0, 0, 0.18, 1])[:3]
SIZE, LOOP = (128, 96), make_loop(6, acceleration=5.8, lag=0.03, period=0.01)
BACKDROP = mf.box([[-2, 0, 0], [0, 1.5, 0]], [[0.1, 9, 9], [9, 0.1, 9]])
WALL = mf.box(TIP - [0.13, 0, 0], [0.02, 1, 1])
POST = mf.capsule(TIP - [0.12, 0, 0.4], TIP - [0.12, 0, -0.4], 0.005)
SCREEN = mf.box(TIP - [0.02, 0.25, 0], [0.16, 0.01, 1])  # hides the post from beside
BESIDE, BEHIND = (looking_at(TIP + eye, TIP - [0.1, 0, 0]) for eye in ([0.2, -0.5, 0.05], [0.6, -0.1, 0.05]))
EMPTY = mf.arm_clearance(ARM, mf.point_cloud([], allow_empty=True))


@pytest.fixture(scope="module")
def guard():
    certificate = mf.learn_certificate(record_steps(LOOP, jax.random.key(0)), mf.Settings(learner=None))
    return mf.make_guard(certificate, [EMPTY], steer=False)


def least_gap(guard, thing, pose, others=(), margin=0.0, **options):
    """Push the tool straight ahead, with 25 noisy frames a second. The true least distance to `thing`."""
    robot, random, gaps = LoopRobot(LOOP, START), np.random.default_rng(0), []
    truth, still = mf.arm_clearance(ARM, thing), rendered([BACKDROP, thing, *others], pose, *SIZE)
    guard.reset()
    for tick in range(250):
        q = robot.read().q
        if tick % 4 == 0:
            depth = np.minimum(still, rendered(body_of(ARM, q), pose, *SIZE))
            depth += random.normal(0, 0.0015, depth.shape)
            points = mf.depth_points(depth, intrinsics_of(*SIZE), pose, ARM, q, **options)
            seen = EMPTY.with_cloud(mf.point_cloud(points, margin=margin))
            gaps.append(truth.distances(q)[0].min())
        u, _ = guard(q, mf.joint_velocity(ARM, q, [-0.1, 0, 0, 0, 0, 0]), [seen])
        robot.send(u)
    return min(gaps)


@pytest.mark.parametrize("thing", [WALL, POST], ids=["wall", "post"])
def test_a_margin_or_a_memory_keeps_the_arm_from_creeping_through_its_padding(guard, thing):
    assert least_gap(guard, thing, BESIDE, padding=0.03) < 0
    assert 0.03 < least_gap(guard, thing, BESIDE, padding=0.03, margin=0.03) < 0.05
    assert 0 < least_gap(guard, thing, BESIDE, padding=0.03, memory=mf.DepthMemory()) < 0.02


def test_a_memory_keeps_the_arm_from_a_post_in_its_own_shadow(guard):
    assert least_gap(guard, POST, BEHIND) < 0
    assert 0 < least_gap(guard, POST, BEHIND, memory=mf.DepthMemory()) < 0.02


@pytest.mark.parametrize(
    ("pose", "others"),
    [(BESIDE, [SCREEN]), (looking_at(TIP - [-0.25, 0.5, 0], TIP - [-0.22, 0, 0]), [])],
    ids=["behind a screen", "out of view"],
)
def test_blocking_keeps_the_arm_from_a_post_that_was_never_seen(guard, pose, others):
    assert least_gap(guard, POST, pose, others, memory=mf.DepthMemory()) < 0
    memory = mf.DepthMemory(mf.box(TIP, [0.6, 0.3, 0.3]), start_clearance=0.05)
    assert 0 < least_gap(guard, POST, pose, others, memory=memory) < 0.1  # from 0.115 at the start
