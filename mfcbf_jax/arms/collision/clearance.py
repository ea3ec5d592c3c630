"""The barrier that keeps a whole arm clear of obstacles and of itself. Its h are distances in metres."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mfcbf_jax.arms._poses import frames_at
from mfcbf_jax.arms.arm import Arm
from mfcbf_jax.arms.collision.approach import WATCHED_POINTS, Approach, approach, between_segments
from mfcbf_jax.arms.collision.narrow_phase import (
    OPENED,
    Facing,
    facing,
    nearest_pairs,
    of_each_kind,
    outer_and_inner,
    picked,
    pieces_of,
    take,
)
from mfcbf_jax.arms.collision.pairs import (
    Coverage,
    Pairs,
    coverage_of,
    meeting,
    opened_count,
    piece_gaps,
    watched,
)
from mfcbf_jax.arms.collision.path_bound import arm_bound
from mfcbf_jax.arms.geometry import cross, dot
from mfcbf_jax.arms.shapes import Capsule, Shape
from mfcbf_jax.barriers._names import each_name
from mfcbf_jax.barriers.joint_space import Barrier, HalfSpace
from mfcbf_jax.barriers.path_bounds import FAR, PathBound, nearest
from mfcbf_jax.barriers.rows import Rows, joined
from mfcbf_jax.errors import InputError
from mfcbf_jax.runtime.arrays import Numbers, namespace
from mfcbf_jax.runtime.reductions import smallest

_STILL = np.zeros((1, 1, 1, 1))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class ArmClearance(Barrier):
    obstacles: tuple[Shape, ...]
    arm: Arm = field(metadata={"static": True})
    checked: tuple[int, ...] = field(metadata={"static": True})  # the capsules kept from the obstacles
    pairs: Pairs = field(metadata={"static": True})  # and those kept from each other

    @property
    def joints(self) -> int:
        return self.arm.joints

    def rows(self, q: Float[Array, " joints"]) -> Rows:
        """Every piece against everything."""
        arm, (pieces, checked, one, other) = self.arm, self._pieces()
        frames = jnp.asarray(arm.frames(q))
        start, span = arm.segments(frames, pieces)
        radii, moves = np.array([x.radius for x in pieces]), 1.0 * arm.moves[:, [x.link for x in pieces]]
        contacts = []
        for shape in self.obstacles:
            near = approach(shape, take(start, checked), take(span, checked))
            h, sign = near.distance - radii[checked, None], moves[:, None, checked, None]
            contacts.append(
                _in_rows(h, near.point, near.normal, -dot(near.normal, near.velocity)[None], sign)
            )
        if self.pairs:
            ends = (take(x, which)[:, None, None] for which in (one, other) for x in (start, span))
            point, distance, normal, _ = between_segments(*ends)
            # Joints that carry both capsules cancel, since the two nearest points lie on the normal.
            sign = (moves[:, one] - moves[:, other])[:, None, None]
            contacts.append(_in_rows(distance - radii[one] - radii[other], point, normal, _STILL, sign))
        return _differentiated(arm, frames, contacts)

    def constraints(self, q: Float[Array, " joints"]) -> Rows:
        """One row for each pair of whole capsules, which the rows of their pieces replace for the nearest."""
        arm = self.arm
        if not arm.pieces:
            return self.rows(q)
        frames, checked, contacts = jnp.asarray(arm.frames(q)), np.array(self.checked, int), []
        start, span = arm.segments(frames)
        radii = np.array([part.radius for part in arm.capsules])
        moves = 1.0 * arm.moves[:, [part.link for part in arm.capsules]]
        if present := [shape for shape in self.obstacles if len(shape.velocity) and len(checked)]:
            ends = take(start, checked), take(span, checked)
            kinds = [_nearest_points(approach(shape, *ends, watched=1)) for shape in present]
            distance, *vectors = (jnp.concatenate(x, axis=-1) for x in zip(*kinds, strict=True))
            counts = [len(shape.velocity) for shape in present]
            numbers = np.split(np.arange(sum(counts)), np.cumsum(counts)[:-1])
            capsule, number = np.hstack(
                [np.reshape(np.meshgrid(checked, x, indexing="ij"), (2, -1)) for x in numbers]
            )
            h = distance - radii[capsule]
            chosen, opened, flags = nearest_pairs(h, OPENED)
            contacts.append((h + FAR * flags, *vectors, moves[:, capsule]))
            which = take(capsule, chosen)
            inside = pieces_of(arm, frames, which)
            blank = jnp.zeros((8, 3, *inside.radius.shape)).at[0].set(FAR)
            found = of_each_kind(
                lambda shape: _stacked(approach(shape, inside.start, inside.span)),
                present,
                take(number, chosen),
                opened,
                blank,
            )
            sign = picked(moves, which)[:, None, None]
            contacts.append(_in_rows(found[0] - inside.radius, found[1:4], found[4:7], found[7:], sign))
        if self.pairs:
            (outer, inner), count = outer_and_inner(arm, self.pairs), opened_count(arm, self.pairs)
            lines = (take(x, which)[:, None, None] for which in (outer, inner) for x in (start, span))
            point, distance, normal, _ = between_segments(*lines, watched=1 if count else 3)
            h, sign = distance - radii[outer] - radii[inner], moves[:, outer] - moves[:, inner]
            if count:
                chosen, opened, flags = nearest_pairs(h.ravel(), count)
                h = h + FAR * flags
                contacts.append(
                    _nearest_pieces(facing(arm, frames, self.pairs, chosen, opened), picked(sign, chosen))
                )
            contacts.append(_in_rows(h, point, normal, _STILL, sign[:, None, None]))
        return _differentiated(arm, frames, contacts)

    def path_bound(
        self, q: Float[Array, " joints"], ahead: Float[Array, " joints"], horizon: Array
    ) -> PathBound:
        return arm_bound(self.arm, self.obstacles, self.checked, self.pairs, q, horizon)

    def seen_moving(self, rates: Self) -> Self:
        pairs: Any = zip(self.obstacles, rates.obstacles, strict=True)
        return replace(self, obstacles=tuple(shape.seen_moving(seen) for shape, seen in pairs))

    def distances(self, q: Float[np.ndarray, " joints"]) -> list[Float[np.ndarray, "checked shapes"]]:
        """From what is in each checked capsule to each shape, in NumPy and with no gradient."""
        pieces, checked, *_ = self._pieces()
        start, span = (x[:, checked] for x in self.arm.segments(self.arm.frames(q), pieces))
        radii = np.array([pieces[k].radius for k in checked])[:, None]
        firsts = np.cumsum([0, *(len(self.arm.contents[k]) for k in self.checked)])[:-1]
        gaps = (np.min(approach(shape, start, span).distance, axis=0) - radii for shape in self.obstacles)
        return [np.minimum.reduceat(gap, firsts) for gap in gaps]

    def self_distances(self, q: Numbers) -> dict[tuple[str, str], float]:
        """The distance between each watched pair of the arm's own links, by their names."""
        arm, frames, found = self.arm, frames_at(self.arm, np.array(q, float)[None]), {}
        for gap, (i, j) in sorted(
            ((float(piece_gaps(arm, pair, frames)[0]), pair) for pair in self.pairs), reverse=True
        ):
            found[arm.link_name(arm.capsules[i]), arm.link_name(arm.capsules[j])] = gap
        return found

    def named_values(self, q: Float[np.ndarray, " joints"]) -> tuple[np.ndarray, list[str]]:
        own, links = self.self_distances(q), [self.arm.link_name(self.arm.capsules[k]) for k in self.checked]
        names = [f"{one} to {other}" for one, other in sorted(own)]
        for shape in self.obstacles:
            kind = "plane" if isinstance(shape, HalfSpace) else type(shape).__name__.lower()
            group = each_name(shape.names, len(shape.velocity), kind)
            names += [f"{link} to {name}" for link in links for name in group]
        gaps = self.distances(q) if self.obstacles else []
        return np.concatenate([[own[pair] for pair in sorted(own)], *gaps], axis=None), names

    def coverage(self) -> Coverage:
        """What is guarded, what is not, and why."""
        return coverage_of(self.arm, self.checked, self.pairs)

    def exempting(self, names: Sequence[str]) -> Self:
        """For further obstacles, which the named capsules may touch. Self-collision is not checked twice."""
        allowed, _ = watched(self.arm, False, frozenset(names))
        return replace(self, checked=tuple(index for index in self.checked if index in allowed), pairs=())

    def row_names(self, obstacles: Sequence[Sequence[str]]) -> list[str]:
        """What each row keeps apart, given the names of the shapes in each of `self.obstacles`."""
        pieces, checked, one, other = self._pieces()
        parts, names = [self.arm.link_name(piece) for piece in pieces], []
        for shape, group in zip(self.obstacles, obstacles, strict=True):
            names += WATCHED_POINTS[type(shape)] * [
                f"{parts[i]} to {name}" for i in checked for name in group
            ]
        return names + WATCHED_POINTS[Capsule] * [
            f"{parts[i]} to {parts[j]}" for i, j in zip(one, other, strict=True)
        ]

    def _pieces(self) -> tuple[list, np.ndarray, np.ndarray, np.ndarray]:
        """All the pieces; those kept from the obstacles; and the two sides of those kept from each other."""
        contents = self.arm.contents
        first = np.cumsum([0, *map(len, contents)])
        checked = np.array([k for part in self.checked for k in range(first[part], first[part + 1])], int)
        both = [first[list(pair)] + np.argwhere(meeting(self.arm, pair)) for pair in self.pairs]
        one, other = np.vstack([np.zeros((0, 2), int), *both]).T
        return [piece for own in contents for piece in own], checked, one, other


def arm_clearance(
    arm: Arm,
    obstacles: Shape | Sequence[Shape] = (),
    *,
    self_collision: bool = True,
    ignore: Sequence[str | Sequence[str]] = (),
) -> ArmClearance:
    """Keep the arm's capsules clear of spheres, capsules, boxes and planes, and of each other.

    In `ignore`, a capsule's name exempts it from these obstacles, and two names exempt them from each other.
    The result's `coverage()` lists all that is exempt.
    """
    if not isinstance(arm, Arm):
        raise InputError(f"arm must come from ur_arm, dh_arm or urdf_arm, not be {arm!r}")
    shapes = tuple(obstacles) if isinstance(obstacles, list | tuple) else (obstacles,)
    for shape in shapes:
        if not isinstance(shape, Shape):
            raise InputError(f"{type(shape).__name__} is not a sphere, a capsule, a box or a plane")
        if shape.velocity.shape[-1] != 3:
            raise InputError(f"an obstacle of an arm needs 3 coordinates, not {shape.velocity.shape[-1]}")
    if isinstance(ignore, tuple) and (doubt := ignore_doubt(ignore)):
        warnings.warn(doubt, stacklevel=2)
    listed = [ignore] if isinstance(ignore, str) else ignore
    exempt = frozenset(entry if isinstance(entry, str) else tuple(entry) for entry in listed)
    checked, pairs = watched(arm, bool(self_collision), exempt)
    if shapes and not checked:
        raise InputError("the arm has no moving capsule to keep clear of the obstacles")
    return ArmClearance(shapes, arm, checked, pairs)


def ignore_doubt(ignore: Sequence[Any]) -> str | None:
    if len(ignore) != 2 or not all(isinstance(name, str) for name in ignore):
        return None
    return (
        f"ignore lets both {ignore[0]} and {ignore[1]} touch every obstacle. To let them touch only each "
        f"other, put the pair in a list: ignore=[{list(ignore)}]."
    )


def _nearest_points(near: Approach) -> tuple[Any, ...]:
    """The distance, point, normal and rate of each segment's nearest point to each shape, in rows."""
    distance, point = near.distance, near.point
    if len(distance) > 1:  # the two ends, against a plane
        distance, point = (
            smallest(distance)[None],
            jnp.where(distance[0] <= distance[1], point[:, :1], point[:, 1:]),
        )
    return _in_rows(distance, point, near.normal, -dot(near.normal, near.velocity)[None])


def _stacked(near: Approach) -> Float[Array, "8 3 segments shapes"]:
    """The distance, point, normal and rate, for three watched points."""
    rate = -dot(near.normal, near.velocity)
    found = jnp.stack(jnp.broadcast_arrays(near.distance, *near.point, *near.normal, rate))
    return jnp.concatenate([found, *[found[:, :1]] * (3 - found.shape[1])], axis=1)


def _nearest_pieces(pairs: Facing, sign: Array) -> tuple[Any, ...]:
    """For each outer piece of the opened pairs, its rows against the inner piece that is nearest to it."""
    outer, inner, gap, _ = pairs
    slot = nearest(jax.lax.stop_gradient(gap).reshape(len(gap), -1), 1)[0].reshape(gap.shape[1:])
    choice = jnp.arange(len(gap))[:, None, None] == slot
    own = jnp.concatenate([inner.start, inner.span, inner.radius[None]])
    own = jnp.einsum("kic,ioc->koc", own, choice.astype(own.dtype), precision="highest").reshape(7, -1)
    ends = (x.reshape(3, 1, 1, -1) for x in (outer.start, outer.span, own[:3], own[3:6]))
    point, distance, normal, _ = between_segments(*ends)
    h = distance - outer.radius.ravel() - own[6] + FAR * (smallest(gap) >= FAR).ravel()
    return _in_rows(h, point, normal, _STILL, jnp.tile(sign, len(slot))[:, None, None])


def _differentiated(arm: Arm, frames: Array, contacts: list[tuple[Any, ...]]) -> Rows:
    if not contacts:
        return joined([], arm.joints)
    # Joined first, or the compiler works out each point and normal again for every joint.
    h, point, normal, rate, sign = (
        namespace(*x).concatenate(x, axis=-1) for x in zip(*contacts, strict=True)
    )
    axes, pivots = arm.joint_lines(frames)
    # A joint moves a point p at spin × p + slide.
    spin = jnp.where(arm.sliding, 0, axes)[..., None]
    slide = jnp.where(arm.sliding, axes, cross(pivots, axes))[..., None]
    gradient = sign * (dot(spin, cross(point, normal)) + dot(slide, normal))
    # Rounding must not pass for a direction in which to flee.
    gradient = jnp.where(abs(gradient) < 64 * jnp.finfo(frames.dtype).eps, 0, gradient)
    return Rows(h, gradient, rate[0], in_metres=True)


def _in_rows(h: Array, *vectors: Any) -> tuple[Any, ...]:
    """Each of these with one entry, or one column, for each entry of h."""
    columns = (namespace(x).broadcast_to(x, (len(x), *h.shape)).reshape(len(x), h.size) for x in vectors)
    return h.ravel(), *columns
