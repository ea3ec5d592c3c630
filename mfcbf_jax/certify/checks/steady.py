"""What a robot settles at, judged by travel, where ripple averages out: its gain, offset and speed limit."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from mfcbf_jax.certify.response.linear_fit import commanded_travel
from mfcbf_jax.certify.response.traces import Traces, traces_of
from mfcbf_jax.logs.log import Log
from mfcbf_jax.logs.trajectories import Split, select

_SAMPLES = 60_000  # of a joint, at most
_WINDOW = 0.1  # seconds over which travel is compared
_LAGS, _SLOWEST = 28, 4.0  # that are tried, and the longest in seconds
_SECTIONS = (1, 3)  # a plain lag, and one that begins with a delay
_BEYOND, _FLAT = 1.1, 0.08  # a command is so far past a limit, and the speed within this share of it
_PLATEAU = 0.8  # of the time that it is
_BETTER = 0.6  # of the misfit of a gain alone


class Steady(NamedTuple):
    """A joint as velocity = gain·(its command, lagged) + offset."""

    lag: float
    gain: float
    offset: float
    misfit: float  # of the speed over a window, as a root mean square
    lagged: np.ndarray  # the command, and
    speed: np.ndarray  # the measured speed, in each window


def joint_traces(log: Log, split: Split, column: int) -> Traces:
    alone = select(log, columns=np.array([column]))
    return traces_of(alone, split, False, _SAMPLES, 0, log.derived)


def steady_fit(traces: Traces) -> Steady | None:
    """For one joint; None if no stretch is as long as a window."""
    ticks = max(2, round(_WINDOW / traces.period))
    if len(first := traces.windows(ticks, max(1, ticks // 4))) < 4:
        return None

    def mean_speed(position: np.ndarray) -> np.ndarray:
        return (position[0, first + ticks] - position[0, first]) / (ticks * traces.period)

    speed, fits = mean_speed(traces.position), []
    for lag in np.geomspace(traces.period / 2, max(_SLOWEST, traces.period), _LAGS):
        for count in _SECTIONS:
            pole = np.exp(-count * traces.period / lag)
            # Each section's state is a tick behind its input, which the next one must not add again.
            state, before = traces.command, traces.settled_on
            for _ in range(count):
                state = (
                    pole * next(traces.filtered(state, before, [(pole, 1 - pole, 0)])) + (1 - pole) * state
                )
            lagged = mean_speed(commanded_travel(state, traces.period))
            inputs = np.column_stack([lagged, np.ones_like(lagged)])
            gain, offset = np.linalg.lstsq(inputs, speed)[0]
            misfit = np.sqrt(np.mean((gain * lagged + offset - speed) ** 2))
            fits.append(Steady(lag, gain, offset, misfit, lagged, speed))
    return min(fits, key=lambda fit: fit.misfit)


def within_speed_limits(log: Log, split: Split) -> tuple[Log, dict[int, float]]:
    """The log with each command cut to what its drive lets through; and the limits, by column."""
    command, limits = log.command, {}
    window = max(2, round(_WINDOW / log.period))
    for j in range(len(log.joints) if log.target is None else 0):
        seen = uniform_filter1d(log.velocity[:, j], window)
        reached, asked = (np.array([-x.min(), x.max()]) for x in (seen, log.command[:, j]))
        if not (cut := (asked > _BEYOND * reached) & (reached > 0.1 * asked)).any():
            continue
        traces = joint_traces(log, split, j)
        if (free := steady_fit(traces)) is None:
            continue
        for side, sign in enumerate((-1, 1)):
            beyond = sign * free.speed[sign * free.lagged > _BEYOND * reached[side]]
            flat = np.abs(beyond / reached[side] - 1) < 2 * _FLAT if cut[side] else []
            cut[side] = len(flat) and np.mean(flat) > _PLATEAU
            reached[side] = np.median(beyond) if cut[side] else np.inf
        clipped = steady_fit(traces._replace(command=traces.command.clip(-reached[0], reached[1])))
        if cut.any() and clipped and clipped.misfit < _BETTER * free.misfit and abs(clipped.gain - 1) < _FLAT:
            command = command.copy() if command is log.command else command
            command[:, j], limits[j] = command[:, j].clip(-reached[0], reached[1]), float(reached.min())
    return replace(log, command=command), limits
