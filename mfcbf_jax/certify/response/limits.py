"""The limits on acceleration and jerk between a command and the linear part of a robot's response."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mfcbf_jax.cbf.ramp import ramp_towards
from mfcbf_jax.certify.response._limiter import Limiter, follow_target, follow_velocity
from mfcbf_jax.certify.response.traces import Traces

_CHUNK = 1 << 13  # rows; one size, so one compilation


class Limits(NamedTuple):
    """A ramp that all joints share, as under speedJ, and behind it a limit for each joint.

    A joint's limit caps the rate of a lag. With a lag of zero it is a ramp on the joint's command, and with
    the joint's own lag it is a torque limit. Neither acts on a command that changes more slowly than that.
    A `limiter` takes the place of the joints' limits, and `own` is then the ramp that it can always follow.
    """

    shared: float
    own: Float[np.ndarray, " n"]
    lag: Float[np.ndarray, " n"]
    limiter: Limiter | None = None
    targets: bool = False  # that limiter follows a target position


def limited(traces: Traces, limits: Limits) -> Traces:
    """The traces with each command replaced by what is left of it behind the limits."""
    n, period = len(traces.command), traces.period
    own, lag = (limits.own, limits.lag) if limits.limiter is None else (np.full(n, np.inf), np.zeros(n))
    if np.isfinite(limits.shared) or np.isfinite(own).any():
        closed = -np.expm1(-period / np.maximum(lag, 1e-9))
        traces = _through(traces, _follow, 2, limits.shared * period, own * period / closed, closed)
    if limits.limiter is None:
        return traces
    limiter = Limiter(*(np.broadcast_to(np.asarray(x, float), n) for x in limits.limiter))
    return _through(traces, _follow_limiter, 3, limiter, period, limits.targets)


def _through(traces: Traces, follow: Callable, states: int, *settings: object) -> Traces:
    rows, command = len(traces.stretch), np.empty_like(traces.command)
    parts = traces.command.T, traces.settled_on.T[traces.stretch], np.diff(traces.stretch, prepend=-1) > 0
    with jax.enable_x64(True):
        carry = jnp.zeros((states, len(command)))
        for at in range(0, rows, _CHUNK):
            padded = np.arange(at, at + _CHUNK).clip(max=rows - 1)
            carry, done = follow(carry, tuple(part[padded] for part in parts), *settings)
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


@partial(jax.jit, static_argnums=4)
def _follow_limiter(
    carry: Array, chunk: tuple, limiter: Limiter, period: Array, targets: bool
) -> tuple[Array, Array]:
    def tick(carry: Array, row: tuple) -> tuple[Array, Array]:
        command, before, first = row
        state = jnp.where(first, jnp.stack([0 * before, before, 0 * before]), carry)
        return (follow_target if targets else follow_velocity)(limiter, state, command, period)

    return jax.lax.scan(tick, carry, chunk)
