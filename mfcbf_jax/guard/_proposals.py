"""Which commands the verifier is asked about. Safety does not rest on this file."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Bool

from mfcbf_jax.barriers.rows import Rows
from mfcbf_jax.guard import line_search
from mfcbf_jax.guard._verifier import Check, Lows
from mfcbf_jax.guard.steering import CLEARANCE, steer
from mfcbf_jax.guard.stopping import Motion, ramp
from mfcbf_jax.runtime.reductions import every, largest, root, smallest, total


def propose(
    check: Check, motion: Motion, now: Rows, lowest: Rows, room: Lows, stop: Array, wanted: Array
) -> tuple[line_search.Bracket, Callable, Bool[Array, ""]]:
    """Steer, and search the line from `stop` to the steered command.

    Args:
        now: The rows at the present position.
        lowest: Each at its lowest on the paths of `stop`.
        room: By how much each exceeds what is required there.

    Returns:
        The search and its step, for `let_out`; and whether it keeps ahead of every moving obstacle.
    """
    model, room = check.model, smallest(room)
    leaving, closing = check.required[0] < 0, now.rate < 0
    target, escapes = wanted, every(~(leaving & closing))
    if model.steer:
        # A timid push would be lost in a dead band, and spend the leeway for nothing.
        deeper = lowest._replace(h=lowest.h + jnp.where(closing, 0, check.required[0]))
        steered, escapes = steer(model, deeper, motion, check.sent, stop, wanted, check.seconds)
        asked = ~every(wanted == 0) | ~every(~leaving & ~closing)
        target = jnp.where(asked, steered, 0)
    target = ramp(model, check.sent, target, check.seconds)

    def rising(command: Array) -> Array:
        return total(now.gradient * command[:, None])

    # Some clearance is kept in reserve, and is spent only on getting away.
    usual, departs = (
        CLEARANCE / 2 * largest(model.max_speed) * root(total(lowest.gradient**2)),
        rising(target) > 0,
    )
    kept = jnp.where(
        departs, jnp.clip(room / 2, 0, usual), jnp.where(room < 0, usual, jnp.minimum(room, usual))
    )
    # The leeway is there for the robot's errors, so no command may spend it on purpose.
    rounding = jnp.finfo(stop.dtype).eps ** 0.6 * largest(jnp.abs(now.gradient))
    least_rise = jnp.minimum(rising(stop), jnp.maximum(-now.rate, 0)) - rounding

    def told(search: line_search.Bracket, passed: Array, room: Lows) -> tuple[line_search.Bracket, Array]:
        no_deeper = every(~leaving | (rising(search.proposal) >= least_rise))
        return line_search.narrowed(search, passed & no_deeper, smallest(room) - kept)

    # A row that only an earlier anchor can clear has an unknown room, for which the reserve stands in.
    spare = jnp.where(room < 0, departs * usual, room - kept)
    return line_search.bracket(stop, target, check.sent, spare), told, escapes
