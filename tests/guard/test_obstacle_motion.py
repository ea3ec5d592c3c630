"""Noise and a new order are not motion. An obstacle that really moves is noticed, with its speed."""

from functools import partial
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import mfcbf_jax as mf
from mfcbf_jax.guard.obstacle_motion import first_seen, watch

PERIOD, TICKS, COUNT = 0.004, 750, 12
MODEL = SimpleNamespace(bound=SimpleNamespace(speed=1.0))


@jax.jit
def estimates(centers):
    def tick(seen, center):
        seen, (balls,), unannounced, _ = watch(MODEL, seen, (mf.sphere(center, 0.05),), PERIOD, np.False_)
        return seen, (balls.velocity, unannounced)

    return jax.lax.scan(tick, first_seen((mf.sphere(centers[0], 0.05),)), centers)[1]


def seen_by_a_camera(seed, every, noise, shuffled, speed):
    """A row of balls, of which the first may move; and at each tick, which of them that one is."""
    random, frames = np.random.default_rng(seed), -(-TICKS // every)
    centers = np.outer(0.15 * np.arange(COUNT), [1, 0]) + noise * random.normal(size=(frames, COUNT, 2))
    centers[:, 0, 1] += speed * PERIOD * every * np.arange(frames)
    order = np.array([random.permutation(COUNT) if shuffled else np.arange(COUNT) for _ in centers])
    held = partial(np.repeat, repeats=every, axis=0)
    return held(np.take_along_axis(centers, order[..., None], 1))[:TICKS], held(order == 0)[:TICKS]


@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize("every", [1, 8])
@pytest.mark.parametrize("noise", [0, 1e-4, 5e-3])
def test_only_what_moves_gets_a_velocity(noise, every, shuffled):
    with jax.enable_x64(True):
        alarms = [estimates(seen_by_a_camera(seed, every, noise, shuffled, 0)[0])[1] for seed in range(5)]
        centers, mover = seen_by_a_camera(9, every, noise, shuffled, 0.5)
        velocity, unannounced = map(np.array, estimates(centers))
    assert np.mean(alarms) <= (0.003 if noise else 0)
    noticed = round((0.5 if noise > 1e-3 else 0.15) / PERIOD)
    assert unannounced[noticed:].all() and np.mean(velocity[~mover] != 0) < 1e-3
    assert velocity[mover][noticed:].mean(0) == pytest.approx([0, 0.5], abs=0.02)


def test_an_obstacle_that_is_placed_anew_or_has_stopped_has_no_velocity():
    centers = seen_by_a_camera(0, 1, 0, False, 0.5)[0]
    centers[200:] = centers[200]
    centers[400:, 3] += 0.02
    with jax.enable_x64(True):
        velocity, _ = map(np.array, estimates(centers))
    assert velocity[199].any() and not velocity[204:].any()
