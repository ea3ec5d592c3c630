"""From a description to an Arm: its chains, and the shape of all that each link carries."""

import hashlib
import json
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from mfcbf_jax.arms._fingers import Finger, FingerJoint
from mfcbf_jax.arms.arm import Arm, LinkCapsule
from mfcbf_jax.arms.collision.pairs import nesting_notices
from mfcbf_jax.arms.fitting._fingers import finger_pieces, is_finger_sized
from mfcbf_jax.arms.fitting.description import Description, Geometry, Joint, branch_tips, chains, placed
from mfcbf_jax.arms.fitting.enclosure import Body, enclosing_capsule
from mfcbf_jax.arms.fitting.fit_file import cached_fit
from mfcbf_jax.arms.fitting.solid import Solid
from mfcbf_jax.arms.fitting.whole_arm import Member, fit_arm, link_capsule
from mfcbf_jax.arms.geometry import pose_matrix
from mfcbf_jax.errors import InputError

TOLERANCE = 0.02  # metres
_SWEEP = 33  # places along its travel at which a joint off the chain is enclosed
_SWEPT_TRIANGLES = 200_000  # at most; beyond that, a capsule is swept in place of the mesh
_WIDE, _HUGE = 0.25, 20.0  # metres: a swept radius worth a warning, and a link that cannot be in metres

Moves = list[np.ndarray | Joint]  # from a link of the chain outwards: fixed poses, and joints that are free


def assemble(
    description: Description,
    tip: str | Sequence[str] | None,
    radius: float | None,
    tolerance: float,
    pose: Mapping[str, float] | None,
) -> Arm:
    """The arguments are those of `urdf_arm`."""
    if not isinstance(tolerance, Real) or not 0.003 <= float(tolerance) <= 1:
        raise InputError(f"tolerance must be from 0.003 to 1, in metres, not {tolerance}")
    root, chain = chains(description, [tip] if isinstance(tip, str) else list(tip or ()))
    moving = [joint for joint in chain if joint.kind != "fixed"]
    branches = branch_tips(description, chain)
    if not moving:
        raise _no_chain(branches, bool(tip))
    if odd := [joint for joint in moving if joint.mimic]:
        raise InputError(f"the joint of {odd[0].child} mimics another; choose a tip before it")
    standing = _standing(description, moving, dict(pose or {}))
    carried: dict[str, tuple[int, Moves]] = {root: (0, [])}
    rest, parents = [], []
    for joint in chain:
        link, moves = carried[joint.parent]
        carried[joint.child] = link, [_joined(moves) @ joint.origin]
        if joint.kind != "fixed":
            rest.append(_joined(moves) @ joint.origin)
            parents.append(link)
            carried[joint.child] = len(rest), []
    if carried[chain[-1].child][0] != len(rest):
        raise InputError("the last tip needs a joint of its own")
    for name in (reached := list(carried)):
        for joint in (j for j in description.joints if j.parent == name and j.child not in carried):
            known = joint.kind == "fixed" or joint.name in standing
            step = joint_step(joint, standing.get(joint.name, 0)) if known else _as_led(joint, description)
            carried[joint.child] = carried[name][0], [*carried[name][1], joint.origin, step]
            reached.append(joint.child)
    arm = Arm(
        rest=np.array(rest),
        axes=np.array([frame[:3, :3] @ joint.axis for frame, joint in zip(rest, moving, strict=True)]),
        pivots=np.array(rest)[:, :3, 3],
        sliding=np.array([joint.kind == "prismatic" for joint in moving]),
        lower=np.array([joint.lower for joint in moving]),
        upper=np.array([joint.upper for joint in moving]),
        base=np.eye(4),
        flange=_joined(carried[chain[-1].child][1]),
        parents=() if parents == list(range(len(rest))) else tuple(parents),
        joint_names=tuple(joint.name for joint in moving),
    )
    if radius is not None:
        arm = _of_radius(arm, chain, carried, radius)
        notices = [*description.notices, _radius_notice(arm, description), *nesting_notices(arm)]
        return replace(arm, notices=tuple(notices))
    shaped = {name: place for name, place in carried.items() if description.links[name]}
    if not any(link for link, _ in shaped.values()):
        raise InputError("its moving links have no collision shapes; give a radius for them")
    homes = [[home.get(joint.name, 0) for joint in moving] for home in description.homes]
    excluded = sorted((sorted(pair), why) for pair, why in description.excluded.items())
    key = hashlib.sha256(arm.identity + repr((tolerance, homes, excluded)).encode())
    for name, (link, moves) in shaped.items():
        key.update(
            repr((name, link, [np.asarray(x).tolist() for move in moves for x in _numbers(move)])).encode()
        )
        key.update(b"".join(shape.fingerprint for shape in description.links[name]))

    def fit() -> Arm:
        members = [_member(name, description, *place) for name, place in shaped.items()]
        on_chain = {root, *(joint.child for joint in chain)}
        members = [replace(member, aside=member.name not in on_chain) for member in members]
        tight: list[LinkCapsule] = []
        for member in members:
            shapes, moves = description.links[member.name], shaped[member.name][1]
            if not member.aside or member.link in parents or not is_finger_sized(shapes):
                continue
            if _finger(member.name, moves, description, moving):
                tight += [link_capsule(member.name, member.link, x) for x in _tight(shapes, float(tolerance))]
            elif member.solid is not None and not any(isinstance(move, Joint) for move in moves):
                member.solid, member.pieces = finger_pieces(member.solid.source, float(tolerance))
        fitted = fit_arm(arm, members, float(tolerance), description.excluded, homes)
        notices = (*fitted.notices, *nesting_notices(fitted))
        return replace(fitted, notices=notices, finger_pieces=tuple(tight))

    arm = cached_fit(arm, key.hexdigest(), fit)
    names = dict.fromkeys(piece.name for piece in arm.finger_pieces)
    fingers = (_finger(name, shaped[name][1], description, moving) for name in names)
    arm = replace(arm, fingers=tuple(filter(None, fingers)))
    notices = [*description.notices, *arm.notices, *_branch_notices(arm, shaped, branches)]
    for notice in notices:
        warnings.warn(notice, stacklevel=3)
    return replace(arm, notices=tuple(notices))


def joint_step(joint: Joint, q: float) -> np.ndarray:
    step = pose_matrix(q * joint.axis * (joint.kind == "prismatic"))
    if joint.kind != "prismatic":
        step[:3, :3] = Rotation.from_rotvec(q * joint.axis).as_matrix()
    return step


def _standing(description: Description, moving: list[Joint], pose: dict[str, float]) -> dict[str, float]:
    """`pose`, with the joints that mimic one in it."""
    free = [j.name for j in description.joints if j.kind != "fixed" and not any(j is own for own in moving)]
    for name, value in pose.items():
        if name not in free or not isinstance(value, Real) or not np.isfinite(float(value)):
            raise InputError(
                f"pose takes numbers for the joints outside the chain ({', '.join(free)}), not {name}: "
                f"{value}"
            )
    followers = {
        joint.name: factor * pose[leader.name] + offset
        for joint in description.joints
        for leader, factor, offset in reversed(list(_leaders(joint, description)))
        if leader.name in pose
    }
    return followers | pose


def _leaders(joint: Joint, description: Description) -> Iterator[tuple[Joint, float, float]]:
    """The joint that this one mimics, the one that that mimics, and so on: q = factor·q_leader + offset."""
    factor, offset, seen = 1.0, 0.0, {joint.name}
    while joint.mimic:
        name, own_factor, own_offset = joint.mimic
        if name in seen:
            raise InputError(f"joint {name} mimics itself, by way of {', '.join(sorted(seen))}")
        if (leader := next((other for other in description.joints if other.name == name), None)) is None:
            return
        joint, factor, offset = leader, factor * own_factor, offset + factor * own_offset
        seen.add(name)
        yield joint, factor, offset


def _as_led(joint: Joint, description: Description) -> Joint:
    """A mimic joint goes wherever its leader takes it, whatever its own limits say."""
    if not (leaders := list(_leaders(joint, description))):
        return joint
    leader, factor, offset = leaders[-1]
    travel = (leader.lower, leader.upper) if factor and leader.kind != "fixed" else (0, 0)
    lower, upper = sorted(factor * end + offset for end in travel)
    return joint._replace(lower=lower, upper=upper)


def _finger(name: str, moves: Moves, description: Description, moving: list[Joint]) -> Finger | None:
    """The kinematics of a link that only joints outside the chain move, if any do."""
    joints, fixed = [], np.eye(4)
    for move in moves:
        if not isinstance(move, Joint):
            fixed = fixed @ move
            continue
        leader, factor, offset = [(move, 1.0, 0.0), *_leaders(move, description)][-1]
        if leader.kind == "fixed" or any(leader is joint for joint in moving):
            return None
        origin, axis, sliding = (
            tuple(map(tuple, fixed.tolist())),
            tuple(move.axis.tolist()),
            move.kind == "prismatic",
        )
        joints.append(
            FingerJoint(origin, axis, sliding, leader.name, factor, offset, (leader.lower, leader.upper))
        )
        fixed = np.eye(4)
    return Finger(name, tuple(joints), tuple(map(tuple, fixed.tolist()))) if joints else None


def _tight(shapes: list[Geometry], tolerance: float) -> list[Body]:
    """Round a finger, in its own frame."""
    exact = [shape.exact for shape in shapes if shape.exact is not None]
    if len(exact) == len(shapes):
        return exact
    return [piece.body for piece in finger_pieces(np.vstack([x.triangles() for x in shapes]), tolerance)[1]]


def _joined(moves: Moves) -> np.ndarray:
    pose = np.eye(4)
    for move in moves:
        pose = pose @ np.asarray(move)
    return pose


def _numbers(move: np.ndarray | Joint) -> tuple:
    return (move.kind, move.axis, move.lower, move.upper) if isinstance(move, Joint) else (move,)


def _of_radius(arm: Arm, chain: list[Joint], carried: dict[str, tuple[int, Moves]], radius: float) -> Arm:
    for joint in (joint for joint in chain if joint.origin[:3, 3].any()):
        link, moves = carried[joint.parent]
        start, end = placed(np.array([np.zeros(3), joint.origin[:3, 3]]), _joined(moves))
        again = any(part.name == joint.parent for part in arm.capsules)
        arm = arm.with_capsule(
            f"{joint.parent} {len(arm.capsules)}" if again else joint.parent, start, end, radius, link
        )
    if not any(part.link for part in arm.capsules):
        raise InputError("its moving links have no length, so a radius gives them no shape")
    return arm


def _radius_notice(arm: Arm, description: Description) -> str:
    frames = {f"{joint.name} axis" for joint in description.joints}  # those that the MJCF reader adds
    bare = [name for name in description.links if name not in frames and not arm.named(name)]
    return (
        "With a radius, the file's shapes are not read, and only a capsule from each joint to the next is "
        f"guarded. These links have none: {', '.join(bare)}."
    )


def _member(name: str, description: Description, link: int, moves: Moves) -> Member:
    shapes, free = description.links[name], sum(isinstance(move, Joint) for move in moves)
    triangles, skin = np.vstack([shape.triangles() for shape in shapes]), 0.0
    if (size := np.ptp(triangles, axis=(0, 1)).max()) > _HUGE:
        raise InputError(f"{name} is {size:.0f} across, which cannot be metres; give its mesh a scale")
    exact = [shape.exact for shape in shapes if shape.exact is not None]
    if free > 1 or (free and size > _WIDE) or free * _SWEEP * len(triangles) > _SWEPT_TRIANGLES:
        exact = [enclosing_capsule(triangles.reshape(-1, 3))]
    elif len(exact) < len(shapes) or free:
        for move in reversed(moves):
            if isinstance(move, Joint):
                steps, skin = _travel(move, triangles.reshape(-1, 3))
                triangles = np.vstack([placed(triangles, step) for step in steps])
            else:
                triangles = placed(triangles, move)
        return Member(name, link, Solid(triangles, skin), [])
    for move in reversed(moves):
        exact = [_swept(body, move) if isinstance(move, Joint) else body.placed(move) for body in exact]
    return Member(name, link, None, exact)


def _travel(joint: Joint, points: np.ndarray, count: int = _SWEEP) -> tuple[list[np.ndarray], float]:
    """Poses along a joint's travel, and the furthest that the points get from all of them."""
    if joint.kind == "prismatic" and not np.isfinite(joint.upper - joint.lower):
        raise InputError(f"joint {joint.name} slides without a limit; say where it stands with pose")
    limited = joint.kind == "prismatic" or joint.upper - joint.lower < 2 * np.pi
    places = np.linspace(joint.lower if limited else 0, joint.upper if limited else 2 * np.pi, count)
    lever = 1 if joint.kind == "prismatic" else np.linalg.norm(np.cross(points, joint.axis), axis=1).max()
    return [joint_step(joint, q) for q in places], float(lever * (places[1] - places[0]) / 2)


def _swept(body: Body, joint: Joint) -> Body:
    """A capsule around `body` wherever its joint may put it."""
    steps, gap = _travel(joint, body.ends, 8 * _SWEEP)
    ends, radius, _ = enclosing_capsule(np.vstack([placed(body.ends, step) for step in steps]))
    return Body(ends, radius + gap + body.radius)


def _branch_notices(
    arm: Arm, shaped: dict[str, tuple[int, Moves]], branches: dict[str, list[Joint]]
) -> Iterator[str]:
    """For the joints outside the chain that block much, or are as many as the arm's own."""
    wide = {
        move.name: None
        for name, (_, moves) in shaped.items()
        for move in moves
        if isinstance(move, Joint) and max(arm.capsules[k].radius for k in arm.named(name)) > _WIDE
    }
    free = {move.name for _, moves in shaped.values() for move in moves if isinstance(move, Joint)}
    for joints in branches.values():
        if len(joints) >= max(2, arm.joints):
            wide |= {joint.name: None for joint in joints if joint.name in free}
    if wide:
        tips = [tip for tip, joints in branches.items() if any(joint.name in wide for joint in joints)]
        yield (
            f"The joints {', '.join(wide)} are outside the chain, and all that they can reach is blocked. "
            f"Say where they stand with pose, or add their chain's end to tip: {_typed(tips)}."
        )


def _typed(names: Any) -> str:
    return json.dumps(names, ensure_ascii=False)


def _no_chain(branches: dict[str, list[Joint]], tip_given: bool) -> InputError:
    if tip_given or len(branches) < 2:
        return InputError("no joint moves between its root and the tip; name the arm's last link with tip")
    described = (f"{tip} ({', '.join(joint.name for joint in joints)})" for tip, joints in branches.items())
    return InputError(
        f"it has several chains, and none is the longest: to {' and to '.join(described)}. Give "
        f"{' or '.join(f'tip={_typed(tip)}' for tip in branches)}, or tip={_typed(list(branches))} for all"
    )
