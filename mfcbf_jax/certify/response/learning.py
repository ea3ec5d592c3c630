"""The response and its error bound, learned from a log. They are all that the guard needs."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.ndimage import maximum_filter1d

from mfcbf_jax.certify.certificate import Bound, Response
from mfcbf_jax.certify.confidence import validation
from mfcbf_jax.certify.response._as_guarded import as_guarded, missed_by, quickest_ramp, with_missed
from mfcbf_jax.certify.response._interval import learn_interval
from mfcbf_jax.certify.response._readings import readings_of
from mfcbf_jax.certify.response.error_bound import (
    PADDING,
    calibrate,
    cost,
    share_used,
    unfitted_bound,
    windows_of,
)
from mfcbf_jax.certify.response.limit_search import search_limits
from mfcbf_jax.certify.response.limits import Limits, limited
from mfcbf_jax.certify.response.linear_fit import LinearPart, fit_linear, off_diagonal, predicted_position
from mfcbf_jax.certify.response.traces import Traces, has_positions, traces_of
from mfcbf_jax.guard.response import ErrorBound, response_lag, step_error_area
from mfcbf_jax.logs._chatter import sharpest_ramp
from mfcbf_jax.logs.log import Log
from mfcbf_jax.logs.trajectories import Split, segment_starts

_FITTED, _TRIED = 700_000, 1_300_000  # the most samples of training, and of held-out data, that are used
_MEMORY = 5  # lags
_FADINGS = (1, 1.4, 2, 3, 4.5, 7)  # times the shortest
_LEAST_HORIZON = 0.4  # seconds
_WITHIN = 0.95  # of a limit that was only fitted: the guard keeps clear of it
_NO_LIMIT = 4  # full speeds in a tick
_WITHIN_JERK = 0.9  # the same for a jerk limit, which a log shows less sharply
_STALER = 1.25  # times the stalest reading in training
_LEAST_WINDOWS = 20
_STILLEST = 0.05  # of the rows
_GAINS = (0.5, 1.5)  # a steady gain outside these is a poor fit, or no velocity loop


class ResponseEvidence(NamedTuple):
    response: Response
    tried: Traces  # the held-out traces, or the training ones if there are none, behind the limits
    predicted: Float[np.ndarray, "n rows"]
    limits: Limits
    behind_limits: LinearPart | None = None  # the response's own, unless they hold a limiter
    stale: float = 0.0  # seconds by which the positions were seen to be


def learn_response(
    log: Log, split: Split, lag: float, shared_ramp: float | None, delta: float, speeds: np.ndarray
) -> ResponseEvidence | str:
    """The response, or the reason that there is none.

    Args:
        lag: Roughly how long the robot takes to answer, behind its ramp.
        shared_ramp: The acceleration of a ramp such as speedJ's, if there is one.
        speeds: Those that are covered, on each joint.
    """
    period, n, measured = log.period, len(log.joints), has_positions(log, split)
    lag = max(lag, 2 * period)
    training = traces_of(log, split, False, _FITTED, _MEMORY * lag, measured)
    if len(training.windows(int(np.ceil(lag / period)), 1)) < _LEAST_WINDOWS:
        return "No unbroken stretch of the log outlasts the robot's lag."
    speed, servo = float(speeds.max()), log.target is not None
    # A servo makes up the travel that a limit has cost it, which a ramp on the command does not describe.
    limits, scale, doubt = search_limits(training, shared_ramp, lag, speed, limited_at_all=not servo)
    limit = np.minimum(_WITHIN * limits.own, limits.shared).clip(max=_NO_LIMIT * speed / period)
    limit = limit.clip(max=log.acceleration or np.inf)
    acceleration = np.minimum(limit, _largest_change(training) / period).clip(
        max=sharpest_ramp(speed, period)
    )
    jerk = np.full(n, _WITHIN_JERK * limits.limiter.jerk if limits.limiter else np.inf).clip(
        max=log.jerk or np.inf
    )
    if np.isfinite(jerk).all():
        acceleration = quickest_ramp(acceleration, jerk, speeds, period)
    training = limited(training, limits)
    part = fit_linear(training, scale, lag)
    if not (_GAINS[0] < (gains := part.gain.diagonal()).min() and gains.max() < _GAINS[1]):
        return f"The travel is {gains[np.abs(gains - 1).argmax()]:.2g} times what was commanded."

    guarded = limits.limiter and as_guarded(part, limits, acceleration, jerk, speeds, period)
    met = guarded.part if guarded else part
    lag = response_lag(met, period)
    braking = float((speeds / acceleration).max())
    horizon, predicted = max(braking + _MEMORY * lag, _LEAST_HORIZON), predicted_position(training, part)
    (jitter, stale), least = readings_of(training, predicted), np.inf
    coupling = step_error_area(off_diagonal(part), period).max() / lag
    shortest = unfitted_bound(n, period, max(lag, stale), speed, braking).fading
    for factor in _FADINGS:  # A robot that is sometimes slower than its response needs a longer memory.
        blank = unfitted_bound(n, period, factor * shortest, speed, braking)
        windows = windows_of(training, predicted, blank, horizon)
        found = calibrate(windows, blank._replace(timing=blank.timing + PADDING * stale), jitter, coupling)
        found = found._replace(timing=blank.timing + _STALER * stale)
        more = missed_by(guarded, blank, horizon) if guarded else None
        if (price := cost(with_missed(found, more), lag)) >= least:
            break
        bound, missed, least = found, more, price
    bound = bound._replace(timing=bound.timing + doubt)

    tried = limited(traces_of(log, split, True, _TRIED, _MEMORY * lag, measured), limits)
    broken, counted, worst = np.zeros(0, int), np.zeros(0, int), None
    if tried.usable.any():
        expected = predicted_position(tried, part)
        unseen = windows_of(tried, expected, bound, horizon)
        if len(unseen.first):
            used, owner = share_used(bound, unseen), tried.trajectory[unseen.first]
            broken = np.unique(owner[used > 1])
            worst, counted = float(np.abs(unseen.error).max()), np.unique(owner)
            training, predicted = tried, expected
            if split.kind != "trials":  # Parts of one run bound nothing, so safety comes first.
                bound = _widened(bound, max(1, PADDING * used.max()))
    bound = with_missed(bound, missed)
    of_servo: dict[str, Any] = {}
    if servo:
        interval, outside = learn_interval(log, split, lag, horizon, bound.floor)
        of_servo, broken = (
            {"interval": interval, **_sag(log, split, lag, bound.floor)},
            np.union1d(broken, outside),
        )
    response = Response(
        **{name: array.tolist() for name, array in met._asdict().items()},
        acceleration=acceleration.tolist(),
        limit=limit.tolist(),
        jerk=jerk.tolist() if np.isfinite(jerk).all() else None,
        horizon=float(min(horizon, period * windows.ticks.max())),
        bound=Bound(**{name: np.asarray(value).tolist() for name, value in bound._asdict().items()}),
        from_positions=measured,
        held_out_error=worst,
        validation=validation(len(broken), len(np.union1d(counted, broken)), delta),
        **of_servo,
    )
    return ResponseEvidence(response, training, predicted, limits, part, stale)


def _sag(log: Log, split: Split, lag: float, floor: np.ndarray) -> dict[str, Any]:
    """Where the target has been stillest of late.

    In a pose that the log never saw, the sag may be reversed.
    """
    assert log.target is not None
    rows, size, gaps = split.training_rows, 2 * round(2 * lag / log.period) + 1, []
    for command, gap in zip(log.command.T, (log.target - log.position).T, strict=True):
        lately = maximum_filter1d(np.abs(command) + segment_starts(log), size, origin=size // 2)[rows]
        gaps.append(np.quantile(gap[rows][lately <= np.quantile(lately, _STILLEST)], [0.02, 0.5, 0.98]))
    low, sag, high = np.transpose(gaps)
    return {
        "sag": sag.tolist(),
        "sag_spread": (np.abs(sag) + np.maximum(high, -low).clip(min=0) + floor).tolist(),
    }


def _largest_change(traces: Traces) -> Float[np.ndarray, " n"]:
    """In one tick: with no limit seen, the log supports no sharper command than this."""
    command = traces.command
    change = np.diff(command, prepend=0)
    change[:, traces.starts] = command[:, traces.starts] - traces.settled_on
    return np.abs(change).max(1).clip(min=1e-6 * np.abs(command).max())


def _widened(bound: ErrorBound, factor: float) -> ErrorBound:
    return bound._replace(
        **{
            name: factor * getattr(bound, name)
            for name in ("floor", "ahead", "behind", "aside", "quick", "timing")
        }
    )
