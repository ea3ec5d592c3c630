"""How a robot answers its commands, and how wrong that prediction can be. docs/guard.md has the method.

    q[k] = q[0] + G·dt·Σ r − P·x[k],        x[k+1] = A·x[k] + b·r[k]

r is the command after its ramp. x is the recent past of r on orthonormal filters, so that P·x is the travel
that has been commanded and not yet made. The functions here take NumPy or JAX arrays, with joints first.
"""

from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Float

from mfcbf_jax.runtime.arrays import Numbers, namespace
from mfcbf_jax.runtime.reductions import largest, total

LONGEST_MEMORY = 40  # times the slowest time constant: by then every filter has forgotten


class ErrorBound(NamedTuple):
    """Each term is Σ slope·min(travel, knot): concave in the commanded travel, and zero at rest."""

    floor: Float[np.ndarray, " n"]
    knots: Float[np.ndarray, " knots"]
    ahead: Float[np.ndarray, "knots n"]  # a joint goes further than predicted
    behind: Float[np.ndarray, "knots n"]  # it falls short
    aside: Float[np.ndarray, "knots n"]  # it is moved, either way, by the other joint that travels furthest
    quick: Float[np.ndarray, " n"]  # seconds by which it may answer a change of speed too soon
    timing: Any  # seconds by which a command or a reading may be off
    fading: Any  # seconds over which a command's speed is remembered
    speed: Any  # the fastest logged command
    creep: Any  # a joint may lose this much of any command, to a dead band or to friction


class ResponseLike(Protocol):
    """A certificate's `response`."""

    @property
    def time_constants(self) -> Any: ...
    @property
    def gain(self) -> Any: ...
    @property
    def pending(self) -> Any: ...
    @property
    def acceleration(self) -> Any: ...
    @property
    def limit(self) -> Any: ...
    @property
    def sag(self) -> Any: ...
    @property
    def sag_spread(self) -> Any: ...
    @property
    def horizon(self) -> float: ...
    @property
    def bound(self) -> Any: ...


def bound_of(record: Any, columns: Any = slice(None)) -> ErrorBound:
    """A certificate's `response.bound` as arrays, for some of its joints."""
    floor, knots, *slopes = (np.array(getattr(record, name)) for name in ErrorBound._fields[:6])
    shared = (getattr(record, name) for name in ErrorBound._fields[6:])
    return ErrorBound(floor[columns], knots, *(slope[..., columns] for slope in slopes), *shared)


def filter_bank(time_constants: Numbers, period: float) -> tuple[np.ndarray, np.ndarray]:
    """A and b of a chain of all-pass sections, whose states are orthonormal (Takenaka and Malmquist)."""
    poles = np.exp(-period / np.asarray(time_constants))
    shares = np.sqrt(1 - poles**2)
    joined, passed = np.zeros((len(poles), len(poles) + 1)), np.eye(len(poles) + 1)[-1]
    for k, (pole, share) in enumerate(zip(poles, shares, strict=True)):
        own = np.eye(len(poles) + 1)[k]
        joined[k], passed = pole * own + share * passed, share * own - pole * passed
    return joined[:, :-1], joined[:, -1]


def step_error(response: ResponseLike, period: float, ticks: int) -> Float[np.ndarray, "ticks n n"]:
    """E: after a unit step of joint j's command, joint i's velocity is G[i, j] − E[tick, i, j]."""
    transition, state = filter_bank(response.time_constants, period)
    states = np.empty((ticks, len(state)))
    for tick in range(ticks):
        states[tick], state = state, transition @ state
    return np.einsum("kb,bij->kij", states, response.pending) / period


def step_error_area(response: Any, period: float) -> Float[np.ndarray, "n n"]:
    """∫|E|, in seconds."""
    errors = step_error(response, period, round(LONGEST_MEMORY * max(response.time_constants) / period))
    return period * np.abs(errors).sum(0)


def response_lag(response: Any, period: float) -> float:
    """The slowest joint's delay and lag together, and more if it rings."""
    return max(float(step_error_area(response, period).diagonal().max()), period)


def speeds_of(bound: ErrorBound, command: Numbers) -> Any:
    """A command's positive and negative parts, and of each the part that may be lost, stacked."""
    xp = namespace(command, bound.creep)
    signed = xp.maximum(xp.stack([command, -command]), 0)
    return xp.concatenate([signed, xp.minimum(signed, bound.creep)])


def error_bounds(
    bound: ErrorBound, predicted: Numbers, travels: Numbers, before: Numbers, after: Numbers
) -> tuple[Any, Any]:
    """How far below, and how far above, the predicted position each joint may be at the end of a window.

    Args:
        predicted: The predicted displacement over the window, of shape (n, windows).
        travels: The integrals over the window of the four `speeds_of` the command, once low-passed.
        before: The low-passed positive and negative speeds at the window's start.
        after: The low-passed velocity at its end.
    """
    xp = namespace(predicted, travels, bound.floor)
    forward, backward, forward_creep, backward_creep = travels
    travel = forward + backward

    def term(slopes: Any, amount: Any) -> Any:
        return total(slopes[..., None] * xp.minimum(amount, bound.knots[:, None, None]))

    def side(towards: Any, away: Any, creep: Any, gained: Any) -> Any:
        # Falling short cannot take a joint backwards, which is what lets a robot leave a boundary.
        short = xp.minimum(term(bound.behind, away) + creep, xp.maximum(gained, 0) + towards)
        return term(bound.ahead, towards) + short

    common = bound.floor[:, None] + term(bound.aside, most_of_the_others(travel))
    common += bound.timing * xp.minimum(before[0] + before[1] + travel / bound.fading, bound.speed)
    below, above = (
        side(backward, forward, forward_creep, predicted),
        side(forward, backward, backward_creep, -predicted),
    )
    early = bound.quick[:, None] * (after - before[0] + before[1])
    return common + below + xp.maximum(-early, 0), common + above + xp.maximum(early, 0)


def cruise_bound(bound: ErrorBound, speeds: np.ndarray, ramping: float) -> Float[np.ndarray, " n"]:
    """Each joint's bound at the end of a stop from these `speeds`, whose ramp takes `ramping` seconds."""
    before = speeds_of(bound, speeds[:, None])
    travels = before * (bound.fading + ramping / 2)
    return np.maximum(*error_bounds(bound, travels[0], travels, before, 0))[:, 0]


def most_of_the_others(travel: Float[Numbers, "n windows"]) -> Float[Numbers, "n windows"]:
    return largest(travel[:, None] * ~np.eye(len(travel), dtype=bool)[..., None])
