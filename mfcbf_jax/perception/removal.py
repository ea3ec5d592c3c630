"""Taking the arm itself, and what it may touch, out of a sensor's points."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from mfcbf_jax.arms.arm import Arm, finite
from mfcbf_jax.arms.collision import _body
from mfcbf_jax.arms.collision._grasp import unpacked
from mfcbf_jax.arms.collision.clearance import ArmClearance
from mfcbf_jax.arms.shapes import Capsule, Shape, capsule
from mfcbf_jax.errors import InputError
from mfcbf_jax.perception._regions import as_regions, inside, widened
from mfcbf_jax.runtime.arrays import Numbers, as_floats

PADDING = 0.01
_MOST_PADDING = 0.5  # metres; more is a mistake of units


def without_arm(
    points: Numbers,
    cell: ArmClearance | Arm,
    q: Numbers,
    padding: float = PADDING,
    touching: Shape | Sequence[Shape] = (),
) -> Float[np.ndarray, "count 3"]:
    """The finite points that belong neither to the arm nor to what it may touch, in their order.

    A real obstacle vanishes within the padding too. So that the arm never brings one there, give the cloud a
    margin: `point_cloud(without_arm(points, cell, q, padding), margin=padding)`. A cell whose clouds have too
    little margin is refused.

    Args:
        points: Of shape (..., 3), in metres in the obstacles' frame. Float32 stays float32.
        cell: The cell with the load and the opening that it had when the points were taken, or just the arm.
            Every link is removed, also those that the cell does not check.
        q: Where the joints stood when the points were taken.
        padding: How far beyond the arm's capsules a point still counts as the arm's, in metres.
        touching: Shapes whose inside is removed as well, with no padding. A plane's inside is behind it.
    """
    shapes = [*widened(body_of(cell, q), checked_padding(padding)), *as_regions(touching, "touching")]
    refuse_creep(cell, padding)
    single = getattr(points, "dtype", None) == np.float32
    rows = np.asarray(points) if single else as_floats(points, "points")
    if rows.shape[-1:] != (3,):
        raise InputError(f"points must have the shape (..., 3), not {rows.shape}")
    rows = rows.reshape(-1, 3)
    columns = np.ascontiguousarray(rows.T)
    with np.errstate(invalid="ignore"):
        return rows.compress(np.isfinite(columns).all(axis=0) & ~inside(columns, shapes), axis=0)


def body_of(cell: ArmClearance | Arm, q: Numbers) -> list[Capsule]:
    """The links, the fingers and the load, each as a stack of capsules.

    They are the tightest that the guard knows. Wider ones would remove points that it lets the arm reach.
    """
    if not isinstance(cell, ArmClearance | Arm):
        raise InputError(f"cell must come from arm_clearance, or be an arm, not a {type(cell).__name__}")
    arm, grasp = (cell, None) if isinstance(cell, Arm) else (cell.arm, cell.grasp)
    if not np.isfinite(frames := arm.frames(q)).all():
        raise InputError(f"q must be finite, not {q}")
    if not arm.capsules:
        return []
    body = _body.body_of(arm, tuple(range(len(arm.capsules))), unpacked(arm, grasp))
    (start, span, radius, kept), parts = body.capsules(frames), body.pieces.part
    stacks = (kept & (parts == part) for part in np.unique(parts[kept]))
    return [capsule(start.T[own], (start + span).T[own], radius[own]) for own in stacks]


def checked_padding(padding: Any) -> float:
    if not 0 <= finite(padding, (), "padding") <= _MOST_PADDING:
        raise InputError(f"padding must be from 0 to {_MOST_PADDING} metres, not {padding}")
    return float(padding)


def refuse_creep(cell: Any, padding: float, remedy: str = "") -> None:
    """The guard must stop the arm before points vanish, so a cloud's balls must be as wide as the padding."""
    radii = [cloud.radius for cloud in getattr(cell, "clouds", ())]
    if radii and padding > max(radii):
        raise InputError(
            f"an obstacle would vanish in the padding of {padding:g} m, and the arm would creep into it. "
            f"Make the cell's cloud, and each frame, with margin={padding:g}{remedy}"
        )
