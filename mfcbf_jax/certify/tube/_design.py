"""The robust design: α and a margin from the tube, the drift and any acceleration limit."""

from typing import NamedTuple

import numpy as np

from mfcbf_jax.certify.certificate import Tube
from mfcbf_jax.certify.confidence import validation
from mfcbf_jax.certify.tube._ripple import above_ripple, most_floor
from mfcbf_jax.certify.tube.acceleration import SeenRamp, find_ramp, lasting_gap, overshoot, ramped
from mfcbf_jax.certify.tube.drift import drift, leftover_travel
from mfcbf_jax.certify.tube.fit import TubeShape, errors_of, fit_tube
from mfcbf_jax.logs.log import Log
from mfcbf_jax.logs.trajectories import Split, jumps, select

OVERSHOOT_SHARE = 0.057  # of the distance v/α over which the filter slows the robot down
_GAINS_TRIED = 400


class RobustDesign(NamedTuple):
    alpha: float
    margin: float
    overshoot: float  # the margin's part for braking under the acceleration limit
    tube: Tube
    ramp_tube: Tube | None
    joint_rates: tuple[float | None, ...]
    joint_alpha: tuple[float, ...]


class _JointDesign(NamedTuple):
    rate: float
    alpha: float
    margin: float


class _Brake(NamedTuple):
    acceleration: float
    approach: float  # the speed towards the boundary
    competing: float  # the speed of the joints that compete for the ramp
    rivals: int = 1  # how many do


def outer_tube(log: Log, split: Split) -> tuple[TubeShape, int] | None:
    """The tube around the command as it was sent, and how many held-out trajectories leave it."""
    return fit_tube(errors_of(log), split, most_floor(_seen(log, split)))


def seen_ramp(log: Log, split: Split, shape: TubeShape) -> SeenRamp | None:
    """The acceleration limit that was recorded, or else the one that the log shows."""
    if log.acceleration is not None:
        return SeenRamp(log.acceleration, True)
    return find_ramp(_seen(log, split), shape)


def design_around(
    log: Log,
    split: Split,
    fitted: tuple[TubeShape, int],
    seen: SeenRamp | None,
    delta: float,
    most_alpha: float,
) -> RobustDesign | None:
    """margin = σ/α + drift, plus the overshoot in braking where the command is ramped.

    None if no tube fits around the ramped command.

    Args:
        fitted: From `outer_tube`. σ is its floor, or that of the tube around the ramp.
        seen: From `seen_ramp`.
        delta: The tubes' bounds hold with confidence 1 − delta.
        most_alpha: Caps the α that the tubes give.
    """

    def tube_of(shape: TubeShape, violations: int, drift: float, acceleration: float | None = None) -> Tube:
        checked = validation(violations, int(split.held_out.sum()), delta)
        return Tube(**shape._asdict(), drift=drift, validation=checked, acceleration=acceleration)

    shape = fitted[0]
    alpha = min(shape.alpha, most_alpha)
    # Under an acceleration limit, twice the step lags four times as far.
    tube = tube_of(*fitted, _drift(log, split, shape, alpha, power=2 if seen else 1))
    depth, ramp_tube, brake = 0.0, None, None
    speeds, stepped = np.abs(log.command).max(0), jumps(log)

    if seen and seen.leading_joint:
        followed, brake = ramped(log, seen.acceleration), _brake(seen.acceleration, speeds)
        inner = fit_tube(errors_of(followed), split, most_floor(_seen(log, split)), _slowness(brake))
        if inner is None:
            return None
        log, shape = followed, inner[0]
        alpha, depth = _gain(shape, log.period, brake, most_alpha)
        ramp_tube = tube_of(*inner, _drift(log, split, shape, alpha), seen.acceleration)

    margin = shape.floor / alpha + (ramp_tube or tube).drift + depth
    rates: list[float | None] = [shape.rate] * len(speeds)
    alphas = [alpha] * len(speeds)
    for joint in range(len(speeds) if len(speeds) > 1 else 0):
        own_brake = brake and brake._replace(approach=speeds[joint])
        alone = _joint_design(select(log, columns=np.array([joint])), split, own_brake)
        rates[joint] = alone and alone.rate
        if alone and stepped[joint] and alone.margin <= margin:
            alphas[joint] = max(alpha, min(alone.alpha, most_alpha))
    return RobustDesign(alpha, margin, depth, tube, ramp_tube, tuple(rates), tuple(alphas))


def _seen(log: Log, split: Split) -> Log:
    """What a fit may see. Parts of one run cannot be taken out of it, and are no fair test anyway."""
    return select(log, split.training_rows) if split.kind == "trials" else log


def _drift(log: Log, split: Split, shape: TubeShape, alpha: float, power: int = 1) -> float:
    seen = _seen(log, split)
    return drift(seen, leftover_travel(seen, shape), alpha, power)


def _joint_design(log: Log, split: Split, brake: _Brake | None) -> _JointDesign | None:
    """One joint's own rate, α and margin. Whatever the other joints do to it counts as its error."""
    if not above_ripple(_seen(log, split)):
        return None
    fitted = fit_tube(errors_of(log), split, most_floor(_seen(log, split)), _slowness(brake) if brake else 0)
    if fitted is None:
        return None
    shape = fitted[0]
    alpha, depth = _gain(shape, log.period, brake) if brake else (shape.alpha, 0)
    drifted = _drift(log, split, shape, alpha)
    return _JointDesign(shape.rate, alpha, shape.floor / alpha + drifted + depth)


def _brake(acceleration: float, speeds: np.ndarray) -> _Brake:
    """The worst case: all joints but one head for the boundary, and as many compete for the ramp."""
    if len(speeds) == 1:
        return _Brake(acceleration, float(speeds[0]), 0.0)
    return _Brake(
        acceleration, float(np.linalg.norm(np.sort(speeds)[1:])), float(speeds.max()), len(speeds) - 1
    )


def _slowness(brake: _Brake) -> float:
    """Roughly the 1/α that the ramp alone allows."""
    return 2 * (lasting_gap(brake.competing, brake.rivals) or brake.approach / 4) / brake.acceleration


def _gain(shape: TubeShape, period: float, brake: _Brake, most: float = np.inf) -> tuple[float, float]:
    """The largest α, up to the tube's, whose overshoot stays a small share of the slowing distance."""
    top = min(shape.alpha, most)
    alphas = np.geomspace(1 / (4 / top + 8 * _slowness(brake)), top, _GAINS_TRIED)
    depths = overshoot(alphas, shape, period, *brake)
    chosen = int(np.logical_and.accumulate(depths <= OVERSHOOT_SHARE * brake.approach / alphas).sum()) - 1
    return float(alphas[max(chosen, 0)]), float(depths[max(chosen, 0)])
