"""A robot with a limiter, as its guard meets it.

The guard's commands keep within the limits, but a limiter still trails them: one that plans, by more the
harder they accelerate. So the response is fitted anew, to what the fitted robot does with such commands, and
what it misses there is added to the error bound.
"""

from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from mfcbf_jax.certify.response.error_bound import PADDING, calibrate, windows_of
from mfcbf_jax.certify.response.limit_search import best_scale
from mfcbf_jax.certify.response.limits import Limits, limited
from mfcbf_jax.certify.response.linear_fit import LinearPart, fit_linear, predicted_position
from mfcbf_jax.certify.response.traces import Traces
from mfcbf_jax.guard._smoother import smoothing_ticks
from mfcbf_jax.guard.response import ErrorBound, response_lag
from mfcbf_jax.logs._chatter import chatter

_TRIALS = 60
_MOVING = 5  # stopping times for which each trial moves
_SETTLING = 4  # lags
_TRAILING = 0.75  # of the smoother's length: its own delay, and the most by which a limiter trails
_PADDING = 1.3  # less than for a log, as these commands are the guard's own
_GROWING = ("ahead", "behind", "aside", "quick")


class AsGuarded(NamedTuple):
    part: LinearPart
    traces: Traces


def quickest_ramp(most: np.ndarray, jerk: np.ndarray, speeds: np.ndarray, period: float) -> np.ndarray:
    """The accelerations, up to `most`, with which the stop from these `speeds` is shortest.

    A moving average of T seconds keeps a ramp of a within a jerk of 2a/T: a harder ramp needs a longer one.
    """
    seconds = period * np.arange(1, smoothing_ticks(most, jerk, period) + 1)
    ramps = np.minimum(most, jerk * seconds[:, None] / 2)
    return ramps[np.argmin((speeds / ramps).max(1) / 2 + _TRAILING * seconds)]


def as_guarded(
    part: LinearPart, limits: Limits, ramp: np.ndarray, jerk: np.ndarray, speeds: np.ndarray, period: float
) -> AsGuarded:
    """`part` stands behind `limits`. The guard's commands keep within `ramp`, `jerk` and `speeds`."""
    random, ticks = np.random.default_rng(0), smoothing_ticks(ramp, jerk, period)
    lag, braking = response_lag(part, period) + ticks * period / 2, (speeds / ramp).max()
    moving = round(_MOVING * (braking + lag) / period)
    stopping = round((braking + _SETTLING * lag) / period) + ticks
    trials = []
    for _ in range(_TRIALS):
        reach = period * ramp * random.choice([1, 1, random.uniform(0.1, 1)])
        command = chatter(random, -speeds, speeds, moving, reach, 0 * speeds)
        stop = chatter(random, 0 * speeds, 0 * speeds, stopping, period * ramp, command[-1])
        trials += [command, stop]
    sent = lfilter(np.full(ticks, 1 / ticks), 1, np.concatenate(trials).T)
    trial = np.repeat(np.arange(_TRIALS), moving + stopping)
    traces = Traces(
        period, sent, sent, np.zeros((len(speeds), _TRIALS)), trial, trial, trial >= 0, 0 * speeds
    )
    traces = traces._replace(position=predicted_position(limited(traces, limits), part))
    return AsGuarded(fit_linear(traces, best_scale(traces, lag, np.zeros(1)), lag), traces)


def missed_by(guarded: AsGuarded, blank: ErrorBound, horizon: float) -> ErrorBound:
    """A bound on what the new response misses of the fitted robot, with the knots and fading of `blank`."""
    part, traces = guarded
    blank = blank._replace(timing=0, creep=0)  # Those allowances are spent on the real robot.
    windows = windows_of(traces, predicted_position(traces, part), blank, horizon)
    return calibrate(windows, blank, 0 * blank.floor, 0)


def with_missed(bound: ErrorBound, missed: ErrorBound | None) -> ErrorBound:
    """The sum of the two. Each floor is twice what was seen, so the larger holds both."""
    if missed is None:
        return bound
    terms = {name: getattr(bound, name) + _PADDING / PADDING * getattr(missed, name) for name in _GROWING}
    return bound._replace(floor=np.maximum(bound.floor, missed.floor), **terms)
