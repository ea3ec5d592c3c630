"""G and P of `guard.response`, by least squares on the travel over windows, where noise averages out."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from mfcbf_jax.certify.response.traces import Traces

FILTERS = 16
_SPAN = 8  # the slowest filter's time constant over the quickest one's
_MOST_WINDOWS = 2500  # of each length
_AGES = 20  # after a sharp change, at which single ticks are fitted
_SHARP = 3  # their weight, beyond that which evens out the noise
_LEAST_TO_FOLD = 6  # trajectories
_WINDOWS_PER_WEIGHT = 20
_GAIN_SPREAD = 0.05  # how far G is expected to be from the identity
_LEAST_RIDGE = 1e-9
_COUPLED = 0.6  # coupling must leave no more than this share of the squared misfit, on unseen trajectories


class LinearPart(NamedTuple):
    time_constants: Float[np.ndarray, " filters"]
    gain: Float[np.ndarray, "n n"]
    pending: Float[np.ndarray, "filters n n"]


class _Problem(NamedTuple):
    inputs: Float[np.ndarray, "n filters+1 windows"]  # in units of their expected weight
    behind: Float[np.ndarray, "n windows"]  # the travel made, less the travel commanded
    fold: np.ndarray
    units: Float[np.ndarray, " filters+1"]
    overlap: float  # the number of windows that share one sample's noise

    def unseen_misfit(self, inputs: np.ndarray, target: np.ndarray) -> np.ndarray:
        """The mean square left on each half of the trajectories by a fit to the other, given enough."""
        folds = [(~self.fold, self.fold), (self.fold, ~self.fold)] if self.fold.any() else [(~self.fold,) * 2]
        left = [inputs[:, b].T @ _ridge(inputs[:, a], target[a], self.overlap) - target[b] for a, b in folds]
        return np.mean(np.concatenate(left) ** 2, axis=0)


def time_constants(scale: float) -> Float[np.ndarray, " filters"]:
    return np.geomspace(scale, scale / _SPAN, FILTERS)


def misfit(traces: Traces, scale: float, lag: float) -> Float[np.ndarray, " n"]:
    """The mean square that a response leaves on each joint, over windows that suit this `lag`."""
    problem = _problem(traces, scale, lag)
    everything = problem.inputs.reshape(-1, problem.behind.shape[1])
    coupled = len(problem.inputs) > 1 and everything.shape[1] > _WINDOWS_PER_WEIGHT * len(everything)
    own = np.array([problem.unseen_misfit(x, y) for x, y in zip(problem.inputs, problem.behind, strict=True)])
    return np.minimum(own, problem.unseen_misfit(everything, problem.behind.T)) if coupled else own


def residuals(traces: Traces, scale: float, lag: float) -> Float[np.ndarray, "n windows"]:
    """What each joint's response to its own command leaves of its travel, in the windows of `misfit`."""
    problem = _problem(traces, scale, lag)
    pairs = zip(problem.inputs, problem.behind, strict=True)
    return np.array([x.T @ _ridge(x, y, problem.overlap) - y for x, y in pairs])


def fit_linear(traces: Traces, scale: float, lag: float) -> LinearPart:
    """Each joint answers its own command; and the others' too, where the log shows that."""
    problem, n = _problem(traces, scale, lag, sharp=True), len(traces.command)
    weights, everything = np.zeros((n, n, FILTERS + 1)), problem.inputs.reshape(n * (FILTERS + 1), -1)
    unseen_misfit = problem.unseen_misfit
    for joint, (own, behind) in enumerate(zip(problem.inputs, problem.behind, strict=True)):
        comparable = n > 1 and problem.fold.sum() > len(everything)
        if comparable and unseen_misfit(everything, behind) < _COUPLED * unseen_misfit(own, behind):
            weights[joint] = _ridge(everything, behind, problem.overlap).reshape(n, -1)
        else:
            weights[joint, joint] = _ridge(own, behind, problem.overlap)
    weights *= problem.units
    return LinearPart(
        time_constants(scale), np.eye(n) + weights[..., 0], -np.moveaxis(weights[..., 1:], 2, 0)
    )


def off_diagonal(part: LinearPart) -> LinearPart:
    """What the joints do to each other."""
    others = 1 - np.eye(len(part.gain))
    return part._replace(gain=part.gain * others, pending=part.pending * others)


def predicted_position(traces: Traces, part: LinearPart) -> Float[np.ndarray, "n rows"]:
    """Up to a constant in each stretch."""
    position = part.gain @ commanded_travel(traces.command, traces.period)
    for pending, state in zip(part.pending, _states(traces, part.time_constants), strict=True):
        position -= pending @ state
    return position


def commanded_travel(speed: Float[np.ndarray, "n rows"], period: float) -> Float[np.ndarray, "n rows"]:
    return period * (np.cumsum(speed, axis=-1) - speed)


def _states(traces: Traces, constants: np.ndarray) -> Iterator[Float[np.ndarray, "n rows"]]:
    poles = np.exp(-traces.period / constants)
    return traces.filtered(
        traces.command, traces.settled_on, zip(poles, np.sqrt(1 - poles**2), -poles, strict=True)
    )


def _problem(traces: Traces, scale: float, lag: float, sharp: bool = False) -> _Problem:
    longest = max(1, np.bincount(traces.stretch, traces.usable).max() // 2)
    lengths = np.clip(np.rint(np.array([0.5, 3]) * lag / traces.period), 1, longest).astype(int)
    stride = max(1, int(traces.usable.sum()) // _MOST_WINDOWS)
    firsts, weights = [traces.windows(ticks, stride) for ticks in lengths], [1.0, 1.0]
    overlap = max(1, lengths.sum() / stride)
    # Long windows say little of a command that shakes, so single ticks after sharp changes count too.
    if sharp:
        ticks = traces.windows(1, 1)
        change = np.abs(np.diff(traces.command, prepend=traces.settled_on[:, :1])).max(0)[ticks]
        ages = np.unique(np.geomspace(1, 3 * lengths[0] + 1, _AGES).astype(int)) - 1
        sharpest = ticks[np.argsort(-change, kind="stable")[: _MOST_WINDOWS // _AGES]]
        firsts.append(np.intersect1d(ticks, sharpest[:, None] + ages))
        lengths, weights = np.append(lengths, 1), [*weights, float(np.sqrt(lengths[0]) * _SHARP)]
    first, weight = np.concatenate(firsts), np.repeat(weights, list(map(len, firsts)))
    last = first + np.repeat(lengths, list(map(len, firsts)))
    asked = commanded_travel(traces.command, traces.period)
    # A step error of about 1 that lasts for `lag` has weights of this size.
    units = np.array([_GAIN_SPREAD, *[np.sqrt(lag * traces.period / FILTERS)] * FILTERS])
    inputs = [x[:, last] - x[:, first] for x in (asked, *_states(traces, time_constants(scale)))]
    behind = traces.position[:, last] - traces.position[:, first] - inputs[0]
    trajectories, order = np.unique(traces.trajectory[first], return_inverse=True)
    fold = (order % 2 == 1) & (len(trajectories) >= _LEAST_TO_FOLD)
    return _Problem(np.stack(inputs, axis=1) * units[:, None] * weight, behind * weight, fold, units, overlap)


def _ridge(inputs: np.ndarray, target: np.ndarray, overlap: float) -> np.ndarray:
    """The likeliest weights, if each is about 1 and the noise is what a first fit leaves."""
    gram, pull, eye = inputs @ inputs.T, inputs @ target, np.eye(len(inputs))
    least = _LEAST_RIDGE * np.trace(gram) / len(gram) + np.finfo(float).tiny
    left = inputs.T @ np.linalg.solve(gram + least * eye, pull) - target
    return np.linalg.solve(gram + (least + overlap * np.mean(left**2)) * eye, pull)
