"""Which of many points lie in a few shapes, in NumPy and in the points' own precision."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from mfcbf_jax.arms.geometry import dot, nearest_share
from mfcbf_jax.arms.shapes import Box, Capsule, Shape
from mfcbf_jax.barriers.joint_space import HalfSpace, Sphere
from mfcbf_jax.errors import InputError

Columns = Float[np.ndarray, "3 count"]

_AT_ONCE = 2**14  # pairs of a point and a shape, so that the work stays in the processor's cache


def as_regions(shapes: Shape | Sequence[Shape], name: str) -> list[Shape]:
    listed: Any = list(shapes) if isinstance(shapes, list | tuple) else [shapes]
    for shape in listed:
        if not isinstance(shape, Shape) or shape.velocity.shape[-1] != 3:
            raise InputError(
                f"{name} takes spheres, capsules, cylinders, boxes and planes in three dimensions, "
                f"not this {type(shape).__name__}"
            )
        if not all(np.isfinite(x).all() for x in vars(shape).values() if isinstance(x, np.ndarray)):
            raise InputError(f"{name} has a {type(shape).__name__.lower()} whose numbers are not finite")
    return listed


def widened(capsules: Sequence[Capsule], by: float) -> list[Capsule]:
    return [replace(each, radius=each.radius + by) for each in capsules]


def inside(points: Columns, shapes: Sequence[Shape]) -> Bool[np.ndarray, " count"]:
    """Whether each point is in any of the shapes, or behind a plane. A point with NaN is in none.

    Only the points in a shape's bounding box are measured against it, and only until one shape holds them.
    """
    found = np.zeros(points.shape[1], bool)
    if not shapes:
        return found
    boxes = np.array([_bounding_box(shape) for shape in shapes], points.dtype)
    near = np.flatnonzero(_between(points, boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0)))
    points, outside = points.take(near, axis=1), np.ones(len(near), bool)
    for shape, (low, high) in zip(shapes, boxes, strict=True):
        candidates = np.flatnonzero(_between(points, low, high) & outside)
        step = max(1, _AT_ONCE // len(shape.velocity))
        for first in range(0, len(candidates), step):
            some = candidates[first : first + step]
            outside[some] = ~_holds(shape, points.take(some, axis=1)[:, None]).any(axis=0)
    found[near] = ~outside
    return found


def _between(points: Columns, low: np.ndarray, high: np.ndarray) -> Bool[np.ndarray, " count"]:
    return np.logical_and.reduce((points >= low[:, None]) & (points <= high[:, None]))


def _bounding_box(shape: Any) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and the highest corner, round all the shapes that are stacked in this one."""
    if isinstance(shape, HalfSpace):
        return np.full(3, -np.inf), np.full(3, np.inf)
    if isinstance(shape, Box):
        centers, reach = shape.center, (np.abs(shape.rotation) * shape.size[:, None]).sum(axis=2) / 2
    elif isinstance(shape, Sphere):
        centers, reach = shape.center, shape.radius[:, None]
    else:
        centers, reach = (
            (shape.start + shape.end) / 2,
            abs(shape.end - shape.start) / 2 + shape.radius[:, None],
        )
    return (centers - reach).min(axis=0), (centers + reach).max(axis=0)


def _holds(shape: Any, points: Float[Any, "3 1 count"]) -> Bool[np.ndarray, "shapes count"]:
    def spread(field: Any) -> Any:
        return np.asarray(field, points.dtype).T[..., None]

    if isinstance(shape, HalfSpace):
        return dot(spread(shape.normal), points) <= spread(shape.offset)
    if isinstance(shape, Box):
        offset, half = points - spread(shape.center), spread(shape.size) / 2
        return np.all([abs(dot(axis, offset)) <= half[k] for k, axis in enumerate(spread(shape.rotation))], 0)
    if isinstance(shape, Sphere):
        offset = points - spread(shape.center)
        return dot(offset, offset) <= spread(shape.radius) ** 2
    start, span = spread(shape.start), spread(shape.end - shape.start)
    share = nearest_share(points, start, span)
    offset = points - start - share * span
    within = dot(offset, offset) <= spread(shape.radius) ** 2
    return within if isinstance(shape, Capsule) else within & (share > 0) & (share < 1)  # flat ends
