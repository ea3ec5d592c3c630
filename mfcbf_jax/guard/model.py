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
from mfcbf_jax.guard.response import (
    LONGEST_MEMORY,
    ErrorBound,
    ResponseLike,
    bound_of,
    error_bounds,
    filter_bank,
    speeds_of,
)

VERTICES = 16
BRAKINGS = 16  # intervals in the table of braking times
_MOST_TICKS = 500_000
_SPACING = 1.6  # the legs end at this power of evenly spaced times
_SETTLED = 0.01  # of a step's travel: what may be left to come when the last parabola ends
_LEAST_CUSHION = 0.015  # seconds
_CUSHION_SHARE = 0.2  # of the error bound at full speed, in seconds of travel

Table = Any  # NumPy, or JAX within a step


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Model:
    """Made by `make_model`. Braking now and braking after the hold are the two `runs`."""

    period: Any
    hold: Any
    standing: Any  # the longest that a command goes on moving the robot
    cushion: Any  # seconds added to the hold in checking, and again in steering, to brake gently
    horizon: Any
    max_speed: Float[Table, " n"]
    acceleration: Float[Table, " n"]  # the guard's
    limit: Float[Table, " n"]  # the robot's own
    bound: ErrorBound
    transition: Float[Table, "filters filters+1"]  # from (x, r) to the change of x in a period
    gain: Float[Table, "n n"]  # transposed
    pending: Float[Table, "filters*n n"]
    braking_step: Any
    coasting: Float[Table, "filters*n n*columns"]  # from x to the path under no further command
    pulses: Float[Table, "brakings n n*runs*columns"]  # from one more command to its own part of the paths
    # From that command to its faded travel, to its faded velocity, and to the error in interpolating
    # `pulses`.
    weights: Float[Table, "brakings 3 runs*vertices"]
    lingering: Float[
        Table, "2 vertices"
    ]  # from the faded speed to the faded travel, and to what is left of it
    times: Float[Table, " runs*vertices"]
    sag: Float[Table, " n"]  # of a servo; empty for a robot that takes velocities
    sag_spread: Float[Table, " n"]
    steer: bool = field(metadata={"static": True})
    positions: bool = field(metadata={"static": True})  # the guard takes and returns target positions


def make_model(
    response: ResponseLike, period: float, columns: list[int], max_speed: np.ndarray, hold: float, steer: bool
) -> Model:
    """For the joints in these `columns` of the response, while its other joints are commanded zero."""
    n, bound = len(columns), bound_of(response.bound, columns)
    gain, pending = (np.array(x)[..., columns, :][..., columns] for x in (response.gain, response.pending))
    acceleration = np.array(response.acceleration)[columns]
    transition, drive = filter_bank(response.time_constants, period)
    braking, speeds = float((max_speed / acceleration).max()), speeds_of(bound, max_speed[:, None])
    cruise = speeds * (bound.fading + braking / 2)
    doubt = np.maximum(*error_bounds(bound, cruise[0], cruise, speeds, 0))[:, 0]
    # The prediction is fed back, so the gain must be low enough for the lag that it may have missed.
    cushion = max(_LEAST_CUSHION, period, _CUSHION_SHARE * float(doubt.max()) / bound.speed)

    # Half steps in the braking time show how far interpolating between the whole ones is off.
    brakings = np.linspace(0, max(braking, min(hold, 2 * braking), period), 2 * BRAKINGS + 1)
    standing = period if response.sag else hold  # a target that is not renewed moves nothing further
    longest = standing + cushion + brakings[-1]
    memory = LONGEST_MEMORY * max(*response.time_constants, bound.fading / 4)
    if (longest + memory) / period > _MOST_TICKS:
        raise InputError(f"this response lasts more than {_MOST_TICKS:,} ticks, which is the limit")
    time = period * np.arange(int((longest + memory) / period) + 4 * VERTICES)
    unheld = time - np.array([0, standing + cushion])[:, None]
    profiles = np.clip(1 - unheld / np.maximum(brakings, period / 1e3)[:, None, None], 0, 1)
    coasting, impulse = _responses(transition, drive, gain * period, pending, len(time))
    left = np.abs(impulse - impulse[-1]).sum(2).max(1)[::-1].cumsum()[::-1]
    end = min(longest / period + (left > _SETTLED * left[0]).sum(), len(time) - 4 * VERTICES)
    ticks, mix = _columns(end, bound.fading / period, len(time))

    def of_pulses(answer: np.ndarray) -> np.ndarray:
        """From the answer to a command of one tick, to (brakings, ..., runs, columns)."""
        ages = ticks[:, None] - np.arange(np.flatnonzero(profiles.any((0, 1)))[-1] + 1)
        lagged = answer[ages.clip(min=0)]  # which is zero at age 0
        sampled = np.tensordot(profiles[..., : ages.shape[1]], lagged, (2, 1))
        return np.moveaxis(sampled, (1, 2), (-2, -1)) @ mix

    fade, pulses = np.exp(-time / bound.fading), of_pulses(impulse.swapaxes(1, 2))
    faded = [of_pulses(x)[::2] for x in (period * np.append(0, 1 - fade[:-1]), np.append(0, -np.diff(fade)))]
    off = np.abs(pulses[1::2] - (pulses[:-1:2] + pulses[2::2]) / 2).sum(1).max(1)
    off = np.maximum(*(np.pad(off, (ends, (0, 0), (0, 0)), "edge") for ends in ((1, 0), (0, 1))))
    lingering = np.array([period * (np.cumsum(fade) - fade), fade, time])[:, ticks] @ mix[:, :VERTICES]
    return Model(
        period=period,
        hold=hold,
        standing=standing,
        cushion=cushion,
        horizon=response.horizon,
        max_speed=max_speed,
        acceleration=acceleration,
        limit=np.array(response.limit)[columns],
        bound=bound,
        transition=np.column_stack([transition - np.eye(len(drive)), drive]),
        gain=gain.T,
        pending=pending.transpose(0, 2, 1).reshape(-1, n),
        braking_step=brakings[2],
        coasting=(coasting[ticks].transpose(1, 3, 2, 0) @ mix).reshape(len(drive) * n, -1),
        pulses=pulses[::2].reshape(BRAKINGS + 1, n, -1),
        weights=np.stack([*faded, off], axis=1)[..., :VERTICES].reshape(BRAKINGS + 1, 3, -1),
        lingering=lingering[:2],
        # Long enough to turn round from full speed: the robot gives way to a moving obstacle that early.
        times=np.tile(np.minimum(lingering[2], 2 * (braking + bound.fading) + standing + cushion), 2),
        sag=np.array(response.sag)[columns] if response.sag else np.zeros(0),
        sag_spread=np.array(response.sag_spread)[columns] if response.sag else np.zeros(0),
        steer=steer,
        positions=response.sag is not None,
    )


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
