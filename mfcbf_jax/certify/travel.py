"""A certificate from travel alone, for a velocity that ripples or was never measured.

The response is fitted first. The filter's tube is then that of the response to clean steps, and what the
response may miss goes into the margin.
"""

from dataclasses import replace

import numpy as np
from scipy.ndimage import uniform_filter1d

from mfcbf_jax.certify.certificate import Response, Tube
from mfcbf_jax.certify.checks._causality import runs_ahead
from mfcbf_jax.certify.checks._saturation import CLIPPED_ACTION
from mfcbf_jax.certify.checks.feedback import RECORD_STEPS, when
from mfcbf_jax.certify.checks.steady import Steady, joint_traces, steady_fit
from mfcbf_jax.certify.confidence import validation
from mfcbf_jax.certify.response.learning import ResponseEvidence, learn_response
from mfcbf_jax.certify.response.limits import limited
from mfcbf_jax.certify.response.linear_fit import LinearPart, commanded_travel, predicted_position
from mfcbf_jax.certify.response.traces import Traces
from mfcbf_jax.certify.robust import RobustDesign, robust_design
from mfcbf_jax.certify.tube.acceleration import ramped
from mfcbf_jax.certify.tube.fit import FLOOR_SHARE, TubeShape, errors_of
from mfcbf_jax.errors import NoCertificateError
from mfcbf_jax.guard.response import bound_of, error_bounds, response_lag, speeds_of, step_error
from mfcbf_jax.logs import trajectories
from mfcbf_jax.logs.log import Log
from mfcbf_jax.logs.positions import differentiated
from mfcbf_jax.logs.trajectories import Split, intervals, worst_per_trajectory

_GAIN = 0.12  # the most that a steady gain may be off
_CLEAR = 0.25  # of a joint's spread of speed: a misfit under which its gain and offset are believed
_SEEN = 4  # standard deviations of the unexplained travel, by which the lag must show
_LOST = 0.5  # of the travel at full speed: the most that a response may miss in three lags, or half a second
_TRIALS, _HELD = 20, 8  # of clean steps, each held for so many lags
_LONGEST_STEP = 100_000  # ticks
_JUMPS = 1.5  # a target that is so much faster than its joint jumps
_SLEWS = 0.6  # of the misfit: the most that a speed limit may leave
_ROUGH = 1.1  # on the largest ripple seen


def by_travel(
    log: Log, split: Split, speeds: np.ndarray, delta: float, refusal: NoCertificateError | None
) -> tuple[Log, np.ndarray, RobustDesign, ResponseEvidence]:
    """The log as it was fitted, the covered speeds, the design and the response.

    `refusal` says why the velocity gave no tube. It stands unless the travel shows a better cause, or none.
    """
    short = refusal or NoCertificateError(f"No stretch of the log outlasts the robot's lag. {RECORD_STEPS}")
    fits = [steady_fit(joint_traces(log, split, j)) for j in range(len(log.joints))]
    if None in fits:
        raise short
    steady = [fit for fit in fits if fit]
    if log.target is not None:
        log, reached, steady = _as_followed(log, split, steady)
        speeds = np.minimum(speeds, reached)
    lag = max(fit.lag for fit in steady)
    if np.bincount(log.segment - log.segment.min(), intervals(log)).max() < 3 * lag:
        raise short
    found = learn_response(log, split, lag, log.acceleration, delta, speeds)
    if log.target is None:
        _check_steady(log, steady, speeds, None if isinstance(found, str) else found.response)
    if isinstance(found, str):
        raise refusal or NoCertificateError(f"{found} {RECORD_STEPS}")
    _check_explained(log, found, speeds, refusal)
    clean = _clean_steps(log, found, speeds)
    design = robust_design(clean, trajectories.split(clean, 0), delta)
    missed = _missed(found.response, speeds, 1 / design.alpha)
    tube, ramp_tube = (
        part and _around(part, log, split, missed, delta) for part in (design.tube, design.ramp_tube)
    )
    design = design._replace(margin=design.margin + missed, tube=tube, ramp_tube=ramp_tube)  # type: ignore[arg-type]
    return log, speeds, design, found


def _as_followed(log: Log, split: Split, steady: list[Steady]) -> tuple[Log, np.ndarray, list[Steady]]:
    """A target that jumps covers only the speed that the joint reached, and may have met its speed limit."""
    assert log.target is not None and log.position is not None
    target, speeds, rows = log.target.copy(), [], split.training_rows
    for j, fit in enumerate(steady):
        window = max(2, round(fit.lag / log.period))
        asked, reached = (
            np.abs(uniform_filter1d(x[:, j], window)[rows]).max() for x in (log.command, log.velocity)
        )
        speeds.append(asked if reached > 0.9 * asked else reached)
        if np.abs(log.command[:, j]).max() > _JUMPS * reached:
            alone = trajectories.select(log, columns=np.array([j]))
            places = replace(alone, command=target[:, [j]], velocity=target[:, [j]])
            slewed = ramped(places, np.abs(fit.speed).max()).command
            other = steady_fit(joint_traces(_with_target(alone, slewed), split, 0))
            if other and other.misfit < _SLEWS * fit.misfit:
                target[:, j], steady[j], speeds[j] = (
                    slewed[:, 0],
                    other,
                    min(speeds[j], np.abs(fit.speed).max()),
                )
    return _with_target(log, target), np.array(speeds), steady


def _with_target(log: Log, target: np.ndarray) -> Log:
    return differentiated(replace(log, command=target, velocity=log.position), targets=True)  # type: ignore[arg-type]


def _check_steady(log: Log, steady: list[Steady], speeds: np.ndarray, response: Response | None) -> None:
    for column, (joint, fit, speed) in enumerate(zip(log.joints, steady, speeds, strict=True)):
        if fit.misfit > _CLEAR * fit.speed.std() + FLOOR_SHARE / 2 * speed:
            continue
        # With one level of command, a gain and an offset are the same thing.
        gain = fit.gain if fit.lagged.std() > FLOOR_SHARE * speed else fit.speed.mean() / fit.lagged.mean()
        # The response fits any shape of lag, so a gain that it does not share is the rough fit's fault.
        if abs(gain - 1) > _GAIN and (response is None or abs(response.gain[column][column] - 1) > _GAIN / 2):
            raise NoCertificateError(
                f"Joint {joint} never settles at its command: its gain is {gain:.2g}, so it moves at "
                f"{gain:.0%} of what is asked. The usual causes are a speed slider or override, a wrong "
                "wheel radius or gear ratio, a speed limit below every command, or a loop without an "
                "integrator under load. Mend that, and record again."
            )
        if gain == fit.gain and abs(fit.offset) > FLOOR_SHARE * speed:
            raise NoCertificateError(
                f"Joint {joint} never settles at its command: it has an offset of {fit.offset:.2g} "
                f"{log.unit}. Zero the sensor or the drive, and record again."
            )


def _check_explained(
    log: Log, found: ResponseEvidence, speeds: np.ndarray, refusal: NoCertificateError | None
) -> None:
    """The response must show a lag, and account for the travel."""
    response, traces, period = found.response, found.tried, log.period
    lag = response_lag(response, period)
    signed = period * step_error(response, period, round(_HELD * lag / period) + 1).sum(0).diagonal()
    if signed.min() < -max(period, lag / 4):
        raise runs_ahead(log)
    longest = np.bincount(traces.stretch, traces.usable).max() - 1

    def over(seconds: float, values: np.ndarray) -> np.ndarray:
        ticks = int(np.clip(seconds / period, 1, longest // 2 + 1))
        first = traces.windows(ticks, 1)
        return values[:, first + ticks] - values[:, first]

    error, window = traces.position - found.predicted, max(3 * lag, 0.5)
    if not over(3 * lag, error).size:
        raise refusal or NoCertificateError(f"No stretch of the log outlasts the robot's lag. {RECORD_STEPS}")
    if (lost := np.abs(over(window, error)).max(initial=0)) > _LOST * speeds.max() * window:
        row = int(
            np.abs(uniform_filter1d(log.velocity - log.command, round(4 * window / period), 0))
            .max(1)
            .argmax()
        )
        raise refusal or NoCertificateError(
            f"The commands do not explain the motion: within {window:.2g} s the robot strays "
            f"{lost:.2g} {log.unit.removesuffix('/s')} from any response, worst near {when(log, row)}. Look "
            "for a contact or a frozen reading, and cut that part off with start= or end=."
            + f" {CLIPPED_ACTION}"
            * log.data_set
        )
    pending = np.array(response.gain) @ commanded_travel(traces.command, period) - found.predicted
    limits = np.isfinite(found.limits.shared) or np.isfinite(found.limits.own).any()
    if not limits and not (np.abs(over(3 * lag, pending)).max(1) > _SEEN * over(3 * lag, error).std(1)).any():
        raise refusal or NoCertificateError(
            f"No lag shows above the noise: the motion is too gentle. {RECORD_STEPS}"
        )


def _clean_steps(log: Log, found: ResponseEvidence, speeds: np.ndarray) -> Log:
    """What the response, with a gain of one, does on random steps."""
    response, period, n = found.response, log.period, len(speeds)
    slowest = min(found.limits.shared, found.limits.own.min())
    settling = _HELD * response_lag(response, period) + 2 * speeds.max() / slowest
    if settling / period > min(_HELD * len(log.time), _LONGEST_STEP):
        raise NoCertificateError(
            f"A joint hardly answers its command: by the best fit, a step takes {settling:.3g} s to settle. "
            f"Check that each joint was enabled and free to move. {RECORD_STEPS}"
        )
    held = max(12, round(settling / period))
    steps = (
        np.random.default_rng(0).uniform(-1.2, 1.2, (_TRIALS, 3, n)).clip(-1, 1) * speeds * [[1], [1], [0]]
    )
    command, trial = np.repeat(steps, held, axis=1).reshape(-1, n), np.repeat(np.arange(_TRIALS), 3 * held)
    traces = Traces(
        period, command.T, 0 * command.T, np.zeros((n, _TRIALS)), trial, trial, trial >= 0, 0 * speeds
    )
    if found.limits.targets:  # A limiter that makes up lost travel has no tube, so its response stands in.
        part = LinearPart(np.array(response.time_constants), np.eye(n), np.array(response.pending))
    else:
        assert found.behind_limits is not None
        traces, part = limited(traces, found.limits), found.behind_limits._replace(gain=np.eye(n))
    moved = np.diff(predicted_position(traces, part).T, axis=0) / period
    # The velocity at a row lies between the travel of the tick before it, and of the tick after.
    moved[np.diff(trial) > 0] = 0
    velocity = (np.pad(moved, ((1, 0), (0, 0))) + np.pad(moved, ((0, 1), (0, 0)))) / 2
    velocity[np.diff(trial, prepend=-1) > 0] = 0
    time = period * np.arange(len(trial))
    return Log(time, command, velocity, trial, trial, log.joints, origin="own", acceleration=log.acceleration)


def _missed(response: Response, speeds: np.ndarray, seconds: float) -> float:
    """The error bound over so long at full speed, on every joint at once, with what the gain adds."""
    bound = bound_of(response.bound)._replace(timing=0)
    low_passed = speeds_of(bound, speeds[:, None])
    further = error_bounds(bound, seconds * speeds[:, None], seconds * low_passed, low_passed, 0)[1][:, 0]
    return float(np.linalg.norm(further + seconds * np.abs(response.gain - np.eye(len(speeds))) @ speeds))


def _around(tube: Tube, log: Log, split: Split, missed: float, delta: float) -> Tube:
    """The tube with a floor that holds the log's own velocity, ripple and all."""
    errors = errors_of(ramped(log, tube.acceleration) if tube.acceleration else log)
    outside = errors.size - errors.bound(TubeShape(tube.rate, tube.gain, 0))
    floor = max(tube.floor, _ROUGH * outside[split.training_rows].max())
    broken = int((worst_per_trajectory(outside, split.trajectory) > floor)[split.held_out].sum())
    if split.kind != "trials":
        floor = max(floor, outside.max())
    checked = validation(broken, int(split.held_out.sum()), delta)
    return tube.model_copy(
        update={"floor": float(floor), "drift": tube.drift + missed, "validation": checked}
    )
