"""How near a segment comes to each kind of shape.

The nearest point alone is not enough. When a link lies parallel to a face, that point jumps from one end to
the other, and a filter that watches only it lets the ends take turns to sink. So the ends of the stretch
that faces the shape are watched as well. They are never nearer, so the least distance stays exact.
"""

from typing import NamedTuple

from jaxtyping import Array, Float

from mfcbf_jax.arms.geometry import (
    Vectors,
    box_distance,
    cross,
    dot,
    length_and_direction,
    nearest_share,
    nearest_share_to_segment,
    nearest_shares_to_box,
)
from mfcbf_jax.arms.shapes import Box, Capsule, Shape
from mfcbf_jax.safety.arrays import namespace
from mfcbf_jax.safety.barriers import HalfSpace, Sphere

WATCHED_POINTS = {Sphere: 1, HalfSpace: 2, Capsule: 3, Box: 3}


class Approach(NamedTuple):
    """For each watched point of each segment and each shape. The fields broadcast to these shapes."""

    point: Float[Array, "3 watched segments shapes"]
    distance: Float[Array, "watched segments shapes"]
    normal: Float[Array, "3 watched segments shapes"]  # away from the shape
    velocity: Float[Array, "3 watched segments shapes"]  # of the shape, where it is nearest


def approach(shape: Shape, start: Float[Array, "3 segments"], span: Float[Array, "3 segments"]) -> Approach:
    """The segments start + t·span, 0 ≤ t ≤ 1, against every shape in `shape`."""
    start, span = start[:, None, :, None], span[:, None, :, None]
    if isinstance(shape, Sphere):
        return _to_sphere(shape, start, span)
    if isinstance(shape, HalfSpace):
        return _to_plane(shape, start, span)
    if isinstance(shape, Box):
        return _to_box(shape, start, span)
    other = _spread(shape.start)
    point, distance, normal, share = between_segments(start, span, other, _spread(shape.end) - other)
    velocity = _spread(shape.velocity) + share * _spread(shape.swing)
    return Approach(point, distance - shape.radius, normal, velocity)


def between_segments(
    start: Vectors, span: Vectors, other: Vectors, other_span: Vectors
) -> tuple[Vectors, Array, Vectors, Array]:
    """The watched points, with their distance and direction from the other segment and their share along it.

    The inputs' second axis has length one; the watched points take its place.
    """
    ends = [nearest_share(end, start, span) for end in (other, other + other_span)]
    shares = namespace(start).concatenate([nearest_share_to_segment(start, span, other, other_span), *ends])
    point = start + shares * span
    share = nearest_share(point, other, other_span)
    return point, *length_and_direction(point - other - share * other_span), share


def _to_sphere(shape: Sphere, start: Vectors, span: Vectors) -> Approach:
    center = _spread(shape.center)
    point = start + nearest_share(center, start, span) * span
    distance, normal = length_and_direction(point - center)
    return Approach(point, distance - shape.radius, normal, _spread(shape.velocity))


def _to_plane(shape: HalfSpace, start: Vectors, span: Vectors) -> Approach:
    point = namespace(start).concatenate([start, start + span], axis=1)
    length, normal = length_and_direction(_spread(shape.normal))
    return Approach(point, dot(normal, point) - shape.offset / length, normal, _spread(shape.velocity))


def _to_box(shape: Box, start: Vectors, span: Vectors) -> Approach:
    xp = namespace(start)
    center, half = _spread(shape.center), _spread(shape.size) / 2
    axes = [_spread(shape.rotation[:, :, column]) for column in range(3)]
    local_start, local_span = (xp.stack([dot(axis, x) for axis in axes]) for x in (start - center, span))
    shares = nearest_shares_to_box(local_start[:, 0], local_span[:, 0], half[:, 0])
    distance, outward = box_distance(local_start + shares * local_span, half)
    point = start + shares * span
    normal = axes[0] * outward[0] + axes[1] * outward[1] + axes[2] * outward[2]
    velocity = _spread(shape.velocity) + cross(_spread(shape.angular_velocity), point - center)
    return Approach(point, distance, normal, velocity)


def _spread(vectors: Float[Array, "shapes 3"]) -> Float[Array, "3 1 1 shapes"]:
    return vectors.T[:, None, None]
