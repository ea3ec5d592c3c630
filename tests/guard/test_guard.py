"""The guard in closed loop, on the cases that α and a margin get wrong."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mfcbf_jax as mf
from mfcbf_jax.barriers.path_bounds import Paths

ROBOTS = ("lag", "twin", "delayed", "uneven", "ringing", "gentle")
NORMAL, ALONG = np.array([0.8, 0.6]), np.array([-0.6, 0.8])


def walls(distance, normal=NORMAL, other=(1.0, 0.0), other_distance=100.0, velocity=0.0):
    """Always two, so that one compiled guard serves all these tests."""
    return mf.half_space(-np.array([normal, other]), [-distance, -other_distance], velocity)


def bent(q, kind):
    ball, wall = 0.3 - jnp.linalg.norm(q), 0.5 - q @ NORMAL
    post = jnp.linalg.norm(q - jnp.array([0.5, 0.002])) - 0.005
    choices = [
        ball,
        jnp.tanh(20 * wall),
        jnp.minimum(wall, 0.03),
        jnp.minimum(post, 0.03),
        0.3 - q[0] - 5 * q[1] ** 2,
    ]
    return jnp.stack(choices)[kind.astype(int)]


def circling(t, q):
    outward = q / (np.linalg.norm(q) + 1e-9)
    return np.array([-outward[1], outward[0]]) + 0.3 * outward + [0.01, 0]


def shaking(t, q):
    return 0.5 * NORMAL + np.sign(np.sin(22 * t)) * ALONG


@pytest.mark.parametrize("name", ROBOTS)
def test_it_rests_at_a_wall_in_good_time_and_settles(name, certified, drive):
    free, run = (drive(mf.make_guard(certified(name), walls(d)), name, 0.98 * NORMAL, 3.5) for d in (100, 1))
    h = 1 - run.q @ NORMAL
    assert 0 < h.min() <= h[-1] < 0.003
    assert np.argmax(h < 0.02) < 1.3 * np.argmax(free.q @ NORMAL > 0.98)
    assert np.abs(np.diff(run.u[-250:], axis=0)).sum() < 0.01
    assert (free.status[-1], run.status[-1]) == (mf.Status.PASSED, mf.Status.FILTERED)
    assert (
        np.abs(np.diff(run.u, axis=0)) <= 0.002001 * np.array(certified(name).response.acceleration)
    ).all()


@pytest.mark.parametrize("name", ROBOTS)
def test_it_slides_along_a_wall_and_into_a_corner(name, certified, drive):
    guard = mf.make_guard(certified(name), walls(0.003, other=ALONG, other_distance=2))
    run = drive(guard, name, 0.7 * (NORMAL + ALONG), 6)
    assert (run.q[1200] - run.q[700]) @ ALONG > 0.65
    assert (run.q @ NORMAL).max() < 0.003 and 1.99 < (run.q @ ALONG).max() < 2
    assert np.abs(np.diff(run.u[-250:], axis=0)).sum() < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("name", ["twin", "delayed"])
def test_no_bent_or_warped_boundary_is_crossed(name, certified, drive):
    guard = mf.make_guard(certified(name), mf.custom_barrier(bent, 0))
    cases = [
        (0, circling),
        (0, shaking),
        (1, NORMAL),
        (1, shaking),
        (2, NORMAL),
        (2, shaking),
        (3, [1, 0]),
        (4, shaking),
    ]
    for kind, wanted in cases:
        barrier = mf.custom_barrier(bent, kind)
        run = drive(guard, name, wanted, 3, barriers=lambda t, barrier=barrier: barrier)
        h = jax.vmap(bent, (0, None))(run.q, np.array(kind))
        assert h.min() > 0 and run.status.max() == mf.Status.FILTERED, kind
        if wanted is circling:
            assert np.linalg.norm(run.u[500:], axis=1).mean() > 0.5


@pytest.mark.parametrize(
    ("warp", "share"), [(lambda d: jnp.tanh(20 * d), 0.9), (lambda d: jnp.minimum(d, 0.03), 0.3)]
)
def test_a_post_inside_a_wide_error_box_is_seen_though_h_is_nearly_flat(warp, share):
    """Where h is cut off, sixteen probes see a disc of 0.035 each: 38% of the box."""
    post = mf.custom_barrier(lambda q, center: warp(jnp.linalg.norm(q - center) - 0.005), np.zeros(2))
    box = Paths(np.zeros((2, 4)), np.full((2, 4), 0.2), np.zeros(4))
    with jax.enable_x64(True):
        lowest = jax.jit(lambda q: post.path_bound(q, q, 1.0).along(box)[0].min())
        starts = np.random.default_rng(0).uniform(0.1, 0.15, (20, 2)) * [1, -1]
        assert np.mean([lowest(q) < 0 for q in starts]) > share and lowest(np.array([0.9, 0.0])) > 0


def test_a_tool_keeps_its_line_at_a_joint_limit(certified, drive):
    """A planar arm of two unit links."""
    arm, start = mf.dh_arm([0, 0], [1, 1], [0, 0], radius=None), np.array([0.3, 1.0])
    guard = mf.make_guard(certified("lag"), walls(1.3, normal=[0, 1], other_distance=9), steer=False)
    run = drive(guard, "lag", lambda t, q: np.linalg.solve(mf.jacobian(arm, q)[:2], [-0.2, 0]), 4, start)
    tool = np.array([arm.flange_pose(q)[:2, 3] for q in run.q[::20]])
    assert 1.29 < run.q[-1, 1] < 1.3 and np.ptp(tool[:, 1]) < np.radians(1) * np.ptp(tool[:, 0])


def test_the_users_jax_settings_do_not_reach_a_tick(certified):
    def ticks():
        guard, safe = (
            mf.make_guard(certified("lag"), walls(0.01)),
            mf.make_filter(walls(0.01), 2.0, max_speed=1),
        )
        return [np.append(guard([0, 0], NORMAL)[0], safe([0, 0], NORMAL)[0]) for _ in range(10)]

    plain, mesh = ticks(), jax.make_mesh((1,), ("x",))
    with jax.disable_jit(), jax.debug_nans(True), jax.numpy_rank_promotion("raise"), jax.set_mesh(mesh):
        np.testing.assert_array_equal(ticks(), plain)


def test_a_lipschitz_constant_finds_what_has_no_slope(certified, drive):
    def notch(q):
        return jax.lax.stop_gradient(jnp.abs(q[0] - 0.5) - 0.002)

    run = drive(mf.make_guard(certified("twin"), mf.custom_barrier(notch, lipschitz=1)), "twin", [0.9, 0], 3)
    assert 0.48 < run.q[:, 0].max() < 0.498


@pytest.mark.parametrize("count", [1, 60])
@pytest.mark.slow
def test_more_balls_than_are_followed_still_hold(count, certified, drive):
    angles = np.linspace(0, 2 * np.pi, count, endpoint=False)
    centers = 0.3 * np.column_stack([np.cos(angles), np.sin(angles)])
    run = drive(
        mf.make_guard(certified("uneven"), mf.sphere(centers, 0.03)),
        "uneven",
        circling if count > 1 else [0.9, 0.01],
        3,
    )
    assert 0 < np.linalg.norm(run.q[:, None] - centers, axis=-1).min() - 0.03 < 0.05
    assert np.abs(np.diff(run.q, axis=0)).sum() > 0.8


@pytest.mark.parametrize("steer", [True, False])
@pytest.mark.parametrize("depth", [-0.0012, 0.0, 0.05])
def test_it_can_always_leave_and_never_goes_deeper(depth, steer, certified, drive):
    guard = mf.make_guard(certified("delayed"), walls(-depth), steer=steer)
    assert -drive(guard, "delayed", -0.9 * NORMAL, 1.5).q[-1] @ NORMAL > 0.5
    assert (drive(guard, "delayed", 0.6 * (NORMAL + ALONG), 1).q @ NORMAL).max() < max(1e-4, -depth)


def test_without_steering_the_direction_is_kept(certified, drive):
    wanted = np.array([0.9, 0.2])
    run = drive(mf.make_guard(certified("twin"), walls(0.5), steer=False), "twin", wanted, 3)
    assert np.abs(run.u @ [0.2, -0.9]).max() < 1e-12
    assert 0 < 0.5 - (run.q @ NORMAL).max() < 0.003
    assert np.abs(np.diff(run.u[-250:], axis=0)).sum() < 0.01


@pytest.mark.parametrize("name", ["twin", "gentle"])
@pytest.mark.parametrize("announced", [True, False])
def test_it_gives_way_to_a_wall_that_advances(name, announced, certified, drive, recwarn):
    def wall(t):
        return walls(2 - 0.9 * t, (1, 0), velocity=[[-0.9 * announced, 0], [0, 0]])

    run = drive(mf.make_guard(certified(name), wall(0)), name, [0.9, 0.3], 5, barriers=wall)
    assert (2 - 0.9 * run.time - run.q[:, 0]).min() > 0 and run.status.max() == mf.Status.FILTERED
    assert any("velocity=" in str(warning.message) for warning in recwarn) != announced


def test_it_says_when_it_cannot_give_way(certified, drive):
    def wall(t):
        return walls(2 - 2 * t, (1, 0), velocity=[[-2, 0], [0, 0]])

    run = drive(mf.make_guard(certified("twin"), wall(0)), "twin", [0, 0], 1.5, barriers=wall)
    said = np.argmax(run.status == mf.Status.INFEASIBLE)
    assert said and 2 - 2 * run.time[said] > run.q[said, 0] and run.u[-1, 0] < -0.4


@pytest.mark.parametrize("name", ["lag", "twin", "gentle"])
@pytest.mark.parametrize("every", [0.11, 0.23, 0.37])
def test_pauses_within_the_hold_are_safe(name, every, certified, drive):
    guard = mf.make_guard(certified(name), walls(1), hold=0.102)
    run = drive(
        guard, name, shaking if every > 0.3 else NORMAL, 7, paused=lambda t: t % every > every - 0.099
    )
    assert 0 < 1 - (run.q @ NORMAL).max() < 0.1 and run.status.max() == mf.Status.FILTERED


def test_a_longer_pause_brakes_to_rest_and_says_so(certified, drive):
    run = drive(
        mf.make_guard(certified("twin"), walls(100)), "twin", [0.9, 0], 1.5, paused=lambda t: 0.5 < t < 0.55
    )
    late = run.status == mf.Status.LATE
    assert late.any() and (np.diff(run.u[late, 0]) < 0).all() and run.u[late][-1, 0] == 0
    assert run.status[-1] == mf.Status.PASSED


@pytest.mark.parametrize("name", ROBOTS)
@pytest.mark.parametrize(("begins", "share"), [(0, 0), (1.003, 0), (1.1, 0.3)])
def test_a_jammed_or_slowed_robot_is_stopped_despite_jitter(name, begins, share, certified, drive):
    def hinder(t, plant, before):
        if t >= begins:
            plant.x[:, 0] = before + share * (plant.x[:, 0] - before)

    random, guard = np.random.default_rng(0), mf.make_guard(certified(name), walls(100))
    run = drive(guard, name, lambda t, q: 0.7 + 0.007 * random.normal(size=2), 2.2, tamper=hinder)
    assert begins < run.time[np.argmax(run.status == mf.Status.OFF_TRACK)] < begins + 0.2
    assert run.status[-1] == mf.Status.OFF_TRACK and not run.u[-1].any()


@pytest.mark.usefixtures("quick_compile")
@pytest.mark.slow
def test_the_pure_pair_is_the_same_guard_under_vmap_and_scan(certified, drive):
    guard = mf.make_guard(certified("twin"), walls(0.2))
    runs = [drive(guard, "twin", wanted, 1) for wanted in (NORMAL, ALONG + NORMAL)]

    def replay(q, wanted):
        def tick(state, q):
            state, u, _ = guard.step(state, q, wanted)
            return state, u

        return jax.lax.scan(tick, guard.init(), q)[1]

    for double, tolerance in ((True, 1e-7), (False, 0.03)):
        with jax.enable_x64(double):
            commands = jax.jit(jax.vmap(replay))(
                np.array([run.q for run in runs]), np.array([NORMAL, ALONG + NORMAL])
            )
        assert np.abs(commands - np.array([run.u for run in runs])).max() < tolerance


def test_it_compiles_once(certified, drive, caplog):
    guard = mf.make_guard(certified("twin"), walls(1))
    with jax.log_compiles():
        drive(guard, "twin", NORMAL, 0.1, barriers=lambda t: walls(1 + t, velocity=[NORMAL, [0, 0]]))
        guard(np.zeros(2, np.float32), [0, 1], velocity=[0, 0])
    assert not caplog.records


@pytest.mark.parametrize("fault", ["q", "wanted", "barrier", "time"])
def test_a_bad_number_brakes_along_the_ramp(fault, certified, drive):
    guard = mf.make_guard(certified("twin"), walls(100))
    run = drive(guard, "twin", [0.9, 0], 0.5)
    call = {"q": run.q[-1] + 0.002 * run.u[-1], "wanted": [0.9, 0], "barrier": 100, "time": 0.5}
    call[fault] = -1 if fault == "time" else np.nan * np.array(call[fault])
    u, info = guard(call["q"], call["wanted"], walls(call["barrier"]), time=call["time"])
    assert info.status == mf.Status.INVALID and u == pytest.approx([0.9 - 5.8 * 0.002, 0])


def test_a_robot_that_starts_in_motion_is_refused(certified):
    guard = mf.make_guard(certified("twin"), walls(1))
    assert guard([0, 0], [0.5, 0], velocity=[0.5, 0])[1].status == mf.Status.OFF_TRACK
    guard.reset()
    assert guard([0, 0], [0.5, 0], velocity=[0.01, 0])[0][0] > 0


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"hold": 0.001}, "hold"),
        ({"hold": np.nan}, "hold"),
        ({"max_speed": 2}, "certified speeds"),
        ({"joints": [0, 2]}, "joints"),
        ({"joints": [1, 1]}, "joints"),
        ({"joints": [1]}, "a barrier is for 2"),
    ],
)
def test_bad_options_are_named(options, named, certified):
    with pytest.raises(mf.InputError, match=named):
        mf.make_guard(certified("twin"), walls(1), **options)


def test_a_barrier_with_a_timid_lipschitz_constant_can_be_left(certified, drive):
    guard = mf.make_guard(certified("lag"), mf.custom_barrier(lambda q: 0.002 - q[0], lipschitz=3))
    assert drive(guard, "lag", [-0.9, 0], 3).q[-1, 0] < -0.3


@pytest.mark.parametrize("wanted", [0.9, 0.0, np.nan])
def test_a_clock_that_stands_still_brakes_and_says_so(wanted, certified, drive):
    guard = mf.make_guard(certified("twin"), walls(100))
    run = drive(guard, "twin", [0.9, 0], 0.5)
    for _ in range(100):
        u, info = guard(run.q[-1], [wanted, 0], time=run.time[-1])
    assert info.status == mf.Status.STALE and not u.any()
