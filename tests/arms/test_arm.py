"""Kinematics against real logs and closed forms, and the whole-arm barrier against finite differences."""

import jax
import numpy as np
import pytest
from pytest import approx
from scipy.spatial.transform import Rotation

import mfcbf_jax as mf
from mfcbf_jax.barriers.joint_space import barrier_rows
from mfcbf_jax.cbf.command import Status

HOME = np.radians([0, -90, 90, -90, -90, 0])
MODELS = ("ur3", "ur5", "ur10", "ur3e", "ur5e", "ur10e")
UR5E = mf.ur_arm("ur5e").with_capsule("tool", [0, 0, 0.04], [0, 0, 0.15], 0.04)


@pytest.mark.parametrize(("file", "model"), [("ur3_gentle_move.csv", "ur3"), ("ur5e_at_rest.csv", "UR5e")])
def test_the_flange_is_where_real_robots_report_it(real_logs, file, model):
    log = np.genfromtxt(real_logs / file, names=True, invalid_raise=False)
    q, tcp = (np.array([log[f"actual_{name}_{i}"] for i in range(6)]).T for name in ("q", "TCP_pose"))
    poses = np.array([mf.ur_arm(model).flange_pose(row) for row in q])
    error = np.linalg.norm(poses[:, :3, 3] - tcp[:, :3], axis=1).max()
    print(f"{model}: {1000 * error:.2f} mm")
    assert error < 0.002
    assert (
        Rotation.from_matrix(poses[:, :3, :3]).inv() * Rotation.from_rotvec(tcp[:, 3:])
    ).magnitude().max() < 0.01


def test_both_dh_conventions_give_the_same_scara():
    limits = {"lower": [-3, -3, 0], "upper": [3, 3, 0.2], "prismatic": [2], "radius": 0.03}
    standard = mf.dh_arm([0.4, 0, 0.1], [0.3, 0.2, 0], [0, np.pi, 0], **limits)
    modified = mf.dh_arm([0.4, 0, 0.1], [0, 0.3, 0.2], [0, 0, np.pi], modified=True, **limits)
    tip = [1 + 0.3 * np.cos(0.5) + 0.2 * np.cos(1.2), 0.3 * np.sin(0.5) + 0.2 * np.sin(1.2), 0.15]
    for arm in (standard, modified):
        arm = arm.mounted([1, 0, 0])
        assert arm.flange_pose([0.5, 0.7, 0.15])[:3, 3] == approx(tip)
        gaps = mf.arm_clearance(arm, mf.sphere(tip, 0)).distances(np.array([0.5, 0.7, 0.15]))[0]
        assert gaps.min() == approx(-0.03)


@pytest.mark.parametrize("model", MODELS)
def test_a_ur_stands_clear_of_its_table(model):
    clearance = mf.arm_clearance(mf.ur_arm(model), mf.plane([0, 0, 0], [0, 0, 1]))
    assert clearance.distances(HOME)[0].min() > 0.02
    assert {"forearm to wrist 3", "upper arm to wrist 1", "base to forearm"} <= set(
        clearance.row_names([["table"]])
    )


def test_gradients_and_rates_agree_with_finite_differences():
    rng = np.random.default_rng(0)
    arm = mf.dh_arm(
        *rng.uniform(0.1, 0.3, (2, 4)),
        *rng.uniform(-2, 2, (2, 4)),
        radius=0.02,
        prismatic=[2],
        lower=-1,
        upper=1,
    ).mounted([0.1, 0, 0], [0.2, 0.3, 0.4])
    a, b, v, w = rng.uniform(-0.6, 0.6, (4, 3, 3))

    def clearance(t):
        rpy = np.array([0.3, -0.5, 0.7 + t])
        moved = a + t * v
        shapes = [
            mf.sphere(moved, 0.1, v),
            mf.plane(moved, b, v),
            mf.capsule(moved, b + t * w, 0.05, v, w),
            mf.box(moved, abs(b), rpy, v, [0, 0, 1]),
        ]
        return mf.arm_clearance(arm, shapes)

    with jax.enable_x64(True):
        compiled = jax.jit(barrier_rows)

        def rows(q, t=0.0):
            return jax.device_get(compiled(clearance(t), q))

        # The first row of each pair is its distance. The others follow a point that is fixed in the link.
        names = clearance(0).row_names([[f"{kind} {i}" for i in range(3)] for kind in "abcd"])
        first = np.isin(range(len(names)), np.unique(names, return_index=True)[1])
        worst, step = 0, 1e-6
        for q in rng.uniform(-1, 1, (20, 4)):
            here = rows(q)
            slopes = [(rows(q + d).h - rows(q - d).h) / (2 * step) for d in step * np.eye(4)]
            slopes.append((rows(q, step).h - rows(q, -step).h) / (2 * step))
            errors = np.abs(np.vstack([here.gradient, here.rate]) - slopes)
            worst = max(worst, errors[:, first & (here.h > -0.02 + 1e-6)].max())
    print(f"gradient error {worst:.1e}")
    assert clearance(0).pairs
    assert worst < 1e-7


def cell(ball=(9, 9, 9), velocity=0, block=((9, 9, 9), 0.1)):
    return mf.arm_clearance(UR5E, [mf.sphere(ball, 0.05, velocity), mf.box(*block)])


@pytest.fixture(scope="module")
def safe():
    return mf.make_filter(cell(), 4.0, 0.01, 1.0)


def drive(safe, q, desired, barriers=None, ticks=800):
    """The last position and the least h of an ideal arm."""
    least = np.inf
    for _ in range(ticks):
        u, info = safe(q, desired, barriers)
        assert info.status in (Status.PASSED, Status.FILTERED)
        q, least = q + 0.004 * u, min(least, info.h_min)
    return q, least


def test_the_elbow_is_stopped_while_the_tool_is_clear(safe):
    scene, lean_back = cell(ball=[0.25, -0.17, 0.55]), np.array([0, -0.4, 0.4, 0, 0, 0])
    names = [UR5E.capsules[index].name for index in scene.checked]
    unfiltered = dict(zip(names, scene.distances(HOME + lean_back)[0].ravel(), strict=True))
    assert unfiltered["elbow"] < 0 < 0.3 < unfiltered["tool"]
    assert 0 < drive(safe, HOME, lean_back, scene)[1] < 0.02


def test_folding_the_elbow_does_not_hit_the_arm_itself(safe):
    fold = np.array([0, 0, 0.8, 0, 0, 0])
    h_min = safe(HOME + 1.6 * fold, fold)[1].h_min
    assert -0.06 < h_min <= min(cell().self_distances(HOME + 1.6 * fold).values()) + 1e-9 < 0
    assert 0 < drive(safe, HOME, fold)[1] < 0.02


def test_a_link_pressed_flat_on_a_box_does_not_rock_into_it(safe):
    # The forearm is level above a block that is shorter than it.
    scene = cell(block=([-0.42, 0.02, 0.39], [0.16, 0.06, 0.1]))
    q, least = drive(safe, np.array([0, -1, 1, -1.57, -1.57, 0]), [0, 0.8, 0.36, 0, 0, 0], scene)
    assert abs(q[1] + q[2]) < 0.05
    assert 0 < least < 0.01


def test_the_arm_gives_way_to_a_moving_obstacle(safe):
    q, velocity = HOME, np.array([0, 0.3, 0])
    for tick in range(500):
        u, info = safe(q, np.zeros(6), cell([-0.49, -0.4, 0.35] + 0.004 * tick * velocity, velocity))
        assert info.h_min > 0
        q = q + 0.004 * u
    assert np.abs(q - HOME).max() > 0.2


def test_a_threat_that_no_joint_can_dodge_is_infeasible_and_starts_no_motion():
    # Straight at the end of a link, along it.
    arm, along = mf.dh_arm([0], [0.5], [0], radius=0.05), np.array([np.cos(0.7), np.sin(0.7), 0])
    u, info = mf.make_filter(mf.arm_clearance(arm, mf.sphere(0.65 * along, 0.05, -0.3 * along)), 4.0)(
        [0.7], [0]
    )
    assert info.status is Status.INFEASIBLE
    assert np.abs(u).max() < 1e-9


@pytest.mark.parametrize(
    "scene", [cell(ball=[np.nan, 0, 0]), cell(block=([1, 1, 1], np.nan)), cell(velocity=np.inf)]
)
def test_a_lost_obstacle_is_invalid(safe, scene):
    u, info = safe(HOME, np.ones(6), scene)
    assert (u.any(), info.status) == (False, Status.INVALID)


def test_an_arm_built_again_is_the_same_arm(safe):
    again = mf.ur_arm("UR5e").with_capsule("tool", [0, 0, 0.04], [0, 0, 0.15], 0.04)
    assert safe(HOME, HOME, mf.arm_clearance(again, cell().obstacles))[1] == safe(HOME, HOME)[1]
    with pytest.raises(ValueError, match="differ"):
        safe(HOME, HOME, mf.arm_clearance(again.mounted([0, 0, 1]), cell().obstacles))


def test_ignore_drops_only_what_it_names():
    def names(**options):
        return set(mf.arm_clearance(UR5E, mf.sphere([1, 1, 1], 1), **options).row_names([["ball"]]))

    assert names() - names(ignore=["tool", ("tool", "forearm")]) == {"tool to ball", "forearm to tool"}
    assert names() - names(ignore="wrist") == {f"wrist {number} to ball" for number in (1, 2, 3)}
    assert all(name.endswith("ball") for name in names(self_collision=False))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mf.ur_arm("ur7"), "ur10e"),
        (lambda: mf.arm_clearance("ur5e"), "ur_arm"),
        (lambda: mf.arm_clearance(UR5E, mf.sphere(HOME, 1)), "3 coordinates"),
        (lambda: mf.arm_clearance(UR5E, mf.joint_limits(0, 1)), "not a sphere"),
        (lambda: mf.arm_clearance(UR5E, ignore=["hand"]), "forearm"),
        (lambda: mf.arm_clearance(mf.dh_arm([0], [1], [0], radius=None)), "no capsules"),
        (lambda: mf.dh_arm([0, 0], [1, 1, 1], [0, 0], radius=0.1), "a must be"),
        (lambda: mf.dh_arm([0], [1], [0], radius=0.1, prismatic=[0]), "finite limits"),
        (lambda: UR5E.with_capsule("tool", 0, 0, 0.1), "already"),
        (lambda: UR5E.with_capsule("camera", 0, 0, 0.1, link=7), "link must be"),
        (lambda: mf.box([0, 0, 0], -1), "negative"),
    ],
)
def test_bad_arms_and_shapes_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
