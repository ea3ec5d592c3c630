"""An arm: its kinematics, and its body as capsules.

Link 0 is the base, and joint k moves link k + 1. An Arm is a constant of the compiled filter. A capsule may
stand for several tighter pieces, which are looked at when it comes near something.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mfcbf_jax.arms._fingers import Finger
from mfcbf_jax.arms.geometry import pose_matrix
from mfcbf_jax.errors import InputError
from mfcbf_jax.runtime.arrays import Numbers, as_floats, fit, namespace, refuse
from mfcbf_jax.runtime.reductions import total

PIECES = 8  # in one capsule, at most


class LinkCapsule(NamedTuple):
    name: str
    link: int
    start: tuple[float, ...]  # in the link's frame
    end: tuple[float, ...]
    radius: float


@dataclass(frozen=True, eq=False)
class Arm:
    """Made by `ur_arm`, `dh_arm` or `urdf_arm`. Its methods take NumPy, or tracers inside `jit`."""

    rest: Float[np.ndarray, "joints 4 4"]  # each link in its parent's frame, at q = 0
    axes: Float[np.ndarray, "joints 3"]  # each joint's direction and a point on it, in the parent's frame
    pivots: Float[np.ndarray, "joints 3"]
    sliding: Bool[np.ndarray, " joints"]
    lower: Float[np.ndarray, " joints"]
    upper: Float[np.ndarray, " joints"]
    base: Float[np.ndarray, "4 4"]
    flange: Float[np.ndarray, "4 4"]  # in the last link's frame
    capsules: tuple[LinkCapsule, ...] = ()
    apart: tuple[tuple[int, int], ...] = ()  # capsules whose contents cannot meet, even where they overlap
    pieces: tuple[LinkCapsule, ...] = ()  # each bears the name of the capsule that it is in
    # Fitted capsules that are kept apart: (i, j, a bit for each pair of their pieces that may meet).
    watched: tuple[tuple[int, int, int], ...] = ()
    parents: tuple[int, ...] = ()  # the link that carries each joint, if the arm has several chains
    joint_names: tuple[str, ...] = ()
    model: str = ""  # of a built-in arm
    left_out: tuple[tuple[str, str, str], ...] = ()  # pairs of the file's links, and why
    notices: tuple[str, ...] = ()
    surfaces: tuple[tuple[int, tuple[float, ...]], ...] = ()  # points of each true shape, for pictures
    # Links that `capsules` enclose over their whole travel, and their tight pieces, each in its own frame.
    fingers: tuple[Finger, ...] = ()
    finger_pieces: tuple[LinkCapsule, ...] = ()

    @property
    def joints(self) -> int:
        return len(self.rest)

    @property
    def parent_links(self) -> np.ndarray:
        return np.array(self.parents or range(self.joints))

    @cached_property
    def moves(self) -> Bool[np.ndarray, "joints links"]:
        moves = np.zeros((self.joints, self.joints + 1), bool)
        for joint, parent in enumerate(self.parent_links):
            moves[:, joint + 1], moves[joint, joint + 1] = moves[:, parent], True
        return moves

    def neighbours(self, one: int, other: int) -> bool:
        """Whether at most one joint lies between two links."""
        return bool((self.moves[:, one] != self.moves[:, other]).sum() <= 1)

    def named(self, name: str) -> list[int]:
        """The capsules of that name. A link's name stands for all its numbered ones."""
        return [k for k, part in enumerate(self.capsules) if stands_for(str(name), part.name)]

    @cached_property
    def swept(self) -> list[int]:
        """The capsules round the whole travel of the `fingers`."""
        names = {finger.name for finger in self.fingers}
        return [k for k, part in enumerate(self.capsules) if self.link_name(part) in names]

    def link_name(self, part: LinkCapsule) -> str:
        """Without the number that tells the capsules of one fitted link apart."""
        stem, _, number = part.name.rpartition(" ")
        return stem if number.isdecimal() and any(x.name == f"{stem} 0" for x in self.pieces) else part.name

    @cached_property
    def contents(self) -> tuple[tuple[LinkCapsule, ...], ...]:
        """Each capsule's pieces, or else itself."""
        return tuple(
            tuple(x for x in self.pieces if x.name == part.name) or (part,) for part in self.capsules
        )

    def with_capsule(
        self, name: str, start: Numbers, end: Numbers, radius: float, link: int | None = None
    ) -> Self:
        """This arm with one more capsule: in the flange's frame, as for a tool, or in that of `link`."""
        if any(capsule.name == name for capsule in self.capsules):
            raise InputError(f"the arm already has a capsule named {name!r}")
        if link is not None and link not in range(self.joints + 1):
            raise InputError(f"link must be from 0 (the base) to {self.joints}, not {link}")
        ends = checked_ends(start, end, radius, "a capsule")
        if link is None:
            link, ends = self.joints, self.from_flange(ends)
        first, second = map(tuple, ends.tolist())
        return replace(
            self, capsules=(*self.capsules, LinkCapsule(name, int(link), first, second, float(radius)))
        )

    def from_flange(self, points: Float[np.ndarray, "count 3"]) -> Float[np.ndarray, "count 3"]:
        """Points in the flange's frame, in that of the last link."""
        return points @ self.flange[:3, :3].T + self.flange[:3, 3]

    def mounted(self, xyz: Numbers = 0.0, rpy: Numbers = 0.0) -> Self:
        """This arm with its base at a position, and a roll, pitch and yaw, in the obstacles' frame."""
        return replace(self, base=pose_matrix(finite(xyz, (3,), "xyz"), finite(rpy, (3,), "rpy")))

    def flange_pose(self, q: Numbers) -> Float[Array, "4 4"]:
        return self.frames(q)[-1] @ self.flange

    def frames(self, q: Numbers) -> Float[Numbers, "joints+1 4 4"]:
        """The pose of every link, the base's first."""
        q = as_floats(q, "q")
        if q.shape != (self.joints,):
            raise InputError(f"the arm has {self.joints} joints, but q has shape {q.shape}")
        xp = namespace(q)
        # Copies, since JAX remembers a NumPy array in the precision in which it first met it.
        rest, first, second = (x.astype(q.dtype) for x in (self.rest, *self.motion))
        travel, bend = xp.where(self.sliding, q, xp.sin(q)), 1 - xp.cos(q)
        steps = rest + travel[:, None, None] * first + bend[:, None, None] * second
        if xp is np:
            poses: list[Any] = [self.base]
            for parent, step in zip(self.parent_links, steps, strict=True):
                poses.append(poses[parent] @ step)
            return np.array(poses)
        if self.parents:
            poses = [jnp.asarray(self.base, steps.dtype)]
            for joint, parent in enumerate(self.parents):
                poses.append(total(poses[parent].T[:, :, None] * steps[joint][:, None]))
            return jnp.stack(poses)

        def follow(pose: Array, step: Array) -> tuple[Array, Array]:
            return total(pose.T[:, :, None] * step[:, None]), pose

        steps = jnp.concatenate([steps, steps[-1:]])  # One more turn of the loop writes out the last link.
        return jax.lax.scan(follow, jnp.asarray(self.base, steps.dtype), steps)[1]

    def segments(
        self, frames: Array, capsules: Sequence[LinkCapsule] = ()
    ) -> tuple[Float[Array, "3 capsules"], Float[Array, "3 capsules"]]:
        """Where each capsule's axis starts, and the vector to its end."""
        _, links, starts, ends, _ = (
            np.array(column) for column in zip(*capsules or self.capsules, strict=True)
        )
        poses = (
            namespace(frames).stack([frames[link] for link in links]) if len(links) < 16 else frames[links]
        )
        return _turned(poses, starts) + poses[:, :3, 3].T, _turned(poses, ends - starts)

    def joint_lines(self, frames: Array) -> tuple[Float[Array, "3 joints"], Float[Array, "3 joints"]]:
        """Each joint's direction, and a point on its axis."""
        parents = frames[self.parent_links] if self.parents else frames[:-1]
        return _turned(parents, self.axes), _turned(parents, self.pivots) + parents[:, :3, 3].T

    @cached_property
    def motion(self) -> tuple[np.ndarray, np.ndarray]:
        """X·rest and X²·rest for each joint's twist X, since exp(qX) = 1 + sin q·X + (1 − cos q)·X²."""
        twists, turning = np.zeros_like(self.rest), ~self.sliding[:, None]
        twists[:, :3, :3] = np.cross(np.eye(3), (turning * self.axes)[:, None])
        twists[:, :3, 3] = np.where(turning, np.cross(self.pivots, self.axes), self.axes)
        return twists @ self.rest, twists @ twists @ self.rest

    @cached_property
    def identity(self) -> bytes:
        values = (getattr(self, field.name) for field in fields(self) if field.name != "surfaces")
        return b"".join(x.tobytes() if isinstance(x, np.ndarray) else repr(x).encode() for x in values)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Arm) and self.identity == other.identity

    def __hash__(self) -> int:
        return hash(self.identity)


def stands_for(name: str, other: str) -> bool:
    """Whether `other` is that name, or that name with numbers after it."""
    return other.startswith(name) and bool(re.fullmatch(r"( \d+)*", other[len(name) :]))


def finite(value: Numbers, shape: tuple[int, ...], name: str) -> np.ndarray:
    array = fit(value, shape, name)
    refuse(~np.isfinite(array), f"{name} must be finite, not {value}")
    return array


def checked_ends(start: Numbers, end: Numbers, radius: float, kind: str) -> Float[np.ndarray, "2 3"]:
    ends = np.array([finite(start, (3,), f"{kind}'s start"), finite(end, (3,), f"{kind}'s end")])
    refuse(finite(radius, (), f"{kind}'s radius") < 0, f"{kind}'s radius must not be negative")
    return ends


def _turned(
    poses: Float[Array, "count 4 4"], vectors: Float[np.ndarray, "count 3"]
) -> Float[Array, "3 count"]:
    return total(poses[:, :3, :3].transpose(2, 1, 0) * vectors.T[:, None])
