"""How near a segment comes to each kind of shape.

The nearest point alone is not enough. When a link lies parallel to a face, that point jumps from one end to
the other, and a filter that watches only it lets the ends take turns to sink. So the ends of the stretch
that faces the shape are watched as well. They are never nearer, so the least distance stays exact.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from mfcbf_jax.arms.geometry import (
    Vectors,
    box_distance,
    cross,
    cylinder_distance,
    dot,
    length_and_direction,
    nearest_share,
    nearest_share_to_segment,
    nearest_shares_to_box,
    nearest_to_cylinder,
    perpendiculars,
    shares_facing_cylinder,
)
from mfcbf_jax.arms.shapes import Box, Capsule, Cylinder, Shape
from mfcbf_jax.barriers.joint_space import HalfSpace, Sphere
from mfcbf_jax.runtime.arrays import namespace
from mfcbf_jax.runtime.reductions import root, smallest, total

WATCHED_POINTS = {Sphere: 1, HalfSpace: 2, Capsule: 3, Cylinder: 3, Box: 3}


class Approach(NamedTuple):
    """For each watched point of each segment and each shape. The fields broadcast to these shapes."""

    point: Float[Array, "3 watched segments shapes"]
    distance: Float[Array, "watched segments shapes"]
    normal: Float[Array, "3 watched segments shapes"]  # away from the shape
    velocity: Float[Array, "3 watched segments shapes"]  # of the shape, where it is nearest


def approach(shape: Shape, start: Vectors, span: Vectors, watched: int = 3) -> Approach:
    """The segments start + t·span, 0 ≤ t ≤ 1, against every shape in `shape`.

    The segments have the shape (3, segments), or (3, segments, shapes) if each shape has its own. With
    `watched` 1, only the nearest point is found, except against a plane.
    """
    start, span = (x[:, None, :, None] if x.ndim == 2 else x[:, None] for x in (start, span))
    if isinstance(shape, Sphere):
        return _to_sphere(shape, start, span)
    if isinstance(shape, HalfSpace):
        return _to_plane(shape, start, span)
    if isinstance(shape, Box):
        return _to_box(shape, start, span, watched)
    if isinstance(shape, Cylinder):
        return _to_cylinder(shape, start, span, watched)
    other = _spread(shape.start)
    point, distance, normal, share = between_segments(
        start, span, other, _spread(shape.end) - other, watched=watched
    )
    velocity = _spread(shape.velocity) + share * _spread(shape.swing)
    return Approach(point, distance - shape.radius, normal, velocity)


def between_segments(
    start: Vectors, span: Vectors, other: Vectors, other_span: Vectors, *, watched: int = 3
) -> tuple[Vectors, Array, Vectors, Array]:
    """The watched points, with their distance and direction from the other segment and their share along it.

    The inputs' second axis has length one; the watched points take its place.
    """
    ends = [nearest_share(end, start, span) for end in (other, other + other_span)[: watched - 1]]
    shares = namespace(start).concatenate([nearest_share_to_segment(start, span, other, other_span), *ends])
    point = start + shares * span
    share = nearest_share(point, other, other_span)
    return point, *length_and_direction(point - other - share * other_span), share


def support_planes(shape: Shape, start: Vectors, span: Vectors) -> Float[Array, "6 segments shapes"]:
    """The plane between each shape and a segment: its normal, their distance, its offset and its speed."""
    near = approach(shape, start, span, watched=1)
    distance = smallest(near.distance)
    normal = jnp.broadcast_to(near.normal[:, 0], (3, *distance.shape))
    return jnp.stack(
        [*normal, distance, *(jnp.broadcast_to(x, distance.shape) for x in _support(shape, normal))]
    )


def _support(shape: Shape, normal: Float[Array, "3 capsules shapes"]) -> tuple[Array, Array]:
    """How far each shape reaches along the normal, and the most that this grows in a second."""

    def towards(vectors: Any) -> Array:
        return dot(normal, vectors.T[:, None])

    speed = towards(shape.velocity)
    if isinstance(shape, Sphere):
        return towards(shape.center) + shape.radius, speed
    if isinstance(shape, HalfSpace):
        return shape.offset / jnp.sqrt(total(shape.normal.T**2)), speed
    if isinstance(shape, Box):
        extent = sum(abs(towards(shape.rotation[:, :, k])) * shape.size[:, k] for k in range(3))
        across = cross(normal, shape.angular_velocity.T[:, None])
        return towards(shape.center) + extent / 2, speed + root(
            dot(across, across) * total(shape.size.T**2)
        ) / 2
    reach = jnp.maximum(towards(shape.start), towards(shape.end))
    speed += jnp.maximum(towards(shape.swing), 0)
    if isinstance(shape, Capsule):
        return reach + shape.radius, speed
    # A rim reaches out by radius·sin(angle of the normal to the axis). In a time t the axis turns by an angle
    # whose sine is at most t·|swing|/length, and sines are subadditive.
    length, axis = length_and_direction((shape.end - shape.start).T)
    across = cross(normal, axis[:, None])
    tilting = root(total(shape.swing.T**2)) / length
    return reach + shape.radius * root(dot(across, across)), speed + shape.radius * tilting


def _to_sphere(shape: Sphere, start: Vectors, span: Vectors) -> Approach:
    center = _spread(shape.center)
    point = start + nearest_share(center, start, span) * span
    distance, normal = length_and_direction(point - center)
    return Approach(point, distance - shape.radius, normal, _spread(shape.velocity))


def _to_plane(shape: HalfSpace, start: Vectors, span: Vectors) -> Approach:
    point = namespace(start).concatenate([start, start + span], axis=1)
    length, normal = length_and_direction(_spread(shape.normal))
    return Approach(point, dot(normal, point) - shape.offset / length, normal, _spread(shape.velocity))


def _to_box(shape: Box, start: Vectors, span: Vectors, watched: int) -> Approach:
    xp = namespace(start)
    center, half = _spread(shape.center), _spread(shape.size) / 2
    axes = [_spread(shape.rotation[:, :, column]) for column in range(3)]
    local_start, local_span = (xp.stack([dot(axis, x) for axis in axes]) for x in (start - center, span))
    shares = nearest_shares_to_box(local_start[:, 0], local_span[:, 0], half[:, 0])[:watched]
    distance, outward = box_distance(local_start + shares * local_span, half)
    point = start + shares * span
    normal = axes[0] * outward[0] + axes[1] * outward[1] + axes[2] * outward[2]
    velocity = _spread(shape.velocity) + cross(_spread(shape.angular_velocity), point - center)
    return Approach(point, distance, normal, velocity)


def _to_cylinder(shape: Cylinder, start: Vectors, span: Vectors, watched: int) -> Approach:
    xp = namespace(start, shape.start, shape.end, shape.radius)
    length, axis = length_and_direction(_spread(shape.end - shape.start))
    center, axes = _spread(shape.start + shape.end) / 2, [*perpendiculars(axis), axis]
    local_start, local_span = (xp.stack([dot(axis, x) for axis in axes]) for x in (start - center, span))
    size = shape.radius, length / 2
    shares, distance, outward = nearest_to_cylinder(local_start, local_span, *size)
    if watched > 1:
        ends = shares_facing_cylinder(local_start, local_span, shares, *size)[: watched - 1, 0]
        further, their_outward = cylinder_distance(local_start + ends * local_span, *size)
        shares, distance = xp.concatenate([shares, ends]), xp.concatenate([distance, further])
        outward = xp.concatenate([outward, their_outward], axis=1)
    point = start + shares * span
    normal = axes[0] * outward[0] + axes[1] * outward[1] + axes[2] * outward[2]
    # The nearest point of the cylinder moves with its place along the axis, and rocks as the axis turns.
    touched, swing = point - distance * normal - center, _spread(shape.swing)
    height = dot(touched, axis)
    rocking = axis * dot(touched - height * axis, swing) / length
    velocity = _spread(shape.velocity) + (0.5 + height / length) * swing - rocking
    return Approach(point, distance, normal, velocity)


def _spread(vectors: Float[Array, "shapes 3"]) -> Float[Array, "3 1 1 shapes"]:
    return vectors.T[:, None, None]
