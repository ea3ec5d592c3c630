"""Small capsules around a set of points or a mesh."""

from contextlib import suppress
from functools import cache
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.spatial import ConvexHull, QhullError
from scipy.spatial.transform import Rotation

_CENTERING_STEPS = 200
# Where a mesh may be cut near either end, as shares of its length.
_CUTS = (0.15, 0.22, 0.3)
# Each capsule costs time at every tick, so one more must be worth this share of the volume.
_WORTH = 0.1
# How many angles of a joint, and how many directions, are tried in separating two bodies.
_ANGLES, _DIRECTIONS = 240, 200


class Body(NamedTuple):
    ends: Float[np.ndarray, "2 3"]
    radius: float
    hull: Float[np.ndarray, "count 3"] = np.empty((0, 3))  # of what is enclosed, if that is known

    def placed(self, pose: Float[np.ndarray, "4 4"]) -> "Body":
        ends, hull = (points @ pose[:3, :3].T + pose[:3, 3] for points in (self.ends, self.hull))
        return Body(ends, self.radius, hull)


def enclosing_capsules(edges: Float[np.ndarray, "count 2 3"]) -> list[Body]:
    """One to three capsules around a mesh's faces.

    A link is often a tube with a housing across each end. One capsule around all that is so wide that the
    arm seems to touch itself in ordinary poses.
    """
    whole = enclosing_capsule(edges.reshape(-1, 3))
    span = whole.ends[1] - whole.ends[0]
    if np.linalg.norm(span) <= 2 * whole.radius:
        return [whole]
    height = edges @ span
    height = (height - height.min()) / np.ptp(height)

    @cache
    def slab(low: float, high: float) -> Body:
        points = [edges[(low <= height) & (height <= high)]]
        for cut in (low, high):
            crossing = (height[:, 0] < cut) != (height[:, 1] < cut)
            ends, heights = edges[crossing], height[crossing]
            points.append(ends[:, 0] + (cut - heights[:, :1]) / np.diff(heights) * (ends[:, 1] - ends[:, 0]))
        inside = np.vstack(points)
        return enclosing_capsule(inside) if len(inside) else whole

    choices = (
        [slab(*ends) for ends in pairwise(sorted({0, first, 1 - last, 1}))]
        for first, last in product((0, *_CUTS), repeat=2)
    )
    return min(choices, key=lambda bodies: sum(volume(body) + _WORTH * volume(whole) for body in bodies))


def enclosing_capsule(points: Float[np.ndarray, "count 3"]) -> Body:
    """The least in volume among capsules along the coordinate axes and the points' principal axes."""
    with suppress(QhullError):  # Flat or few points have no hull, and need none.
        points = points[ConvexHull(points).vertices]
    centered = points - points.mean(axis=0)
    directions = [*np.eye(3), *np.linalg.eigh(centered.T @ centered)[1].T]
    least = min((body for axis in directions for body in _along(points, axis)), key=volume)
    return least._replace(hull=points)


def never_meet(
    one: Body, other: Body, axes: Float[np.ndarray, "2 3"], pivots: Float[np.ndarray, "2 3"]
) -> bool:
    """True only if what two bodies enclose stays apart while each turns freely about its own axis.

    At every angle of the other, some plane must separate it from all that the first can sweep.
    """
    (swept, skin), (turned, other_skin) = (
        (body.hull - pivot, 0.0) if len(body.hull) else (body.ends - pivot, body.radius)
        for body, pivot in zip((one, other), pivots, strict=True)
    )
    normals = np.vstack([axes, -axes, np.random.default_rng(0).normal(size=(_DIRECTIONS, 3))])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)

    def off_axis(vectors: np.ndarray, axis: np.ndarray) -> np.ndarray:
        return np.linalg.norm(np.cross(vectors, axis), axis=1)

    along = np.outer(swept @ axes[0], normals @ axes[0])
    reach = (along + np.outer(off_axis(swept, axes[0]), off_axis(normals, axes[0]))).max(axis=0)
    between_angles = off_axis(turned, axes[1]).max() * off_axis(normals, axes[1]) * np.pi / _ANGLES
    needed = normals @ (pivots[0] - pivots[1]) + reach + skin + other_skin + between_angles
    turns = Rotation.from_rotvec(np.outer(np.arange(_ANGLES) * 2 * np.pi / _ANGLES, axes[1])).as_matrix()
    return all(((turned @ (normals @ turn).T).min(axis=0) > needed).any() for turn in turns)


def _along(points: Float[np.ndarray, "count 3"], axis: Float[np.ndarray, " 3"]) -> list[Body]:
    height = points @ axis
    flat = points - np.outer(height, axis)
    # Stepping ever less far towards the farthest point finds the least circle (Bădoiu and Clarkson, 2003).
    center, squared = flat[0], (flat**2).sum(axis=1)
    for step in range(_CENTERING_STEPS):
        center = center + (flat[(squared - flat @ (2 * center)).argmax()] - center) / (step + 2)
    squares = ((flat - center) ** 2).sum(axis=1)
    bodies = []
    for radius in np.sqrt(squares.max()) * np.array([1, 1.02, 1.05, 1.1, 1.2, 1.4]):
        slack = np.sqrt(np.maximum(radius**2 - squares, 0))
        ends = (height + slack).min(), (height - slack).max()
        bodies.append(
            Body(center + np.outer([np.mean(ends)] * 2 if ends[0] > ends[1] else ends, axis), radius)
        )
    return bodies


def volume(body: Body) -> float:
    return body.radius**2 * float(np.linalg.norm(body.ends[1] - body.ends[0]) + 4 / 3 * body.radius)
