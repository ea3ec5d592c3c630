"""Obstacles in Cartesian space, in metres.

`sphere` and `half_space` serve here too, with three coordinates. Each takes `name=` for messages: one text,
or one for each.
"""

from dataclasses import dataclass, replace
from typing import Self, TypeVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from mfcbf_jax.arms.geometry import cross, rotation_matrix
from mfcbf_jax.barriers._names import Name, Names, as_names, named_pytree
from mfcbf_jax.barriers.joint_space import HalfSpace, Sphere, given_or_seen, half_space, one_per_row
from mfcbf_jax.errors import InputError
from mfcbf_jax.runtime.arrays import Numbers, fit, refuse


@dataclass(frozen=True, eq=False)
class _RoundSegment:
    """A shape of some radius about the segment from `start` to `end`."""

    start: Float[Array, "count 3"]
    end: Float[Array, "count 3"]
    radius: Float[Array, " count"]
    velocity: Float[Array, "count 3"]
    swing: Float[Array, "count 3"]  # the end's velocity less the start's
    names: Names = ()

    def shifted(self, by: Float[Array, "count 3"]) -> Self:
        return replace(self, start=self.start + by, end=self.end + by)

    def seen_moving(self, rates: Self) -> Self:
        given, seen = (
            jnp.hstack([self.velocity, self.swing]),
            jnp.hstack([rates.start, rates.end - rates.start]),
        )
        velocity, swing = jnp.split(given_or_seen(given, seen), 2, axis=1)
        return replace(self, velocity=velocity, swing=swing)


@named_pytree
class Capsule(_RoundSegment):
    """With round ends."""


@named_pytree
class Cylinder(_RoundSegment):
    """With flat ends."""


@named_pytree
@dataclass(frozen=True, eq=False)
class Box:
    center: Float[Array, "count 3"]
    size: Float[Array, "count 3"]
    rotation: Float[Array, "count 3 3"]
    velocity: Float[Array, "count 3"]
    angular_velocity: Float[Array, "count 3"]
    names: Names = ()

    def shifted(self, by: Float[Array, "count 3"]) -> Self:
        return replace(self, center=self.center + by)

    def seen_moving(self, rates: Self) -> Self:
        turning = sum(cross(self.rotation[:, :, k].T, rates.rotation[:, :, k].T) for k in range(3)) / 2
        return replace(
            self,
            velocity=given_or_seen(self.velocity, rates.center),
            angular_velocity=given_or_seen(self.angular_velocity, jnp.transpose(turning)),
        )


Shape = Sphere | HalfSpace | Capsule | Cylinder | Box
_Round = TypeVar("_Round", bound=_RoundSegment)


def capsule(
    start: Numbers,
    end: Numbers,
    radius: Numbers,
    velocity: Numbers = 0.0,
    end_velocity: Numbers | None = None,
    *,
    name: Name = None,
) -> Capsule:
    """All points within `radius` of a segment; one, or many. Both ends have `velocity` unless told apart."""
    return _round_segment(Capsule, start, end, radius, velocity, end_velocity, name)


def cylinder(
    start: Numbers,
    end: Numbers,
    radius: Numbers,
    velocity: Numbers = 0.0,
    end_velocity: Numbers | None = None,
    *,
    name: Name = None,
) -> Cylinder:
    """A solid cylinder with flat ends, such as a can or a disc; one, or many.

    Args:
        start: The centre of one end.
        end: The centre of the other.
        radius: In metres, as they are.
        velocity: Of both ends, in m/s.
        end_velocity: Of `end`, if that differs.
        name: For messages: one text, or one for each.
    """
    shape = _round_segment(Cylinder, start, end, radius, velocity, end_velocity, name)
    refuse(
        (shape.start == shape.end).all(axis=-1),
        "a cylinder's start and end must differ, or it has no axis; give a disc some thickness",
    )
    return shape


def box(
    center: Numbers,
    size: Numbers,
    rpy: Numbers = 0.0,
    velocity: Numbers = 0.0,
    angular_velocity: Numbers = 0.0,
    *,
    name: Name = None,
) -> Box:
    """A box with the full side lengths `size`, turned by roll, pitch and yaw as in a URDF; one, or many."""
    centers = _points(center, "a box's center")
    sizes = fit(size, centers.shape, "a box's size")
    refuse(sizes < 0, "a box's size must not be negative")
    return Box(
        centers,
        sizes,
        rotation_matrix(fit(rpy, centers.shape, "a box's rpy")),
        fit(velocity, centers.shape, "a box's velocity"),
        fit(angular_velocity, centers.shape, "a box's angular_velocity"),
        as_names(name, len(centers)),
    )


def plane(point: Numbers, normal: Numbers, velocity: Numbers = 0.0, *, name: Name = None) -> HalfSpace:
    """A wall or a table through `point`, with `normal` pointing to the free side; one, or many."""
    points, normals = _points(point, "a plane's point"), _points(normal, "a plane's normal")
    shape = max(points.shape, normals.shape)
    points, normals = fit(points, shape, "a plane's point"), fit(normals, shape, "a plane's normal")
    return half_space(normals, (normals * points).sum(axis=-1), velocity, name=name)


def _round_segment(
    kind: type[_Round],
    start: Numbers,
    end: Numbers,
    radius: Numbers,
    velocity: Numbers,
    end_velocity: Numbers | None,
    name: Name,
) -> _Round:
    its = f"a {kind.__name__.lower()}'s"
    starts = _points(start, f"{its} start")
    radii = fit(radius, starts.shape[:1], f"{its} radius")
    refuse(radii < 0, f"{its} radius must not be negative")
    ends = fit(_points(end, f"{its} end"), starts.shape, f"{its} end")
    first = fit(velocity, starts.shape, f"{its} velocity")
    second = first if end_velocity is None else fit(end_velocity, starts.shape, f"{its} end_velocity")
    return kind(starts, ends, radii, first, second - first, as_names(name, len(radii)))


def _points(value: Numbers, name: str) -> Array:
    points = one_per_row(value, name)
    if points.shape[-1] != 3:
        raise InputError(f"{name} needs 3 coordinates, not {points.shape[-1]}")
    return points
