"""The barrier that keeps a whole arm clear of obstacles and of itself. Its h are distances in metres."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mfcbf_jax.arms._fingers import finger_poses
from mfcbf_jax.arms._poses import frames_at
from mfcbf_jax.arms.arm import Arm, checked_ends
from mfcbf_jax.arms.cloud import PointCloud
from mfcbf_jax.arms.collision._cloud_clearance import CloudClearance
from mfcbf_jax.arms.collision._grasp import (
    Grasp,
    capsules_at,
    far_capsules,
    fingers_of,
    left_out,
    load_of,
    numbers_of,
    permitted,
    unpacked,
)
from mfcbf_jax.arms.collision._grasp_bound import carried_to_links, carried_to_obstacles
from mfcbf_jax.arms.collision._piece_rows import all_piece_rows, listed_pieces, near_piece_rows
from mfcbf_jax.arms.collision._track_separation import TrackSeparation
from mfcbf_jax.arms.collision.approach import WATCHED_POINTS, approach
from mfcbf_jax.arms.collision.narrow_phase import take
from mfcbf_jax.arms.collision.pairs import (
    Coverage,
    Pairs,
    coverage_of,
    piece_gaps,
    watched,
)
from mfcbf_jax.arms.collision.path_bound import arm_bound
from mfcbf_jax.arms.collision.piece_bounds import posed_at
from mfcbf_jax.arms.shapes import Capsule, Shape
from mfcbf_jax.arms.track import Track
from mfcbf_jax.barriers._names import each_name
from mfcbf_jax.barriers.joint_space import Barrier, HalfSpace, joined_values, worst_age
from mfcbf_jax.barriers.path_bounds import PathBound, joined_bounds
from mfcbf_jax.barriers.rows import Rows, joined
from mfcbf_jax.errors import InputError
from mfcbf_jax.runtime.arrays import Numbers

Obstacle = Shape | PointCloud | Track


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class ArmClearance(Barrier):
    obstacles: tuple[Shape, ...]
    arm: Arm = field(metadata={"static": True})
    checked: tuple[int, ...] = field(metadata={"static": True})  # the capsules kept from the obstacles
    pairs: Pairs = field(metadata={"static": True})  # and those kept from each other
    grasp: Any = None  # the load, the opening and what may touch what: a packed `Grasp`
    clouds: tuple[PointCloud, ...] = ()
    tracks: tuple[Track, ...] = ()

    @property
    def joints(self) -> int:
        return self.arm.joints

    def with_load(self, start: Numbers, end: Numbers, radius: float, may_touch: Sequence[str] = ()) -> Self:
        """This cell while the arm carries something, in place of any earlier load. It compiles nothing.

        Args:
            start: One end of a capsule round the load, in the flange's frame.
            end: The other.
            radius: The capsule's.
            may_touch: The names of the obstacles, and of the arm's links, that the load is not kept from.
        """
        arm = self.arm
        ends = arm.from_flange(checked_ends(start, end, radius, "a load"))
        names = [part.name for part in arm.capsules] + self._obstacle_names()
        grasp = self._grasp.unloaded(arm)._replace(loaded=True, load=np.append(ends, radius))
        return self._with(grasp.permitting([len(arm.capsules)], numbers_of(may_touch, names, "may_touch")))

    def with_opening(self, opening: float | Mapping[str, float]) -> Self:
        """This cell with the fingers where they are, and not anywhere in their travel. It compiles nothing.

        Args:
            opening: The value of the gripper's joint, as the arm's file defines it; or of each, by name.
        """
        return self._with(self._grasp._replace(opened=True, fingers=finger_poses(self.arm.fingers, opening)))

    def with_touch(self, links: str | Sequence[str], obstacles: str | Sequence[str]) -> Self:
        """This cell, in which these links may also touch these obstacles, by name. It compiles nothing."""
        parts = numbers_of(links, [part.name for part in self.arm.capsules], "links")
        things = numbers_of(obstacles, self._obstacle_names(), "obstacles")
        return self._with(self._grasp.permitting(parts, [len(self.arm.capsules) + k for k in things]))

    def with_cloud(self, cloud: PointCloud) -> Self:
        """This cell with a new frame in place of its cloud, or of the one so named. It compiles nothing."""
        return replace(self, clouds=_exchanged(self.clouds, cloud, PointCloud, "cloud"))

    def with_track(self, track: Track) -> Self:
        """This cell with a newer sighting in place of its track, or of the one with that name."""
        return replace(self, tracks=_exchanged(self.tracks, track, Track, "track"))

    def rows(self, q: Float[Array, " joints"]) -> Rows:
        """Every piece against every shape; then the least against each cloud, and each ball of a track.

        So that a load or an opening does not change their number, the shapes' last row also stands for those.
        """
        frames = jnp.asarray(self.arm.frames(q))
        own = all_piece_rows(self.arm, self.obstacles, self.checked, self.pairs, self._left_out(), frames)
        if carried := self._carried(frames):
            last = joined([Rows(*(x[..., -1:] for x in own[:3])), *carried], self.joints)
            lowest = Rows(*(take(x, last.h.argmin()[None]) for x in last[:3]))
            own = self._joined(Rows(*(x[..., :-1] for x in own[:3])), [lowest])
        return self._joined(own, [part.rows(q) for part in self._sensed])

    def constraints(self, q: Float[Array, " joints"]) -> Rows:
        frames = jnp.asarray(self.arm.frames(q))
        rows_of = near_piece_rows if self.arm.pieces else all_piece_rows
        own = rows_of(self.arm, self.obstacles, self.checked, self.pairs, self._left_out(), frames)
        return self._joined(own, self._carried(frames) + [part.constraints(q) for part in self._sensed])

    def _joined(self, own: Rows, others: list[Rows]) -> Rows:
        return joined([own, *others], self.joints)._replace(in_metres=True) if others else own

    def _carried(self, frames: Array) -> list[Rows]:
        """The rows of the load, and of the fingers at their opening."""
        posed = posed_at(self.arm, frames)[0]
        blocks = carried_to_obstacles(posed, self.obstacles, self.checked, self._grasp, 0.0)
        return [block.now for block in blocks + (carried_to_links(posed, self._grasp) if self.pairs else [])]

    def path_bound(
        self, q: Float[Array, " joints"], ahead: Float[Array, " joints"], horizon: Array
    ) -> PathBound:
        own = arm_bound(self.arm, self.obstacles, self.checked, self.pairs, q, horizon, self.grasp)
        sensed = [part.path_bound(q, ahead, horizon) for part in self._sensed]
        return joined_bounds([own, *sensed]) if sensed else own

    def independent_parts(self) -> tuple[Barrier, ...]:
        return *self._sensed, replace(self, clouds=(), tracks=())

    def as_of(self, time: Any) -> Self:
        return (
            replace(self, tracks=tuple(track.as_of(time) for track in self.tracks)) if self.tracks else self
        )

    def expired_age(self, time: Any) -> Any:
        return worst_age([cloud.expired_age(time) for cloud in self.clouds])

    def seen_moving(self, rates: Self) -> Self:
        pairs: Any = zip(self.obstacles, rates.obstacles, strict=True)
        return replace(self, obstacles=tuple(shape.seen_moving(seen) for shape, seen in pairs))

    def distances(self, q: Float[np.ndarray, " joints"]) -> list[Float[np.ndarray, "checked shapes"]]:
        """From what is in each checked capsule to each shape, in NumPy and with no gradient."""
        pieces, checked, *_ = listed_pieces(self.arm, self.checked, self.pairs)
        start, span = (x[:, checked] for x in self.arm.segments(self.arm.frames(q), pieces))
        radii = np.array([pieces[k].radius for k in checked])[:, None]
        firsts = np.cumsum([0, *(len(self.arm.contents[k]) for k in self.checked)])[:-1]
        gaps = (np.min(approach(shape, start, span).distance, axis=0) - radii for shape in self.obstacles)
        found = [np.minimum.reduceat(gap, firsts) for gap in gaps]
        if self._grasp.opened and (fingers := fingers_of(self.arm, self._grasp, self.checked)):
            links = np.array([self.arm.link_name(part) for part in self.arm.capsules])
            owns = links[list(self.checked), None] == links[fingers.part]
            for gap, shape in zip(found, self.obstacles, strict=True):
                tight = np.where(owns[..., None], fingers.distances(self.arm.frames(q), shape), np.inf)
                gap[owns.any(axis=1)] = tight.min(axis=1)[owns.any(axis=1)]
        return found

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
        values: list[Any] = [[own[pair] for pair in sorted(own)]]
        gaps = self.distances(q) if self.obstacles else []
        for shape, gap, spared in zip(self.obstacles, gaps, self._left_out(opening=False), strict=True):
            group, kept = _names_of(shape), ~np.asarray(spared)
            names += [f"{links[i]} to {group[j]}" for i, j in np.argwhere(kept).tolist()]
            values.append(gap[kept])
        if self._grasp.loaded:
            gap, things = self._load_distances(q)
            values, names = [*values, gap], names + [f"load to {name}" for name in things]
        sensed = (part.named_values(q) for part in self._sensed)
        return joined_values([(np.concatenate(values, axis=None), names), *sensed])

    def _load_distances(self, q: Float[np.ndarray, " joints"]) -> tuple[np.ndarray, list[str]]:
        """From the load to all that it is kept from, with their names."""
        arm, frames, load = self.arm, self.arm.frames(q), load_of(self.arm, self._grasp)
        names = [arm.link_name(part) for part in arm.capsules] + self._obstacle_names()
        names = names[: len(names) - len(self.clouds)]
        shapes = capsules_at(arm, frames, arm.capsules), *self.obstacles
        gaps, things = np.hstack([load.distances(frames, x) for x in shapes])[0], np.arange(len(names))
        kept = (things >= len(arm.capsules)) | (bool(self.pairs) & np.isin(things, far_capsules(arm)))
        kept &= ~np.asarray(permitted(self._grasp, load.part, things))[0]
        return gaps[kept], [names[k] for k in things[kept]]

    def coverage(self) -> Coverage:
        """What is guarded, what is not, and why."""
        arm, found = self.arm, coverage_of(self.arm, self.checked, self.pairs)
        parts, names = [*map(arm.link_name, arm.capsules), "The load"], self._obstacle_names()
        things = [*parts[:-1], *names]
        allowed = np.argwhere(permitted(self._grasp, np.arange(len(parts)), np.arange(len(things))))
        notices = [f"{parts[i]} may touch {things[j]}." for i, j in allowed]
        if self._grasp.loaded:
            pairs = self.named_values(np.zeros(self.joints))[1]
            kept = dict.fromkeys(x.removeprefix("load to ") for x in pairs if x.startswith("load to "))
            notices.append(f"The load is kept from: {', '.join(kept) or 'nothing'}.")
        return found._replace(notices=(*found.notices, *dict.fromkeys(notices)))

    def exempting(self, names: Sequence[str]) -> Self:
        """For further obstacles, which the named capsules may touch. Self-collision is not checked twice."""
        allowed, _ = watched(self.arm, False, frozenset(names))
        return replace(self, checked=tuple(index for index in self.checked if index in allowed), pairs=())

    def row_names(self, obstacles: Sequence[Sequence[str]]) -> list[str]:
        """What each row keeps apart, given the names of the shapes in each of `self.obstacles`."""
        pieces, checked, one, other = listed_pieces(self.arm, self.checked, self.pairs)
        parts, names = [self.arm.link_name(piece) for piece in pieces], []
        for shape, group in zip(self.obstacles, obstacles, strict=True):
            names += WATCHED_POINTS[type(shape)] * [
                f"{parts[i]} to {name}" for i in checked for name in group
            ]
        names += WATCHED_POINTS[Capsule] * [
            f"{parts[i]} to {parts[j]}" for i, j in zip(one, other, strict=True)
        ]
        sensed = [cloud.name for cloud in self.clouds] + [x for track in self.tracks for x in track.each_name]
        return names + [f"arm to {name}" for name in sensed]

    @property
    def _grasp(self) -> Grasp:
        return unpacked(self.arm, self.grasp)

    @property
    def _sensed(self) -> list[Barrier]:
        first = len(self.arm.capsules) + sum(len(shape.velocity) for shape in self.obstacles)
        shared = self.grasp, self.arm, self.checked
        clouds = [CloudClearance(cloud, *shared, thing) for thing, cloud in enumerate(self.clouds, first)]
        return [*clouds, *(TrackSeparation(track, *shared) for track in self.tracks)]

    def _with(self, grasp: Grasp) -> Self:
        return replace(self, grasp=grasp.packed())

    def _obstacle_names(self) -> list[str]:
        """Of all that may be allowed to touch: the shapes, and then the clouds."""
        return [name for shape in self.obstacles for name in _names_of(shape)] + [x.name for x in self.clouds]

    def _left_out(self, opening: bool = True) -> list[Any]:
        """`left_out`, for each of `obstacles`. Without `opening`, only what may touch."""
        ends = np.cumsum([0, *(len(shape.velocity) for shape in self.obstacles)])
        grasp = self._grasp if opening else self._grasp._replace(opened=False)
        flags = left_out(self.arm, grasp, self.checked, ends[-1])
        return [flags[:, first:past] for first, past in pairwise(ends)]


def arm_clearance(
    arm: Arm,
    obstacles: Obstacle | Sequence[Obstacle] = (),
    *,
    self_collision: bool = True,
    ignore: Sequence[str | Sequence[str]] = (),
) -> ArmClearance:
    """Keep the arm's capsules clear of shapes, clouds, meshes and tracks, and of each other.

    In `ignore`, a capsule's name exempts it from these obstacles, and two names exempt them from each other.
    The result's `coverage()` lists all that is exempt.
    """
    if not isinstance(arm, Arm):
        raise InputError(f"arm must come from ur_arm, dh_arm or urdf_arm, not be {arm!r}")
    given: Any = tuple(obstacles) if isinstance(obstacles, list | tuple) else (obstacles,)
    clouds = tuple(x for x in given if isinstance(x, PointCloud))
    tracks = tuple(x for x in given if isinstance(x, Track))
    shapes = tuple(x for x in given if not isinstance(x, PointCloud | Track))
    for shape in shapes:
        if not isinstance(shape, Shape):
            raise InputError(
                f"{type(shape).__name__} is not a sphere, a capsule, a box or a plane, "
                "nor from cylinder, mesh, point_cloud or tracked"
            )
        if shape.velocity.shape[-1] != 3:
            raise InputError(f"an obstacle of an arm needs 3 coordinates, not {shape.velocity.shape[-1]}")
    if isinstance(ignore, tuple) and (doubt := ignore_doubt(ignore)):
        warnings.warn(doubt, stacklevel=2)
    listed = [ignore] if isinstance(ignore, str) else ignore
    exempt = frozenset(entry if isinstance(entry, str) else tuple(entry) for entry in listed)
    checked, pairs = watched(arm, bool(self_collision), exempt)
    if given and not checked:
        raise InputError("the arm has no moving capsule to keep clear of the obstacles")
    return ArmClearance(shapes, arm, checked, pairs, unpacked(arm, None).packed(), clouds, tracks)


def ignore_doubt(ignore: Sequence[Any]) -> str | None:
    if len(ignore) != 2 or not all(isinstance(name, str) for name in ignore):
        return None
    return (
        f"ignore lets both {ignore[0]} and {ignore[1]} touch every obstacle. To let them touch only each "
        f"other, put the pair in a list: ignore=[{list(ignore)}]."
    )


def _exchanged(old: tuple, new: Any, kind: Any, noun: str) -> tuple:
    """`old`, with `new` in the place, and under the name, of the only one or of its namesake."""
    if not isinstance(new, kind) or not old:
        raise InputError(f"with_{noun} takes a {noun}, for a cell that was made with one, not {new!r:.60}")
    places = [k for k, each in enumerate(old) if each.names == new.names or len(old) == 1]
    if len(places) != 1:
        known = ", ".join(name for each in old for name in each.names)
        raise InputError(f"the cell has {len(old)} {noun}s, so name= must pick one of them: {known}")
    renamed = replace(new, names=new.names or old[places[0]].names)
    return tuple(renamed if k in places else each for k, each in enumerate(old))


def _names_of(shape: Shape) -> list[str]:
    kind = "plane" if isinstance(shape, HalfSpace) else type(shape).__name__.lower()
    return each_name(shape.names, len(shape.velocity), kind)
