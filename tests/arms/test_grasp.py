"""Loads, openings and permits to touch, as data that one compiled guard or filter takes."""

import warnings

import jax
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import mfcbf_jax as mf
from mfcbf_jax.barriers.path_bounds import Paths
from mfcbf_jax.sim.loops import make_loop
from mfcbf_jax.sim.step_log import record_steps

ARM = mf.dh_arm([0.4, 0, 0], [0, 0.3, 0.3], [np.pi / 2, 0, 0], radius=0.03)
TABLE = mf.plane([0, 0, 0], [0, 0, 1], name="table")
DIVIDER = mf.sphere([0.6, 0.3, 0.2], 0.1, name="divider")
CELL = mf.arm_clearance(ARM, [TABLE, DIVIDER])
HANGING = [0, 0, 0], [0, -0.2, 0], 0.04  # at q = 0 it reaches down to 0.16 m, round the point (0.6, 0, 0.2)
PAD = np.array([0.016, 0.01, 0.06])


def named(cell, q):
    values, names = cell.named_values(np.array(q, float))
    return {name: min(h for h, other in zip(values, names, strict=True) if other == name) for name in names}


@pytest.fixture(scope="module")
def gripper(tmp_path_factory):
    """Three joints, with a finger that slides and one that turns with it."""

    def part(name, parent, kind, xyz, axis, shape, more="", limits=(-2.5, 2.5)):
        return (
            f'<link name="{name}"><collision>{shape}</collision></link><joint name="{name}" type="{kind}">'
            f'<parent link="{parent}"/><child link="{name}"/><origin xyz="{xyz}"/><axis xyz="{axis}"/>{more}'
            f'<limit lower="{limits[0]}" upper="{limits[1]}" effort="1" velocity="1"/></joint>'
        )

    ball = '<origin xyz="0 0 0.1"/><geometry><sphere radius="0.04"/></geometry>'
    pad = '<origin xyz="0 0 0.03"/><geometry><box size="{} {} {}"/></geometry>'.format(*PAD)
    parts = [
        part("upper", "base", "revolute", "0 0 0", "0 0 1", ball),
        part("fore", "upper", "revolute", "0 0 0.25", "0 1 0", ball),
        part("hand", "fore", "revolute", "0 0 0.25", "1 0 0", ball),
        part("left", "hand", "prismatic", "0 0.01 0.15", "0 1 0", pad, limits=(0, 0.04)),
        part(
            "right", "hand", "revolute", "0 -0.01 0.15", "1 0 0", pad, '<mimic joint="left" multiplier="20"/>'
        ),
    ]
    path = tmp_path_factory.mktemp("gripper") / "arm.urdf"
    path.write_text(f'<robot name="r"><link name="base"/>{"".join(parts)}</robot>')
    return mf.urdf_arm(path, tip="hand")


def test_the_load_is_named_and_measured():
    carrying = CELL.with_load(*HANGING)
    gaps = named(carrying, [0, 0, 0])
    assert gaps["load to table"] == pytest.approx(0.16) and gaps["load to divider"] == pytest.approx(0.16)
    assert gaps[f"load to {ARM.capsules[0].name}"] == pytest.approx(0.53)
    assert not any("load" in name for name in named(CELL, [0, 0, 0]))
    assert "load to table" not in named(CELL.with_load(*HANGING, may_touch="table"), [0, 0, 0])
    assert "load to table" in named(CELL.with_load(*HANGING, ["table"]).with_load(*HANGING), [0, 0, 0])
    assert "The load may touch table." in str(CELL.with_load(*HANGING, ["table"]).coverage())
    low = np.array([0, -0.2, 0])
    h, empty = mf.barrier_values(carrying, low), mf.barrier_values(CELL, low)
    assert h.shape == empty.shape and h.min() == pytest.approx(
        named(carrying, low)["load to table"], abs=1e-6
    )


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: CELL.with_load([0, 0], [0, 0, 0], 0.1), "load's start"),
        (lambda: CELL.with_load([0, 0, 0], [0, 0, np.nan], 0.1), "load's end must be finite"),
        (lambda: CELL.with_load([0, 0, 0], [0, 0, 0], -0.1), "must not be negative"),
        (lambda: CELL.with_load(*HANGING, may_touch=["tabel"]), "table, divider; not 'tabel'"),
        (lambda: CELL.with_load(*HANGING, may_touch=[0]), "not 0"),
        (lambda: CELL.with_touch("finger", "table"), "links takes names"),
        (lambda: CELL.with_opening(0.01), "no fingers"),
        (
            lambda: mf.arm_clearance(ARM, mf.sphere(np.ones((40, 3)), 0, name=20 * ["a", "b"])).with_load(
                *HANGING, "a"
            ),
            "20 permits",
        ),
    ],
)
def test_bad_input_is_named(call, cause):
    with pytest.raises(mf.InputError, match=cause):
        call()


@pytest.mark.parametrize("opening", [40, np.nan, "wide", None, [0.01, 0.01], {"right": 0.01}])
def test_a_bad_opening_is_refused(gripper, opening):
    with pytest.raises(mf.InputError, match=r"opening.*left"):
        mf.arm_clearance(gripper, TABLE).with_opening(opening)


def test_fingers_are_enclosed_closely_at_any_opening(gripper):
    random = np.random.default_rng(0)
    for opening in (0, 0.013, 0.04):
        q, local = random.uniform(-1, 1, 3), random.uniform(-1, 1, (500, 3)) * (PAD / 2 + 0.01)
        true = np.linalg.norm(np.maximum(abs(local) - PAD / 2, 0), axis=1)
        turn, local = Rotation.from_rotvec([20 * opening, 0, 0]), local + np.array([0, 0, 0.03])
        places = {
            "left": local + np.array([0, 0.01 + opening, 0.15]),
            "right": turn.apply(local) + np.array([0, -0.01, 0.15]),
        }
        for name, points in places.items():
            pose = gripper.flange_pose(q)
            cell = mf.arm_clearance(gripper, mf.sphere(points @ pose[:3, :3].T + pose[:3, 3], 0))
            row = cell.checked.index(gripper.named(name)[0])
            excess = (true - cell.with_opening(opening).distances(q)[0][row])[true > 0]
            assert excess.min() >= 0 and excess.max() < 0.003


@jax.jit
def bound(cell, q, paths):
    bound = cell.path_bound(q, 0 * q, 0.0)
    return bound.least_h, bound.along(paths)[0].min()


@pytest.mark.slow
def test_no_point_of_a_path_is_nearer_than_the_bound(gripper):
    random, time, slack, nearest = np.random.default_rng(0), np.linspace(0, 1, 16), [], set()
    with jax.enable_x64(True):
        for _ in range(150):
            q, size = random.uniform(-2.3, 2.3, 3), 10 ** random.uniform(-2.5, -0.5)
            pose = gripper.flange_pose(q)
            centers = pose[:3, 3] + 0.22 * pose[:3, 2] + random.normal(0, random.uniform(0.1, 0.5), (9, 3))
            cell = mf.arm_clearance(gripper, mf.sphere(centers, 0.02, name=list("abcdefghi")))
            cell = cell.with_opening(random.uniform(0, 0.04)).with_touch("left", ["a", "c"])
            if random.random() < 0.7:
                cell = cell.with_load([0, 0, 0.2], random.normal(0, 0.25, 3), 0.02, may_touch=["b"])
            center = size * (random.normal(size=(3, 1)) * time + random.normal(size=(3, 1)) * time**2 / 2)
            spread = size * random.uniform(0, 0.1, (3, 16))
            least_h, low = bound(cell, q, Paths(np.tile(center, 2), np.tile(spread, 2), np.zeros(32)))
            first, t = np.array([*2 * random.integers(7, size=7), 12]), np.append(random.uniform(size=7), 1)
            corners, weights = random.choice([-1, 1], (3, 8)), ((1 - t) ** 2, 2 * t * (1 - t), t**2)
            points = sum(
                w * (center[:, first + k] + corners * spread[:, first + k]) for k, w in enumerate(weights)
            )
            here, names = cell.named_values(q)
            if here.min() > 0:
                there = [cell.named_values(q + point)[0] for point in points.T]
                assert float(least_h) <= here.min() + 1e-9
                if names[here.argmin()].startswith("load") and here.min() < 0.05:
                    assert float(least_h) > here.min() - 0.03
                slack.append((np.min(there) - float(low)) / size)
                nearest.add(names[np.min(there, axis=0).argmin()])
    assert len(slack) > 80 and min(slack) > -1e-9 and np.median(slack) < 0.5
    assert {"load", "left", "right"} <= {name.split()[0] for name in nearest} and "load to upper" in nearest


def test_one_filter_takes_any_load_and_any_permit():
    safe, last = mf.make_filter(CELL, 10.0), ARM.capsules[-1].name

    def lowered(cell):
        q = np.zeros(3)
        for _ in range(250):
            q = q + 0.01 * safe(q, [0, -0.5, 0], cell)[0]
        return named(CELL.with_load(*HANGING), q)

    assert 0 <= lowered(CELL.with_load(*HANGING))["load to table"] < 0.002
    for cell in (CELL, CELL.with_load(*HANGING, may_touch=["table"])):
        assert -1e-3 < lowered(cell)[f"{last} to table"] < 0.002
    assert lowered(CELL.with_touch(last, "table"))[f"{last} to table"] < -0.05


@pytest.mark.slow
def test_one_guard_takes_a_load_at_any_tick():
    log = record_steps(make_loop(3, lag=0.05), jax.random.key(0))
    guard = mf.make_guard(mf.learn_certificate(log, mf.Settings(learner=None)), CELL)
    carrying, period, state = CELL.with_load(*HANGING), float(guard.model.period), np.zeros((2, 3))

    def run(cells, wanted, seconds):
        infos = []
        for tick in range(round(seconds / period)):
            u, info = guard(state[0], wanted, cells[tick // 7 % len(cells)])
            state[1] += (u - state[1]) * -np.expm1(-period / 0.05)
            state[0] += period * state[1]
            infos.append(info)
        return infos

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        growing = [CELL.with_load([0, 0, 0], [0, -0.1, 0], 0.001 * k) for k in range(20)]
        infos = run([CELL, carrying, *growing], [0, -0.1, 0], 0.4) + run([carrying], [0, -0.3, 0], 2.5)
        assert max(info.status for info in infos) == mf.Status.FILTERED
        assert 0 < min(info.h_min for info in infos) < 0.005
        assert infos[-1].closest == "load to table" and "load to table" in infos[-1].reason
        # It is set down, lifted with no permit from inside the table, and cannot be pushed further in.
        run([CELL.with_load(*HANGING, may_touch=["table"])], [0, -0.1, 0], 0.3)
        run([CELL], [0, 0, 0], 0.5)
        depth, infos = named(carrying, state[0])["load to table"], run([carrying], [0, -0.3, 0], 0.5)
        assert infos[0].status == mf.Status.INFEASIBLE and depth < -0.01
        assert min(info.h_min for info in infos) > depth - 0.003
        assert run([carrying], [0, 0.3, 0], 0.6)[-1].h_min > 0.02
