"""The guard's lower bound on an arm's clearance, against the true distances along random paths."""

import jax
import numpy as np
import pytest

import mfcbf_jax as mf
from mfcbf_jax.arms.collision.path_poses import least_change
from mfcbf_jax.barriers.path_bounds import Paths
from mfcbf_jax.barriers.rows import Rows
from mfcbf_jax.trials.cells import ARM, draw_jog

GANTRY = mf.dh_arm(
    [0.4, 0.2, 0, 0.1],
    [0, 0, 0.3, 0.2],
    [1.57, -1.57, 1.57, 0],
    radius=0.03,
    prismatic=[1],
    lower=0,
    upper=0.3,
).mounted([0, 0, 0.1])


@jax.jit
def bound(cell, q, paths):
    bound = cell.path_bound(q, 0 * q, 0.0)
    return bound.least_h, bound.along(paths)[0].min()


@pytest.mark.slow
@pytest.mark.parametrize("arm", [ARM, GANTRY])
def test_no_point_of_a_path_is_nearer_than_the_bound(arm):
    random, n, slack = np.random.default_rng(0), arm.joints, []
    with jax.enable_x64(True):
        truth = jax.jit(jax.vmap(lambda cell, q: mf.barrier_values(cell, q).min(), (None, 0)))
        for _ in range(60):
            jog = draw_jog(random, np.ones(6))
            *others, crates = jog.cell.obstacles
            drums = mf.cylinder(crates.center, crates.center + crates.size, crates.size[:, 0] / 2)
            cell, q, size = (
                mf.arm_clearance(arm, [*others, crates if arm is ARM else drums], self_collision=arm is ARM),
                jog.pose[:n] * (1 if arm is ARM else 0.3),
                10 ** random.uniform(-2.5, -0.3),
            )
            time = np.linspace(0, 1, 16)
            center = size * (random.normal(size=(n, 1)) * time + random.normal(size=(n, 1)) * time**2 / 2)
            spread = size * random.uniform(0, 0.1, (n, 16))
            least_h, low = bound(cell, q, Paths(np.tile(center, 2), np.tile(spread, 2), np.zeros(32)))
            first, t = 2 * random.integers(7, size=400), random.uniform(size=400)
            corners = random.choice([-1, 1], (n, 400))
            weights = (1 - t) ** 2, 2 * t * (1 - t), t**2
            points = sum(
                w * (center[:, first + k] + corners * spread[:, first + k]) for k, w in enumerate(weights)
            )
            true = np.asarray(truth(cell, q + np.vstack([0 * q, points[:, 1:].T])))
            if true[0] > 0:
                assert float(least_h) == pytest.approx(true[0], abs=1e-9)
                slack.append((true.min() - float(low)) / size)
    assert len(slack) > 25 and min(slack) > -1e-9 and np.median(slack) < 0.5


@pytest.mark.slow
@pytest.mark.parametrize("arm", [ARM, GANTRY])
def test_a_box_that_reaches_out_to_one_side_holds_no_point_nearer_than_the_bound(arm):
    """Such is a servo's interval. Its far corners, where the kinematics have bent most, are sampled too."""
    random, n, losses = np.random.default_rng(1), arm.joints, []
    with jax.enable_x64(True):
        truth = jax.jit(jax.vmap(lambda cell, q: mf.barrier_values(cell, q).min(), (None, 0)))
        for _ in range(100):
            jog = draw_jog(random, np.ones(6))
            cell = mf.arm_clearance(arm, jog.cell.obstacles, self_collision=arm is ARM)
            q = jog.pose[:n] * (1 if arm is ARM else 0.3)
            way = 0.3 * random.normal(size=n) * (random.random(n) < 0.4)
            center, spread = way / 2, np.abs(way) / 2 + 0.003
            _, low = bound(cell, q, Paths(*(np.tile(x[:, None], 32) for x in (center, spread)), np.zeros(32)))
            inside = center + spread * random.uniform(-3, 3, (399, n)).clip(-1, 1)
            true = np.asarray(truth(cell, q + np.vstack([0 * q, inside])))
            if true[0] > 0:
                losses.append(true.min() - float(low))
    assert len(losses) > 40 and min(losses) > -1e-9


def test_the_least_change_of_a_planar_arms_height_is_sound_and_charges_nothing_for_leaving():
    lengths, random = np.array([0.3, 0.2]), np.random.default_rng(0)
    arm, q = mf.dh_arm([0, 0], lengths, [0, 0], radius=0.01), random.uniform(-np.pi, np.pi, (2, 500))

    def height(q):
        return np.tensordot(lengths, np.sin(np.cumsum(q, axis=0)), 1)

    slopes = lengths[:, None] * np.cos(np.cumsum(q, axis=0))
    now = Rows(height(q), np.array([slopes.sum(0), slopes[1]]), np.zeros(500))

    def bound_and_truth(low, high):
        boxes = (np.tile(np.array(x)[:, None] / 2, 32) for x in (np.add(high, low), np.subtract(high, low)))
        grid = np.reshape(np.meshgrid(*map(np.linspace, low, high, (9, 9))), (2, 1, -1))
        found = least_change(arm, Paths(*boxes, np.zeros(32)), now, np.array([[0.5], [0.2]]))
        return np.asarray(found), height(q[..., None] + grid).min(axis=1) - now.h

    for low, high in (([-0.3, -0.3], [0.3, 0.3]), ([-0.1, 0], [0, 0.5]), ([0.1, -0.2], [0.6, -0.1])):
        found, truth = bound_and_truth(low, high)
        linear = np.minimum(now.gradient.T * low, now.gradient.T * high).sum(axis=1)
        assert (found <= truth + 1e-6).all() and (linear > truth + 0.005).any()
    found, truth = bound_and_truth([-0.01, -0.01], [0.4, 0.01])
    leaving = now.gradient[0] > 0.2
    assert leaving.sum() > 50 and (truth - found)[leaving].max() < 2e-4
