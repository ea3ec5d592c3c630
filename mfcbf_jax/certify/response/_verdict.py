"""What a response's error bound costs in practice, which of its terms costs most, and what would help."""

from typing import NamedTuple

import numpy as np

from mfcbf_jax.certify.certificate import Certificate, Response
from mfcbf_jax.guard.response import ErrorBound, bound_of, cruise_bound, response_lag

_TOO_WIDE = (
    0.25,
    0.05,
)  # radians or metres, at full speed and at rest: few cells have that much room to spare
_REACH = 500  # millimetres, at which an angle is also given as a distance
# The terms of the bound: what each stands for, and what to record to make it smaller.
_CAUSES = {
    ("floor",): "noise or backlash in the position. Record the positions themselves, with every digit",
    ("timing",): "the length of a tick. Command and record at a higher rate",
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
    """How far the guard keeps the worst joint from a limit, beyond where it would stop."""

    moving: float  # with every joint at its certified speed
    resting: float
    cause: str


def stand_off(response: Response, speeds: np.ndarray, period: float) -> StandOff:
    bound, ramping = bound_of(response.bound), float((speeds / response.acceleration).max())

    def widest(bound: ErrorBound) -> float:
        moving = cruise_bound(bound, speeds, ramping)
        if response.interval is None:
            return float(moving.max())
        in_transit = speeds * (response_lag(response, period) + ramping / 2)
        return float(np.minimum(moving, response.interval.overshoot + in_transit).max())

    def without(terms: tuple[str, ...]) -> float:
        return cruise_bound(
            bound._replace(**{x: 0 * getattr(bound, x) for x in terms}), speeds, ramping
        ).max()

    return StandOff(widest(bound), float(bound.floor.max()), _CAUSES[min(_CAUSES, key=without)])


def verdict(certificate: Certificate) -> tuple[str, bool]:
    """Of a certificate with a response: the stand-off in words, and whether it is too wide to use."""
    assert certificate.response is not None
    data, unit = certificate.data, certificate.data.distance_unit
    moving, resting, cause = stand_off(certificate.response, np.array(data.speed), 1 / data.rate_hz)
    text = f"The guard keeps a joint up to about {moving:.2g} {unit} off at full speed, {resting:.2g} at rest"
    if unit == "rad":
        text += f" ({_REACH * moving:.0f} and {_REACH * resting:.1f} mm, at a reach of {_REACH / 1000} m)"
    return f"{text}. Most of that is for {cause}.", moving > _TOO_WIDE[0] or resting > _TOO_WIDE[1]
