"""The filter as a control loop calls it, with the faults that users of other filters report."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pytest import approx

import mfcbf_jax as mf
from mfcbf_jax.cbf.command import Status
from mfcbf_jax.runtime import low_latency

ALPHA, FAR = 2.0, [[50, 50], [-50, 50]]


def scene(centers=FAR, radius=0.25, normals=((1, 0), (0, 1)), offsets=-100, velocity=0):
    return [mf.sphere(centers, radius, velocity), mf.half_space(normals, offsets)]


@pytest.fixture(scope="module")
def safe():
    """Two spheres and two half-spaces that each test places; the second joint has no speed limit."""
    return mf.make_filter(scene(), ALPHA, max_speed=[1, np.inf])


@pytest.fixture(scope="module")
def one_sphere():
    return mf.make_filter(mf.sphere([0.3, -0.2, 0.1], 0.25), ALPHA, margin=0.03)


def test_one_sphere_gives_the_papers_closed_form(one_sphere):
    for q, desired in np.random.default_rng(0).uniform(-1, 1, (200, 2, 3)):
        offset = q - [0.3, -0.2, 0.1]
        h, gradient = np.linalg.norm(offset) - 0.25, offset / np.linalg.norm(offset)
        push = max(0, -ALPHA * (h - 0.03) - gradient @ desired)
        u, info = one_sphere(q, desired)
        assert u == approx(desired + push * gradient, abs=1e-14)
        assert info.h_min == approx(h, abs=1e-14)
        assert info.status is (Status.FILTERED if push else Status.PASSED)


def test_at_the_exact_centre_it_leaves(safe):
    u, info = safe([0.5, 0.5], [0, 0], scene([[0.5, 0.5], FAR[0]]))
    assert np.linalg.norm(u) == approx(ALPHA * 0.25)
    assert info == (-0.25, Status.FILTERED)


def test_from_inside_a_quick_retreat_passes_and_a_slow_one_is_hastened(safe):
    inside = scene([[0, 0], FAR[0]])
    u, info = safe([0.15, 0], [0.9, 0.3], inside)
    assert (u.tolist(), info.status) == ([0.9, 0.3], Status.PASSED)
    assert info.h_min == approx(-0.1)
    assert safe([0.15, 0], [0.01, 0.3], inside)[0] == approx([0.2, 0.3])


def test_retreating_from_a_millimetre_passes_unchanged(safe):
    u, info = safe([0.251, 0], [1e-4, 0.7], scene([[0, 0], FAR[0]]))
    assert (u.tolist(), info.status) == ([1e-4, 0.7], Status.PASSED)


def test_midway_between_equal_obstacles_it_neither_chatters_nor_crosses(safe):
    gate, q = scene([[1, 0.2], [1, -0.2]]), np.zeros(2)
    for _ in range(600):
        u, info = safe(q, [1, 0], gate)
        assert abs(u[1]) < 1e-12
        assert info.h_min > 0
        q = q + 0.01 * u
    assert q == approx([1 - np.sqrt(0.25**2 - 0.2**2), 0], abs=1e-4)


@pytest.mark.parametrize(
    ("normals", "offsets", "expected"),
    [
        ([[1, 0], [1, 0]], [-0.1, -0.1], [-0.2, -0.9]),
        ([[1, 0], [3, 0]], [-0.2, -0.3], [-0.2, -0.9]),
        ([[1, 0], [-1, 0]], [0, 0], [0, -0.9]),
        ([[1, 0], [0, 1e4]], [-0.1, -0.2e4], [-0.2, -0.4]),
    ],
    ids=["duplicate", "parallel", "no room", "scaled"],
)
def test_degenerate_walls(safe, normals, offsets, expected):
    u, info = safe([0, 0], [-0.9, -0.9], scene(normals=normals, offsets=offsets))
    assert u == approx(expected, abs=1e-14)
    assert info.status is Status.FILTERED


def test_an_infinite_speed_limit_is_no_limit(safe):
    assert safe([0, 0], [-30, -30])[0] == approx([-1, -30])


def test_a_moving_obstacle_pushes_and_one_too_fast_is_infeasible(safe):
    def chased(speed):
        return safe([0, 0], [0, 0], scene([[-0.35, 0], FAR[0]], velocity=[[speed, 0], [0, 0]]))

    assert chased(0.5)[0] == approx([0.5 - ALPHA * 0.1, 0])
    u, info = chased(5.0)
    assert (u.tolist(), info.status) == ([1, 0], Status.INFEASIBLE)
    assert safe([0, 0], [0, 0])[1].status is Status.PASSED  # The first barriers are back.


def test_a_conflict_is_shared_and_leaves_the_free_joint_alone(safe):
    u, info = safe([0, 0], [0.9, 0.7], scene(normals=[[1, 0], [-1, 0]], offsets=[0.2, 0.1]))
    assert u == approx([0.1, 0.7])
    assert info.status is Status.INFEASIBLE


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_nan_or_infinity_gives_zero_and_invalid(safe, one_sphere, bad):
    results = [
        safe([bad, 0], [1, 1]),
        safe([0, 0], [1, bad]),
        safe([0, 0], [1, 1], scene([[bad, 0], FAR[0]])),
        safe([0, 0], [1, 1], scene(velocity=bad)),
        safe([0, 0], [1, 1], scene(offsets=bad)),
        one_sphere([0, 0, 0], [bad, 0, 0]),
    ]
    assert [(u.any(), info.status) for u, info in results] == [(False, Status.INVALID)] * 6


def test_with_no_barriers_the_command_passes():
    u, info = mf.make_filter([], ALPHA)([0, 0], [3, -4])
    assert (u.tolist(), info) == ([3, -4], (np.inf, Status.PASSED))


def test_a_users_barrier_is_traced_once_whatever_the_inputs_types():
    traces = []

    def ellipse(q, center):
        traces.append(1)
        return jnp.sum(((q - center) * jnp.array([1, 2])) ** 2) - 1

    safe = mf.make_filter(mf.custom_barrier(ellipse, [0, 0]), ALPHA, margin=0.125, joints=2)
    traces.clear()
    moving = mf.custom_barrier(ellipse, np.float32([0.5, 0]), rates=[[0.25, 0]])
    for kind in (list, tuple, np.float32, np.float64, np.int64, jnp.array):
        for x64 in (False, True):
            with jax.enable_x64(x64):
                u, _ = safe(kind([2, 0]), np.float32([-4, 1]), moving)
            assert u.dtype == np.float64
            assert u == approx([0.25 - ALPHA * (1.25 / 3 - 0.125), 1], abs=1e-14)
    assert not traces


def test_a_users_norm_has_a_slope_at_its_exact_centre():
    def ring(q, center):
        distance = jnp.linalg.norm(q - center)
        return [1 - distance, distance - 0.25]

    safe = mf.make_filter(mf.custom_barrier(ring, [0, 0]), ALPHA, joints=2)
    u, info = safe([0, 0], [0, 0])
    assert (np.linalg.norm(u), info) == (approx(ALPHA * 0.25), (-0.25, Status.FILTERED))
    assert safe([0, 0], [0, 0], mf.custom_barrier(ring, [0, 0], rates=[np.nan]))[1].status is Status.INVALID


def test_joint_limits_use_each_joints_own_alpha():
    barriers = [mf.joint_limits([-np.inf, -1], [0.1, 0.1]), mf.half_space([1, 1], -0.2)]
    safe = mf.make_filter(barriers, 1.0, joint_alpha=[2, 5])
    assert safe([0, 0], [1, 1])[0] == approx([0.2, 0.5])
    assert safe([0, 0], [-1, -1])[0] == approx([-0.1, -0.1])  # a barrier on both joints keeps the common α


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mf.make_filter(scene(), 500, period=0.002), "too high for a tick"),
        (lambda: mf.make_filter(scene(), 1, joint_alpha=[1, 125], period=0.008), "too high for a tick"),
        (lambda: mf.make_filter(scene(), 0), "alpha must be positive"),
        (lambda: mf.make_filter(scene(), 1, -0.1), "margin"),
        (lambda: mf.make_filter(scene(), 1, max_speed=np.nan), "max_speed"),
        (lambda: mf.make_filter(scene(), 1, max_speed=[1, 1, 1]), "number of joints"),
        (lambda: mf.make_filter(scene(radius=np.nan), 1), "NaN"),
        (lambda: mf.make_filter(mf.box([0, 0, 0], 1), 1), "arm_clearance"),
        (lambda: mf.make_filter([], 1, joints=[3, 5]), "number of joints"),
        (lambda: mf.make_filter(mf.custom_barrier(lambda q: q[0] > 0), 1, joints=2), "true or false"),
        (lambda: mf.make_filter(mf.custom_barrier(np.linalg.norm), 1, joints=2), "jax.numpy"),
        (lambda: mf.make_filter(mf.custom_barrier(lambda q: q[2]), 1, joints=2), "does not fit 2 joints"),
        (lambda: mf.sphere([0, 0], -1), "negative"),
        (lambda: mf.half_space([0, 0], 1), "zero"),
        (lambda: mf.joint_limits(1, 0), "above"),
    ],
)
def test_bad_settings_are_refused_when_made(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_other_shapes_are_refused_instead_of_compiled_in_a_tick(safe):
    with pytest.raises(ValueError, match="shape"):
        safe([0, 0, 0], [0, 0, 0])
    with pytest.raises(ValueError, match="differ in kind"):
        safe([0, 0], [0, 0], scene([[1, 1]]))
    with pytest.raises(TypeError, match="filter_command"):
        jax.vmap(safe)(np.zeros((3, 2)), np.zeros((3, 2)))


def test_threads_sharing_a_filter_get_their_own_answers(safe):
    commands = np.random.default_rng(0).uniform(-1, 1, (3000, 2))
    with ThreadPoolExecutor(4) as pool:
        assert np.array_equal(list(pool.map(lambda u: safe([0, 0], u)[0], commands)), commands)


def test_barriers_passed_to_a_call_hold_for_that_call_alone():
    safe = mf.make_filter(mf.half_space(1, -0.1), 2.0)
    walls = [None, mf.half_space(1, -0.3), None, mf.half_space(1, -0.2), mf.half_space(1, -0.4), None, None]
    assert [safe([0], [-1], wall)[0][0] for wall in walls] == approx(
        [-0.2, -0.6, -0.2, -0.4, -0.8, -0.2, -0.2]
    )


def test_a_jax_without_the_tuning_still_filters(monkeypatch):
    monkeypatch.setattr(low_latency, "_OPTIONS", {"no_such_option": 1})
    with pytest.warns(UserWarning, match="without its tuning"):
        safe = mf.make_filter(mf.half_space(1, -0.1), ALPHA)
    assert safe([0], [-1])[0] == approx([-0.2], abs=1e-15)


def test_a_control_process_loads_little_and_changes_no_setting():
    code = (
        "import sys, jax, mfcbf_jax as mf; mf.make_filter(mf.sphere([1.0], 0.1), 1.0);"
        "print(jax.config.jax_enable_x64, {'flax', 'optax', 'matplotlib', 'hydra'} & set(sys.modules))"
    )
    assert (
        subprocess.check_output([sys.executable, "-W", "error::UserWarning", "-c", code], text=True)
        == "False set()\n"
    )
