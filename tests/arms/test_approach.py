"""Distances from a segment to each shape, against a search along the segment."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import mfcbf_jax as mf
from mfcbf_jax.arms.collision.approach import approach

COUNT = 40


def vectors(rng, on_grid):
    """On a coarse grid, parallel, touching, crossing and zero-length segments are common."""
    return rng.integers(-2, 3, (COUNT, 3)) / 2 if on_grid else rng.uniform(-1, 1, (COUNT, 3))


def least(function):
    """The minimum of a convex function on [0, 1], by ternary search."""
    low, high = np.zeros((COUNT, COUNT, 1)), np.ones((COUNT, COUNT, 1))
    for _ in range(70):
        left, right = (2 * low + high) / 3, (low + 2 * high) / 3
        falls = (function(left) > function(right))[..., None]
        low, high = np.where(falls, left, low), np.where(falls, high, right)
    return function(low)


@pytest.mark.parametrize("on_grid", [False, True])
@pytest.mark.parametrize("kind", ["sphere", "capsule", "box", "plane"])
def test_the_least_watched_distance_is_the_true_one(kind, on_grid):
    rng = np.random.default_rng(0)
    start, span, a, b = (vectors(rng, on_grid) for _ in range(4))
    rpy = vectors(rng, on_grid) * np.pi
    turn, normal = Rotation.from_euler("xyz", rpy).as_matrix(), b + np.array([0.1, 0, 0])

    def to_capsule(p):
        along = np.clip(((p - a) * b).sum(-1) / np.maximum((b * b).sum(-1), 1e-30), 0, 1)
        return np.linalg.norm(p - a - along[..., None] * b, axis=-1) - 0.1

    def to_box(p):
        local = np.einsum("mji,smj->smi", turn, p - a)
        return np.linalg.norm(local - np.clip(local, -abs(b) / 2, abs(b) / 2), axis=-1)

    shape, distance = {
        "sphere": (mf.sphere(a, 0.2), lambda p: np.linalg.norm(p - a, axis=-1) - 0.2),
        "capsule": (mf.capsule(a, a + b, 0.1), to_capsule),
        "box": (mf.box(a, abs(b), rpy), to_box),
        "plane": (
            mf.plane(a, normal),
            lambda p: ((p - a) * normal).sum(-1) / np.linalg.norm(normal, axis=-1),
        ),
    }[kind]
    near = approach(shape, start.T, span.T)
    ours = near.distance.min(axis=0)
    expected = least(lambda t: distance(start[:, None] + t * span[:, None]))
    assert (np.maximum(ours, 0) if kind == "box" else ours) == pytest.approx(expected, abs=1e-9)
    assert np.linalg.norm(near.normal, axis=0) == pytest.approx(1)


def test_a_segment_through_a_box_is_inside_it():
    near = approach(
        mf.box([0, 0, 0], [1, 1, 0.4]), np.array([[-3.0], [0], [0.1]]), np.array([[5.0], [0], [0]])
    )
    assert near.distance[0].item() == pytest.approx(-0.1)
    assert near.normal[:, 0].ravel().tolist() == [0, 0, 1]


@pytest.mark.parametrize("tilt", [-1e-3, 0, 1e-3])
@pytest.mark.parametrize(
    "shape", [mf.box([0, 0, -0.1], [0.4, 0.4, 0.2]), mf.capsule([-0.2, 0, -0.1], [0.2, 0, -0.1], 0.1)]
)
def test_a_link_lying_along_a_shape_is_watched_at_both_edges(shape, tilt):
    near = approach(shape, np.array([[-1], [0], [0.05 - tilt]]), np.array([[2], [0], [2 * tilt]]))
    assert sorted(near.point[0, 1:].ravel()) == pytest.approx([-0.2, 0.2], abs=0.004)
