"""What changes during a task, as numbers that compiled code takes: the load, the opening, what may touch."""

from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import product
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mfcbf_jax.arms.arm import Arm, LinkCapsule, stands_for
from mfcbf_jax.arms.collision.approach import approach
from mfcbf_jax.arms.shapes import Capsule, Shape
from mfcbf_jax.errors import InputError
from mfcbf_jax.runtime._fusion import in_any_batch

_PERMITS = 16
# Flags and indices are stored times this, so that the guard takes a change of one for a jump, not a motion.
_STEP = 1024.0


class Grasp(NamedTuple):
    """A cell holds it `packed` into one array, since each array costs time at every tick.

    A permit lets a run of parts touch a run of things. The parts are the arm's capsules, and then the load.
    The things are the arm's capsules, and then the obstacles.
    """

    loaded: Any  # whether there is a load
    opened: Any  # whether the opening is known
    load: Float[Any, " 7"]  # its start and end in the last link's frame, and its radius
    permits: Float[Any, "permits 4"]  # the first part and the one past the last; likewise the things
    fingers: Float[Any, "fingers 3 4"]  # each one's frame, in that of its link

    def packed(self) -> np.ndarray:
        permits = np.zeros((_PERMITS, 4))
        permits[: len(self.permits)] = self.permits
        discrete = np.concatenate([[self.loaded, self.opened], permits], axis=None)
        return np.concatenate([_STEP * discrete, self.load, self.fingers], axis=None)

    def permitting(self, parts: Iterable[int], things: Iterable[int]) -> "Grasp":
        permits = {tuple(permit) for permit in np.asarray(self.permits).tolist() if permit[1]}
        permits |= {(*one, *other) for one, other in product(_runs(parts), _runs(things))}
        if len(permits) > _PERMITS:
            raise InputError(
                f"what may touch what takes {len(permits)} permits, and a cell holds {_PERMITS}. Obstacles "
                "that are listed next to each other share one, so list those that may be touched together"
            )
        return self._replace(permits=np.reshape(sorted(permits), (-1, 4)))

    def unloaded(self, arm: Arm) -> "Grasp":
        permits = np.asarray(self.permits)
        return self._replace(
            loaded=False, load=np.zeros(7), permits=permits[permits[:, 0] < len(arm.capsules)]
        )


def unpacked(arm: Arm, numbers: Any) -> Grasp:
    """The inverse of `Grasp.packed`. None stands for empty hands."""
    if numbers is None:
        return Grasp(False, False, np.zeros(7), np.zeros((0, 4)), np.zeros((len(arm.fingers), 3, 4)))
    last = 2 + 4 * _PERMITS
    permits = numbers[2:last].reshape(_PERMITS, 4) / _STEP
    fingers = numbers[last + 7 :].reshape(len(arm.fingers), 3, 4)
    return Grasp(numbers[0] > 0, numbers[1] > 0, numbers[last : last + 7], permits, fingers)


def never(flag: Any) -> bool:
    """Whether a flag is known, before compiling, to be false."""
    return not isinstance(flag, jax.core.Tracer) and not flag


def permitted(grasp: Grasp, parts: np.ndarray, things: np.ndarray) -> Bool[Array, "parts things"]:
    """Whether each of these parts may touch each of these things."""
    first, last, low, high = grasp.permits.T[..., None]

    def matched() -> Any:
        own, other = (first <= parts) & (parts < last), (low <= things) & (things < high)
        return (own[:, :, None] & other[:, None]).any(axis=0)

    if not isinstance(grasp.permits, jax.core.Tracer):
        return matched()
    # The permits in use come first.
    return jax.lax.cond(
        in_any_batch(last[0, 0] > 0), matched, lambda: jnp.zeros((len(parts), len(things)), bool)
    )


def left_out(arm: Arm, grasp: Grasp, checked: Sequence[int], obstacles: int) -> Bool[Array, "checked count"]:
    """The capsules and obstacles that may touch, or for which the fingers at their opening stand instead."""
    parts = np.array(checked, int)
    swept = np.isin(parts, arm.swept)
    return permitted(grasp, parts, len(arm.capsules) + np.arange(obstacles)) | (grasp.opened & swept[:, None])


class Carried(NamedTuple):
    """Capsules whose places in their links are data."""

    ends: Float[Any, "3 2 count"]
    radius: Float[Any, " count"]
    link: np.ndarray
    part: np.ndarray  # whose permits it has

    def placed(self, frames: Any) -> Float[Array, "3 2 count"]:
        pose = frames[self.link, :3].T[:, :, None]
        return pose[3] + sum(pose[axis] * self.ends[axis] for axis in range(3))

    def distances(self, frames: np.ndarray, shape: Shape) -> Float[np.ndarray, "count shapes"]:
        start, end = self.placed(frames).swapaxes(0, 1)
        return np.min(approach(shape, start, end - start).distance, axis=0) - self.radius[:, None]


def load_of(arm: Arm, grasp: Grasp) -> Carried:
    ends = grasp.load[:6].reshape(2, 3).T[..., None]
    return Carried(ends, grasp.load[6:], np.array([arm.joints]), np.array([len(arm.capsules)]))


def fingers_of(arm: Arm, grasp: Grasp, checked: tuple[int, ...]) -> Carried | None:
    """The pieces of those fingers that are kept from the obstacles."""
    if (found := _finger_table(arm, checked)) is None:
        return None
    # Copies, since JAX remembers a NumPy array in the precision in which it first met it.
    finger, own = jax.tree.map(np.copy, found)
    pose = grasp.fingers[finger].T[:, :, None]
    return own._replace(ends=pose[3] + sum(pose[axis] * own.ends[axis] for axis in range(3)))


@lru_cache(maxsize=64)
def _finger_table(arm: Arm, checked: tuple[int, ...]) -> tuple[np.ndarray, Carried] | None:
    """Each piece's finger, and the pieces in their fingers' own frames."""
    names = [finger.name for finger in arm.fingers]
    parts = {name: [k for k in checked if arm.link_name(arm.capsules[k]) == name] for name in names}
    if not (pieces := [piece for piece in arm.finger_pieces if parts[piece.name]]):
        return None
    owners, links, starts, ends, radii = zip(*pieces, strict=True)
    columns: Any = np.transpose([starts, ends], (2, 0, 1)), radii, links, [parts[x][0] for x in owners]
    return np.array([names.index(name) for name in owners]), Carried(*map(np.array, columns))


def far_capsules(arm: Arm) -> np.ndarray:
    """Those that the load is kept from: two or more joints lie between them and the flange."""
    return np.flatnonzero([not arm.neighbours(part.link, arm.joints) for part in arm.capsules])


def capsules_at(arm: Arm, frames: Any, capsules: Sequence[LinkCapsule]) -> Capsule:
    """Some of the arm's own, as obstacles."""
    start, span = (x.T for x in arm.segments(frames, capsules))
    radii: Any = np.array([part.radius for part in capsules])
    return Capsule(start, start + span, radii, 0 * span, 0 * span)


def numbers_of(wanted: Any, names: Sequence[str], argument: str) -> list[int]:
    """The places in `names` of one name or several. A name stands for its numbered ones too."""
    found = []
    for name in wanted if isinstance(wanted, list | tuple | set | frozenset) else [wanted]:
        own = [k for k, each in enumerate(names) if isinstance(name, str) and stands_for(name, each)]
        if not own:
            known = ", ".join(dict.fromkeys(names))
            raise InputError(f"{argument} takes names from: {known:.400}; not {name!r}")
        found += own
    return found


def _runs(numbers: Iterable[int]) -> list[tuple[int, int]]:
    """The first of each run of consecutive numbers, and the one past its last."""
    given = set(numbers)
    firsts, pasts = given - {k + 1 for k in given}, {k + 1 for k in given} - given
    return list(zip(sorted(firsts), sorted(pasts), strict=True))
