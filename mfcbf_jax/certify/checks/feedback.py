"""Feedback that froze, and the part of the log that can still be learned from."""

import numpy as np

from mfcbf_jax.certify.tube.drift import spread_rows
from mfcbf_jax.errors import NoCertificateError
from mfcbf_jax.logs.log import Log
from mfcbf_jax.logs.trajectories import changes, intervals, lengths, segment_starts

RECORD_STEPS = "Record velocity steps on the robot, for example with `mfcbf collect`."
_STUCK = 0.2  # of the joint's speed: more than a dead band or a coarse encoder leaves
_PATIENCE, _PATIENT_TICKS, _DEAD_TIMES = 0.1, 5, 3  # a reading may stick so many seconds, ticks, dead times
_ONSETS, _LONGEST_DEAD_TIME = 200, 0.5  # that are looked at, and for so many seconds
_ANSWERED, _PROMPTEST = 0.02, 0.1  # a change by this share of the reading's range; this quantile of the waits
_ENOUGH_ROWS = 30


def when(log: Log, index: int) -> str:
    return f"{log.time[index]:.3f} s (row {index if log.row is None else log.row[index]})"


def check_feedback(log: Log) -> None:
    """A reading that stays exactly the same, far from its command, for much longer than the dead time."""
    interval, first, frozen = intervals(log), segment_starts(log), []
    for joint, command, velocity in zip(log.joints, log.command.T, log.velocity.T, strict=True):
        if np.ptp(velocity) == 0:
            raise NoCertificateError(
                f"The feedback is frozen from {when(log, 0)}: joint {joint}'s velocity reads "
                f"{velocity[0]:.3g} throughout. Check the velocity's columns, and that the robot was "
                f"enabled. {RECORD_STEPS}"
            )
        if log.derived:  # an encoder's counts repeat exactly; the travel shows whether they stuck
            continue
        runs = np.flatnonzero(first | (np.diff(velocity, prepend=np.inf) != 0))
        far = np.abs(velocity - command) > _STUCK * np.abs(command).max()
        stuck = np.add.reduceat(far * interval, runs)
        if stuck.max() <= (patience := max(_PATIENCE, _PATIENT_TICKS * log.period)):
            continue
        onsets = np.flatnonzero(far & (first | ~np.roll(far, 1)))
        ends = np.append(runs[1:], len(velocity))
        for k in np.flatnonzero(stuck > patience + _DEAD_TIMES * _dead_time(velocity, onsets, log.period)):
            frozen.append((runs[k], joint, velocity[runs[k]], ends[k]))
    if not frozen:
        return
    row, joint, reading, _ = max(entry for entry in frozen if entry[0] <= min(frozen)[0] + 2)
    cause = (
        f"The feedback froze at {when(log, row)}: joint {joint}'s velocity sticks at {reading:.3g} "
        f"{log.unit} while its command is far from that."
    )
    if first[row] and abs(reading) < _STUCK * np.abs(log.command[row]).max():
        cause = (
            f"A command is already standing at {when(log, row)}, and joint {joint} does not answer it: the "
            "drive was not yet enabled, or its feedback had not begun."
        )
    raise NoCertificateError(f"{cause} {_remedy(log, [(entry[0], entry[3]) for entry in frozen])}")


def _remedy(log: Log, spoiled: list[tuple[int, int]]) -> str:
    """The unspoiled stretch with the most commanded changes."""
    change = lengths(changes(log))
    asked, best, clear = np.append(0, np.cumsum(change)), (0.0, 0, 0), 0
    for first, end in [*sorted(spoiled), (len(change), len(change))]:
        begin = clear
        if clear:  # The thaw would pass for an answer with no delay, so wait until the robot has caught up.
            near = (
                lengths(log.velocity[clear:] - log.command[clear:]) < _STUCK / 2 * np.abs(log.command).max()
            )
            begin = clear + int(near.argmax()) + 1 if near.any() else len(change)
        if first - begin >= _ENOUGH_ROWS:
            best = max(best, (asked[first - 1] - asked[begin + bool(clear)], begin, first))
        clear = max(clear, end)
    amount, begin, end = best
    if amount < _STUCK * np.abs(log.command).max():
        return f"The rest of the log has no change of command to learn from. {RECORD_STEPS}"
    cuts = [f"start={np.ceil(1000 * log.time[begin]) / 1000:.10g}"] * bool(begin)
    cuts += [f"end={np.floor(1000 * log.time[end - 1]) / 1000:.10g}"] * bool(end < len(change))
    return f"Learn from the rest with {' '.join(cuts)}, or record again."


def _dead_time(velocity: np.ndarray, onsets: np.ndarray, period: float) -> float:
    """How long the reading usually waits once its command has left it behind, up to half a second."""
    onsets, ahead = (
        onsets[spread_rows(len(onsets), _ONSETS), None],
        np.arange(max(2, round(_LONGEST_DEAD_TIME / period))),
    )
    answered = np.abs(velocity.take(onsets + ahead, mode="clip") - velocity[onsets]) > _ANSWERED * np.ptp(
        velocity
    )
    waits = np.where(answered.any(1), answered.argmax(1), len(ahead))
    return float(np.quantile(waits, _PROMPTEST, method="lower") * period) if len(waits) > 1 else _PATIENCE
