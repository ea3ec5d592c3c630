"""A servo's end stops and top speeds are named, and the rest of its log is learned from."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from mfcbf_jax.certify.checks.feedback import when
from mfcbf_jax.errors import NoCertificateError
from mfcbf_jax.logs._servo_limits import end_stops, top_speeds
from mfcbf_jax.logs.log import Log
from mfcbf_jax.logs.positions import differentiated
from mfcbf_jax.logs.trajectories import segment_starts, select

_MOST_LEFT_OUT = 0.5  # of a joint's travel. With more at its top speed, the targets are slew-limited instead
_SHORTEST_STRETCH = 4  # rows
CLIPPED_ACTION = (
    "A data set may hold the action from before it was clipped, as LeRobot's max_relative_target does. If "
    "that was set, unset it and record again: the guard's targets must reach the servo as they are."
)


class Unsaturated(NamedTuple):
    log: Log
    speeds: dict[int, float]  # the top speeds that were met, by joint
    findings: list[str]


def without_saturation(log: Log) -> Unsaturated:
    """The log without the rows in which a servo rests on an end stop, or catches up at its top speed."""
    if log.target is None:
        return Unsaturated(log, {}, [])
    unit, stops = log.unit.removesuffix("/s"), end_stops(log)
    findings = [
        f"Joint {log.joints[column]} has an end stop at {round(value, 2) + 0:g} {unit}, or something in its "
        f"way: it rests there while its target is beyond, first at {when(log, int(rows.argmax()))}. Those "
        f"{rows.sum():,} rows are left out. Give the guard that joint limit."
        for column, value, rows in stops
    ]
    log = _without(log, [stop.rows for stop in stops], findings)
    spoiled, speeds = [], {}
    for column, speed, rows in top_speeds(log):
        travel, speeds[log.joints[column]] = np.abs(log.velocity[:, column]), speed
        finding = _speed_limit(log, column, speed, int(rows.argmax()))
        if travel[rows].sum() < _MOST_LEFT_OUT * travel.sum():
            spoiled.append(rows)
            finding += f" The {rows.sum():,} rows in which it catches up are left out."
        findings.append(finding)
    return Unsaturated(_without(log, spoiled, findings), speeds, findings)


def slew_limits(log: Log, followed: Log, named: Collection[int]) -> Iterator[str]:
    """Names each joint whose targets were slew-limited for the fit, but for those already `named`."""
    if log.target is None or followed.target is None:
        return
    for column, joint in enumerate(log.joints):
        slewed = ~np.isclose(log.target[:, column], followed.target[:, column])
        if slewed.any() and joint not in named:
            yield _speed_limit(log, column, np.abs(followed.command[:, column]).max(), int(slewed.argmax()))


def _speed_limit(log: Log, column: int, speed: float, row: int) -> str:
    return (
        f"Joint {log.joints[column]} has a speed limit of {speed:.2g} {log.unit}: it follows its target's "
        f"jump at {when(log, row)} no faster. Only speeds up to that are covered."
    ) + f" {CLIPPED_ACTION}" * log.data_set


def _without(log: Log, spoiled: list[Bool[np.ndarray, " rows"]], findings: list[str]) -> Log:
    """A new stretch starts after each part that is left out."""
    if not spoiled:
        return log
    kept = ~np.any(spoiled, axis=0)
    stretch = np.cumsum(segment_starts(log) | ~np.roll(kept, 1))
    kept &= np.bincount(stretch, kept)[stretch] >= _SHORTEST_STRETCH
    if not kept.any():
        raise NoCertificateError(f"{' '.join(findings)} Nothing is left to learn from.")
    rows = np.arange(len(kept)) if log.row is None else log.row
    log = select(replace(log, row=rows), kept)
    assert log.target is not None and log.position is not None
    segment = np.unique(stretch[kept], return_inverse=True)[1]
    return differentiated(
        replace(log, segment=segment, command=log.target, velocity=log.position), targets=True
    )
