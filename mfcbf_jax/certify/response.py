"""The response and its error bound, learned from a log. They are all that the guard needs."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from mfcbf_jax.certify.certificate import Bound, Response
from mfcbf_jax.certify.confidence import validation
from mfcbf_jax.certify.error_bound import PADDING, calibrate, cost, share_used, unfitted_bound, windows_of
from mfcbf_jax.certify.limits import Limits, limited, own_limit
from mfcbf_jax.certify.linear_fit import fit_linear, misfit, predicted_position
from mfcbf_jax.certify.traces import Traces, has_positions, traces_of
from mfcbf_jax.logs.log import Log
from mfcbf_jax.logs.trajectories import Split
from mfcbf_jax.safety.response import ErrorBound, step_error

_SEARCHED, _FITTED, _TRIED = 24_000, 700_000, 1_300_000  # most rows in a search; most samples in the others
_SCALES = 2.0 ** np.arange(-3, 1.5)  # of the lag that the tube suggests: the filters' slowest time constant
_AS_GOOD = 1.05  # a shorter memory is preferred if its squared misfit is within this factor
_NEGLIGIBLE = 2e-4  # seconds of travel at full speed: a misfit that needs no explaining
_MEMORY = 5  # lags
_FADINGS = (1, 1.4, 2, 3)  # lags
_LEAST_HORIZON = 0.4  # seconds
_LEAST_WINDOWS = 20
_GAINS = (0.5, 1.5)  # a steady gain outside these is a poor fit, or no velocity loop


class ResponseEvidence(NamedTuple):
    response: Response
    broke: Bool[np.ndarray, " trajectories"]  # the held-out ones that broke the bound
    tried: Traces  # the held-out traces, or the training ones if there are none, behind the limits
    predicted: Float[np.ndarray, "n rows"]


def learn_response(
    log: Log, split: Split, lag: float, shared_ramp: float | None, delta: float
) -> ResponseEvidence | str:
    """The response, or the reason that there is none.

    Args:
        lag: Roughly how long the robot takes to answer, behind its ramp.
        shared_ramp: The acceleration of a ramp such as speedJ's, if there is one.
    """
    period, n, measured = log.period, len(log.joints), has_positions(log, split)
    lag = max(lag, 2 * period)
    training = traces_of(log, split, False, _FITTED, _MEMORY * lag, measured)
    if len(training.windows(int(np.ceil(lag / period)), 1)) < _LEAST_WINDOWS:
        return "No unbroken stretch of the log outlasts the robot's lag."
    speed = float(np.abs(log.command).max())
    limits, scale = _search(training, Limits(shared_ramp or np.inf, np.full(n, np.inf), np.zeros(n)), lag, speed)
    acceleration = np.minimum(np.minimum(limits.own, limits.shared), _largest_change(training) / period)
    training = limited(training, limits)
    part = fit_linear(training, scale, lag)
    if not (_GAINS[0] < (gains := part.gain.diagonal()).min() and gains.max() < _GAINS[1]):
        return f"The travel is {gains[np.abs(gains - 1).argmax()]:.2g} times what was commanded."

    errors = step_error(part, period, round(4 * _MEMORY * lag / period))  # type: ignore[arg-type]
    lag = max(float(period * np.abs(errors).sum(0).diagonal().max()), period)
    braking = float((np.abs(log.command).max(0) / acceleration).max())
    horizon, predicted = max(braking + _MEMORY * lag, _LEAST_HORIZON), predicted_position(training, part)
    bound = None
    for factor in _FADINGS:  # A robot that is sometimes slower than its response needs a longer memory.
        blank = unfitted_bound(n, period, factor * lag, speed, braking)
        windows = windows_of(training, predicted, blank, horizon)
        found = calibrate(windows, blank, _jitter(training, predicted))
        if bound is not None and cost(found, lag) >= cost(bound, lag):
            break
        bound = found
    assert bound is not None

    tried = limited(traces_of(log, split, True, _TRIED, _MEMORY * lag, measured), limits)
    broke, worst, counted = np.zeros(len(split.held_out), bool), None, 0
    if tried.usable.any():
        expected = predicted_position(tried, part)
        unseen = windows_of(tried, expected, bound, horizon)
        if len(unseen.first):
            used, owner = share_used(bound, unseen), tried.trajectory[unseen.first]
            broke[owner[used > 1]] = True
            worst, counted = float(np.abs(unseen.error).max()), len(np.unique(owner))
            training, predicted = tried, expected
            if split.kind != "trials":  # Parts of one run bound nothing, so safety comes first.
                bound = _widened(bound, max(1, PADDING * used.max()))
    response = Response(
        **{name: array.tolist() for name, array in part._asdict().items()},
        acceleration=acceleration.tolist(),
        horizon=float(min(horizon, period * windows.ticks.max())),
        bound=Bound(**{name: np.asarray(value).tolist() for name, value in bound._asdict().items()}),
        from_positions=measured,
        held_out_error=worst,
        validation=validation(int(broke.sum()), counted, delta),
    )
    return ResponseEvidence(response, broke, training, predicted)


def _search(training: Traces, limits: Limits, lag: float, speed: float) -> tuple[Limits, float]:
    """Each joint's own limit, and the filters' time scale."""
    rows = slice(max(_SEARCHED, np.flatnonzero(training.usable)[0] + _SEARCHED // 2))
    part = training._replace(
        **{name: getattr(training, name)[..., rows] for name in ("command", "position", "stretch", "trajectory", "usable")}
    )
    if not len(part.windows(int(np.ceil(lag / part.period)), 1)):
        part = training
    enough = (_NEGLIGIBLE * speed) ** 2

    def best_scale(traces: Traces) -> float:
        scales = np.unique((lag * _SCALES).clip(min=traces.period))
        misfits = np.array([misfit(traces, scale, lag).max() for scale in scales])
        return float(scales[(misfits <= _AS_GOOD * misfits.min() + enough / 100).argmax()])

    ramped = limited(part, limits)
    scale, found = best_scale(ramped), []
    for joint in range(len(part.command)):
        one = ramped._replace(**{name: getattr(ramped, name)[[joint]] for name in ("command", "position", "settled_on")})
        noise = part.noise[joint] ** 2 * 2 * lag * part.period
        found.append(own_limit(one, lambda traces: misfit(traces, scale, lag)[0], lag, enough + 2 * noise))
    own, lags = np.array(found).T
    limits = Limits(limits.shared, own, lags)
    return limits, scale if np.isinf(own).all() else best_scale(limited(part, limits))


def _largest_change(traces: Traces) -> Float[np.ndarray, " n"]:
    """In one tick: with no limit seen, the log supports no sharper command than this."""
    command = traces.command
    change = np.diff(command, prepend=0)
    change[:, traces.starts] = command[:, traces.starts] - traces.settled_on
    return np.abs(change).max(1).clip(min=1e-6 * np.abs(command).max())


def _jitter(traces: Traces, predicted: np.ndarray) -> Float[np.ndarray, " n"]:
    """The noise on each position reading, from the second differences of the prediction's error."""
    first, error = traces.windows(2, 1), traces.position - predicted
    return np.std(error[:, first] - 2 * error[:, first + 1] + error[:, first + 2], axis=1) / np.sqrt(6)


def _widened(bound: ErrorBound, factor: float) -> ErrorBound:
    return bound._replace(**{name: factor * getattr(bound, name) for name in ("floor", "ahead", "behind", "aside", "quick", "timing")})
