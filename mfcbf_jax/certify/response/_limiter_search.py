"""Finding a jerk limit, or a torque limit inside a loop that rings or winds up, by fitting a `Limiter`."""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from mfcbf_jax.certify.response._limiter import Limiter
from mfcbf_jax.certify.response.limits import Limits, limited
from mfcbf_jax.certify.response.linear_fit import misfit, residuals
from mfcbf_jax.certify.response.traces import Traces

_ROWS = 8000  # the most that are searched
_WORTHWHILE = 0.4  # of the squared misfit under the plain limits: the most that a limiter may leave
_PROMISING = 1.5  # the same, after the first steps
_FIRST_STEPS, _STEPS = 6, 15  # of the search: for every kind, and then for the best
_HOPS, _HOP = 6, 0.1  # fresh starts, about so far off in each logarithm,
_EXPLAINED, _HOPEFUL = 0.02, 0.6  # for a fit that leaves a share between these
_FURTHEST = 2.5  # that one search moves the logarithm of a setting
_TIMES = (0.1, 0.25, 0.6)  # in whole lags: the limiter's own, at which the search starts
_HEADROOMS = (1.0, 1.4)  # likewise its acceleration, over the plain limit or else the usual peak in the log
_AS_GOOD = 1.5  # a joint takes over another's fit if it leaves at most so many times as much
_STRONGER = (1, 1.5, 2.2, 3.3, 5, 10)  # else it starts from that fit, with so many times the acceleration
_REACHED = 0.99  # of a limit
_LEAST_RISE = 2  # ticks to full acceleration: a quicker one shows no jerk


class _Kind(NamedTuple):
    fitted: tuple[str, ...]  # the limiter's fields, after its acceleration
    plans: bool = False
    together: bool = False

    def limiter(self, x: np.ndarray) -> Limiter:
        values = dict(zip(("acceleration", *self.fitted), np.exp(x), strict=True))
        return Limiter(**values, plans=self.plans, together=self.together)  # type: ignore[arg-type]

    def start(self, acceleration: float, time: float) -> np.ndarray:
        usual = {"jerk": acceleration / (2 * time), "lag": time, "rise": time, "integral_time": 5 * time}
        return np.log([acceleration, *(usual[name] for name in self.fitted)])


_PLANNING, _IN_STEP = _Kind(("jerk",), plans=True), _Kind(("jerk",), plans=True, together=True)
_CLIPPING, _RINGING, _WINDING_UP = (_Kind(("lag", name)) for name in ("jerk", "rise", "integral_time"))


class _Fit(NamedTuple):
    left: float  # of the squared misfit under the plain limits
    x: np.ndarray
    kind: _Kind
    shared: float
    joints: list[int]


def search_limiter(
    training: Traces, plain: Limits, scale: float, lag: float, enough: np.ndarray, targets: bool
) -> Limits | None:
    """Limits with a limiter, if they explain the travel far better than the `plain` ones do.

    Args:
        scale: The filters' slowest time constant.
        lag: Roughly how long the robot takes to answer, behind the plain limits.
        enough: Each joint's squared misfit that needs no explaining.
        targets: Whether the commands are the velocities of a servo's target.
    """
    part, n = training.head(np.flatnonzero(training.usable)[0] + _ROWS), len(enough)
    ticks = int(np.ceil(lag / part.period))
    if not len(part.windows(ticks, 1)) or not len(part.windows(2, 1)):
        return None
    before = misfit(limited(part, plain), scale, lag) + enough / 100
    if (before <= enough).all():
        return None
    free = Limits(np.inf, np.full(n, np.inf), np.zeros(n))
    ramped = {shared: limited(part, free._replace(shared=shared)) for shared in (np.inf, plain.shared)}
    speed, peaks = np.abs(part.command).max(), np.minimum(plain.own, plain.shared)
    peaks = np.where(np.isfinite(peaks), peaks, _peak_acceleration(part, max(1, ticks // 3)))

    def left_by(fit: _Fit, x: np.ndarray) -> np.ndarray:
        limits = free._replace(limiter=fit.kind.limiter(x), targets=targets)
        left = residuals(limited(ramped[fit.shared].joint(fit.joints), limits), scale, lag)
        return left.ravel() / np.sqrt(left.shape[1] * before[fit.joints].sum())

    def scored(fit: _Fit, x: np.ndarray) -> _Fit:
        return fit._replace(left=float((left_by(fit, x) ** 2).sum()), x=x)

    def refined(fit: _Fit, steps: int) -> _Fit:
        """By Gauss–Newton in a trust region, whose size and whose differences go by a start of one."""
        found = least_squares(
            lambda y: left_by(fit, fit.x + y - 1),
            np.ones(len(fit.x)),
            bounds=(1 - _FURTHEST, 1 + _FURTHEST),
            **{"max_nfev": steps, "diff_step": 0.005, "ftol": 0.02, "xtol": 1e-4},
        )
        return fit._replace(left=2 * found.cost, x=fit.x + found.x - 1)

    def polished(fit: _Fit) -> _Fit:
        """A limiter switches at whole ticks, which leaves shallow minima round the true one."""
        fit = refined(fit, _STEPS)
        for hop in _HOP * np.random.default_rng(0).normal(size=(_HOPS, len(fit.x))):
            if _EXPLAINED < fit.left < _HOPEFUL:
                fit = _best(fit, refined(fit._replace(x=fit.x + hop), _FIRST_STEPS))
        return fit

    def begun(kind: _Kind, joints: list[int], ramps: list[float]) -> _Fit:
        whole = lag + speed / np.minimum(plain.own[joints].min(), plain.shared) / 2
        starts = (
            scored(
                _Fit(1, 0 * peaks, kind, shared, joints), kind.start(room * peaks[joints].max(), time * whole)
            )
            for shared, room, time in product(ramps, _HEADROOMS, _TIMES)
        )
        return refined(_best(*starts), _FIRST_STEPS)

    # The joint that is explained worst tells which kind of limiter this is, if any.
    worst, every = [int((before / enough).argmax())], list(range(n))
    fits = [begun(_PLANNING, worst, [np.inf])]
    if not targets:
        fits += [begun(kind, worst, list(ramped)) for kind in (_CLIPPING, _RINGING, _WINDING_UP)]
    if n > 1 and (targets or np.isfinite(plain.shared)):
        fits.append(begun(_IN_STEP, every, [np.inf]))
    promising = [fit for fit in sorted(fits, key=lambda fit: fit.left)[:2] if fit.left < _PROMISING]
    if not promising or (best := _best(*map(polished, promising))).left > _WORTHWHILE:
        return None

    found = np.tile(best.x, (n, 1))
    for joint in sorted(set(every) - set(best.joints)):
        own = scored(best._replace(joints=[joint]), best.x)
        if own.left * before[joint] > _AS_GOOD * best.left * before[best.joints].mean():
            alike = _best(*(scored(own, best.x + np.log(x) * np.eye(len(best.x))[0]) for x in _STRONGER))
            own = polished(_best(refined(alike, _FIRST_STEPS), begun(best.kind, [joint], [best.shared])))
        found[joint] = own.x
    limits = free._replace(shared=best.shared, limiter=best.kind.limiter(found.T), targets=targets)
    behind = limited(part, limits)
    assert limits.limiter is not None
    # A loop that rings and never saturates is fitted better too, but is linear: its limits must help.
    unlimited = limits._replace(limiter=limits.limiter._replace(acceleration=np.inf, jerk=np.inf))
    linear = np.inf if best.kind.plans else misfit(limited(part, unlimited), scale, lag).mean()
    if misfit(behind, scale, lag).mean() + enough.mean() / 100 > _WORTHWHILE * min(before.mean(), linear):
        return None
    first = behind.windows(1, 1)
    reached = np.abs(np.diff(behind.command)[:, first]).max(1) / part.period
    if "jerk" in best.kind.fitted and (reached < _LEAST_RISE * part.period * limits.limiter.jerk).all():
        return None
    # An acceleration that was never reached is no more than a guess: the guard keeps to what was seen.
    most = limits.limiter.acceleration
    limiter = limits.limiter._replace(
        acceleration=np.where(reached < _REACHED * most, _STRONGER[-1] * most, most)
    )
    return limits._replace(own=reached / _ringing(limits, part), limiter=limiter)


def _best(*fits: _Fit) -> _Fit:
    return min(fits, key=lambda fit: fit.left)


def _peak_acceleration(traces: Traces, ticks: int) -> np.ndarray:
    """Of each joint as it was measured, over so many ticks either way."""
    first, position = traces.windows(2 * ticks, 1), traces.position
    bend = position[:, first] - 2 * position[:, first + ticks] + position[:, first + 2 * ticks]
    return np.quantile(np.abs(bend), 0.98, axis=1).clip(min=1e-12) / (ticks * traces.period) ** 2


def _ringing(limits: Limits, like: Traces) -> np.ndarray:
    """The most acceleration that a loop can make of a ramp of 1: the total variation of its step response."""
    assert limits.limiter is not None
    if np.any(limits.limiter.plans):
        return np.ones(len(limits.own))
    linear = limits._replace(shared=np.inf, limiter=limits.limiter._replace(acceleration=np.inf, jerk=np.inf))
    step = like._replace(
        command=1 + 0 * like.command, settled_on=0 * like.settled_on, stretch=0 * like.stretch
    )
    return np.abs(np.diff(limited(step, linear).command, prepend=0)).sum(1)
