"""Clouds and tracks behind the guard and the filter, judged by a k-d tree and by plain geometry."""

import os
import pickle

import jax
import numpy as np
import pytest
from scipy.spatial import cKDTree

import mfcbf_jax as mf
from mfcbf_jax.arms.geometry import rotation_matrix
from mfcbf_jax.barriers.path_bounds import Paths
from mfcbf_jax.robot.simulated.plant_robot import LoopRobot
from mfcbf_jax.sim.loops import make_loop
from mfcbf_jax.sim.step_log import record_steps
from mfcbf_jax.trials.cells import ARM

RUNS = int(os.environ.get("MFCBF_SENSED_RUNS", "10"))
SMALL = mf.dh_arm([0.3, 0, 0], [0, 0.4, 0.3], [np.pi / 2, 0, 0], radius=0.03)
FORWARD, DOWN = np.array([0, 0.5, -0.5]), np.array([0, -0.8, 0])
OVER_TABLE = np.array([np.pi, -1, 1.5, -2, -1.5, 0])
LAG, PERIOD = 0.05, 0.01


def axes_of(cell, q, samples=60):
    """Points along the axis of every piece that the cell checks, with its radius."""
    pieces = [piece for k in cell.checked for piece in cell.arm.contents[k]]
    start, span = cell.arm.segments(cell.arm.frames(q), pieces)
    points = start.T[:, None] + np.linspace(0, 1, samples)[:, None] * span.T[:, None]
    return points, np.array([piece.radius for piece in pieces])[:, None]


def distance(cell, tree, q):
    """Exact: the tree lists all that may be nearest, and each is measured against the whole segments."""
    points, radii = axes_of(cell, q, 12)
    gaps, half = tree.query(points)[0] - radii, np.linalg.norm(points[:, 1] - points[:, 0], axis=1) / 2
    least = gaps.min()
    for piece, sample in np.argwhere(gaps - half[:, None] < least):
        reach = np.hypot(least + radii[piece, 0], half[piece]) + 1e-9
        offsets = tree.data[tree.query_ball_point(points[piece, sample], reach)] - points[piece, 0]
        span = points[piece, -1] - points[piece, 0]
        offsets -= np.clip(offsets @ span / max(span @ span, 1e-18), 0, 1)[:, None] * span
        least = min(least, np.linalg.norm(offsets, axis=1).min(initial=np.inf) - radii[piece, 0])
    return least


def floor(random, count=40_000):
    return np.column_stack([random.uniform(-0.8, 0.8, (count, 2)), np.zeros(count)])


def random_cloud(random):
    """Scattered points, tilted sheets, hollow balls or wires; from one point to tens of thousands."""
    count, kind = int(10 ** random.uniform(0, 4.5)), random.integers(4)
    if kind == 0:
        return random.uniform(-1, 1, (count, 3))
    local = random.normal(size=(count, 3))
    local = [
        local * [0.3, 0.3, 0.002],
        0.3 * local / np.linalg.norm(local, axis=1)[:, None],
        local * [0.5, 0, 0],
    ]
    return local[kind - 1] @ rotation_matrix(random.uniform(-3, 3, 3)) + random.uniform(-0.6, 0.6, 3)


def certificate_of(joints):
    log = record_steps(make_loop(joints, lag=LAG, acceleration=6, period=PERIOD), jax.random.key(0))
    return mf.learn_certificate(log, mf.Settings(learner=None))


def drive(guard, cell_at, wanted, seconds, q=FORWARD):
    """A lag, behind the guard. It yields the time, the position, the velocity and the info of each tick."""
    guard.reset()
    velocity, closed = 0 * q, -np.expm1(-PERIOD / LAG)
    for t in np.arange(0, seconds, PERIOD):
        u, info = guard(q, wanted(t) if callable(wanted) else wanted, cell_at(t), time=t)
        yield t, q, velocity, info
        q, velocity = q + PERIOD * u + LAG * closed * (velocity - u), velocity + closed * (u - velocity)


@pytest.fixture(scope="module")
def small():
    """One compiled guard for a three-joint arm, a cloud and a hand that is far away."""
    hand = mf.tracked([20, 0, 0], 0.1, 1.6, time=0.0, name="hand")
    cloud = mf.point_cloud(floor(np.random.default_rng(0)), name="floor")
    cell = mf.arm_clearance(SMALL, [cloud, hand], self_collision=False)
    return mf.make_guard(certificate_of(3), cell), cell


def test_h_is_never_above_a_k_d_trees_distance_and_within_a_resolution_of_it():
    random, slack = np.random.default_rng(0), []
    for _ in range(40):
        points, q = random_cloud(random), random.uniform(-3, 3, 6)
        cell = mf.arm_clearance(ARM, mf.point_cloud(points, 0.01), self_collision=False)
        h = float(mf.barrier_values(cell, q).min())
        assert h == pytest.approx(cell.named_values(q)[0].min(), abs=1e-5)
        slack.append(distance(cell, cKDTree(points), q) - h)
    assert min(slack) > 0 and max(slack) < 0.01


def test_h_is_exact_for_an_arm_in_a_tight_hollow_of_a_solid_block():
    points = np.random.default_rng(0).uniform([-0.1, -0.1, 0.2], [0.8, 0.1, 0.6], (150_000, 3))
    bare = mf.arm_clearance(SMALL, self_collision=False)
    points = points[cKDTree(axes_of(bare, FORWARD)[0].reshape(-1, 3)).query(points)[0] > 0.06]
    h = mf.barrier_values(
        mf.arm_clearance(SMALL, mf.point_cloud(points), self_collision=False), FORWARD
    ).min()
    assert 0 < distance(bare, cKDTree(points), FORWARD) - h < 0.01


def on_its_table(points):
    """The scan, turned so that its table is level and moved within the arm's reach."""
    near = points[np.linalg.norm(points, axis=1) < 1.1]
    up = np.linalg.svd(near - near.mean(axis=0), full_matrices=False)[2][2]
    up *= -np.sign(up @ near.mean(axis=0))
    across = np.cross(up, [1, 0, 0]) / np.linalg.norm(np.cross(up, [1, 0, 0]))
    return (points - near.mean(axis=0)) @ np.column_stack([across, np.cross(up, across), up]) + [0.5, 0, 0.1]


def test_h_on_a_real_scan(shared_scenes):
    points, random = (
        on_its_table(mf.read_points(shared_scenes / "table_with_mug.pcd")),
        np.random.default_rng(1),
    )
    cell, tree = mf.arm_clearance(ARM, mf.point_cloud(points), self_collision=False), cKDTree(points)
    poses = OVER_TABLE + random.normal(0, 0.4, (3 * RUNS, 6))
    slack = [distance(cell, tree, q) - float(mf.barrier_values(cell, q).min()) for q in poses]
    print(f"h is below the distance by {min(slack):.4f} to {max(slack):.4f}")
    assert min(slack) > 0 and max(slack) < 0.01


def test_no_point_of_a_path_is_nearer_to_a_cloud_than_the_bound():
    @jax.jit
    def bounded(cell, q, paths):
        return cell.path_bound(q, paths.center[:, -1], 0.0).along(paths)[0].min()

    random, found = np.random.default_rng(2), []
    loaded = SMALL.with_capsule("tool", 0, [0, 0.1, 0], 0.01)
    with jax.enable_x64(True):
        for _ in range(60):
            q, size, time = random.uniform(-2, 2, 3), 10 ** random.uniform(-2, -0.3), np.linspace(0, 1, 16)
            points = random_cloud(random)
            # A hollow is carved round the arm, which leaves points near it on every side.
            body = cKDTree(axes_of(mf.arm_clearance(loaded), q)[0].reshape(-1, 3))
            points = points[body.query(points)[0] > random.uniform(0.04, 0.1)]
            cell = mf.arm_clearance(loaded, mf.point_cloud(points, allow_empty=True), self_collision=False)
            cell = cell.with_load([0, 0, 0], [0.02, 0, 0], 0.02)
            center = size * (random.normal(size=(3, 1)) * time + random.normal(size=(3, 1)) * time**2 / 2)
            spread = size * random.uniform(0, 0.1, (3, 16))
            low = float(bounded(cell, q, Paths(np.tile(center, 2), np.tile(spread, 2), np.zeros(32))))
            corners = [
                center[:, k] + random.choice([-1, 1], 3) * spread[:, k] for k in (3, 8, 12, 15, 15, 15)
            ]
            if len(points):
                found.append((min(cell.named_values(q + corner)[0].min() for corner in corners), low, size))
    true, low, size = np.transpose(found)
    assert (low <= true + 1e-6).all() and np.median(((true - low) / size)[true < 0.1]) < 0.5


def test_the_arm_stops_near_noisy_frames_of_any_size_stands_still_and_gets_away(small):
    (guard, cell), random = small, np.random.default_rng(3)
    frames = [
        floor(random, count) + random.normal(0, 0.002, (count, 3)) for count in (90_000, 40_000, 60_000)
    ]
    cells = [cell.with_cloud(mf.point_cloud(points)) for points in frames]

    def wanted(t):
        return DOWN * (1 if t < 2 else 0 if t < 3.5 else -1)

    rows = list(drive(guard, lambda t: cells[int(25 * t) % 3], wanted, 4))
    heights = np.array(
        [(lambda points, radii: (points[..., 2] - radii).min())(*axes_of(cell, q)) for _, q, *_ in rows]
    )
    assert 0.006 < heights.min() < 0.025 and heights[-1] > 0.1
    assert np.ptp([q for t, q, *_ in rows if 2.8 < t < 3.5], axis=0).max() < 1e-6
    assert {info.status for *_, info in rows} == {mf.Status.PASSED, mf.Status.FILTERED}
    assert rows[190][-1].closest == "a2 to floor"


def test_points_inside_the_arm_do_not_move_it(small):
    guard, cell = small
    inside = cell.with_cloud(mf.point_cloud(SMALL.flange_pose(FORWARD)[:3, 3] + [0, 0, 0.01]))
    *_, (_, q, _, info) = drive(guard, lambda t: inside, np.zeros(3), 0.5)
    assert info.h_min < 0 and (q == FORWARD).all()


def test_a_frame_that_puts_a_wall_in_the_stopping_path_is_reported(small):
    guard, cell = small
    side = np.random.default_rng(0).uniform([0.55, 0, 0.2], [0.8, 0, 0.8], (20_000, 3))
    wall = cell.with_cloud(mf.point_cloud(side @ rotation_matrix(np.array([0, 0, -0.47]))))
    rows = list(drive(guard, lambda t: wall if t > 0.5 else cell, np.array([0.9, 0, 0]), 0.6))
    first = next(info for *_, info in rows if info.status > mf.Status.FILTERED)
    assert first.status == mf.Status.INFEASIBLE and first.h_min > 0 and "jumped" in first.reason


def test_a_frame_that_is_too_old_stops_the_robot_until_the_next(small):
    (guard, cell), points = small, floor(np.random.default_rng(0))
    old, new, foreign = (cell.with_cloud(mf.point_cloud(points, time=t, max_age=0.3)) for t in (0, 1, 1.7e9))
    rows = list(drive(guard, lambda t: old if t < 1 else new, np.array([0.5, 0, 0]), 1.3))
    (*_, fresh), (_, _, velocity, stale), (_, _, resumed, _) = rows[29], rows[95], rows[-1]
    assert fresh.status == mf.Status.PASSED and abs(velocity).max() < 1e-4 and resumed[0] > 0.4
    assert stale.status == mf.Status.STALE and "frame is 0.95 s old" in stale.reason
    *_, (_, q, _, info) = drive(guard, lambda t: foreign, DOWN, 0.1)
    assert (q == FORWARD).all() and "one clock" in info.reason


def test_the_filter_takes_frames_of_any_size_and_their_times():
    random = np.random.default_rng(4)
    cell = mf.arm_clearance(SMALL, mf.point_cloud(floor(random, 10)), self_collision=False)
    safe, q, points = mf.make_filter(cell, 5.0, 0.005), FORWARD, floor(random)
    dense = cell.with_cloud(mf.point_cloud(points))
    for _ in range(300):
        q = q + PERIOD * safe(q, DOWN, dense)[0]
    assert 0.005 < distance(cell, cKDTree(points), q) < 0.02
    timed = cell.with_cloud(mf.point_cloud(points, time=5.0))
    assert safe(FORWARD, -DOWN, timed, time=5.1)[1].status == mf.Status.PASSED
    u, info = safe(FORWARD, -DOWN, timed, time=6.0)
    assert info.status == mf.Status.STALE and not u.any()
    with pytest.raises(mf.InputError, match="time="):
        safe(FORWARD, DOWN, timed)


def test_the_gradient_of_h_is_that_of_finite_differences():
    tip = SMALL.flange_pose(FORWARD)[:3, 3]
    near = [mf.point_cloud(tip + np.array([-0.1, 0.06, -0.05])), mf.tracked(tip + 0.2, 0.1, 1.0, time=0.0)]
    cell, steps = mf.arm_clearance(SMALL, near, self_collision=False), 1e-5 * np.eye(3)
    by_jax = jax.jacrev(lambda q: mf.barrier_values(cell, q))(FORWARD)
    for part, slope, stated in zip(
        cell.independent_parts(), by_jax, jax.jit(cell.rows)(FORWARD).gradient.T, strict=False
    ):
        changes = [
            part.named_values(FORWARD + x)[0].min() - part.named_values(FORWARD - x)[0].min() for x in steps
        ]
        assert np.allclose([slope, stated], np.array(changes) / 2e-5, atol=1e-4) and abs(slope).max() > 0.1


def test_a_cloud_travels_small_and_whole():
    cloud = mf.point_cloud(floor(np.random.default_rng(0), 1000), time=3.0, name="floor")
    copy = pickle.loads(sent := pickle.dumps(cloud))
    assert len(sent) < 200_000 and copy.names == ("floor",) and copy.time == 3
    assert np.array_equal(copy.tree.array, cloud.tree.array)


def test_what_may_touch_a_cloud_is_not_kept_from_it():
    tip = SMALL.flange_pose(FORWARD)[:3, 3]
    clouds = [mf.point_cloud(tip + x * np.eye(3)[0], name=name) for x, name in ((0.1, "far"), (0.05, "part"))]
    cell = mf.arm_clearance(SMALL, [mf.plane([0, 0, -1], [0, 0, 1]), *clouds], self_collision=False)
    carrying = cell.with_load([0, 0, 0], [0.04, 0, 0], 0.02, may_touch=["part"]).with_touch("a2", "part")
    values = dict(zip(*carrying.named_values(FORWARD)[::-1], strict=True))
    assert {"load to far", "a1 to part"} <= set(values) and not {"load to part", "a2 to part"} & set(values)
    for part, name in zip(carrying.independent_parts(), ("far", "part"), strict=False):
        least = min(h for pair, h in values.items() if pair.endswith(name))
        assert float(mf.barrier_values(part, FORWARD).min()) == pytest.approx(least, abs=1e-5)


@pytest.mark.parametrize(
    ("points", "options", "cause"),
    [
        ([], {}, "does not show free space"),
        (np.full((480, 640, 3), np.nan), {}, "only holes"),
        ([[500, 20, 800], [np.nan] * 3], {}, "millimetres"),
        (np.zeros((4, 2)), {}, "shape"),
        ("scan.pcd", {}, "read_points"),
        ([1, 0, 0], {"resolution": 10}, "millimetres"),
        ([1, 0, 0], {"resolution": 0}, "at least"),
        ([1, 0, 0], {"time": np.nan}, "finite"),
        ([1, 0, 0], {"max_age": 0}, "max_age"),
    ],
)
def test_a_bad_frame_is_refused_with_its_cause(points, options, cause):
    with pytest.raises(mf.InputError, match=cause):
        mf.point_cloud(points, **options)


def test_holes_and_far_outliers_are_left_out_and_too_many_voxels_are_coarsened():
    cloud = mf.point_cloud(
        [[0.5, 0, 0], [0.5, 0.1, 0], [np.nan, 0, 0], [np.inf, 0, 0], [1e30, -np.inf, 0], [0, 0, 1e6]]
    )
    assert np.allclose(cloud.points, [[0.5, 0, 0], [0.5, 0.1, 0]], atol=0.003)
    points = np.random.default_rng(0).uniform(-1, 1, (900_000, 3)).astype(np.float32)
    with pytest.warns(UserWarning, match="coarsened"):
        cloud = mf.point_cloud(points)
    assert cKDTree(cloud.points, balanced_tree=False).query(points[::500])[0].max() < cloud.radius


def test_a_hand_that_keeps_to_its_speed_never_meets_a_moving_arm(small):
    """It waits, and then goes for the arm at its top speed. The tracker is noisy, late, and drops out."""
    (guard, cell), random, met, travel = small, np.random.default_rng(5), [], []
    for _ in range(RUNS):
        speed, lunge, lost = random.choice([0.5, 1.6, 2.0]), random.uniform(0.5, 1.5), random.uniform(0, 4)
        way = random.normal(size=3)
        hand = [0, 0, 0.3] + (1 + speed * random.uniform(0.3, 0.9)) * way / np.linalg.norm(way)
        track, reports = mf.tracked(hand, 0.05 + 0.05, speed, time=0.0), []
        jogs = random.uniform(-1.5, 1.5, (6, 3)) * [1, 0.3, 0.6]

        def cell_at(t, reports=reports):
            nonlocal track
            while reports and reports[0][1] <= t - 0.03:
                track = track.seen(*reports.pop(0))
            return cell.with_track(track)

        for t, q, velocity, _ in drive(guard, cell_at, lambda t, jogs=jogs: jogs[int(t)], 6):
            if int(30 * t) != int(30 * (t - PERIOD)):
                seen = random.random() > 0.2 and not lost < t < lost + 1
                reports.append((hand + random.normal(0, 0.01, 3) if seen else None, t))
            offsets = axes_of(cell, q)[0].reshape(-1, 3) - hand
            way = offsets[np.linalg.norm(offsets, axis=1).argmin()]
            if np.linalg.norm(way) < 0.03 + 0.05:
                met.append(np.abs(velocity).max())
                travel.append(np.abs(q - FORWARD).max())
                break
            hand = hand + (t > lunge) * speed * PERIOD * way / np.linalg.norm(way)
    print(
        f"{len(met)} of {RUNS} met, at up to {max(met):.2g} rad/s, after a median {np.median(travel):.2g} rad"
    )
    assert len(met) == RUNS and max(met) < 1e-3 and np.median(travel) > 0.3


def test_a_lost_track_grows_until_it_stops_the_robot_and_says_so(small):
    guard, cell = small
    lost = cell.with_track(mf.tracked([3, 0, 0.3], 0.1, 1.6, time=0.0).seen([np.nan] * 3, 0.5))
    rows = list(drive(guard, lambda t: lost, np.array([0.5, 0, 0]), 3))
    (_, _, early, _), (_, _, late, info) = rows[50], rows[-1]
    assert early[0] > 0.49 and abs(late).max() < 1e-9
    assert "at rest before" in info.reason and "to hand" in info.reason and info.h_min < 0


@pytest.mark.slow
def test_a_guarded_run_keeps_frames_on_its_own_clock():
    class Late(LoopRobot):
        def read(self):
            state = super().read()
            return mf.State(state.time + 5000, state.q, state.velocity)

    robot, points = (
        Late(make_loop(3, lag=LAG, acceleration=6, period=PERIOD), FORWARD),
        floor(np.random.default_rng(0), 100),
    )

    def cell_at(t):
        return mf.arm_clearance(SMALL, mf.point_cloud(points, time=min(t, 0.5)), self_collision=False)

    with pytest.raises(mf.RobotFault, match=r"frame is 0\.2\d s old"):
        mf.run_guarded(robot, lambda t, q: np.array([0.5, 0, 0]), certificate_of(3), cell_at, seconds=2)
    assert robot.read().q[0] > 0.3


@pytest.mark.slow
def test_a_ur5e_that_is_jogged_among_noisy_frames_touches_no_point(shared_scenes):
    """The jogs are those of the cluttered cells: eight at random in 8 s. The arm is then asked to stand."""
    scan = on_its_table(mf.read_points(shared_scenes / "table_with_mug.pcd"))
    cell, random = mf.arm_clearance(ARM, mf.point_cloud(scan)), np.random.default_rng(6)
    guard, closest, statuses = mf.make_guard(certificate_of(6), cell), [], []
    values = jax.jit(jax.vmap(lambda cell, q: mf.barrier_values(cell, q).min(), (None, 0)))
    while len(closest) < RUNS:
        scattered = random.uniform([-1, -1, 0], [1, 1, 1], (100, 3))
        others = [floor(random, 20_000), scattered, random_cloud(random), random_cloud(random)]
        points = scan[::4] if len(closest) % 4 == 0 else np.vstack(others)
        clean = mf.arm_clearance(ARM, mf.point_cloud(points), self_collision=False)
        poses = OVER_TABLE + random.normal(0, 0.5, (30, 6))
        free = np.minimum(*(np.array(values(x, poses)) for x in (clean, mf.arm_clearance(ARM)))) > 0.025
        if not free.any():
            continue
        start, noisy = poses[free][0], points + random.normal(0, 0.002, (5, *points.shape))
        cells = [cell.with_cloud(mf.point_cloud(frame)) for frame in noisy]
        jogs, switches = random.uniform(-1.5, 1.5, (8, 6)).clip(-0.95, 0.95), random.uniform(0, 8, 7)

        def wanted(t, jogs=jogs, switches=switches):
            return jogs[(t > switches).sum()] * (t < 8)

        rows = list(drive(guard, lambda t, cells=cells: cells[int(25 * t) % 5], wanted, 9.3, start))
        path, tree = np.array([q for _, q, *_ in rows]), cKDTree(points)
        h = np.array(values(clean, path))
        assert h.min() > 0 and np.ptp(path[-40:], axis=0).max() < 1e-6
        closest.append(min(distance(cell, tree, q) for q in path[np.argsort(h)[:12:4]]))
        statuses += [info.status for *_, info in rows]
    print(f"Least {min(closest):.4f}, median {np.median(closest):.4f}; statuses {np.bincount(statuses)}")
    assert min(closest) > 0 and np.median(closest) < 0.025
