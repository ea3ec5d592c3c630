"""The faults that make the guard brake. Each holds until the robot's command is zero, whatever follows it."""

from enum import IntEnum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from mfcbf_jax.cbf._status import Status


class Cause(IntEnum):
    """Of two at once, the later is reported. The last two hold until a reset."""

    NONE = 0
    LATE = 1
    SELDOM = 2
    BAD_BARRIER = 3
    BAD_WANTED = 4
    WRAPPED = 5
    BAD_READING = 6
    BAD_CLOCK = 7
    OLD_FRAME = 8
    STALE = 9
    MOVING_START = 10
    OFF_TRACK = 11


_STATUSES = {
    Cause.LATE: Status.LATE,
    Cause.BAD_BARRIER: Status.INVALID,
    Cause.OLD_FRAME: Status.STALE,
    Cause.MOVING_START: Status.OFF_TRACK,
}  # of each cause and those that follow it


class Fault(NamedTuple):
    """A cause, and the figures that explain it."""

    cause: Any
    seconds: Any = 0.0
    joint: Any = 0.0
    error: Any = 0.0
    allowed: Any = 0.0
    frozen: Any = 0.0  # seconds for which the reading had not changed


def no_fault() -> Fault:
    return Fault(*jnp.zeros(len(Fault._fields)))


def following(last: Fault, moving: Array, found: dict[Cause, tuple[Array, tuple]]) -> Fault:
    """The fault in force.

    Args:
        last: That of the last tick.
        moving: Whether the last command was other than zero.
        found: For each cause, whether it holds now, and its figures.
    """
    latched = last.cause >= Cause.MOVING_START
    fault = jax.tree.map(lambda x: jnp.where(latched | moving, x, 0), last)
    for cause in sorted(found):
        holds, figures = found[cause]
        pairs = zip(Fault(1.0 * cause, *figures), fault, strict=True)
        fault = Fault(*(jnp.where(holds & ~latched, new, old) for new, old in pairs))
    return fault


def status_of(fault: Fault, otherwise: Array) -> Array:
    for cause, status in _STATUSES.items():
        otherwise = jnp.where(fault.cause >= cause, status, otherwise)
    return otherwise.astype(jnp.int32)
