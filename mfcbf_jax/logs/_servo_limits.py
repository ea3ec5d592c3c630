"""Where a position servo cannot follow its target: on an end stop, or at its top speed."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from mfcbf_jax.logs.log import Log
from mfcbf_jax.logs.trajectories import intervals, segment_starts

_ROWS = 20_000  # that a delay is fitted to
_DELAYS, _LONGEST_DELAY = 24, 0.6  # that are tried, and the longest in seconds
_AWAY = 0.05  # of the position's range: a distance that is neither noise nor sag
_UNUSUAL = 6  # median misses
_GAIN = 0.1  # by which the position's travel may fall short of the target's, as sag grows with the reach
_RESTING, _FEWEST_ROWS = 0.2, 4  # a joint rests on a stop for so many seconds; no limit shows in fewer rows
_SPEED_WINDOW = 0.03  # seconds over which a speed is measured
_FLAT = 0.15  # a speed within this share of the limit is at it
_BEHIND = 1.5  # times the distance by which the servo would trail a target that moved at its top speed


class ServoLimit(NamedTuple):
    column: int
    value: float  # the stop's position, or the top speed
    rows: Bool[np.ndarray, " rows"]  # that the limit spoils


class _Following(NamedTuple):
    """position[k] ≈ target[k − delay] − sag."""

    delay: int
    sag: float
    miss: float  # the median of what that leaves
    due: Float[np.ndarray, " rows"]  # the right-hand side
    usual: Float[np.ndarray, " rows"]  # the furthest from that which needs no limit to explain it


def end_stops(log: Log) -> list[ServoLimit]:
    """Each extreme position at which a joint rests while its target is unusually far beyond."""
    assert log.target is not None and log.position is not None
    stops, resting = [], max(_FEWEST_ROWS, round(_RESTING / log.period))
    for column, (target, position) in enumerate(zip(log.target.T, log.position.T, strict=True)):
        away = _AWAY * np.ptp(position)
        if (fit := _following(log, target, position)) is None:
            continue
        for sign in (-1, 1):
            extreme = sign * (sign * position).max()
            there = np.abs(position - extreme) <= min(away, max(2 * fit.miss, away / 5))
            # With the sag and without, since on one long ramp a lag looks like a sag.
            past = np.minimum(sign * (fit.due - extreme), sign * (fit.due + fit.sag - extreme))
            pressed = there & (past > away + fit.usual)
            if (pressed := _lasting(pressed & ~segment_starts(log), resting)).any():
                beyond = (sign * (fit.due - extreme) > 0) | (sign * (target - fit.sag - extreme) > 0)
                stops.append(
                    ServoLimit(column, float(np.median(position[pressed])), _runs_with(beyond, pressed))
                )
    return stops


def top_speeds(log: Log) -> list[ServoLimit]:
    """Each joint that moves at one steady speed while its distance from its target is large, and varies.

    A linear servo's speed falls with its distance from the target, which is speed × lag when that is steady.
    """
    assert log.target is not None and log.position is not None
    limits, window = [], max(1, round(_SPEED_WINDOW / log.period))
    seconds = ndimage.uniform_filter1d(intervals(log), window)
    for column, (target, position) in enumerate(zip(log.target.T, log.position.T, strict=True)):
        if (fit := _following(log, target, position)) is None:
            continue
        gap, rows = target - fit.sag - position, max(_FEWEST_ROWS, 2 * window, fit.delay)
        travel = ndimage.uniform_filter1d(log.velocity[:, column] * intervals(log), window)
        closing = np.sign(gap) * travel / seconds
        sustained = ndimage.minimum_filter1d(closing, rows, mode="constant").max()
        if sustained <= 0 or (1 - _FLAT) * ndimage.uniform_filter1d(closing, rows // 2).max() > sustained:
            continue
        steady = _lasting(closing > (1 - _FLAT) * sustained, rows)
        speed = float(np.median(closing[steady]))
        lagging = speed * (fit.delay + 1) * log.period
        trailing = np.abs(gap) / np.maximum(lagging, fit.usual)
        # A recording that begins with a jump shows neither the jump nor the commands before it.
        behind = (trailing > 1) & ~_runs_with(trailing > 1, segment_starts(log))
        steady = _runs_with(steady, _lasting(behind & (trailing > _BEHIND), 2 * window))
        if steady.any() and np.ptp(np.abs(gap[steady])) > lagging:
            limits.append(ServoLimit(column, speed, _runs_with(behind, closing > (1 - _FLAT) * speed)))
    return limits


def _following(log: Log, target: np.ndarray, position: np.ndarray) -> _Following | None:
    """Fitted by least absolute error, away from the joint's extremes and from where it mostly rests."""
    levels = np.array([position.min(), np.median(position), position.max()])
    rows = np.flatnonzero((np.abs(position[:, None] - levels) > _AWAY * np.ptp(position)).all(1))
    if len(rows := rows[:: 1 + len(rows) // _ROWS]) < _FEWEST_ROWS:
        return None
    every = np.arange(len(target))
    first = np.maximum.accumulate(np.where(segment_starts(log), every, 0))

    def gaps(delay: int) -> np.ndarray:
        return target[np.maximum(rows - delay, first[rows])] - position[rows]

    delays = np.unique(np.rint(np.geomspace(1, 1 + _LONGEST_DELAY / log.period, _DELAYS)).astype(int) - 1)
    delay = int(min(delays, key=lambda delay: np.abs(gaps(delay) - np.median(gaps(delay))).mean()))
    sag = float(np.median(gaps(delay)))
    miss = float(np.median(np.abs(gaps(delay) - sag)))
    usual = _UNUSUAL * miss + _GAIN * np.abs(position - np.median(position[rows]))
    return _Following(delay, sag, miss, target[np.maximum(every - delay, first)] - sag, usual)


def _lasting(flags: Bool[np.ndarray, " rows"], rows: int) -> Bool[np.ndarray, " rows"]:
    """The runs of `flags` that are at least so long."""
    runs = ndimage.label(flags)[0]
    return flags & (np.bincount(runs) >= rows)[runs]


def _runs_with(
    flags: Bool[np.ndarray, " rows"], seeds: Bool[np.ndarray, " rows"]
) -> Bool[np.ndarray, " rows"]:
    """The runs of `flags` that hold any of `seeds`."""
    runs = ndimage.label(flags)[0]
    return flags & np.isin(runs, runs[seeds])
