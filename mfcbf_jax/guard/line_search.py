"""How much of a command may be sent, when all of it may not."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from mfcbf_jax.runtime.reductions import every, smallest, total

_TRIES = 5  # commands that are checked before the robot is stopped
_RETREAT = 0.4  # of the secant, after a failure


class _End(NamedTuple):
    share: Float[Array, ""]  # of the way from the stop to the target
    spare: Float[Array, " rows"]


class _Bracket(NamedTuple):
    share: Float[Array, ""]  # the next to try
    best: Float[Array, ""]  # the largest that has passed
    low: _End
    high: _End
    tries: Array
    resumed: Bool[Array, ""]  # `share` is the last tick's command
    done: Bool[Array, ""]


def furthest(check: Callable, stop: Array, target: Array, sent: Array, spare: Array) -> Array:
    """The command furthest from `stop` towards `target` that is found to pass `check`, or else `stop`.

    `check` also gives each row's spare clearance, which is `spare` at `stop`. The search aims for none, so
    that a command that is held back settles instead of going and stopping by turns.
    """
    way = target - stop
    last = total((sent - stop) * way) / total(way**2)

    def command_at(share: Array) -> Array:
        return jnp.where(share == 1, target, stop + share * way)

    def attempt(search: _Bracket) -> _Bracket:
        passed, spare = check(command_at(search.share))
        ample, first, tried = passed & every(spare >= 0), search.tries == 0, _End(search.share, spare)
        best = jnp.where(ample | (passed & ~first), jnp.maximum(search.share, search.best), search.best)
        low = jax.tree.map(lambda new, old: jnp.where(ample, new, old), tried, search.low)
        high = jax.tree.map(lambda new, old: jnp.where(ample, old, new), tried, search.high)
        room = low.spare.clip(min=0)
        secant = smallest(jnp.where(high.spare < 0, room / (room - high.spare), 1))
        # The bound is concave, so a secant from the stop overshoots. The last command is a better start.
        share = low.share + (high.share - low.share) * secant * jnp.where(passed | first, 1, _RETREAT)
        resumes = first & (last > 0) & (last < 1)
        done = (passed & ~first & ~(ample & search.resumed)) | (best == 1) | (~resumes & (share <= low.share))
        return _Bracket(jnp.where(resumes, last, share), best, low, high, search.tries + 1, resumes, done)

    one, no = jnp.ones_like(last), jnp.array(False)
    start = _Bracket(one, 0 * one, _End(0 * one, spare), _End(one, spare), jnp.int32(0), no, every(way == 0))
    best = jax.lax.while_loop(lambda search: ~search.done & (search.tries < _TRIES), attempt, start).best
    return jnp.where(best == 0, stop, command_at(best))
