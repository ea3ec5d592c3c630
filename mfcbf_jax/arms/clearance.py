"""The barrier that keeps a whole arm clear of obstacles and of itself. Its h are distances in metres."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import combinations, compress, product
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from mfcbf_jax.arms.approach import WATCHED_POINTS, approach, between_segments
from mfcbf_jax.arms.arm import Arm
from mfcbf_jax.arms.fence import arm_fence
from mfcbf_jax.arms.geometry import cross, dot
from mfcbf_jax.arms.shapes import Capsule, Shape
from mfcbf_jax.errors import InputError
from mfcbf_jax.safety.arrays import Numbers, namespace
from mfcbf_jax.safety.barriers import Barrier
from mfcbf_jax.safety.fences import Fence
from mfcbf_jax.safety.rows import Rows, joined

# Capsules that overlap in this share of random poses are joined there, not colliding.
_JOINED, _POSES = 0.9, 300

Pairs = tuple[tuple[int, int], ...]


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
        arm = self.arm
        frames = jnp.asarray(arm.frames(q))
        start, span = arm.segments(frames)
        links, radii = np.array([c.link for c in arm.capsules]), np.array([c.radius for c in arm.capsules])
        moves = np.arange(arm.joints)[:, None] < links

        contacts, checked = [], np.array(self.checked, int)
        for shape in self.obstacles:
            near = approach(shape, _take(start, checked), _take(span, checked))
            h, sign = near.distance - radii[checked, None], 1.0 * moves[:, None, checked, None]
            contacts.append(_in_rows(h, near.point, near.normal, near.velocity, sign))
        if self.pairs:
            one, other = np.array(self.pairs).T
            ends = (_take(x, which)[:, None, None] for which in (one, other) for x in (start, span))
            point, distance, normal, _ = between_segments(*ends)
            # Joints that carry both capsules cancel, since the two nearest points lie on the normal.
            sign = (1.0 * moves[:, one] - moves[:, other])[:, None, None]
            contacts.append(
                _in_rows(distance - radii[one] - radii[other], point, normal, np.zeros((3, 1, 1, 1)), sign)
            )
        if not contacts:
            return joined([], arm.joints)

        # Joined first, or the compiler works out each point and normal again for every joint.
        h, point, normal, velocity, sign = (
            namespace(*x).concatenate(x, axis=-1) for x in zip(*contacts, strict=True)
        )
        axes, pivots = arm.joint_lines(frames)
        # A joint moves a point p at spin × p + slide.
        spin = jnp.where(arm.sliding, 0, axes)[..., None]
        slide = jnp.where(arm.sliding, axes, cross(pivots, axes))[..., None]
        gradient = sign * (dot(spin, cross(point, normal)) + dot(slide, normal))
        # Rounding must not pass for a direction in which to flee.
        gradient = jnp.where(abs(gradient) < 64 * jnp.finfo(q.dtype).eps, 0, gradient)
        return Rows(h, gradient, -dot(normal, velocity), in_metres=True)

    def fence(self, q: Float[Array, " joints"], ahead: Float[Array, " joints"], horizon: Array) -> Fence:
        return arm_fence(self.arm, self.obstacles, self.checked, self.pairs, q, horizon)

    def seen_moving(self, rates: Self) -> Self:
        pairs: Any = zip(self.obstacles, rates.obstacles, strict=True)
        return replace(self, obstacles=tuple(shape.seen_moving(seen) for shape, seen in pairs))

    def distances(self, q: Float[np.ndarray, " joints"]) -> list[Float[np.ndarray, "checked shapes"]]:
        """From each checked capsule to each shape, in NumPy: for pictures, which need no gradient."""
        start, span = (x[:, self.checked] for x in self.arm.segments(self.arm.frames(q)))
        radii = np.array([self.arm.capsules[index].radius for index in self.checked])[:, None]
        return [np.min(approach(shape, start, span).distance, axis=0) - radii for shape in self.obstacles]

    def self_distances(self, q: Numbers) -> dict[tuple[str, str], float]:
        """The distance between each watched pair of the arm's own capsules, by their names."""
        parts = self.arm.capsules
        gaps = _pair_gaps(self.arm, self.pairs, [q])[0].tolist() if self.pairs else []
        return {(parts[i].name, parts[j].name): gap for (i, j), gap in zip(self.pairs, gaps, strict=True)}

    def exempting(self, names: Sequence[str]) -> Self:
        """For further obstacles, which the named capsules may touch. Self-collision is not checked twice."""
        allowed, _ = _watched(self.arm, False, frozenset(names))
        return replace(self, checked=tuple(index for index in self.checked if index in allowed), pairs=())

    def row_names(self, obstacles: Sequence[Sequence[str]]) -> list[str]:
        """What each row keeps apart, given the names of the shapes in each of `self.obstacles`."""
        parts = [capsule.name for capsule in self.arm.capsules]
        names = []
        for shape, group in zip(self.obstacles, obstacles, strict=True):
            names += WATCHED_POINTS[type(shape)] * [
                f"{parts[i]} to {name}" for i in self.checked for name in group
            ]
        return names + WATCHED_POINTS[Capsule] * [f"{parts[i]} to {parts[j]}" for i, j in self.pairs]


def arm_clearance(
    arm: Arm,
    obstacles: Shape | Sequence[Shape] = (),
    *,
    self_collision: bool = True,
    ignore: Sequence[str | Sequence[str]] = (),
) -> ArmClearance:
    """Keep the arm's capsules clear of spheres, capsules, boxes and planes, and of each other.

    In `ignore`, a capsule's name exempts it from these obstacles, and two names exempt them from each other.
    The base is exempt from obstacles, and neighbouring links from each other.
    """
    if not isinstance(arm, Arm):
        raise InputError(f"arm must come from ur_arm, dh_arm or urdf_arm, not be {arm!r}")
    shapes = tuple(obstacles) if isinstance(obstacles, list | tuple) else (obstacles,)
    for shape in shapes:
        if not isinstance(shape, Shape):
            raise InputError(f"{type(shape).__name__} is not a sphere, a capsule, a box or a plane")
        if shape.velocity.shape[-1] != 3:
            raise InputError(f"an obstacle of an arm needs 3 coordinates, not {shape.velocity.shape[-1]}")
    listed = [ignore] if isinstance(ignore, str) else ignore
    exempt = frozenset(entry if isinstance(entry, str) else tuple(entry) for entry in listed)
    checked, pairs = _watched(arm, bool(self_collision), exempt)
    if shapes and not checked:
        raise InputError("the arm has no moving capsule to keep clear of the obstacles")
    return ArmClearance(shapes, arm, checked, pairs)


@lru_cache(maxsize=64)
def _watched(arm: Arm, self_collision: bool, exempt: frozenset) -> tuple[tuple[int, ...], Pairs]:
    names = [capsule.name for capsule in arm.capsules]
    if not names:
        raise InputError("the arm has no capsules: give it a radius, or add some with with_capsule")

    def named(name: str) -> list[int]:
        """A link's name stands for all its numbered pieces."""
        return [i for i, own in enumerate(names) if re.fullmatch(rf"{re.escape(str(name))}( \d+)?", own)]

    free: set[tuple[int, ...]] = set()
    for entry in exempt:
        groups = [named(name) for name in ([entry] if isinstance(entry, str) else entry)]
        if len(groups) != (1 if isinstance(entry, str) else 2) or not all(groups):
            raise InputError(f"ignore takes one or two of {', '.join(names)}; not {entry!r}")
        free |= {tuple(sorted(chosen)) for chosen in product(*groups)}
    checked = tuple(i for i, part in enumerate(arm.capsules) if part.link and (i,) not in free)
    return checked, tuple(pair for pair in (_collidable(arm) if self_collision else ()) if pair not in free)


def _collidable(arm: Arm) -> Pairs:
    """The pairs of capsules that are not neighbours, joined, known apart, or always equally far apart."""
    parts = arm.capsules
    pairs = [
        (i, j)
        for i, j in combinations(range(len(parts)), 2)
        if abs(parts[i].link - parts[j].link) > 1 and (i, j) not in arm.apart
    ]
    if not pairs:
        return ()
    lowest = np.where(np.isfinite(arm.lower), arm.lower, np.minimum(arm.upper, np.pi) - 2 * np.pi)
    highest = np.where(np.isfinite(arm.upper), arm.upper, lowest + 2 * np.pi)
    poses = np.random.default_rng(0).uniform(lowest, highest, (_POSES, arm.joints))
    gaps = _pair_gaps(arm, pairs, poses)
    overlap, rigid = (gaps <= 0).mean(axis=0) >= _JOINED, np.ptp(gaps, axis=0) < 1e-9
    return tuple(compress(pairs, ~overlap & ~rigid))


def _pair_gaps(
    arm: Arm, pairs: Sequence[tuple[int, int]], poses: Numbers
) -> Float[np.ndarray, "poses pairs"]:
    start, span = np.stack([arm.segments(arm.frames(q)) for q in poses], axis=2)[:, :, None]
    one, other = np.array(pairs).T
    distance = between_segments(start[..., one], span[..., one], start[..., other], span[..., other])[1][0]
    radii = np.array([part.radius for part in arm.capsules])
    return np.asarray(distance) - radii[one] - radii[other]


def _in_rows(h: Array, *vectors: Any) -> tuple[Any, ...]:
    """Each of these with one entry, or one column, for each entry of h."""
    columns = (namespace(x).broadcast_to(x, (len(x), *h.shape)).reshape(len(x), h.size) for x in vectors)
    return h.ravel(), *columns


def _take(vectors: Float[Array, "3 count"], columns: Int[np.ndarray, " chosen"]) -> Float[Array, "3 chosen"]:
    return vectors.at[:, columns].get(mode="promise_in_bounds")
