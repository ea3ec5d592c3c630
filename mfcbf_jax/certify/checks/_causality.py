"""A command that is no cause of the measurement: a copy of it, or a plan that the robot runs ahead of."""

import numpy as np

from mfcbf_jax.certify.tube.drift import spread_rows
from mfcbf_jax.errors import NoCertificateError
from mfcbf_jax.logs.log import Log
from mfcbf_jax.logs.trajectories import segment_starts

_ROWS = 400  # that are compared
_SHIFT_ROWS, _SHIFT_SECONDS = 50, 1.0  # shifts up to the longer of these are tried
_ROUNDING = 1e-5  # of the largest value: six significant digits
_CURVED_OVER = 0.1  # seconds
_MOST = 0.7  # of the rows


def check_not_copied(log: Log) -> None:
    """Refuse a joint whose command equals its measurement some rows away, in most rows in which it moves."""
    sent, read = (log.command, log.velocity) if log.target is None else (log.target, log.position)
    assert read is not None
    for joint, command, measured in zip(log.joints, sent.T, read.T, strict=True):
        if (shift := _copied_shift(log, command, measured)) is None:
            continue
        which = {0: "the reading beside it", 1: "the next reading", -1: "the reading before it"}.get(
            shift, f"the reading {abs(shift)} rows {'later' if shift > 0 else 'earlier'}"
        )
        raise NoCertificateError(
            f"Joint {joint}'s command is a copy of its measurement: each is {which}, so no command was "
            "recorded. Data sets of an arm that was moved by hand are made so, and a simulator whose "
            "tracking is perfect looks the same. Choose what was really sent with columns.command=, or "
            "record it, for example with `mfcbf collect`."
        )


def _copied_shift(log: Log, command: np.ndarray, measured: np.ndarray) -> int | None:
    rounding = _ROUNDING * max(np.abs(command).max(), np.abs(measured).max())
    moving = (np.abs(np.diff(measured, prepend=measured[0])) > 4 * rounding) & ~segment_starts(log)
    rows, span = np.flatnonzero(moving), max(1, round(_CURVED_OVER / log.period))
    # On a steady ramp, any lag is just a shift. Only where the motion curves does a real robot differ.
    before, after = (measured.take(rows + step, mode="clip") for step in (-span, span))
    curved = np.abs(before - 2 * measured[rows] + after) > 10 * rounding
    rows = rows[curved] if curved.any() else rows
    rows = rows[spread_rows(len(rows), _ROWS)]
    longest = max(_SHIFT_ROWS, round(_SHIFT_SECONDS / log.period))
    for shift in sorted(range(-longest, longest + 1), key=abs):
        # Both sides of each change, since a real robot too comes to rest on its command.
        own = rows[(rows - shift >= 1) & (rows - shift < len(command))] - np.array([[0], [1]])
        if not own.size:
            continue
        apart = command[own - shift] - measured[own]
        equal = (np.abs(apart - np.median(apart)) <= rounding).all(0)
        # A copy may or may not reach across the end of a trial.
        counted = equal | (log.segment[own - shift] == log.segment[own]).all(0)
        if 2 * counted.sum() >= len(rows) and equal.sum() > _MOST * counted.sum():
            return shift
    return None


def runs_ahead(log: Log) -> NoCertificateError:
    """The refusal of a log whose measurement leads its command."""
    ahead = f"The {'measurement' if log.derived else 'velocity'} runs ahead of its command"
    swapped = "Check that the two are not swapped, and that they are on the same clock."
    feed_forward = (
        "A controller that feeds its plan forward can lead its own reference, such as UR's target_qd, and "
        "that says nothing of how it answers commands that it cannot foresee. Add the delay that those meet "
        "with latency=, or record your own commands with `mfcbf collect`."
    )
    cause = {
        "own": f"{ahead}, which no robot can. {swapped}",
        "controller": f"{ahead}, which may be feed-forward. {feed_forward}",
        "unknown": f"{ahead}. {swapped} Or it is feed-forward. {feed_forward}",
    }
    return NoCertificateError(cause[log.origin])
