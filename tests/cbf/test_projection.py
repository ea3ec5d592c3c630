"""The solver against DAQP and SciPy."""

import jax
import numpy as np
import pytest
from scipy.optimize import lsq_linear

from mfcbf_jax.barriers.joint_space import half_space
from mfcbf_jax.cbf.command import Status, filter_command
from mfcbf_jax.cbf.compiled import make_filter
from mfcbf_jax.cbf.projection import project

KINDS = ("plain", "duplicate", "parallel", "nearly parallel", "vertex", "slab", "dependent", "scaled")


def feasible_problem(rng, kind, joints, rows):
    """Rows A u ≥ b and speed limits that a hidden point satisfies, and a desired command."""
    normals = rng.normal(size=(rows, joints))
    inside = rng.uniform(-0.5, 0.5, joints)
    slack = rng.exponential(0.5, rows)
    half = rows // 2
    if kind == "duplicate":
        normals[-half:], slack[-half:] = normals[:half], slack[:half]
    elif kind == "parallel":
        normals[-half:] = normals[:half] * rng.choice([-3, -1, 0.5, 2], (half, 1))
    elif kind == "nearly parallel":
        normals[-half:] = normals[:half] + 10 ** rng.uniform(-5, -2) * rng.normal(size=(half, joints))
        slack[-half:] = slack[:half]
    elif kind == "vertex":
        slack[: 2 * joints] = 0
    elif kind == "slab":
        normals[1], slack[:2] = -normals[0], 0
    elif kind == "dependent":
        normals = rng.normal(size=(rows, 2)) @ rng.normal(size=(2, joints))
    scale = rng.choice([1, 1e4], rows) if kind == "scaled" else np.ones(rows)
    limit = np.where(rng.random(joints) < 0.2, np.inf, rng.uniform(0.5, 2, joints))
    return normals * scale[:, None], (normals @ inside - slack) * scale, limit, rng.normal(size=joints) * 2


@jax.jit
@jax.vmap
def solve(normals, bounds, limit, desired):
    return filter_command(half_space(normals, bounds), 0 * desired, desired, 1.0, max_speed=limit)


def by_daqp(normals, bounds, limit, desired):
    daqp = pytest.importorskip("daqp")
    lengths, limit = np.linalg.norm(normals, axis=1), np.minimum(limit, 1e30)
    upper, lower = np.r_[limit, np.full(len(bounds), 1e30)], np.r_[-limit, bounds / lengths]
    sense, rows = np.zeros(len(upper), np.intc), normals / lengths[:, None]
    u, _, flag, _ = daqp.solve(np.eye(len(desired)), -desired, rows, upper, lower, sense, primal_tol=1e-11)
    assert flag == 1
    return u


@pytest.mark.parametrize(("joints", "rows", "count"), [(2, 5, 3000), (6, 40, 6000), (9, 12, 1000)])
def test_ten_thousand_problems_match_daqp(joints, rows, count):
    rng = np.random.default_rng(joints)
    problems = [feasible_problem(rng, KINDS[i % len(KINDS)], joints, rows) for i in range(count)]
    normals, bounds, limit, desired = map(np.array, zip(*problems, strict=True))
    with jax.enable_x64(True):
        u, info = jax.device_get(solve(normals, bounds, limit, desired))
    error = np.abs(u - [by_daqp(*problem) for problem in problems]).max()
    breach = (bounds - np.einsum("prj,pj->pr", normals, u)).max()
    print(f"error {error:.1e}, breach {breach:.1e}")
    assert set(info.status) <= {Status.PASSED, Status.FILTERED}
    assert error <= 1e-8
    assert breach <= 1e-9
    assert (np.abs(u) <= limit).all()


def test_conflicts_get_the_least_squared_violation_within_the_speed_limits():
    rng = np.random.default_rng(0)
    joints, rows = 6, 40
    safe = make_filter(half_space(np.ones((rows, joints)), 0), 1.0, max_speed=1.0)
    conflicts = 0
    for _ in range(200):
        normals = rng.normal(size=(rows, joints))
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        bounds = rng.normal(rng.uniform(-2, 0), 1, rows)
        u, info = safe(np.zeros(joints), rng.normal(size=joints), half_space(normals, bounds))
        # min ‖A u − slack − b‖ over slack ≥ 0 is the same problem.
        lowest, highest = (
            np.r_[-np.ones(joints), np.zeros(rows)],
            np.r_[np.ones(joints), np.full(rows, np.inf)],
        )
        best = lsq_linear(np.c_[normals, -np.eye(rows)], bounds, (lowest, highest), "bvls", tol=1e-13)
        assert (info.status == Status.INFEASIBLE) == (best.cost > 1e-20)
        assert np.maximum(bounds - normals @ u, 0) == pytest.approx(np.maximum(-best.fun, 0), abs=1e-6)
        assert np.abs(u).max() <= 1
        conflicts += info.status == Status.INFEASIBLE
    assert 100 < conflicts < 200


def test_running_out_of_steps_is_not_success():
    corner = jax.jit(
        lambda steps: project(jax.numpy.zeros(3), jax.numpy.eye(3), jax.numpy.ones(3), max_steps=steps)
    )
    assert not corner(2)[1]
    u, found = corner(3)
    assert found
    assert u.tolist() == [1, 1, 1]


def test_single_precision_is_still_close_and_feasible():
    rng = np.random.default_rng(1)
    problems = [
        feasible_problem(rng, kind, 2, 5) for kind in ("plain", "duplicate", "parallel", "scaled") * 100
    ]
    u, info = solve(*map(np.array, zip(*problems, strict=True)))
    assert u.dtype == np.float32
    assert set(info.status.tolist()) <= {Status.PASSED, Status.FILTERED}
    assert np.abs(np.asarray(u) - [by_daqp(*problem) for problem in problems]).max() < 1e-3
