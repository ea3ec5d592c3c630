"""The acceleration limits that act between a command and the linear part of a robot's response."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mfcbf_jax.cbf.ramp import ramp_towards
from mfcbf_jax.certify.response.traces import Traces

_CHUNK = 1 << 14  # rows; one size, so one compilation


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
