"""The acceleration limits that act between a command and the linear part of a robot's response."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.optimize import minimize

from mfcbf_jax.certify.traces import Traces
from mfcbf_jax.safety.ramp import ramp_towards

_CHUNK = 1 << 14  # rows; one size, so one compilation
_WORTHWHILE = 0.6  # a limit must leave no more than this share of the squared misfit
_LEAST_STEPS = 6  # that reach the limit: fewer can be explained in too many ways
_TRIALS = 50  # of the search for each joint


class Limits(NamedTuple):
    """A ramp that all joints share, as under speedJ, and behind it a limit for each joint.

    A joint's limit caps the rate of a lag. With a lag of zero it is a ramp on the joint's command, and with
    the joint's own lag it is a torque limit. Neither acts on a command that changes more slowly than that.
    """

    shared: float
    own: Float[np.ndarray, " n"]
    lag: Float[np.ndarray, " n"]


def limited(traces: Traces, limits: Limits) -> Traces:
    """The traces with each command replaced by what is left of it behind the limits."""
    if np.isinf(limits.shared) and np.isinf(limits.own).all():
        return traces
    rows, command = len(traces.stretch), np.empty_like(traces.command)
    parts = traces.command.T, traces.settled_on.T[traces.stretch], np.diff(traces.stretch, prepend=-1) > 0
    closed = -np.expm1(-traces.period / np.maximum(limits.lag, 1e-9))
    settings = limits.shared * traces.period, limits.own * traces.period / closed, closed
    with jax.enable_x64(True):
        carry = jnp.zeros((2, len(command)))
        for at in range(0, rows, _CHUNK):
            padded = np.arange(at, at + _CHUNK).clip(max=rows - 1)
            carry, done = _follow(carry, tuple(part[padded] for part in parts), *settings)
            command[:, at : at + _CHUNK] = np.asarray(done)[: rows - at].T
    return traces._replace(command=command)


@jax.jit
def _follow(carry: Array, chunk: tuple, reach: Array, lead: Array, closed: Array) -> tuple[Array, Array]:
    def tick(carry: Array, row: tuple) -> tuple[Array, Array]:
        command, before, first = row
        ramped, lagged = jnp.where(first, before, carry)
        ramped = ramp_towards(ramped, command, reach)
        gap = jnp.clip(ramped - lagged, -lead, lead)
        return jnp.stack([ramped, lagged + closed * gap]), lagged + gap

    return jax.lax.scan(tick, carry, chunk)


def own_limit(one: Traces, misfit: Callable[[Traces], float], lag: float, enough: float) -> tuple[float, float]:
    """The limit and its lag that best explain the traces of one joint, or infinity if none is worthwhile.

    Args:
        misfit: The mean square that a linear response leaves.
        lag: Roughly how long the joint takes to answer.
        enough: A misfit that needs no explaining.
    """
    linear, command = misfit(one), one.command[0]
    if linear <= enough:
        return np.inf, 0.0
    typical = np.abs(command).max() / lag

    def limits(x: np.ndarray) -> Limits:
        return Limits(np.inf, typical * np.exp(x[:1]), lag * x[1:] ** 2)

    def log_misfit(x: np.ndarray) -> float:
        return np.log(misfit(limited(one, limits(x))) + enough / 100)

    start = min((np.array([exponent, 0.4]) for exponent in np.arange(-3, 1.6, 0.5)), key=log_misfit)
    options = {"maxfev": _TRIALS, "initial_simplex": start + np.array([[0, 0], [0.3, 0], [0, -0.3]])}
    found = minimize(log_misfit, start, method="Nelder-Mead", options=options | {"xatol": 2e-3, "fatol": 0.01})
    best = limits(found.x)
    acting = np.abs(limited(one, best).command[0] - command) > 0.05 * np.abs(command).max()
    if np.exp(found.fun) > _WORTHWHILE * linear or np.diff(acting).sum() < 2 * _LEAST_STEPS:
        return np.inf, 0.0
    return float(best.own[0]), float(best.lag[0])
