"""An acceleration limit in front of the velocity loop: finding it, and the margin that it needs."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.optimize import minimize_scalar

from mfcbf_jax.cbf.ramp import ramp_towards
from mfcbf_jax.certify.tube.drift import spread_rows, unexplained, white_noise
from mfcbf_jax.certify.tube.fit import TubeShape
from mfcbf_jax.logs.log import Log
from mfcbf_jax.logs.trajectories import changes, intervals, lengths, segment_starts, select

_CHUNK = 1 << 15  # rows; one size, so one compilation
_PADDING = 1.15  # on the overshoot, whose worst case is argued and tried, not proved
_LEAST_RAMPS = 6  # one or two steps can be explained in too many ways
_LEAD_IN = _CHUNK // 8  # rows before the busiest part of the log, to start it from a known command
_ROWS, _WINDOWS, _MEMORY = 2500, 24, 5  # of the linear response, which lasts so many time constants
_OCTAVES = np.arange(-4, 5)  # the accelerations tried first, about speed × rate
_BRACKET, _TOLERANCE = 0.7, 2e-4  # of the search between them, in the logarithm
_NOTHING_LEFT, _NEGLIGIBLE = 0.2, 0.003  # a misfit within this share of the noise's, or of the speed
_CLEARLY, _AT_ALL = 0.7, 0.98  # a shared ramp's misfit over separate ones': without the noise, and with it
_TICKS_PER_RISE, _TICKS = 80, 1600  # in integrating the overshoot


class SeenRamp(NamedTuple):
    acceleration: float
    leading_joint: bool  # all joints arrive together, as under speedJ


def ramped(log: Log, acceleration: float, leading_joint: bool = True) -> Log:
    """The log with each command replaced by where the ramp towards it has got to."""
    interval, rows = intervals(log), len(log.time)
    # Through a late tick the ramp still heads for the command before.
    reach = acceleration * np.column_stack(
        [(interval - log.period).clip(min=0), interval.clip(max=log.period)]
    )
    parts, followed = (log.command, log.velocity, segment_starts(log), reach), np.empty_like(log.command)
    with jax.enable_x64(True):
        carry = jnp.zeros((2, len(log.joints)))
        for at in range(0, rows, _CHUNK):
            padded = np.arange(at, at + _CHUNK).clip(max=rows - 1)
            chunk = tuple(part[padded] for part in parts)
            carry, done = _follow(carry, chunk, leading_joint)
            followed[at : at + _CHUNK] = np.asarray(done)[: rows - at]
    return replace(log, command=followed)


@jax.jit
def _follow(carry: Array, chunk: tuple, leading_joint: bool) -> tuple[Array, Array]:
    def tick(carry: Array, row: tuple) -> tuple[Array, Array]:
        command, velocity, first, reach = row
        at, target = jnp.where(first, velocity, carry)
        at = ramp_towards(ramp_towards(at, target, reach[0], leading_joint), command, reach[1], leading_joint)
        return jnp.stack([at, command]), at

    return jax.lax.scan(tick, carry, chunk)


def find_ramp(log: Log, shape: TubeShape) -> SeenRamp | None:
    """The ramp that explains at least half of what no linear response does, if there is one."""
    moved = np.cumsum(lengths(changes(log)))
    busiest = int((moved[_CHUNK:] - moved[:-_CHUNK]).argmax()) if len(moved) > _CHUNK else 0
    busiest -= min(busiest - np.searchsorted(log.segment, log.segment[busiest]), _LEAD_IN)
    part = select(log, slice(busiest, busiest + _CHUNK))
    rows, speed = spread_rows(len(part.time), _ROWS), np.abs(part.command).max()
    horizon = (np.log(shape.gain) + _MEMORY) / shape.rate

    def misfit(candidate: Log) -> float:
        return float(np.mean(unexplained(candidate, horizon, rows, _WINDOWS) ** 2))

    def best(leading_joint: bool) -> tuple[float, float]:
        def at(exponent: float) -> float:
            return misfit(ramped(part, np.exp(exponent), leading_joint))

        grid = np.log(speed * shape.rate) + np.log(2) * _OCTAVES
        middle = min(grid, key=at)
        found = minimize_scalar(
            at, bounds=(middle - _BRACKET, middle + _BRACKET), options={"xatol": _TOLERANCE}
        )
        return found.fun, float(np.exp(found.x))

    noise, linear = np.mean(white_noise(part) ** 2), misfit(part)
    if linear - noise < max(_NOTHING_LEFT * noise, (_NEGLIGIBLE * speed) ** 2):
        return None
    together = best(True)
    apart = best(False) if len(log.joints) > 1 else (np.inf, np.inf)
    if min(together, apart)[0] - noise > (linear - noise) / 2:
        return None
    # Where joints move one at a time the two kinds look alike, and separate ramps are the worse case.
    leading = together[0] - noise < _CLEARLY * (apart[0] - noise) and together[0] < _AT_ALL * apart[0]
    seen = SeenRamp((together if leading else apart)[1], bool(leading))
    ramps = (np.abs(changes(log)).max(1) > 2 * seen.acceleration * log.period).sum()
    return seen if ramps >= _LEAST_RAMPS else None


def overshoot(
    alphas: Float[np.ndarray, " m"],
    shape: TubeShape,
    period: float,
    acceleration: float,
    approach: float,
    aside: float,
    rivals: int = 1,
) -> Float[np.ndarray, " m"]:
    """How far a robot at speed `approach` runs past the point where the filter wants it to rest.

    A ramp along a straight line acts on every direction as a lag of ‖u − r‖∞/a, so another joint can slow
    the braking. Here `rivals` joints at speed `aside` take turns to reverse from the moment braking starts,
    which keeps ‖u − r‖∞ as large as they can. Behind the ramp is the slowest response in the tube: a delay
    ln(M)/ρ, then a lag 1/ρ.
    """
    lasting = lasting_gap(aside, rivals)
    delay = np.log(shape.gain) / shape.rate + period / 2
    dt = (max(lasting, approach / 4) / acceleration + delay + 1 / shape.rate) / _TICKS_PER_RISE
    late, part = divmod(delay / dt, 1)
    h, least = approach / alphas, np.zeros_like(alphas)
    velocity = ramp = np.full_like(alphas, -approach)
    sent = [ramp] * (int(late) + 2)
    for tick in range(_TICKS):
        gap = -alphas * (h + velocity * dt / 2) - ramp
        leading = max(lasting, 2 * aside - acceleration * dt * tick / rivals) if aside else np.abs(gap)
        pace = acceleration * dt / np.maximum(leading, acceleration * dt)
        sent.append(ramp + gap * pace / 2)
        ramp = ramp + gap * pace
        arrived = (1 - part) * sent[-1 - int(late)] + part * sent[-2 - int(late)]
        following = arrived + (velocity - arrived) * np.exp(-shape.rate * dt)
        h, velocity = h + (velocity + following) * dt / 2, following
        least = np.minimum(least, h)
    return -_PADDING * least


def lasting_gap(speed: float, joints: int) -> float:
    """The ‖u − r‖∞ that joints can keep up for ever, each reversed for its share of the time."""
    return speed * max(1, 2 - 2 / joints)
