"""Capsules for a whole arm: to a tolerance, and finer where its links would seem to touch each other."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations, product
from typing import Any

import numpy as np
from scipy.spatial import KDTree
from threadpoolctl import threadpool_limits

from mfcbf_jax.arms.arm import PIECES, Arm, LinkCapsule
from mfcbf_jax.arms.collision.approach import between_segments
from mfcbf_jax.arms.fitting.can_collide import frames_at, may_meet, travel_of
from mfcbf_jax.arms.fitting.description import placed
from mfcbf_jax.arms.fitting.enclosure import Body, enclosing_capsule, never_meet, volume
from mfcbf_jax.arms.fitting.packing import Piece, pack
from mfcbf_jax.arms.fitting.solid import Solid

_POSES = 800
_FREE = 0.01  # metres of true clearance, at which a pose should not be blocked
_BLOCKED = 0.015  # the share of such poses that may be
_AT_HOME = 0.5  # of its true clearance, up to two tolerances: what a home pose must keep
_ROUNDS, _SPLITS, _FINEST = 8, 4, 0.003  # of splitting so many pieces, down to this excess
_SPACING = 0.006  # of the points that stand for a surface
_DRAWN = 700  # of those, for each link's picture
_SKEW = 1.4  # an excess this far over the tolerance is reported


@dataclass(eq=False)
class Member:
    """A link of the file, on one of the arm's. It has a true shape, or else is exactly its `bodies`."""

    name: str
    link: int
    solid: Solid | None
    bodies: list[Body]
    pieces: list[Piece] = field(default_factory=list)
    aside: bool = False  # on a branch off the chain, such as a second arm or a stand
    points: np.ndarray = field(default_factory=lambda: np.zeros((0, 3)))
    # For each member near it in the chain: the points that may reach that one.
    reaching: dict["Member", np.ndarray] = field(default_factory=dict)

    def facing(self, other: "Member") -> np.ndarray:
        """The pieces that hold any point which may reach `other`."""
        if other not in self.reaching or self.solid is None:
            return np.ones(len(self.pieces), bool)
        points = self.points[self.reaching[other]]
        if len(points) == len(self.points):
            return np.ones(len(self.pieces), bool)
        if not len(points):
            return np.zeros(len(self.pieces), bool)
        spacing = max(_SPACING, 2 * self.solid.cell)
        near = KDTree(points).query(self.solid.triangles[:, 0], distance_upper_bound=2 * spacing)[0] < np.inf
        return np.array([near[piece.held].any() for piece in self.pieces])


def fit_arm(
    arm: Arm,
    members: list[Member],
    tolerance: float,
    excluded: Mapping[frozenset[str], str],
    homes: Sequence[Sequence[float]] = (),
    most_blocked: float = _BLOCKED,
) -> Arm:
    """`excluded` pairs of members may touch."""
    lowest, highest = travel_of(arm)
    named = np.clip([np.zeros(arm.joints), *homes], arm.lower, arm.upper)
    frames = frames_at(
        arm, np.vstack([named, np.random.default_rng(0).uniform(lowest, highest, (_POSES, arm.joints))])
    )
    with threadpool_limits(1):
        for member in members:
            if member.solid is None:
                member.pieces = [Piece(body, 0.0, np.zeros(0, int)) for body in member.bodies]
            else:
                member.pieces = member.pieces or pack(member.solid, tolerance)
                member.points = member.solid.points(max(_SPACING, 2 * member.solid.cell))
        pairs, left_out = [], {}
        for one, other in combinations(members, 2):
            if arm.neighbours(one.link, other.link) and not _beside(one, other, frames):
                continue
            why = excluded.get(frozenset((one.name, other.name))) or _needless(arm, one, other, frames)
            if why:
                left_out[one, other] = why
            else:
                pairs.append((one, other))
        _refine(pairs, frames, len(named), tolerance, most_blocked)
    return _finished(arm, members, pairs, left_out, tolerance)


def _beside(one: Member, other: Member, frames: np.ndarray) -> bool:
    """Whether one stands clear on a branch of the other's parent, and so is no part of their joint."""
    inner, outer = sorted((one, other), key=lambda member: member.link)
    return inner.link != outer.link and inner.aside and _gaps(inner, outer, frames[:, :1]).min() > 0


def _needless(arm: Arm, one: Member, other: Member, frames: np.ndarray) -> str | None:
    if one.solid is None or other.solid is None:
        return "they always touch" if (_gaps(one, other, frames).min((1, 2)) <= 0).all() else None
    touching = 1.5 * max(one.solid.cell, other.solid.cell)
    if (_gaps(one, other, frames[:, :100]).min((1, 2)) < touching).all() and all(
        _true_gap(one, other, frames[:, k]) < touching for k in range(100)
    ):
        return "they always touch"
    if _parted_by_planes(arm, one, other):
        return "they cannot meet"
    for a, b in ((one, other), (other, one)):
        assert b.solid is not None
        # Patches, so that a piece that is split later keeps only the part that reaches.
        patch = np.unique(np.floor(a.points / (4 * _SPACING)), axis=0, return_inverse=True)[1]
        a.reaching[b] = may_meet(arm, a.link, a.points, patch, b.link, b.solid)[patch]
    return None if one.reaching[other].any() or other.reaching[one].any() else "they cannot meet"


def _parted_by_planes(arm: Arm, one: Member, other: Member) -> bool:
    """A proof for two turning joints, which needs no cells however narrow the gap."""
    between = np.flatnonzero(arm.moves[:, one.link] != arm.moves[:, other.link])
    if len(between) != 2 or arm.sliding[between].any() or arm.parents:
        return False
    frames, bodies = arm.frames(np.zeros(arm.joints)), []
    for member in sorted((one, other), key=lambda member: member.link):
        assert member.solid is not None
        if member.solid.skin:
            return False
        bodies.append(enclosing_capsule(member.solid.source.reshape(-1, 3)).placed(frames[member.link]))
    axes, pivots = (np.asarray(lines).T[between] for lines in arm.joint_lines(frames))
    inner, outer = bodies
    return never_meet(inner, outer, axes, pivots) or never_meet(outer, inner, axes[::-1], pivots[::-1])


def _allowed(one: Member, other: Member) -> np.ndarray:
    """Which of their pieces must be kept apart. A tip may meet a face whose own points all miss it."""
    mine, theirs = one.facing(other), other.facing(one)
    return np.outer(mine if mine.any() else ~mine, theirs if theirs.any() else ~theirs)


def _gaps(one: Member, other: Member, frames: np.ndarray) -> np.ndarray:
    """Of shape (poses, the one's pieces, the other's)."""
    lines: list[Any] = []
    for member, axis in ((one, -1), (other, -2)):
        ends = np.array([piece.body.ends for piece in member.pieces])
        world = (
            np.einsum("pij,kej->eipk", frames[member.link, :, :3, :3], ends)
            + frames[member.link, :, :3, 3].T[..., None]
        )
        lines += [np.expand_dims(x, axis)[:, None] for x in (world[0], world[1] - world[0])]
    radii = (np.array([piece.body.radius for piece in member.pieces]) for member in (one, other))
    return np.asarray(between_segments(*lines, watched=1)[1][0]) - np.add.outer(*radii)


def _true_gap(one: Member, other: Member, frames: np.ndarray) -> float:
    if one.solid is None or other.solid is None:
        return 0.0
    points = placed(one.points, np.linalg.inv(frames[other.link]) @ frames[one.link])
    return float(other.solid.distance(points, _FREE).min())


def _refine(
    pairs: list[tuple[Member, Member]], frames: np.ndarray, homes: int, tolerance: float, most_blocked: float
) -> None:
    """Split the pieces most to blame for blocking poses that are truly free."""
    true: dict[tuple[int, int], float] = {}
    found, changed = {}, {member for pair in pairs for member in pair}
    for _ in range(_ROUNDS):
        for k, (one, other) in enumerate(pairs):
            if changed & {one, other}:
                gaps = np.where(_allowed(one, other), _gaps(one, other, frames), np.inf).reshape(
                    frames.shape[1], -1
                )
                found[k] = gaps.min(1), *np.divmod(gaps.argmin(1), len(other.pieces))
        least = np.array([found[k][0] for k in range(len(pairs))]).reshape(len(pairs), frames.shape[1])
        blame: Counter = Counter()
        free = blocked = 0
        for pose in range(frames.shape[1]):
            close = np.flatnonzero(least[:, pose] < (2 * tolerance if pose < homes else 0))
            for k in close.tolist():
                if (k, pose) not in true:
                    true[k, pose] = _true_gap(*pairs[k], frames[:, pose])
            gaps = np.array([true[k, pose] for k in close.tolist()])
            if pose < homes:
                close = close[
                    (gaps > _FINEST * 2) & (least[close, pose] < _AT_HOME * np.minimum(gaps, 2 * tolerance))
                ]
            elif (gaps < _FREE).any():
                continue
            else:
                free, blocked = free + 1, blocked + bool(len(close))
            for k, side in product(close.tolist(), (0, 1)):
                piece = pairs[k][side].pieces[found[k][1 + side][pose]]
                if piece.excess > _FINEST:
                    blame[pairs[k][side], id(piece), pose < homes] += piece.excess * (
                        _POSES if pose < homes else 1
                    )
        worst = [key[:2] for key, _ in blame.most_common(_SPLITS) if key[2] or blocked > most_blocked * free]
        if not (changed := {member for member, _ in worst}):
            return
        for member in changed:
            assert member.solid is not None
            member.pieces = [
                new
                for old in member.pieces
                for new in (
                    pack(member.solid, old.excess / 2, old.held, most=5)
                    if (member, id(old)) in worst
                    else [old]
                )
            ]


def _from_axis(points: np.ndarray, body: Body) -> np.ndarray:
    start, span = body.ends[0], body.ends[1] - body.ends[0]
    share = ((points - start) @ span / (span @ span + 1e-18)).clip(0, 1)
    return np.linalg.norm(points - start - share[:, None] * span, axis=1)


def _groups(bodies: list[Body], indices: np.ndarray) -> list[np.ndarray]:
    """Cut across the longest direction, into as few runs as will do, each with the slimmest capsule."""
    if len(indices) <= PIECES:
        return [indices]
    middles = np.array([bodies[k].ends.mean(0) for k in indices])
    order = indices[np.argsort(middles @ np.linalg.svd(middles - middles.mean(0))[2][0])]
    rest = PIECES * ((len(indices) - 1) // PIECES)

    def bulk(cut: int) -> float:
        return sum(volume(_around([bodies[k] for k in side])) for side in (order[:cut], order[cut:]))

    cut = min(range(len(indices) - rest, PIECES + 1), key=bulk)
    return [order[:cut], *_groups(bodies, order[cut:])]


def _around(bodies: list[Body]) -> Body:
    if len(bodies) == 1:
        return bodies[0]
    ends, radii = np.vstack([body.ends for body in bodies]), np.repeat([body.radius for body in bodies], 2)
    directions = np.array([x for x in product((-1, 0, 1), repeat=3) if any(x)])
    skin = ends[:, None] + radii[:, None, None] * directions / np.linalg.norm(directions, axis=1)[:, None]
    axis = enclosing_capsule(skin.reshape(-1, 3))
    return Body(axis.ends, float((_from_axis(ends, axis) + radii).max()))


def link_capsule(name: str, link: int, body: Body) -> LinkCapsule:
    start, end = map(tuple, body.ends.round(6).tolist())
    return LinkCapsule(name, link, start, end, round(float(body.radius) + 2e-6, 6))


def _finished(arm: Arm, members: list[Member], pairs: list, left_out: dict, tolerance: float) -> Arm:
    parts: list[LinkCapsule] = []
    pieces, part_of, place_of = [], {}, {}
    for member in members:
        bodies = [piece.body for piece in member.pieces]
        groups = _groups(bodies, np.arange(len(bodies)))
        for number, group in enumerate(groups):
            name = member.name if len(groups) == 1 else f"{member.name} {number}"
            for slot, k in enumerate(group):
                part_of[member, k], place_of[member, k] = len(parts), slot
            parts.append(link_capsule(name, member.link, _around([bodies[k] for k in group])))
            pieces += [link_capsule(name, member.link, bodies[k]) for k in group]
    watched: dict[tuple[int, int], int] = {}
    for one, other in pairs:
        for i, j in np.argwhere(_allowed(one, other)):
            both = part_of[one, i], part_of[other, j]
            watched[both] = watched.get(both, 0) | 1 << PIECES * place_of[one, i] + place_of[other, j]
    apart = [(i, j) for i, j in combinations(range(len(parts)), 2) if (i, j) not in watched]
    loose = [(m.name, max(piece.excess for piece in m.pieces)) for m in members]
    return replace(
        arm,
        capsules=tuple(parts),
        pieces=tuple(pieces),
        apart=tuple(apart),
        watched=tuple((i, j, bits) for (i, j), bits in sorted(watched.items())),
        left_out=tuple((one.name, other.name, why) for (one, other), why in left_out.items()),
        notices=tuple(
            f"The capsules of {name} reach up to {1000 * excess:.0f} mm beyond it, which is over the "
            "tolerance."
            for name, excess in loose
            if excess > _SKEW * tolerance
        ),
        surfaces=tuple(
            (
                m.link,
                tuple(
                    m.solid.points(_SPACING * np.sqrt(max(1, len(m.points) / _DRAWN)))
                    .round(4)
                    .ravel()
                    .tolist()
                ),
            )
            for m in members
            if m.solid is not None
        ),
    )
