"""A scene typed in millimetres or degrees would stay clear of everything, and guard nothing."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from mfcbf_jax.arms.collision.approach import approach
from mfcbf_jax.arms.collision.clearance import ignore_doubt
from mfcbf_jax.errors import InputError
from mfcbf_jax.scenes.fields import ScenarioFields
from mfcbf_jax.scenes.scenario import Scenario

_TURNS = 4 * np.pi  # radians: a larger angle is in degrees
_LONGEST_ARM = 30.0  # metres
_FAR = 10  # reaches


def check_units(fields: ScenarioFields, scenario: Scenario) -> Iterator[str]:
    """Raises `InputError` for what cannot be metres and radians, and yields what is only unlikely."""
    if scenario.body is None or fields.arm is None:
        return
    arm = scenario.body.arm
    turning, slides = ~arm.sliding, np.abs([arm.lower, arm.upper]).max(0)[arm.sliding]
    angles = {
        "start": np.array(fields.start)[turning],
        "goal": np.array(fields.goal)[:, turning],
        "arm.rpy": fields.arm.rpy,
    }
    angles |= {f"cell.{name}.rpy": getattr(entry, "rpy", 0) for name, entry in fields.cell.items()}
    if fields.arm.dh is not None:
        angles |= {"arm.dh.alpha": fields.arm.dh.alpha, "arm.dh.theta": fields.arm.dh.theta}
    if (limits := fields.joint_limits) is not None and not len(slides):
        angles["joint_limits"] = [x for x in (*limits.lower, *limits.upper) if np.isfinite(x)]
    for name, values in angles.items():
        if (top := np.abs(values).max(initial=0)) > _TURNS:
            raise InputError(
                f"The scenario cannot be used:\n  {name}: {top:g} cannot be radians. Is it in degrees?"
            )
    parts = (np.linalg.norm([part.start, part.end], axis=1).max() + part.radius for part in arm.capsules)
    reach = (
        np.linalg.norm(arm.rest[1:, :3, 3], axis=1).sum() + np.linalg.norm(arm.rest[0, :3, 3]) + max(parts)
    )
    if reach > _LONGEST_ARM:
        raise InputError(
            f"The scenario cannot be used:\n  arm: it reaches {reach:.0f}, which cannot be metres. Is it in "
            "millimetres?"
        )
    gaps: dict[str, float] = {}
    origin: Any = arm.base[:3, 3:]
    reach += slides.sum()
    for group in scenario.cell:
        away = np.min(approach(group.shapes, origin, 0 * origin).distance, axis=0)[0]
        travel = np.linalg.norm(group.shapes.velocity, axis=1) * np.minimum(group.until, scenario.duration)
        gaps |= dict(zip(group.names, away - travel, strict=True))
    for fixed in scenario.clouds:
        gaps[fixed.name] = np.linalg.norm(fixed.cloud.points - origin.T, axis=1).min()
    if far := [name for name, gap in gaps.items() if abs(gap) > _FAR * reach]:
        yield f"{', '.join(far)}: over {_FAR} times the arm's reach away. Is that in millimetres, not metres?"
    if gaps and min(gaps.values()) > reach:
        yield f"No obstacle is within the arm's reach of {reach:.2g} m. Are the lengths in metres?"
    yield from [*filter(None, [ignore_doubt(fields.arm.ignore)]), *scenario.body.coverage().notices]
