"""From rows as they were recorded to a Log. Every row that is left out is counted, with the reason."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np

from mfcbf_jax.errors import InputError
from mfcbf_jax.logs.formats.table import Notes, counted, listed
from mfcbf_jax.logs.log import Log
from mfcbf_jax.logs.options import Options
from mfcbf_jax.logs.rows.glitches import find_glitches

SKIPPED_PERIODS, SKIPPED_SECONDS = 25, 0.2  # a control loop may skip this much and carry on
NEAR_PERIODS = 5


@dataclass
class Signals:
    """One recording in SI units, with NaN for what is missing. `clean` uses it up."""

    name: str
    time: np.ndarray
    command: np.ndarray
    velocity: np.ndarray
    position: np.ndarray | None
    facts: dict[str, Any]  # the Log's other fields
    trial: np.ndarray | None = None  # labels: a change starts the next
    segment: np.ndarray | None = None
    row: np.ndarray | None = None  # in the file, where that is not the index
    where: Callable[[int], str] = "data row {}".format
    # For each (role, column): its name and a value as the file has it.
    shown: dict[tuple[str, int], Callable[[float], str]] = field(default_factory=dict)


def clean(rows: Signals, options: Options, notes: Notes, begins: float = 0.0) -> tuple[Log | None, float]:
    """The Log, whose time counts on from `begins`, and when the next one begins. None if start= skips it."""
    numbers = np.arange(len(rows.time)) if rows.row is None else rows.row

    def report(at: np.ndarray, what: str) -> None:
        if len(at):
            first = rows.where(int(numbers[at[0]]))
            notes.warn(
                f"{rows.name}: {what.format(counted(len(at), 'row'))}, {'first ' * (len(at) > 1)}at {first}."
            )

    whole = np.isfinite(rows.time) & np.isfinite(rows.command).all(1) & np.isfinite(rows.velocity).all(1)
    keep = np.flatnonzero(whole)
    _require_rows(rows, keep)
    report(np.flatnonzero(~whole), "left out {} with an empty cell or no finite number")
    # A float holds a time since 1970 to a quarter of a microsecond. Rounding makes every notation agree.
    time = np.round(rows.time - rows.time[keep[0]], 6 if np.abs(rows.time[keep]).max() > 1e6 else 9)
    steps = np.diff(time[keep])
    if (steps < 0).sum() > 9 * (steps > 0).sum():
        keep = keep[::-1]
        notes.say("Order: the newest row came first, so the rows were reversed.")
    keep = _without_repeats(rows, time, keep, report)
    steps = np.diff(time[keep])
    if (steps < 0).sum() > max(5, len(steps) / 5) or not (steps > 0).any():
        raise InputError(
            f"{rows.name}: the time goes back in {counted(int((steps < 0).sum()), 'row')} of {len(keep):,}. "
            "Sort the rows by time, or choose the time with columns.time=."
        )
    period = float(np.median(steps[steps > 0]))
    keep = _without_strays(rows, time, keep, period, report)
    cut = _cuts(rows, time, keep, period, options, report)
    alone = np.append(True, cut) & np.append(cut, True)
    report(keep[alone], "left out {} with no neighbour in time")
    segment, keep = np.append(0, np.cumsum(cut))[~alone], keep[~alone]
    _require_rows(rows, keep)

    steps = np.diff(time[keep])
    restarts = np.append(0, np.cumsum(np.where(steps > 0, 0, period - steps)))
    time = np.round(time[keep] - time[keep[0]] + restarts + begins, 9)
    ends = float(time[-1]) + period
    inside = (time >= (options.start or 0)) & (time <= (np.inf if options.end is None else options.end))
    if inside.sum() < 2:
        return None, ends
    time, segment, keep = time[inside], segment[inside], keep[inside]
    log = Log(
        time,
        _taken(rows, "command", keep),
        _taken(rows, "velocity", keep),
        _numbered(segment),
        np.zeros(len(keep), int) if rows.trial is None else _numbered(rows.trial[keep]),
        row=numbers[keep],
        position=None if rows.position is None else _taken(rows, "position", keep),
        **rows.facts,
    )
    if log.position is not None and not np.isfinite(log.position).all():
        empty = int(numbers[keep[np.isfinite(log.position).all(1).argmin()]])
        notes.warn(
            f"{rows.name}: the positions are not used, since some are empty, first at {rows.where(empty)}."
        )
        log = replace(log, position=None)
    if len(log.time) == log.segment[-1] + 1:
        return None, ends
    return _without_glitches(log, rows, options, notes), ends


Report = Callable[[np.ndarray, str], None]


def _require_rows(rows: Signals, keep: np.ndarray) -> None:
    if len(keep) < 2:
        raise InputError(
            f"{rows.name} has {counted(len(keep), 'usable row')} of {len(rows.time):,}. "
            "A log needs a time, a command and a velocity in row after row."
        )


def _same_part(rows: Signals, keep: np.ndarray) -> np.ndarray:
    """For each step, whether the file puts both rows in one trial and segment."""
    same = np.ones(len(keep) - 1, bool)
    for labels in (rows.trial, rows.segment):
        if labels is not None:
            same &= np.diff(labels[keep]) == 0
    return same


def _without_repeats(rows: Signals, time: np.ndarray, keep: np.ndarray, report: Report) -> np.ndarray:
    at = np.flatnonzero((np.diff(time[keep]) == 0) & _same_part(rows, keep))
    differing = int((rows.velocity[keep[at]] != rows.velocity[keep[at + 1]]).any(1).sum())
    changing = max(np.count_nonzero(np.diff(v[keep])) for v in rows.velocity.T) if differing else 0
    if differing > max(5, changing / 3) or len(at) == len(keep) - 1:
        raise InputError(
            f"{rows.name}: {counted(len(at), 'row')} of {len(keep):,} repeat the timestamp before them, most "
            "with new readings. If the clock is coarser than the sampling, give the true rate with rate_hz=. "
            "If each joint has its own row, save the table with a column for each joint."
        )
    report(keep[at], "left out {} whose timestamp the next row repeats")
    return np.delete(keep, at)


def _without_strays(
    rows: Signals, time: np.ndarray, keep: np.ndarray, period: float, report: Report
) -> np.ndarray:
    """Leave out one wrong timestamp between two right ones, and rows that arrived a little late."""
    t, same = time[keep], _same_part(rows, keep)
    across, near = t[2:] - t[:-2], NEAR_PERIODS * period
    stray = (across > 0) & (across < near) & (np.abs(t[1:-1] - t[:-2]) > near) & same[1:] & same[:-1]
    wrong = np.r_[False, stray, False]
    t, same = t[~wrong], _same_part(rows, keep[~wrong])
    late, fresh = np.zeros(len(t), bool), (np.diff(t) < -near) | ~same
    if ((np.diff(t) <= 0) & ~fresh).any():
        edges = [0, *(np.flatnonzero(fresh) + 1), len(t)]
        for first, stop in pairwise(edges):
            late[first + 1 : stop] = t[first + 1 : stop] <= np.maximum.accumulate(t[first : stop - 1])
    wrong[np.flatnonzero(~wrong)[late]] = True
    report(keep[wrong], "left out {} whose timestamp is out of order")
    return keep[~wrong]


def _cuts(
    rows: Signals, time: np.ndarray, keep: np.ndarray, period: float, options: Options, report: Report
) -> np.ndarray:
    """For each step, whether a new segment starts."""
    steps, same = np.diff(time[keep]), _same_part(rows, keep)
    periods = np.rint(steps / period)
    if options.max_gap is not None:
        gap = steps > options.max_gap
    else:
        gap = periods > np.clip(round(SKIPPED_SECONDS / period), NEAR_PERIODS, SKIPPED_PERIODS)
        # Rows that are missing, and not skipped by the sender itself, may hide when the command changed.
        holes = np.flatnonzero(periods > NEAR_PERIODS)
        if rows.facts.get("origin") == "own":
            holes = holes[np.abs(keep[holes + 1] - keep[holes]) > NEAR_PERIODS]
        gap[holes] |= (rows.command[keep[holes]] != rows.command[keep[holes + 1]]).any(1)
    gap &= same
    if gap.sum() > max(5, len(steps) / 20):
        span = float(steps[same & (steps > 0)].mean())
        raise InputError(
            f"{rows.name}: the rows come in bursts, with {counted(int(gap.sum()), 'gap')} in {len(keep):,} "
            "rows. If they were sampled evenly and stamped on arrival, give the true rate (about "
            f"rate_hz={1 / span:.4g}). To read across the gaps, give a larger max_gap=, in seconds."
        )
    if gap.any():
        report(keep[1:][gap], f"a new stretch starts after a gap of up to {steps[gap].max():.3g} s, in {{}}")
    restart = (steps <= 0) & same
    report(keep[1:][restart], "a new stretch starts where the clock restarts, in {}")
    return gap | restart | ~same


def _taken(rows: Signals, name: str, keep: np.ndarray) -> np.ndarray:
    """The rows to keep. The rest is let go at once, so that a long log is never in memory twice."""
    values = getattr(rows, name)
    setattr(rows, name, None)
    return values if len(keep) == len(values) and keep[0] == 0 else values[keep]


def _numbered(labels: np.ndarray) -> np.ndarray:
    return np.append(0, np.cumsum(np.diff(labels) != 0))


def _without_glitches(log: Log, rows: Signals, options: Options, notes: Notes) -> Log:
    if not (found := find_glitches(log.command, log.velocity, log.segment)):
        return log
    assert log.row is not None
    at = np.unique([k for k, _, _ in found])
    examples = []
    for k, role, j in found[:3]:
        shown = rows.shown.get((role, j), f"{role} {log.joints[j]} = {{:.6g}}".format)
        examples.append(f"{shown(getattr(log, role)[k, j])} at {rows.where(int(log.row[k]))}")
    what = f"{len(at):,} single-sample glitch{'es' * (len(at) > 1)}"
    which = listed(examples, separator="; ") + "; …" * (len(found) > 3)
    if options.glitches == "keep":
        notes.warn(f"{rows.name}: kept {what}, as asked: {which}.")
        return log
    if len(at) > max(3, len(log.time) / 100):
        notes.warn(f"{rows.name}: kept {what}, since so many are how this sensor behaves: {which}.")
        return log
    notes.warn(f"{rows.name}: left out {what}: {which}. If it was real motion, give glitches=keep.")
    arrays: dict[str, Any] = {
        name: np.delete(x, at, 0) for name, x in vars(log).items() if isinstance(x, np.ndarray)
    }
    return replace(log, **arrays)
