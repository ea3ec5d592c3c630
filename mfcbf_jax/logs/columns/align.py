"""Command and velocity that were sampled at different times, brought onto the velocity's rows."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mfcbf_jax.errors import InputError
from mfcbf_jax.logs.formats.table import Notes, counted

SILENT_PERIODS = 10  # of the command's own, after which it is no longer known


@dataclass(frozen=True)
class Stream:
    """One column's samples, in the order of time."""

    label: str
    time: np.ndarray
    values: np.ndarray
    row: np.ndarray
    period: float


def stream(label: str, time: np.ndarray, values: np.ndarray) -> Stream:
    row = np.flatnonzero(np.isfinite(time) & np.isfinite(values))
    if not len(row):
        raise InputError(f"{label} holds no numbers.")
    steps = np.diff(time[row])
    period = float(np.median(steps[steps > 0])) if (steps > 0).any() else np.inf
    if (back := steps < -5 * period).any():
        raise InputError(
            f"The clock of {label} restarts at data row {row[1:][back][0]}. Command and velocity are on "
            "separate rows, so nothing tells which belong together. Save each run by itself."
        )
    row = row[np.argsort(time[row], kind="stable")]
    return Stream(label, time[row], values[row], row, period)


def held(
    commands: Sequence[Stream], base: Stream, max_gap: float | None, notes: Notes, name: str
) -> np.ndarray:
    """For each velocity sample, the last command sent before the next one; NaN where it is not known.

    A step is thus never smoothed, and never placed late, which would make the robot look quicker than it is.
    """
    if not np.isfinite(base.period):
        raise InputError(f"{base.label} has a single sample.")
    later = np.searchsorted(base.time, base.time, side="right")
    until = np.minimum(np.append(base.time, np.inf)[later], base.time + 1.5 * base.period)
    until[later == len(later)] = base.time[-1] + base.period
    until -= max(1e-3 * base.period, 1e-6)  # a command with the next sample's own stamp belongs to that one
    columns, lost = np.empty((len(until), len(commands))), 0
    # A silent sender may have been stopped by a watchdog, or just not recorded. A stop stays a stop.
    moving = np.any([c.values[np.searchsorted(c.time, until) - 1] != 0 for c in commands], axis=0)
    for j, command in enumerate(commands):
        late = command.time[-1] < base.time[0] and len(command.time) > 1
        if late or command.time[0] >= until[-1]:
            raise InputError(
                f"The command runs from {command.time[0]:.3f} to {command.time[-1]:.3f} s and the velocity "
                f"from {base.time[0]:.3f} to {base.time[-1]:.3f} s: their clocks differ. "
                "Give command_offset=SECONDS to add to the command's, if you know it to within a sample."
            )
        last = np.searchsorted(command.time, until) - 1
        values = np.where(last >= 0, command.values[last], np.nan)
        silence = np.append(command.time[1:], until[-1])[last] - command.time[last]
        limit = max_gap or SILENT_PERIODS * max(command.period, base.period)
        unknown = moving & (silence > limit) & (base.time - command.time[last] > command.period)
        lost = max(lost, int(unknown.sum()))
        columns[:, j] = np.where(unknown, np.nan, values)
    if lost:
        notes.warn(
            f"{name}: left out {counted(lost, 'row')} in which no command came for over {limit:.3g} s. "
            "If commands are sent only when they change, give a larger max_gap=."
        )
    return columns


def nearest(other: Stream, base: Stream) -> np.ndarray:
    """A measurement from another topic: its sample nearest in time, if that is within one period."""
    if np.array_equal(other.time, base.time):
        return other.values
    closest = np.searchsorted((other.time[1:] + other.time[:-1]) / 2, base.time)
    near = np.abs(other.time[closest] - base.time) <= min(other.period, 2 * base.period)
    return np.where(near, other.values[closest], np.nan)
