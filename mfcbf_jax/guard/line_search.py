"""Bracketing secant search for the largest safe share of the way from the stop to a target command."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from mfcbf_jax.guard._verifier import let_out
from mfcbf_jax.runtime.reductions import every, smallest, total

_TRIES = 5  # commands that are checked before the robot is stopped
_RETREAT = 0.4  # of the secant, after a failure


class _End(NamedTuple):
    share: Float[Array, ""]  # of the way from the stop to the target
    spare: Float[Array, " rows"]  # each row's clearance there, beyond what is to be kept


class Bracket(NamedTuple):
    stop: Float[Array, " n"]
    target: Float[Array, " n"]
    last: Float[Array, ""]  # the share that the last tick's command has
    share: Float[Array, ""]  # the next to try
    best: Float[Array, ""]  # the largest that has passed
    low: _End
    high: _End
    tries: Array
    resumed: Bool[Array, ""]  # `share` is `last`
    done: Bool[Array, ""]

    @property
    def proposal(self) -> Float[Array, " n"]:
        return jnp.where(self.share == 1, self.target, self.stop + self.share * (self.target - self.stop))


def bracket(stop: Array, target: Array, sent: Array, spare: Array) -> Bracket:
    """A search that tries `target` first. `sent` is the last command, and `spare` is that of `stop`."""
    way = target - stop
    last = total((sent - stop) * way) / total(way**2)
    one, no = jnp.ones_like(last), jnp.array(False)
    ends = _End(0 * one, spare), _End(one, spare)
    return Bracket(stop, target, last, one, 0 * one, *ends, jnp.int32(0), no, every(way == 0))


def narrowed(search: Bracket, passed: Array, spare: Array) -> tuple[Bracket, Bool[Array, ""]]:
    """The search after its proposal has been checked, and whether that proposal is its best so far.

    It aims for no `spare`, so that a command that is held back settles instead of chattering.
    """
    ample, first, tried = passed & every(spare >= 0), search.tries == 0, _End(search.share, spare)
    better = (ample | (passed & ~first)) & (search.share > search.best)
    low = jax.tree.map(lambda new, old: jnp.where(ample, new, old), tried, search.low)
    high = jax.tree.map(lambda new, old: jnp.where(ample, old, new), tried, search.high)
    room = low.spare.clip(min=0)
    secant = smallest(jnp.where(high.spare < 0, room / (room - high.spare), 1))
    # The bound is concave, so a secant from the stop overshoots. The last command is a better start.
    share = low.share + (high.share - low.share) * secant * jnp.where(passed | first, 1, _RETREAT)
    resumes = first & (search.last > 0) & (search.last < 1)
    settled = (passed & ~first & ~(ample & search.resumed)) | (ample & first)
    following = search._replace(
        share=jnp.where(resumes, search.last, share),
        best=jnp.where(better, search.share, search.best),
        low=low,
        high=high,
        tries=search.tries + 1,
        resumed=resumes,
        done=settled | (~resumes & ~(share > low.share)) | (search.tries + 1 >= _TRIES),
    )
    return following, better


def furthest(check: Callable, stop: Array, target: Array, sent: Array, spare: Array) -> Array:
    """The whole search, where `check` gives a command's verdict and each row's spare clearance."""
    return let_out(check, stop, bracket(stop, target, sent, spare), narrowed)
