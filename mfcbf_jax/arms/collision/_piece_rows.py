"""The rows of an arm's own capsules at one pose: each distance, with its gradient and its rate."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mfcbf_jax.arms.arm import Arm
from mfcbf_jax.arms.collision.approach import Approach, approach, between_segments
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
    Pairs,
    meeting,
    opened_count,
)
from mfcbf_jax.arms.geometry import cross, dot
from mfcbf_jax.arms.shapes import Shape
from mfcbf_jax.barriers.path_bounds import FAR, nearest
from mfcbf_jax.barriers.rows import Rows, joined
from mfcbf_jax.runtime.arrays import namespace
from mfcbf_jax.runtime.reductions import smallest

_STILL = np.zeros((1, 1, 1, 1))


def all_piece_rows(
    arm: Arm,
    obstacles: Sequence[Shape],
    kept: tuple[int, ...],
    pairs: Pairs,
    spared: list[Any],
    frames: Array,
) -> Rows:
    """Every piece against everything. `spared` says, of each shape, which `kept` capsules leave it out."""
    pieces, checked, one, other = listed_pieces(arm, kept, pairs)
    owner = np.repeat(np.arange(len(kept)), [len(arm.contents[k]) for k in kept])
    start, span = arm.segments(frames, pieces)
    radii, moves = np.array([x.radius for x in pieces]), 1.0 * arm.moves[:, [x.link for x in pieces]]
    contacts = []
    for shape, flags in zip(obstacles, spared, strict=True):
        near = approach(shape, take(start, checked), take(span, checked))
        h = near.distance - radii[checked, None] + FAR * flags[owner]
        sign = moves[:, None, checked, None]
        contacts.append(_in_rows(h, near.point, near.normal, -dot(near.normal, near.velocity)[None], sign))
    if pairs:
        ends = (take(x, which)[:, None, None] for which in (one, other) for x in (start, span))
        point, distance, normal, _ = between_segments(*ends)
        # Joints that carry both capsules cancel, since the two nearest points lie on the normal.
        sign = (moves[:, one] - moves[:, other])[:, None, None]
        contacts.append(_in_rows(distance - radii[one] - radii[other], point, normal, _STILL, sign))
    return _differentiated(arm, frames, contacts)


def near_piece_rows(
    arm: Arm,
    obstacles: Sequence[Shape],
    kept: tuple[int, ...],
    pairs: Pairs,
    spared: list[Any],
    frames: Array,
) -> Rows:
    """One row for each pair of whole capsules, which the rows of their pieces replace for the nearest."""
    checked, contacts = np.array(kept, int), []
    start, span = arm.segments(frames)
    radii = np.array([part.radius for part in arm.capsules])
    moves = 1.0 * arm.moves[:, [part.link for part in arm.capsules]]
    if present := [shape for shape in obstacles if len(shape.velocity) and len(checked)]:
        ends = take(start, checked), take(span, checked)
        kinds = [_nearest_points(approach(shape, *ends, watched=1)) for shape in present]
        distance, *vectors = (jnp.concatenate(x, axis=-1) for x in zip(*kinds, strict=True))
        counts = [len(shape.velocity) for shape in present]
        numbers = np.split(np.arange(sum(counts)), np.cumsum(counts)[:-1])
        capsule, number = np.hstack(
            [np.reshape(np.meshgrid(checked, x, indexing="ij"), (2, -1)) for x in numbers]
        )
        h = distance - radii[capsule] + FAR * jnp.concatenate([x.ravel() for x in spared])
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
    if pairs:
        (outer, inner), count = outer_and_inner(arm, pairs), opened_count(arm, pairs)
        lines = (take(x, which)[:, None, None] for which in (outer, inner) for x in (start, span))
        point, distance, normal, _ = between_segments(*lines, watched=1 if count else 3)
        h, sign = distance - radii[outer] - radii[inner], moves[:, outer] - moves[:, inner]
        if count:
            chosen, opened, flags = nearest_pairs(h.ravel(), count)
            h = h + FAR * flags
            contacts.append(_nearest_pieces(facing(arm, frames, pairs, chosen, opened), picked(sign, chosen)))
        contacts.append(_in_rows(h, point, normal, _STILL, sign[:, None, None]))
    return _differentiated(arm, frames, contacts)


def listed_pieces(
    arm: Arm, kept: tuple[int, ...], pairs: Pairs
) -> tuple[list, np.ndarray, np.ndarray, np.ndarray]:
    """All the pieces; those kept from the obstacles; and the two sides of those kept from each other."""
    contents = arm.contents
    first = np.cumsum([0, *map(len, contents)])
    checked = np.array([k for part in kept for k in range(first[part], first[part + 1])], int)
    both = [first[list(pair)] + np.argwhere(meeting(arm, pair)) for pair in pairs]
    one, other = np.vstack([np.zeros((0, 2), int), *both]).T
    return [piece for own in contents for piece in own], checked, one, other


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
