"""The logs that support no certificate, each with its cause and what to record instead."""

import numpy as np
from jaxtyping import Bool

from mfcbf_jax.certify.checks._causality import check_not_copied, runs_ahead
from mfcbf_jax.certify.checks.feedback import RECORD_STEPS, check_feedback, when
from mfcbf_jax.certify.tube._ripple import above_ripple, most_floor
from mfcbf_jax.certify.tube.drift import white_noise
from mfcbf_jax.certify.tube.fit import FLOOR_SHARE, TubeShape
from mfcbf_jax.errors import NoCertificateError
from mfcbf_jax.logs.log import Log
from mfcbf_jax.logs.trajectories import changes, holds, intervals, lengths, segment_starts, with_latency

LEAST_ROWS = 30
_EXCITED = 0.05  # of the most excited joint's range
_ROWS_PER_STRETCH = 4  # on average, at least
_ABOVE_NOISE = 6  # standard deviations that a command must span
_AVERAGED = 0.5  # seconds over which noise may be averaged to see a command
_ROUNDING = 1e-6  # of the largest velocity
_MOVING_NOISE, _MOVING = 20, 0.05  # a robot moves if it exceeds so many standard deviations, and this speed
_PERFECT = 1e-5  # of the speed: an error that no real robot stays under
_LONG_HOLD = 0.2  # seconds, at least, for a hold to show whether the error grows
_GROWS = 1.2  # the error late in a hold over that early in it
_GROWTH_LEVEL, _GROWTH_NOISE = 0.25, 3  # and it ends above this share of the floor's limit, and so much noise
_STAYS_WHEN_DUE = 0.8  # the same ratio, where the tube says that the error should have gone,
_STAYS = 0.9  # and where not
_STAYING_HOLDS = 0.1  # the share of holds in which it may stay
_OFFSET = 1.5  # times the limit on the floor: a mean error that cannot be transients
_QUIET = 0.05  # of the speed: changes of the command that explain no error
_ALIKE = 0.6  # a correlation
_LEAST_GAIN, _MOST_GAIN = 0.2, 2  # beyond these, two columns that are alike differ in unit or sign


class Unsettled(NoCertificateError):
    """The velocity fits no tube. The travel still may."""


def excited_joints(log: Log) -> Bool[np.ndarray, " joints"]:
    """The joints whose command asks enough of them to show how they answer."""
    if len(log.time) < LEAST_ROWS or len(log.time) < _ROWS_PER_STRETCH * segment_starts(log).sum():
        raise NoCertificateError(
            f"The log is too short: it has {len(log.time)} usable rows in {segment_starts(log).sum()} "
            f"stretches, too few to see the error decay. {RECORD_STEPS}"
        )
    step = np.minimum(np.abs(changes(log)).max(0), np.abs(log.command).max(0))
    asked, noise = np.maximum(np.ptp(log.command, axis=0), step), white_noise(log)
    if log.target is not None:  # by travel, since one count of a noisy target makes a high speed
        travel = np.abs(log.command).sum(0) * log.period  # none, if the target changes only between trials
        asked, noise = np.minimum(np.ptp(log.target, axis=0), travel), noise * log.period
    large = (asked > _EXCITED * asked.max()) & (asked > _ROUNDING * np.abs(log.velocity).max())
    averaged = np.sqrt(np.clip(min(_AVERAGED / log.period, len(log.time) / LEAST_ROWS), 1, None))
    # The noise on a position's difference falls with the window's length, and not only with its root.
    for quieter in (averaged**2,) if log.derived and log.target is None else (1, averaged):
        if (excited := large & (asked > _ABOVE_NOISE * noise / quieter)).any():
            return excited
    if log.target is None and np.abs(log.velocity).max() > max(_MOVING_NOISE * noise.max(), _MOVING):
        raise NoCertificateError(
            "The robot moves, but its velocity command never changes. Check that the command's columns are "
            f"the right ones and that it ran under velocity control. {RECORD_STEPS}"
        )
    raise NoCertificateError(
        f"Nothing moves in this log: the command never rises above the noise. {RECORD_STEPS}"
    )


def check_log(log: Log, latency: float = 0.0) -> None:
    """Raise if this log, cut down to its excited joints, cannot show a rate.

    A known `latency` may make up for a robot that leads its controller's reference.
    """
    if log.target is not None:
        check_not_copied(log)
    speed, error = np.abs(log.command).max(), np.abs(log.velocity - log.command)
    after_a_tick = np.abs(log.velocity[1:] - log.command[:-1])[~segment_starts(log)[1:]]
    if (least := min(error[~segment_starts(log)].max(), after_a_tick.max())) < _PERFECT * speed:
        raise NoCertificateError(
            f"Tracking is perfect: the velocity follows the command to within {least:.0e} {log.unit}. This "
            "is probably a simulator, or the same columns read twice, and it says nothing about a real "
            "robot. " + RECORD_STEPS
        )
    if log.target is None:
        check_not_copied(log)
    check_feedback(log)
    _check_columns(log if log.origin == "own" else with_latency(log, latency))


def check_ripple(log: Log) -> None:
    if above_ripple(log):
        return
    peak = np.abs(log.velocity - log.command).max()
    gentle = peak < FLOOR_SHARE * np.abs(log.command).max()
    raise (NoCertificateError if gentle else Unsettled)(
        f"The tracking error never rises above its ripple (it peaks at {peak:.2g} {log.unit}), so no decay "
        f"rate can be seen{'. The motion is too gentle' if gentle else ', not even in the travel'}. "
        + RECORD_STEPS
    )


def check_settling(log: Log, shape: TubeShape | None) -> None:
    """Raise if the error stays or grows. A slow enough tube would hold that too, and mean nothing."""
    error, stretches = log.velocity - log.command, holds(log)
    level = FLOOR_SHARE * lengths(log.command).max()
    seconds = log.time[stretches[:, 1] - 1] - log.time[stretches[:, 0]]
    energy = np.append(0, np.cumsum(lengths(error) ** 2))
    quarters = np.linspace(stretches[:, 0], stretches[:, 1], 5).astype(int)
    _, early, middle, late = np.sqrt(
        np.diff(energy[quarters], axis=0).clip(min=0) / np.diff(quarters, axis=0)
    )
    noise = np.linalg.norm(white_noise(log))

    longest = seconds >= max(seconds.max(initial=0) / 2, _LONG_HOLD)
    growing = (
        longest
        & (late > _GROWS * early)
        & (late > middle)
        & (middle > early)
        & (late > max(_GROWTH_LEVEL * level, _GROWTH_NOISE * noise))
    )
    if growing.any() and growing.sum() >= longest.sum() / 2:
        raise NoCertificateError(
            "The tracking error grows while the command is held, first from "
            f"{when(log, stretches[growing][0, 0])}, to as much as {late[growing].max():.2g} {log.unit}. No "
            "α makes an unstable velocity loop safe: retune it, and record again."
        )
    due = seconds >= (1 + np.log(shape.gain)) / shape.rate if shape else longest
    staying = (late > level + noise) & np.where(
        due, late > _STAYS_WHEN_DUE * early, longest & (late > _STAYS * early)
    )
    offset = float(np.linalg.norm(error.mean(0)))
    if staying.sum() > (due | longest).sum() * _STAYING_HOLDS:
        found = (
            f"it is still {late[staying].max():.2g} {log.unit} at the end of a held command, first at "
            f"{when(log, stretches[staying][0, 1] - 1)}"
        )
    elif offset > _OFFSET * level and not (due & (late < level)).any():
        found = f"it averages {offset:.2g} {log.unit} over the whole log"
    elif shape and shape.rate * np.bincount(log.segment - log.segment.min(), intervals(log)).max() < 1:
        found = "no stretch of the log is long enough to see it decay"
    else:
        return
    raise Unsettled(
        f"The tracking error never settles: {found}. It must come within a tenth of the largest speed "
        f"({level:.2g} {log.unit}). Hold each step for longer (`mfcbf collect hold=SECONDS`). If the error "
        "stays, look for a speed limit, a speed slider, an offset or an oscillation in the velocity loop."
    )


def no_tube(log: Log, acceleration: float | None = None) -> NoCertificateError:
    """Why no tube fits, for a log that passed `check_log`."""
    if acceleration is not None:
        return Unsettled(
            f"The robot does not follow a ramp of {acceleration:g} {log.unit}² towards its command. "
            "Check that setting, or record again with `mfcbf collect`."
        )
    check_settling(log, None)
    quiet = np.cumsum(lengths(changes(log))) < _QUIET * np.abs(log.command).max()
    error = lengths(log.velocity - log.command)
    row = int((error * quiet).argmax() if (error * quiet).max() > most_floor(log) else error.argmax())
    return Unsettled(
        "The tracking error never settles into any tube: it grows with no change of the command to explain "
        f"it, to {error[row]:.2g} {log.unit} at {when(log, row)}. Check that command and velocity are not "
        "swapped, and that nothing pushed the robot. Cut that part off with start= or end=, or record again."
    )


def _check_columns(log: Log) -> None:
    error, change = log.velocity - log.command, changes(log) * ~segment_starts(log)[:, None]
    if np.vdot(error, change) > _ALIKE * np.linalg.norm(error) * np.linalg.norm(change):
        raise runs_ahead(log)
    for joint, command, velocity in zip(log.joints, log.command.T, log.velocity.T, strict=True):
        ratio, fit = velocity @ command / (command @ command), abs(velocity @ command)
        alike = fit > _ALIKE * np.linalg.norm(velocity) * np.linalg.norm(command)
        if alike and not _LEAST_GAIN < ratio < _MOST_GAIN:
            raise NoCertificateError(
                f"The tracking error never settles: joint {joint}'s velocity is about {ratio:.3g} times its "
                "command. Check that the two have the same unit and sign, and that the columns belong "
                "together."
            )
