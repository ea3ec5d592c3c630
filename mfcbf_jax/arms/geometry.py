"""Closest points in space. Vectors lie along the first axis and the other axes broadcast, in NumPy or JAX."""

import numpy as np
from jaxtyping import Array, Float

from mfcbf_jax.runtime.arrays import Numbers, namespace
from mfcbf_jax.runtime.reductions import largest, root, smallest

Vectors = Float[Array, "3 *batch"]
Scalars = Float[Array, "*batch"]

# How far past a box's edge, as a share of the distance, a segment still counts as lying over the face.
_OVERHANG = 0.05


def dot(a: Vectors, b: Vectors) -> Scalars:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


def cross(a: Vectors, b: Vectors) -> Vectors:
    return namespace(a, b).stack([a[j] * b[k] - a[k] * b[j] for j, k in ((1, 2), (2, 0), (0, 1))])


def rotation_matrix(rpy: Numbers) -> Float[Array, "*batch 3 3"]:
    """Roll about x, then pitch about y, then yaw about z, all fixed axes, as in a URDF."""
    xp = namespace(rpy)
    angles = xp.moveaxis(xp.asarray(rpy), -1, 0)
    (cr, cp, cy), (sr, sp, sy) = xp.cos(angles), xp.sin(angles)
    rows = [
        [cy * cp, cy * sp * sr - sy * cr, cy * sp * cr + sy * sr],
        [sy * cp, sy * sp * sr + cy * cr, sy * sp * cr - cy * sr],
        [-sp, cp * sr, cp * cr],
    ]
    return xp.moveaxis(xp.array(rows), (0, 1), (-2, -1))


def pose_matrix(xyz: Numbers = (0, 0, 0), rpy: Numbers = (0, 0, 0)) -> Float[np.ndarray, "4 4"]:
    pose = np.eye(4)
    pose[:3, :3], pose[:3, 3] = rotation_matrix(np.asarray(rpy, float)), xyz
    return pose


def length_and_direction(offset: Vectors) -> tuple[Scalars, Vectors]:
    """A zero offset gets the direction of z: from there every direction leads away."""
    xp = namespace(offset)
    length = _length(offset)
    scale = _inverse(length)
    return length, xp.stack(
        [offset[0] * scale, offset[1] * scale, xp.where(length == 0, 1, offset[2] * scale)]
    )


def nearest_share(point: Vectors, start: Vectors, span: Vectors) -> Scalars:
    """The t in [0, 1] at which start + t·span is nearest to `point`."""
    return namespace(point, start, span).clip(dot(point - start, span) * _inverse(dot(span, span)), 0, 1)


def nearest_share_to_segment(start: Vectors, span: Vectors, other: Vectors, other_span: Vectors) -> Scalars:
    """The t in [0, 1] at which start + t·span is nearest to the other segment."""
    xp = namespace(start, span, other, other_span)
    # Cross products stay accurate for nearly parallel lines, where the usual determinant cancels.
    across = cross(span, other_span)
    on_lines = xp.clip(dot(cross(other - start, other_span), across) * _inverse(dot(across, across)), 0, 1)
    nearest = other + nearest_share(start + on_lines * span, other, other_span) * other_span
    return nearest_share(nearest, start, span)


def box_distance(point: Vectors, half: Vectors) -> tuple[Scalars, Vectors]:
    """The signed distance from the box |x| ≤ half, and its gradient."""
    xp = namespace(point, half)
    excess = abs(point) - half
    outside, worst = xp.maximum(excess, 0), largest(excess)
    length = _length(outside)
    direction = xp.where(worst > 0, outside * _inverse(length), _first_largest(excess))
    return xp.where(worst > 0, length, worst), xp.where(point < 0, -direction, direction)


def nearest_shares_to_box(start: Vectors, span: Vectors, half: Vectors) -> Float[Array, "3 *batch"]:
    """Three t in [0, 1] on start + t·span: the nearest to the box, and the ends of the stretch facing it.

    Where the segment enters the box, the first is the middle of the part inside.
    """
    xp = namespace(start, span, half)
    per_span = _inverse(span)

    def slope(t: Float[Array, "count *batch"]) -> Float[Array, "count *batch"]:
        point = start[:, None] + t * span[:, None]
        return dot(point - xp.clip(point, -half[:, None], half[:, None]), span)

    # The squared distance is convex, and its slope is linear between the points that cross a face's plane.
    zero = xp.zeros_like(start[:1])
    knots = xp.clip(
        xp.concatenate([zero, zero + 1, (-half - start) * per_span, (half - start) * per_span]), 0, 1
    )
    slopes = slope(knots)
    flat = 16 * xp.finfo(start.dtype).eps * dot(abs(span), abs(start) + abs(span))
    low, high = largest(xp.where(slopes <= flat, knots, 0)), smallest(xp.where(slopes >= -flat, knots, 1))
    falling, rising = slope(xp.stack([low, high]))
    nearest = low + (high - low) * xp.where(
        low < high, xp.clip(falling * _inverse(falling - rising), 0, 1), 0.5
    )

    excess = abs(start + nearest * span) - half
    reach = half + xp.maximum(excess, 0) + _OVERHANG * abs(largest(excess))
    free = _first_largest(excess) | (span == 0)
    middle, spread = -start * per_span, abs(reach * per_span)
    first, last = largest(xp.where(free, 0, middle - spread)), smallest(xp.where(free, 1, middle + spread))
    return xp.clip(xp.stack([nearest, first, last]), 0, 1)


def _length(vectors: Vectors) -> Numbers:
    return (np.sqrt if namespace(vectors) is np else root)(dot(vectors, vectors))


def _first_largest(values: Vectors) -> Array:
    x, y, z = values
    return namespace(values).stack([(x >= y) & (x >= z), (y > x) & (y >= z), (z > x) & (z > y)])


def _inverse(value: Array) -> Array:
    """1/value, or 1 in place of 1/0; every caller's result is then multiplied by zero or set aside."""
    return 1 / namespace(value).where(value == 0, 1, value)
