"""Whether columns that were read as velocities hold positions. The two can look exactly alike."""

import numpy as np
from jaxtyping import Bool
from scipy.ndimage import maximum_filter1d, minimum_filter1d, uniform_filter1d

from mfcbf_jax.logs.columns.choose import Choice
from mfcbf_jax.logs.columns.clock import as_floats
from mfcbf_jax.logs.columns.lookup import Column, override, summary
from mfcbf_jax.logs.formats.table import Notes
from mfcbf_jax.logs.log import Log
from mfcbf_jax.logs.trajectories import segment_starts

_ZERO, _STILL = 0.03, 0.005  # of the largest command: a value that counts as zero, and as unchanged
_EXACT, _JITTER = 5e-4, 8  # of the largest command, and of its jitter: the most that is left at a stop
_JUMP = 0.1  # of the command's range, in one row
_REST = 4  # rows
_ROWS, _COLUMNS = 20_000, 400  # that are searched for a derivative
_SPANS = (2, 16, 128)  # rows over which a change is compared with a travel
_MISFIT = 0.2  # of the change
_SIZES = (1, 180 / np.pi, np.pi / 180, 1e3, 1e-3, np.pi / 30, 30 / np.pi)  # units that the two may differ by


def shape_of_positions(log: Log, named: bool) -> str | None:
    """What in the motion is unlike velocities. Those come back to zero, unless they are `named` so."""
    top = np.abs(log.command).max()
    if top == 0 or len(log.time) < _REST or (named and not np.ptp(log.command, axis=0).any()):
        return None
    inside, change = ~segment_starts(log)[1:], np.abs(np.diff(log.command, axis=0)).max(1)
    zero = np.abs(log.command).max(1) <= _ZERO * top
    large = np.abs(log.command).max(1) > top / 2
    # Positions too may start every trial from zero, which is no coming back.
    trial = np.zeros_like(log.trial) if named else log.trial
    later = np.maximum.accumulate(np.where(large, trial, -1)) == trial
    if (_stopped(log) & zero & later).any():
        return None
    jumps = (change[inside] > _JUMP * np.ptp(log.command, axis=0).max()).any()
    if not zero.any() and np.abs(log.velocity).max(1).min() > _ZERO * top:
        return "they are never at zero"
    if not jumps and _rests(log, ~zero):
        return "they glide from one level to another, and stay away from zero"
    return (
        None
        if named or zero[-1]
        else "they never come to rest at zero, and their names do not say what they are"
    )


def _stopped(log: Log) -> Bool[np.ndarray, " rows"]:
    """Where the command has been zero for a while, but for its own jitter.

    A position is only ever near zero.
    """
    rows, size = max(_REST, round(0.1 / log.period)), np.abs(log.command).max(1)
    bends = np.pad(np.abs(np.diff(log.command, 2, axis=0)).max(1), 1, "edge")
    allowed = _EXACT * size.max() + _JITTER * minimum_filter1d(uniform_filter1d(bends, _REST), rows)
    return (maximum_filter1d(size, rows) <= allowed) | (size == 0) & (np.arange(len(size)) == len(size) - 1)


def _rests(log: Log, where: Bool[np.ndarray, " rows"]) -> bool:
    """Whether the command ever stands still among these rows, for longer than a smooth turn takes."""
    rows = max(_REST, round(0.1 / log.period))
    unchanged = np.abs(np.diff(log.command, axis=0)).max(1) <= _STILL * np.abs(log.command).max() / rows
    at_zero = np.abs(log.command[1:]).max(1) <= _ZERO * np.abs(log.command).max()
    count = np.cumsum(where[1:] & (unchanged | at_zero))
    return bool((count[rows:] - count[:-rows] == rows).any())


def doubt_of(log: Log, choice: Choice, confirmed: bool, notes: Notes) -> str | None:
    """Why no certificate may take this log for velocities. Against `confirmed`, that takes more."""
    commands, velocities = [j.command for j in choice.joints], [j.velocity for j in choice.joints]
    roles = {column.meaning.role if column.meaning.rank else None for column in commands + velocities}
    named = bool(roles & {"command", "velocity"})
    shape, hard = shape_of_positions(log, named), None
    if roles & {"target", "position"}:
        hard = "their names say so"
    if (shape and not hard) or not (named or hard):
        integral, derivative = _relatives(log, choice)
        if integral:
            return None
        if derivative and (not named or derivative.meaning.role == "velocity"):
            hard = f"{derivative.label} is their rate of change"
    which = f"{summary(commands)} and {summary(velocities)}"
    if not (named or confirmed):
        notes.warn(
            f"{which}: taken for velocities, though the names do not say so. If they are positions, give "
            "command=position."
        )
    if not (hard or shape):
        return None
    why = f"{which} look like positions, not velocities: {', and '.join(filter(None, (hard, shape)))}."
    if confirmed and not (hard and shape):
        notes.warn(f"{why} They are read as velocities, as asked.")
        return None
    way = f"command=position columns.command={override(commands)} columns.position={override(velocities)}"
    other = "rename them and leave out the other columns" if hard and shape else "give command=velocity"
    return f"{why}\nIf the robot takes target positions, give {way}\nIf they are velocities, {other}."


def _relatives(log: Log, choice: Choice) -> tuple[Column | None, Column | None]:
    """A column whose rate of change the liveliest measurement is, and one that is its rate of change."""
    assert log.row is not None
    j = int(np.ptp(log.velocity, axis=0).argmax())
    start = max(0, int(np.abs(log.velocity[:, j] - log.velocity[0, j]).argmax()) - _ROWS // 2)
    rows, measured = slice(start, start + _ROWS), choice.joints[j].velocity
    used = {column for joint in choice.joints for column in (joint.command, joint.velocity)}
    used |= set(choice.clocks.values())
    others = [c for c in choice.columns if c.table is measured.table and c not in used][:_COLUMNS]
    cells = measured.table.load([column.index for column in others]) if others else {}
    integral = derivative = None
    for column in others:
        series = cells[column.index]
        if not series.dtype.is_numeric() or len(series) <= log.row[rows].max():
            continue
        other, own = as_floats(series)[log.row[rows]], log.velocity[rows, j]
        if _is_rate(own, other, log.time[rows], log.segment[rows]):
            integral = column
        elif _is_rate(other, own, log.time[rows], log.segment[rows]):
            derivative = column
    return integral, derivative


def _is_rate(rate: np.ndarray, value: np.ndarray, time: np.ndarray, segment: np.ndarray) -> bool:
    travel = np.append(0, np.cumsum(np.diff(time) * (rate[1:] + rate[:-1]) / 2))
    for span in _SPANS:
        whole = segment[span:] == segment[:-span]
        moved, expected = ((x[span:] - x[:-span])[whole] for x in (value, travel))
        # About their means, or any steady ramp, such as a clock, would be the integral of a cruise.
        size = np.linalg.norm(moved - moved.mean()) if len(moved) else 0
        with np.errstate(all="ignore"):
            if any(np.linalg.norm(moved - unit * expected) < _MISFIT * size for unit in _SIZES):
                return True
    return False
