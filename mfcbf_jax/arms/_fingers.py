"""A gripper's fingers: links outside the chain whose joints' values the caller gives, as the opening."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from mfcbf_jax.errors import InputError

_OVERTRAVEL = 0.1  # of its range: a reading that is further beyond a joint's limits is in another unit

Matrix = tuple[tuple[float, ...], ...]


class FingerJoint(NamedTuple):
    """Its value is factor·q + offset, where q is that of its `leader`, which may be itself."""

    origin: Matrix  # in the frame of the joint before it
    axis: tuple[float, ...]
    sliding: bool
    leader: str
    factor: float
    offset: float
    travel: tuple[float, float]  # the leader's

    def step(self, q: float) -> Float[np.ndarray, "4 4"]:
        value, step = self.factor * q + self.offset, np.eye(4)
        if self.sliding:
            step[:3, 3] = value * np.array(self.axis)
        else:  # Rodrigues' formula
            x, y, z = self.axis
            turn = np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])
            step[:3, :3] += np.sin(value) * turn + (1 - np.cos(value)) * turn @ turn
        return self.origin @ step


class Finger(NamedTuple):
    name: str
    joints: tuple[FingerJoint, ...]  # from the arm's link outwards
    end: Matrix  # its own frame, in that of the last of them


def finger_poses(
    fingers: Sequence[Finger], opening: float | Mapping[str, float]
) -> Float[np.ndarray, "fingers 3 4"]:
    """Each finger's frame in that of the link which carries it."""
    travels = {joint.leader: joint.travel for finger in fingers for joint in finger.joints}
    if not travels:
        raise InputError(
            "the arm has no fingers that move. They are the small links of a URDF or MJCF file that lie "
            "beyond a joint outside the chain, which pose= does not fix"
        )
    values = dict(opening) if isinstance(opening, Mapping) else dict.fromkeys(travels, opening)
    if set(values) != set(travels):
        raise InputError(f"the opening needs one number, or one for each of {', '.join(travels)}")
    for name, (lower, upper) in travels.items():
        value, spare = np.asarray(values[name])[()], _OVERTRAVEL * (upper - lower)
        if not (isinstance(value, Real) and np.isfinite(value) and lower - spare <= value <= upper + spare):
            raise InputError(
                f"the opening of {name} must be from {lower:g} to {upper:g}, not {values[name]!r}"
            )
    poses = []
    for finger in fingers:
        pose = np.eye(4)
        for joint in finger.joints:
            pose = pose @ joint.step(float(values[joint.leader]))
        poses.append((pose @ finger.end)[:3])
    return np.array(poses)
