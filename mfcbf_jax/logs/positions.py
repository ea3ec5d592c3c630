"""Logs of positions, in the form of those of velocities."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from mfcbf_jax.errors import InputError
from mfcbf_jax.logs._servo_limits import end_stops, top_speeds
from mfcbf_jax.logs.log import Log
from mfcbf_jax.logs.trajectories import intervals, segment_starts, select

_WRAP = 0.9 * 2 * np.pi  # a reading that jumps by so much has wrapped round
_FOLLOWS = 0.5  # the least correlation between a target and the position that answers it
_MOVES = 0.2  # of the widest range: a joint that is judged
_SCALES = (0.5, 2.0)  # of the position's range over the target's
_TOWARDS = 0.6  # of a joint's travel: that towards its target, less that away from it


def differentiated(log: Log, targets: bool) -> Log:
    """From a Log whose `velocity` holds positions, and whose `command` holds `targets` or velocities.

    The step of the target that is sent at a row counts as that row's command, held until the next.
    """
    first, seconds = segment_starts(log)[:, None], intervals(log)[:, None]

    def steps(values: np.ndarray) -> Float[np.ndarray, "rows joints"]:
        return np.where(first, 0, np.diff(values, axis=0, prepend=values[:1]))

    def unwrapped(values: np.ndarray) -> np.ndarray:
        turns = np.rint(steps(values) / (2 * np.pi)) * (np.abs(steps(values)) > _WRAP)
        return values - 2 * np.pi * np.cumsum(turns, axis=0) if turns.any() else values

    wraps = log.unit == "rad/s" and (np.abs(steps(log.velocity)) > _WRAP).any()
    position = unwrapped(log.velocity) if wraps else log.velocity
    velocity = steps(position) / seconds
    if not targets:  # the robot may have been cruising
        starts = np.flatnonzero(first)
        velocity[starts] = velocity[(starts + 1).clip(max=len(velocity) - 1)]
        return replace(log, velocity=velocity, position=position, derived=True)
    target = unwrapped(log.command) if wraps else log.command
    if wraps:
        target = target - 2 * np.pi * np.rint((target - position) / (2 * np.pi))
    lasting = np.where(np.roll(first, -1), log.period, np.roll(seconds, -1))
    return replace(
        log,
        command=steps(target) / lasting,
        velocity=velocity,
        position=position,
        target=target,
        derived=True,
    )


def check_following(log: Log) -> None:
    """Actions are often steps of the tool, or scaled to ±1. Those are no targets for these joints."""
    assert log.target is not None and log.position is not None
    every = 1 + len(log.time) // 50_000
    spans = np.ptp(log.target[::every], axis=0), np.ptp(log.position[::every], axis=0)
    for j in np.flatnonzero((spans[0] > _MOVES * spans[0].max()) & (spans[1] > 0)):
        target, position = log.target[::every, j], log.position[::every, j]
        if (found := _unlike(target, position)) is None:
            continue
        # A real servo may be held up by an end stop or its top speed, which the certificate's checks name.
        alone = select(log, columns=np.array([j]))
        limits = [*end_stops(alone), *top_speeds(alone)]
        free = ~np.any([limit.rows[::every] for limit in limits], axis=0)
        if limits and free.any() and not _unlike(target[free], position[free]):
            continue
        raise InputError(
            f"Joint {log.joints[j]} {found}.{_held_up(alone)} The command must hold target positions of the "
            "same joints, in the same unit and from the same zero: not velocities, steps from the last "
            "position, a tool's pose or a scaled action. Choose the columns with columns.command= and "
            "columns.position=."
        )


def _held_up(alone: Log) -> str:
    """For a joint that heads for its target and seldom gets there, as it also would for a misread step."""
    assert alone.target is not None and alone.position is not None
    velocity, unit = alone.velocity[1:], alone.unit.removesuffix("/s")
    if (velocity * np.sign(alone.target - alone.position)[:-1]).sum() <= _TOWARDS * np.abs(velocity).sum():
        return ""
    return (
        f" It heads for it, but stays between {alone.position.min():.3g} and {alone.position.max():.3g} "
        f"{unit}, at up to {np.abs(velocity).max():.2g} {alone.unit}. If that is an end stop or its top "
        "speed, record targets that it can reach. Otherwise the columns are at fault."
    )


def _unlike(target: np.ndarray, position: np.ndarray) -> str | None:
    follows = np.ptp(target) and np.ptp(position) and np.corrcoef(target, position)[0, 1] >= _FOLLOWS
    if not follows or abs(np.mean(position - target)) > np.ptp(target):
        return "does not follow its target"
    ratio = position.std() / target.std()
    return None if _SCALES[0] < ratio < _SCALES[1] else f"moves {ratio:.3g} times as far as its target"
