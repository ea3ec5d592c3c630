"""More balls than are followed one by one."""

import jax
import numpy as np
import pytest

import mfcbf_jax as mf
from mfcbf_jax.barriers.path_bounds import Paths

HORIZON = 0.3


@jax.jit
def lowest(balls, ahead, paths):
    return balls.path_bound(0 * ahead, ahead, HORIZON).along(paths)[0].min()


@pytest.mark.parametrize("joints", [2, 6])
def test_no_point_of_a_path_is_nearer_to_a_ball_than_the_bound(joints):
    """Whatever the way `ahead`, which only chooses the planes and the balls to follow."""
    random, slack, share = np.random.default_rng(joints), [], np.linspace(0, 1, 16)
    for _ in range(200):
        way, bend, ahead = random.normal(size=(3, joints)) * random.choice([0, 0.03, 0.3], (3, 1))
        centers, radii = 0.5 * random.normal(size=(60, joints)), random.choice([0, 0.01, 0.1], 60)
        velocities = random.normal(size=centers.shape) * random.choice([0, 0.3])
        center = way[:, None] * share + bend[:, None] * share**2 / 4
        spread, time = random.uniform(0, 0.02, center.shape), HORIZON * share
        with jax.enable_x64(True):
            paths = Paths(np.tile(center, 2), np.tile(spread, 2), np.tile(time, 2))
            low = float(lowest(mf.sphere(centers, radii, velocities), ahead, paths))
        three, weights = random.integers(14, size=300) + np.c_[:3], random.dirichlet([0.3] * 3, 300).T
        corners = center[:, three] + spread[:, three] * random.choice([-1, 1], (joints, 1, 300))
        points, when = (weights * corners).sum(axis=1).T, (weights * time[three]).sum(axis=0)
        apart = points[:, None] - centers - when[:, None, None] * velocities
        slack.append((np.linalg.norm(apart, axis=2) - radii).min() - low)
    assert -1e-12 < min(slack) < 0.005


@pytest.mark.slow
@pytest.mark.parametrize("angle", [0, 0.5])
def test_the_robot_slides_along_a_wall_of_small_balls(angle, certified, drive):
    out, along = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    balls = mf.sphere(0.1 * out + np.linspace(-0.5, 2, 2000)[:, None] * along, 0.005)
    guard = mf.make_guard(certified("lag"), balls)
    run = drive(guard, "lag", lambda t, q: 0.8 * out if t < 0.6 else 0.25 * out + 0.75 * along, 2.6)
    assert 0.09 < (run.q @ out).max() < 0.095 and run.q[-1] @ along > 0.7 * 0.75 * 2
