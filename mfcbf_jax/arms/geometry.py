"""Closest points in space. Vectors lie along the first axis and the other axes broadcast, in NumPy or JAX."""

from functools import reduce

import jax
import numpy as np
from jaxtyping import Array, Float

from mfcbf_jax.runtime.arrays import Numbers, namespace
from mfcbf_jax.runtime.reductions import largest, root, smallest

Vectors = Float[Array, "3 *batch"]
Scalars = Float[Array, "*batch"]

# How far past a shape's edge, as a share of the distance, a segment still counts as lying over the face.
_OVERHANG = 0.05
_BISECTIONS = 14  # of a segment, for its nearest point to a cylinder; the error falls fourfold with each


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


def perpendiculars(axis: Vectors) -> tuple[Vectors, Vectors]:
    """Two unit vectors that make a right-handed frame with a unit `axis` as its z."""
    xp, (x, y, z) = namespace(axis), axis
    side = xp.where(z < 0, -1, 1)
    scale = -1 / (side + z)
    return (
        xp.stack([1 + side * x * x * scale, side * x * y * scale, -side * x]),
        xp.stack([x * y * scale, side + y * y * scale, -y]),
    )


def cylinder_distance(point: Vectors, radius: Scalars, half: Scalars) -> tuple[Scalars, Vectors]:
    """The signed distance from the cylinder x² + y² ≤ radius², |z| ≤ half, and its gradient."""
    xp, (x, y, z) = namespace(point, radius, half), point
    off_axis, side, cap = _cylinder_excess(point, radius, half)
    outward, upward = _cylinder_leaning(side, cap)
    length = _root(outward**2 + upward**2)
    outward, upward = outward / length, upward / length
    across = outward * _inverse(off_axis)
    gradient = [xp.where(off_axis == 0, outward, x * across), y * across, xp.where(z < 0, -upward, upward)]
    return side * outward + cap * upward, xp.stack(gradient)


def nearest_to_cylinder(
    start: Vectors, span: Vectors, radius: Scalars, half: Scalars
) -> tuple[Scalars, Scalars, Vectors]:
    """Where start + t·span, 0 ≤ t ≤ 1, is nearest to the cylinder of `cylinder_distance`, or deepest in it.

    Against the rim that takes a quartic. But the signed distance f(t) is convex, so bisection brackets its
    minimum, and f lies above its tangents at the bracket's ends. The blend of the two that is level is
    Kelley's cutting-plane bound: never above min f, and below it by the order of the bracket's square.

    Returns:
        That t; the bound; and the unit normal of the blended tangent plane, away from the cylinder.
    """
    xp = namespace(start, span, radius, half)
    middle = _bisected(start, span, radius, half)
    # Twice as wide as need be, so that rounding cannot leave the minimum outside.
    shares = xp.clip(xp.stack([middle - 0.5**_BISECTIONS, middle + 0.5**_BISECTIONS]), 0, 1)
    distances, normals = cylinder_distance(start[:, None] + shares * span[:, None], radius, half)
    slopes = dot(normals, span)
    falling, rising = slopes
    weight = xp.where(falling >= 0, 0, xp.where(rising <= 0, 1, falling * _inverse(falling - rising)))

    def blend(low: Array, high: Array) -> Array:
        return (1 - weight) * low + weight * high

    bound = blend(*(distances - shares * slopes)) + xp.minimum(blend(*slopes), 0)
    return blend(*shares), bound, length_and_direction(blend(normals[:, 0], normals[:, 1]))[1]


def shares_facing_cylinder(
    start: Vectors, span: Vectors, nearest: Scalars, radius: Scalars, half: Scalars
) -> Float[Array, "2 *batch"]:
    """The ends of the stretch about t = `nearest` that lies along the cylinder's side, or over its end."""
    xp = namespace(start, span, nearest)
    _, side, cap = _cylinder_excess(start + nearest * span, radius, half)
    reach = xp.maximum(xp.minimum(side, cap), 0) + _OVERHANG * abs(xp.maximum(side, cap))
    # What must stay within reach: the height along the side, or else the offset from the axis.
    offset, rate = (
        xp.stack([(side < cap) * x[0], (side < cap) * x[1], (side >= cap) * x[2]]) for x in (start, span)
    )
    reach, speed = reach + xp.where(side < cap, radius, half), dot(rate, rate)
    middle = -dot(offset, rate) * _inverse(speed)
    least = offset + middle * rate
    spread = _root(xp.maximum(reach**2 - dot(least, least), 0) * _inverse(speed)) + (speed == 0)
    return xp.clip(xp.stack([middle - spread, middle + spread]), 0, 1)


def _cylinder_excess(point: Numbers, radius: Scalars, half: Scalars) -> tuple[Scalars, Scalars, Scalars]:
    """How far a point is from the axis, beyond the side, and beyond the nearer end."""
    off_axis = _root(point[0] ** 2 + point[1] ** 2)
    return off_axis, off_axis - radius, abs(point[2]) - half


def _cylinder_leaning(side: Scalars, cap: Scalars) -> tuple[Scalars, Scalars]:
    """The distance's gradient away from the axis and along it, up to a positive factor."""
    xp = namespace(side, cap)
    at_rim = xp.minimum(side, cap) > xp.finfo(side.dtype).eps ** 2  # so that the squares do not underflow
    return xp.where(at_rim, side, side >= cap), xp.where(at_rim, cap, side < cap)


def _bisected(start: Vectors, span: Vectors, radius: Scalars, half: Scalars) -> Scalars:
    """The middle of the last bracket on the t at which the signed distance stops falling."""
    xp = namespace(start, span, radius, half)
    if xp is not np:
        start, span, radius, half = jax.lax.stop_gradient((start, span, radius, half))

    def halved(_: int, bracket: tuple[Scalars, Scalars]) -> tuple[Scalars, Scalars]:
        middle, step = bracket
        x, y, z = point = [start[k] + middle * span[k] for k in range(3)]
        off_axis, side, cap = _cylinder_excess(point, radius, half)
        outward, upward = _cylinder_leaning(side, cap)
        # On the axis, only the height can tell which way is nearer.
        rise = xp.where(off_axis == 0, 1, off_axis) * xp.sign(z) * span[2]
        slope = outward * (x * span[0] + y * span[1]) + upward * rise
        return middle - xp.sign(slope) * step, step / 2

    middle = xp.full_like(start[0] + span[0] + radius, 0.5)
    bracket = middle, xp.asarray(0.25, middle.dtype)
    if xp is not np:
        return jax.lax.fori_loop(0, _BISECTIONS, halved, bracket)[0]
    return reduce(lambda bracket, k: halved(k, bracket), range(_BISECTIONS), bracket)[0]


def _length(vectors: Vectors) -> Numbers:
    return _root(dot(vectors, vectors))


def _root(square: Numbers) -> Numbers:
    return (np.sqrt if namespace(square) is np else root)(square)


def _first_largest(values: Vectors) -> Array:
    x, y, z = values
    return namespace(values).stack([(x >= y) & (x >= z), (y > x) & (y >= z), (z > x) & (z > y)])


def _inverse(value: Array) -> Array:
    """1/value, or 1 in place of 1/0; every caller's result is then multiplied by zero or set aside."""
    return 1 / namespace(value).where(value == 0, 1, value)
