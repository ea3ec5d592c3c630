"""All that the guard knows of a robot: tables that turn its past and next commands into stopping paths.

A path is seven parabolas and a last, straight leg to where the robot rests. A table has a column for each of
their 16 control points, and then for what the legs miss at 16 moments in between.
"""

from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from mfcbf_jax.errors import InputError
from mfcbf_jax.guard._smoother import smoothing_ticks, smoothing_weights
from mfcbf_jax.guard.response import (
    LONGEST_MEMORY,
    ErrorBound,
    ResponseLike,
    bound_of,
    cruise_bound,
    error_bounds,
    filter_bank,
    response_lag,
    speeds_of,
)

VERTICES = 16
BRAKINGS = 16  # intervals in the table of braking times
_MOST_TICKS = 500_000
_ROUNDING = 1e-9
_LONGEST_WINDOW = 4096  # ticks
_SPACING = 1.6  # the legs end at this power of evenly spaced times
_SETTLED = 0.01  # of a step's travel: what may be left to come when the last parabola ends
_LEAST_TIME_MARGIN = 0.015  # seconds
_TIME_MARGIN_SHARE = 0.2  # of the error bound at full speed, in seconds of travel
_BLOCKED = 100.0  # a slope that, even for a low-passed travel, leaves nothing of the predicted one
_SLOW = 2  # dead bands: the speed of the slow move that `leeway` allows for

Table = Any  # NumPy, or JAX within a step


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Model:
    """Made by `make_model`. Braking now and braking after the hold are the two `runs`."""

    period: Any
    hold: Any
    standing: Any  # the longest that a command goes on moving the robot
    cushion: Any  # the time margin: seconds added to the hold, and again in steering, to brake gently
    horizon: Any
    max_speed: Float[Table, " n"]
    acceleration: Float[Table, " n"]  # the guard's
    limit: Float[Table, " n"]  # the robot's own
    bound: ErrorBound
    transition: Float[Table, "filters filters+1"]  # from (x, r) to the change of x in a period
    gain: Float[Table, "n n"]  # transposed
    pending: Float[Table, "filters*n n"]
    braking_step: Any
    # From x, and then from the smoother's queue if there is one, to the path under no further command.
    coasting: Float[Table, "states*n n*columns"]
    pulses: Float[Table, "brakings n n*runs*columns"]  # from one more command to its own part of the paths
    # From that command to its low-passed travel and velocity, and to the error in interpolating `pulses`.
    weights: Float[Table, "brakings 3 runs*vertices"]
    # From the low-passed speed to the low-passed travel, and to what is left of that speed.
    lingering: Float[Table, "2 vertices"]
    times: Float[Table, " runs*vertices"]
    sag: Float[Table, " n"]  # of a servo; empty for a robot that takes velocities
    sag_spread: Float[Table, " n"]
    steer: bool = field(metadata={"static": True})
    positions: bool = field(metadata={"static": True})  # the guard takes and returns target positions
    # The robot's own stop, after `hold`: it takes so many times as long as the guard's ramp, and starts late.
    braking_ratio: Any = 1.0
    braking_delay: Any = 0.0
    # How far a slow move may take each joint backwards, before it is sure to have gained anything.
    leeway: Any = 0.0
    # Of a servo: how far each joint may go beyond its interval, if that is known; and the interval's ticks.
    overshoot: Any = None
    transit: int = field(default=1, metadata={"static": True})
    lead: Any = 0.0  # the most by which a target leads a blocked joint
    lag: Any = 0.0  # seconds by which it leads a moving one
    endless: Any = 0.0  # 1 for each joint that turns without end
    angular: bool = field(default=False, metadata={"static": True})  # so that a target can wrap
    contact: bool = field(default=False, metadata={"static": True})
    settling: Any = 0.0  # seconds after the command has reached zero, in which the response dies out
    # With a jerk limit: the smoother's weights; and from its queue to the low-passed travel and velocity.
    smoothing: Any = None
    draining: Any = None
    lasting: Any = None  # like the low-passed travel in `weights`, of a speed of 1 while the command lasts


def make_model(
    response: ResponseLike,
    period: float,
    columns: list[int],
    max_speed: np.ndarray,
    hold: float,
    steer: bool,
    *,
    braking: float = np.inf,
    braking_delay: float = 0.0,
    push: np.ndarray | None = None,
) -> Model:
    """Tabulate the response to a command that is ramped to zero, for each time that the ramp may take.

    Args:
        response: A certificate's.
        period: Of a tick, in seconds.
        columns: The response's joints that are guarded. Its others are commanded zero.
        max_speed: Of each guarded joint.
        hold: The longest that a command may stand, in seconds.
        steer: Whether the guard may change a command's direction.
        braking: The deceleration of the robot's own stop, which takes over after `hold`.
        braking_delay: The seconds before that stop begins.
        push: If the robot may touch things, how far that may move each joint.
    """
    n, bound = len(columns), bound_of(response.bound, columns)
    interval = getattr(response, "interval", None)
    overshoot = interval and np.array(interval.overshoot)[columns] + (0 if push is None else push)
    if push is not None:  # A joint that is held back may fall short by all of its travel.
        bound = bound._replace(floor=bound.floor + push, behind=np.maximum(bound.behind, _BLOCKED))
    gain, pending = (np.array(x)[..., columns, :][..., columns] for x in (response.gain, response.pending))
    acceleration = np.array(response.acceleration)[columns]
    jerk = getattr(response, "jerk", None)
    window = smoothing_ticks(acceleration, np.array(jerk)[columns], period) if jerk else 1
    if window > _LONGEST_WINDOW:
        raise InputError(
            f"this jerk limit takes {window:,} ticks to smooth, and the most is {_LONGEST_WINDOW:,}"
        )
    smoothing, smoothed = smoothing_weights(window) if window > 1 else None, (window - 1) * period
    transition, drive = filter_bank(response.time_constants, period)
    ramping, ratio = float((max_speed / acceleration).max()), max(1.0, float(acceleration.max()) / braking)
    uncertainty = cruise_bound(bound, max_speed, ramping)
    # The prediction is fed back, so the gain must be low enough for the lag that it may have missed.
    time_margin = max(_LEAST_TIME_MARGIN, period, _TIME_MARGIN_SHARE * float(uncertainty.max()) / bound.speed)

    # Half steps in the braking time show how far interpolating between the whole ones is off.
    brakings = np.linspace(0, max(ramping, min(hold, 2 * ramping), period), 2 * BRAKINGS + 1)
    standing = period if response.sag else hold  # a target that is not renewed moves nothing further
    unbraked = standing + time_margin + braking_delay
    longest = unbraked + max(brakings[-1], ratio * ramping) + smoothed
    memory = LONGEST_MEMORY * max(*response.time_constants, bound.fading / 4)
    if (longest + memory) / period > _MOST_TICKS:
        raise InputError(f"this response lasts more than {_MOST_TICKS:,} ticks, which is the limit")
    time = period * np.arange(int((longest + memory) / period) + 4 * VERTICES)
    since = (time - np.array([[0], [unbraked]])) / [[1], [ratio]]
    profiles = np.clip(1 - since / np.maximum(brakings, period / 1e3)[:, None, None], 0, 1)
    profiles = _moving_average(profiles, window)
    coasting, impulse = _responses(transition, drive, gain * period, pending, len(time))
    left = np.abs(impulse - impulse[-1]).sum(2).max(1)[::-1].cumsum()[::-1]
    settling = (left > _SETTLED * left[0]).sum()
    end = min(longest / period + settling, len(time) - 4 * VERTICES)
    ticks, mix = _columns(end, bound.fading / period, len(time))

    def of_pulses(answer: np.ndarray, profiles: np.ndarray = profiles) -> np.ndarray:
        """From the answer to a command of one tick, to (brakings, ..., runs, columns)."""
        ages = ticks[:, None] - np.arange(np.flatnonzero(profiles.any((0, 1)))[-1] + 1)
        lagged = answer[ages.clip(min=0)]  # which is zero at age 0
        sampled = np.tensordot(profiles[..., : ages.shape[1]], lagged, (2, 1))
        return np.moveaxis(sampled, (1, 2), (-2, -1)) @ mix

    fade, pulses = np.exp(-time / bound.fading), of_pulses(impulse.swapaxes(1, 2))
    fading_pulse = period * np.append(0, 1 - fade[:-1]), np.append(0, -np.diff(fade))
    low_passed = [of_pulses(x)[::2] for x in fading_pulse]
    coasting, draining, lasting = coasting[ticks], None, None
    if smoothing is not None:  # Each entry of the queue is a command of one tick, so many ticks from now.
        ages = (ticks[:, None] - np.arange(len(smoothing))).clip(min=0)
        coasting = np.concatenate([coasting, impulse[ages]], axis=1)
        draining = np.stack([x[ages].T @ mix[:, :VERTICES] for x in fading_pulse])
        lasting = of_pulses(fading_pulse[0], 1.0 * (profiles > _ROUNDING))[::2, :, :VERTICES]
        lasting = lasting.reshape(BRAKINGS + 1, 1, -1)
    off = np.abs(pulses[1::2] - (pulses[:-1:2] + pulses[2::2]) / 2).sum(1).max(1)
    off = np.maximum(*(np.pad(off, (ends, (0, 0), (0, 0)), "edge") for ends in ((1, 0), (0, 1))))
    lingering = np.array([period * (np.cumsum(fade) - fade), fade, time])[:, ticks] @ mix[:, :VERTICES]
    return Model(
        period=period,
        hold=hold,
        standing=standing,
        cushion=time_margin,
        horizon=response.horizon,
        max_speed=max_speed,
        acceleration=acceleration,
        limit=np.array(response.limit)[columns],
        bound=bound,
        transition=np.column_stack([transition - np.eye(len(drive)), drive]),
        gain=gain.T,
        pending=pending.transpose(0, 2, 1).reshape(-1, n),
        braking_step=brakings[2],
        coasting=(coasting.transpose(1, 3, 2, 0) @ mix).reshape(coasting.shape[1] * n, -1),
        pulses=pulses[::2].reshape(BRAKINGS + 1, n, -1),
        weights=np.stack([*low_passed, off], axis=1)[..., :VERTICES].reshape(BRAKINGS + 1, 3, -1),
        lingering=lingering[:2],
        # Long enough to turn round from full speed: the robot gives way to a moving obstacle that early.
        times=np.tile(
            np.minimum(lingering[2], 2 * (ramping + bound.fading) + smoothed + standing + time_margin), 2
        ),
        sag=np.array(response.sag)[columns] if response.sag else np.zeros(0),
        sag_spread=np.array(response.sag_spread)[columns] if response.sag else np.zeros(0),
        steer=steer,
        positions=response.sag is not None,
        braking_ratio=ratio,
        braking_delay=braking_delay,
        leeway=_leeway(
            bound, np.minimum(_SLOW * bound.creep, max_speed), bound.fading + unbraked + smoothed / 2
        ),
        overshoot=overshoot,
        transit=round(interval.transit / period) if interval else 1,
        lag=response_lag(response, period) if response.sag else 0.0,
        contact=push is not None,
        settling=float(settling * period + smoothed),
        smoothing=smoothing,
        draining=draining,
        lasting=lasting,
    )


def _moving_average(values: np.ndarray, window: int) -> np.ndarray:
    """Along the last axis, from zeros before it."""
    if window == 1:
        return values
    sums = np.cumsum(values, axis=-1)
    return (sums - np.concatenate([0 * sums[..., :window], sums[..., :-window]], axis=-1)) / window


def _leeway(bound: ErrorBound, speed: np.ndarray, seconds: float) -> Float[np.ndarray, " n"]:
    """How far beyond the floor each joint may go backwards, while all are sent forwards for so long."""
    speeds = speeds_of(bound, speed[:, None])
    return error_bounds(bound, 0 * speeds[0], seconds * speeds, speeds, 0)[0][:, 0] - bound.floor


def _responses(
    transition: np.ndarray, drive: np.ndarray, gain: np.ndarray, pending: np.ndarray, ticks: int
) -> tuple[Float[np.ndarray, "ticks filters n n"], Float[np.ndarray, "ticks n n"]]:
    """The travel at each tick from each entry of x; and from a command that lasts one tick."""
    powers = np.eye(len(drive))[None]
    while len(powers) < ticks:
        powers = np.concatenate([powers, powers @ (powers[-1] @ transition)])
    left = np.tensordot(powers[:ticks], pending, (1, 0))
    impulse = gain - np.tensordot(left[:-1], drive, (1, 0))
    return pending - left, np.concatenate([0 * impulse[:1], impulse])


def _columns(
    end: float, fading: float, count: int
) -> tuple[np.ndarray, Float[np.ndarray, "samples columns"]]:
    """The ticks at which a path is sampled, and the matrix from those samples to a table's columns."""
    arcs = np.arange(VERTICES // 2)
    knots = 2 * np.maximum(np.rint(end / 2 * (arcs / arcs[-1]) ** _SPACING), arcs)
    inner = [np.rint(np.linspace(first, last, 5)[:4]) for first, last in pairwise(knots)]
    ticks = np.concatenate([*inner, knots[-1] + np.rint(fading * np.array([0, 0.7, 2])), [count - 1]])
    ticks, sample = ticks.astype(int).clip(max=count - 1), np.eye(len(ticks))
    points, misses = [sample[0]], []
    for first in 4 * arcs[:-1]:
        start, stop = sample[first], sample[first + 4]
        points += [2 * sample[first + 2] - (start + stop) / 2, stop]
        for at in (first + 1, first + 3):
            t = (ticks[at] - ticks[first]) / (ticks[first + 4] - ticks[first])
            misses.append(sample[at] - (1 - t) ** 2 * start - 2 * t * (1 - t) * points[-2] - t**2 * stop)
    for at in (-3, -2):
        left = np.exp((ticks[-4] - ticks[at]) / fading)
        misses.append(sample[at] - left * sample[-4] - (1 - left) * sample[-1])
    return ticks, np.column_stack([*points, sample[-1], *misses])
