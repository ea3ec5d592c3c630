"""What a response's error bound costs in practice, which of its terms costs most, and what would help."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from mfcbf_jax.arms.arm import Arm
from mfcbf_jax.certify.certificate import Certificate, Response
from mfcbf_jax.guard.response import bound_of, cruise_bound, response_lag

# Radians or metres, at full speed and at rest: few cells have that much room to spare.
_TOO_WIDE = 0.25, 0.05
_NUDGE, _DIRECTIONS = 1e-6, 500  # by which an arm's joints are moved; in which its motion is looked at
_REACH = 500  # millimetres, at which an angle is also given as a distance
# The terms of the bound: what each stands for, and what to record to make it smaller.
_CAUSES = {
    ("floor",): "noise or backlash in the position. Record the positions themselves, with every digit",
    (
        "timing",
    ): "the length of a tick, or readings that come late. Command and read at a higher, steady rate",
    (
        "ahead",
        "quick",
    ): "joints that run ahead of the response. Record only the task's poses, load and speeds",
    (
        "behind",
        "creep",
    ): "joints that fall short, as by friction. Record with the task's load, or more slowly",
    ("aside",): "joints that move each other. Record trials in which one joint moves at a time too",
}


class StandOff(NamedTuple):
    """How far the guard keeps each joint from a limit, beyond where it would stop."""

    moving: Float[np.ndarray, " n"]  # with every joint at its certified speed
    resting: Float[np.ndarray, " n"]
    cause: str


def stand_off(response: Response, speeds: np.ndarray, period: float) -> StandOff:
    bound, ramping = bound_of(response.bound), float((speeds / response.acceleration).max())

    moving = cruise_bound(bound, speeds, ramping)
    if response.interval is not None:
        in_transit = speeds * (response_lag(response, period) + ramping / 2)
        moving = np.minimum(moving, response.interval.overshoot + in_transit)

    def without(terms: tuple[str, ...]) -> float:
        return cruise_bound(
            bound._replace(**{x: 0 * getattr(bound, x) for x in terms}), speeds, ramping
        ).max()

    return StandOff(moving, bound.floor, _CAUSES[min(_CAUSES, key=without)])


def levers_of(arm: Arm, pose: np.ndarray) -> Float[np.ndarray, "joints points 3"]:
    """How fast each joint moves each end of the arm's capsules, in that pose."""

    def ends(q: np.ndarray) -> np.ndarray:
        start, along = arm.segments(arm.frames(q))  # type: ignore[arg-type]
        return np.hstack([start, start + along]).T

    pose = np.asarray(pose, float)
    return np.array([ends(pose + _NUDGE * joint) - ends(pose) for joint in np.eye(arm.joints)]) / _NUDGE


def millimetres(levers: np.ndarray, errors: np.ndarray) -> float:
    """The furthest that these errors of the joints take any of the points, all at their worst at once."""
    directions = np.random.default_rng(0).normal(size=(3, _DIRECTIONS))
    along = np.abs(levers @ (directions / np.linalg.norm(directions, axis=0)))
    return 1000 * float(np.tensordot(errors, along, 1).max())


def verdict(certificate: Certificate, levers: np.ndarray | None = None) -> tuple[str, bool]:
    """Of a certificate with a response: the stand-off in words, and whether it is too wide to use.

    Args:
        levers: From `levers_of`, for the certificate's joints, if the arm is known.
    """
    assert certificate.response is not None
    data, unit = certificate.data, certificate.data.distance_unit
    each = stand_off(certificate.response, np.array(data.speed), 1 / data.rate_hz)
    moving, resting, cause = float(each.moving.max()), float(each.resting.max()), each.cause
    text = f"The guard keeps a joint up to about {moving:.2g} {unit} off at full speed, {resting:.2g} at rest"
    if levers is not None:
        far, near = (millimetres(levers, errors) for errors in (each.moving, each.resting))
        text = (
            f"In the scene's start pose, the guard keeps the arm up to about {far:.0f} mm off with every "
            f"joint at full speed, {near:.1f} mm at rest ({moving:.2g} and {resting:.2g} {unit} on a joint)"
        )
    elif unit == "rad":
        text += f" ({_REACH * moving:.0f} and {_REACH * resting:.1f} mm, at a reach of {_REACH / 1000} m)"
    return f"{text}. Most of that is for {cause}.", moving > _TOO_WIDE[0] or resting > _TOO_WIDE[1]
