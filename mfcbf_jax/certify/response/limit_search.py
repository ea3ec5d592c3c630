"""Finding the limits, and the filters' time scale, that leave a response least to explain."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize, minimize_scalar

from mfcbf_jax.certify.response._limiter_search import search_limiter
from mfcbf_jax.certify.response.limits import Limits, limited
from mfcbf_jax.certify.response.linear_fit import fit_linear, misfit, off_diagonal, predicted_position
from mfcbf_jax.certify.response.traces import Traces

_ROWS = 20_000  # the most that are searched
_NEGLIGIBLE = 2e-4  # seconds of travel at full speed: a misfit that needs no explaining
_EXACT = 3e-5  # the same for a limiter, which does far more to a flip than it shows in a step
_SCALES = 2.0 ** np.arange(-3, 1.5)  # of the lag: the filters' slowest time constant
_AS_GOOD = 1.05  # a shorter memory is preferred if its squared misfit is within this factor
_GRID = np.arange(-3, 1.6, 0.5)  # the logarithm of a limit, in full speeds per lag
_PROMISING = 0.97  # the best of that grid must leave no more than this share of the squared misfit,
_WORTHWHILE = 0.6  # and a limit no more than this
_LEAST_STEPS = 6  # that reach a limit: fewer can be explained in too many ways
_TRIALS = 40  # of the search for each joint
_DOUBTS = (0.15, 0.8)  # of a limit's lag: where the log clearly shows that lag, and where it does not


class Found(NamedTuple):
    limits: Limits
    scale: float
    doubt: float  # seconds of lag that the guard's ramps may meet, and the log's steps do not show


def search_limits(
    training: Traces, shared: float | None, lag: float, speed: float, limited_at_all: bool = True
) -> Found:
    """`shared` is a ramp that is already known, and `lag` roughly how long the robot takes to answer.

    Without `limited_at_all` the robot is a servo, whose target may meet a limiter but no ramp.
    """
    part, n = training.head(np.flatnonzero(training.usable)[0] + _ROWS), len(training.command)
    if not len(part.windows(int(np.ceil(lag / part.period)), 1)):
        part = training
    enough, exact = ((x * speed) ** 2 + 4 * lag * part.period * part.noise**2 for x in (_NEGLIGIBLE, _EXACT))
    none = Limits(shared or np.inf, np.full(n, np.inf), np.zeros(n))
    scale = best_scale(limited(part, none), lag, enough)
    found = Found(none, scale, 0.0)
    if limited_at_all:
        found = _acceleration_limits(part, none, scale, lag, speed, enough)
    better = search_limiter(part, found.limits, found.scale, lag, exact, targets=not limited_at_all)
    return found if better is None else Found(better, best_scale(limited(part, better), lag, enough), 0.0)


def _acceleration_limits(
    part: Traces, none: Limits, scale: float, lag: float, speed: float, enough: np.ndarray
) -> Found:
    def left(limits: Limits) -> float:
        return float(misfit(limited(part, limits), scale, lag).mean())

    options = [_own_limits(part, none, scale, lag, enough)]
    if np.isinf(none.shared) and len(enough) > 1 and (alone := left(options[0].limits)) > enough.mean():
        found = _scalar_search(lambda x: left(none._replace(shared=speed / lag * np.exp(x))), alone)
        if found is not None and found[1] < _WORTHWHILE * alone:
            options.append(
                _own_limits(part, none._replace(shared=speed / lag * np.exp(found[0])), scale, lag, enough)
            )
    limits, _, doubt = options[-1]
    unchanged = limits.shared == none.shared and np.isinf(limits.own).all()
    return Found(limits, scale if unchanged else best_scale(limited(part, limits), lag, enough), doubt)


def best_scale(traces: Traces, lag: float, enough: np.ndarray) -> float:
    scales = np.unique((lag * _SCALES).clip(min=traces.period))
    misfits = np.array([misfit(traces, scale, lag).max() for scale in scales])
    return float(scales[(misfits <= _AS_GOOD * misfits.min() + enough.min() / 100).argmax()])


def _own_limits(part: Traces, none: Limits, scale: float, lag: float, enough: np.ndarray) -> Found:
    ramped, limits = limited(part, none), none
    for _ in range(
        2
    ):  # The other joints' effect hides a joint's limit, and is fitted better once that is known.
        behind = limited(part, limits)
        crosswise = off_diagonal(fit_linear(behind, scale, lag))
        alone = ramped._replace(position=part.position - predicted_position(behind, crosswise))
        own, lags, doubts = np.array(
            [_own_limit(alone.joint(j), scale, lag, enough[j]) for j in range(len(enough))]
        ).T
        limits = Limits(none.shared, own, lags)
        if np.isinf(own).all() or not crosswise.pending.any():
            break
    return Found(limits, scale, float(doubts.max()))


def _own_limit(one: Traces, scale: float, lag: float, enough: float) -> tuple[float, float, float]:
    """One joint's limit, its lag and the doubt about that; an infinite limit if none is worthwhile."""
    linear, command, nothing = misfit(one, scale, lag)[0], one.command[0], (np.inf, 0.0, 0.0)

    def limits(x: np.ndarray) -> Limits:
        return Limits(np.inf, np.abs(command).max() / lag * np.exp(x[:1]), lag * x[1:] ** 2)

    def left(x: np.ndarray) -> float:
        return misfit(limited(one, limits(x)), scale, lag)[0] + enough / 100

    if (
        linear <= enough
        or left(start := min((np.array([x, 0.4]) for x in _GRID), key=left)) > _PROMISING * linear
    ):
        return nothing
    simplex = start + np.array([[0, 0], [0.3, 0], [0, -0.3]])
    options = {"maxfev": _TRIALS, "initial_simplex": simplex, "xatol": 2e-3, "fatol": 0.01}
    found = minimize(lambda x: np.log(left(x)), start, method="Nelder-Mead", options=options)
    best, least = limits(found.x), np.exp(found.fun)
    acting = np.abs(limited(one, best).command[0] - command) > 0.05 * np.abs(command).max()
    if least > _WORTHWHILE * linear or np.diff(acting).sum() < 2 * _LEAST_STEPS:
        return nothing
    ramp = minimize_scalar(
        lambda x: left(np.array([x, 0])), bounds=found.x[0] + np.array([-0.1, 0.3]), options={"maxiter": 9}
    )
    if ramp.fun <= least:
        return float(limits(np.array([ramp.x, 0])).own[0]), 0.0, 0.0
    return (
        float(best.own[0]),
        float(best.lag[0]),
        float(best.lag[0]) * _DOUBTS[int(least > _WORTHWHILE * ramp.fun)],
    )


def _scalar_search(left: Callable[[float], float], rival: float) -> tuple[float, float] | None:
    """The least of `left` and where, unless nothing on the grid comes near its `rival`."""
    least, start = min((left(x), x) for x in _GRID)
    if least > 2 * rival:
        return None
    found = minimize_scalar(left, bounds=(start - 0.5, start + 0.5), options={"xatol": 2e-3})
    return found.x, found.fun
