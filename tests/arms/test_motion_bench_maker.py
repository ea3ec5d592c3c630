"""MotionBenchMaker's problems for a UR5 with a gripper, judged by Pinocchio and Coal on the true meshes.

A sample of each kind of scene runs. MFCBF_ALL_PROBLEMS=1 with -s runs all 700, for docs/arms.md.
"""

import os
import tarfile
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
import pytest
import yaml
from scipy.spatial.transform import Rotation

import mfcbf_jax as mf

pin, coal = pytest.importorskip("pinocchio"), pytest.importorskip("coal")
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]

ALL = bool(os.environ.get("MFCBF_ALL_PROBLEMS"))
GOALS, RUNS = (100, 100) if ALL else (10, 2)  # of each of the seven kinds of scene
MOST = (
    11  # boxes in a scene, and cylinders. Fewer are made up to this, so that one compiled guard serves all.
)
ROOM = 0.005  # metres of true clearance, at which a goal should be free
PERIOD, LAG, SPEED, SECONDS = 0.02, 0.05, 2.0, 5


class Obstacle(NamedTuple):
    kind: str
    dimensions: list[float]  # a box's sides, or a cylinder's height and radius
    center: np.ndarray
    turn: Rotation


class Problem(NamedTuple):
    name: str
    start: np.ndarray
    goal: np.ndarray
    obstacles: list[Obstacle]


def obstacles_in(scene):
    def pose(given):
        return np.array(given["position"]), Rotation.from_quat(given["orientation"])

    for thing in scene["world"]["collision_objects"]:
        at, turn = pose(thing.get("pose", {"position": [0, 0, 0], "orientation": [0, 0, 0, 1]}))
        for shape, (offset, own) in zip(
            thing["primitives"], map(pose, thing["primitive_poses"]), strict=True
        ):
            yield Obstacle(shape["type"], shape["dimensions"], at + turn.apply(offset), turn * own)


@pytest.fixture(scope="module")
def arm(shared_scenes):
    folder = shared_scenes / "ur5"
    return mf.urdf_arm(folder / "ur5.urdf", tip="robotiq_85_base_link", srdf=folder / "ur5.srdf")


@pytest.fixture(scope="module")
def problems(shared_scenes, arm):
    with tarfile.open(shared_scenes / "ur5" / "problems.tar.bz2") as archive:
        files = {member.name: archive.extractfile(member).read() for member in archive if member.isfile()}
    kinds, found = sorted({name.rpartition("/")[0] for name in files}), []
    for number, kind in product(range(1, GOALS + 1), kinds):
        scene, request = (
            yaml.load(files[f"{kind}/{part}{number:04}.yaml"], getattr(yaml, "CSafeLoader", yaml.SafeLoader))
            for part in ("scene", "request")
        )
        state = request["start_state"]["joint_state"]
        start = dict(zip(state["name"], state["position"], strict=True))
        goal = {x["joint_name"]: x["position"] for x in request["goal_constraints"][0]["joint_constraints"]}
        start, goal = (np.array([q[name] for name in arm.joint_names]) for q in (start, goal))
        found.append(Problem(f"{kind} {number}", start, goal, list(obstacles_in(scene))))
    assert len(found) == 7 * GOALS
    return found


def cell_of(arm, problem):
    spare = [Obstacle("", [0.1] * 3, np.array([0, 0, -5.0]), Rotation.identity())] * MOST
    boxes, cans = ([x for x in problem.obstacles if x.kind == kind] for kind in ("box", "cylinder"))
    assert len(boxes) + len(cans) == len(problem.obstacles)
    boxes, cans = (found + spare[len(found) :] for found in (boxes, cans))
    ends = [[x.center + x.turn.apply([0, 0, side * x.dimensions[0]]) for x in cans] for side in (-0.5, 0.5)]
    rpy = [x.turn.as_euler("xyz") for x in boxes]
    shapes = [
        mf.box([x.center for x in boxes], [x.dimensions for x in boxes], rpy),
        mf.cylinder(*ends, [x.dimensions[1] for x in cans]),
    ]
    return mf.arm_clearance(arm, shapes)


@pytest.fixture(scope="module")
def judge(shared_scenes):
    """`judge(problem, margin)(q)`: is the arm that near to an obstacle, or to itself where the SRDF cares?"""
    folder = shared_scenes / "ur5"
    model = pin.buildModelFromUrdf(str(folder / "ur5.urdf"))
    body = pin.buildGeomFromUrdf(model, str(folder / "ur5.urdf"), pin.COLLISION, package_dirs=[str(folder)])
    body.addAllCollisionPairs()
    pin.removeCollisionPairs(model, body, str(folder / "ur5.srdf"))
    moving, data = [k for k, x in enumerate(body.geometryObjects) if x.parentJoint], model.createData()

    def of(problem, margin=0.0):
        world = body.copy()
        for number, (kind, dimensions, center, turn) in enumerate(problem.obstacles):
            shape = coal.Box(*dimensions) if kind == "box" else coal.Cylinder(*dimensions[::-1])
            placed = pin.GeometryObject(str(number), 0, pin.SE3(turn.as_matrix(), center), shape)
            index = world.addGeometryObject(placed)
            for link in moving:
                world.addCollisionPair(pin.CollisionPair(link, index))
        state = world.createData()
        for request in state.collisionRequests:
            request.security_margin = margin
        return lambda q: pin.computeCollisions(model, data, world, state, q, True)

    return of


def test_nine_in_ten_goals_with_5_mm_of_room_are_free(arm, problems, judge):
    h = np.array([cell_of(arm, x).named_values(x.goal)[0].min() for x in problems])
    touching, near = (np.array([judge(x, margin)(x.goal) for x in problems]) for margin in (0, ROOM))
    print(
        f"\nOf {len(h)} goals, {touching.sum()} touch and {(~near).sum()} have 5 mm of room. "
        f"{(h[~near] > 0).sum()} of those have h > 0 ({np.mean(h[~near] > 0):.1%})."
    )
    assert (h[near] < ROOM).all() and (~near).mean() > 0.5
    assert np.mean(h[~near] > 0) >= 0.9


def drive(guard, barriers, problem):
    """A first-order lag, asked straight for the goal until it rests. Returns its path and least h."""
    path, velocity, decay = [problem.start], np.zeros(6), np.exp(-PERIOD / 2 / LAG)
    least = np.inf
    guard.reset()
    for tick in range(round(SECONDS / PERIOD)):
        wanted = 4 * (problem.goal - path[-1])
        wanted /= max(1, abs(wanted).max() / SPEED)
        u, info = guard(path[-1], wanted, barriers, time=tick * PERIOD)
        least = min(least, info.h_min)
        for _ in range(2):  # so that the judge looks between the ticks too
            path.append(path[-1] + u * PERIOD / 2 + (velocity - u) * LAG * (1 - decay))
            velocity = u + (velocity - u) * decay
        if tick > 20 and abs(path[-1] - path[-20]).max() < 1e-3:
            break
    return np.array(path), least


def test_driven_straight_at_each_goal_the_arm_touches_nothing(arm, problems, judge, lag_log, robust):
    limits, rows = mf.joint_limits(arm.lower, arm.upper), []
    log = lag_log(rates=[1 / LAG] * 6, period=PERIOD, hold=0.6)
    certificate = robust(replace(log, command=SPEED * log.command, velocity=SPEED * log.velocity))
    guard = mf.make_guard(certificate, [cell_of(arm, problems[0]), limits])
    for problem in problems[: 7 * RUNS]:
        touches = judge(problem)
        path, h = drive(guard, [cell_of(arm, problem), limits], problem)
        rows.append(
            [
                touches(problem.start),
                any(map(touches, path)),
                any(map(touches, np.linspace(problem.start, problem.goal, 60))),
                abs(path[-1] - problem.goal).max() < 0.01,
                h,
            ]
        )
    at_start, guarded, unguarded, arrived, h = np.transpose(rows)
    print(
        f"\nOf {len(rows)} runs, {at_start.sum():.0f} start in contact and {guarded.sum():.0f} touch; "
        f"{unguarded.sum():.0f} straight lines do. {arrived.sum():.0f} arrive."
    )
    assert not guarded.any()
    assert unguarded.mean() > 0.5 and np.median(h) < 0.01  # It was put to the test.
