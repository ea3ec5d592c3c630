"""Which commands the verifier is asked about. Safety does not rest on this file."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from mfcbf_jax.barriers.path_bounds import PathBound, noise_of
from mfcbf_jax.barriers.rows import Rows
from mfcbf_jax.guard import line_search
from mfcbf_jax.guard._verifier import Check, Lows
from mfcbf_jax.guard.steering import CLEARANCE, steer
from mfcbf_jax.guard.stopping import Motion, ramp
from mfcbf_jax.runtime.reductions import every, largest, root, smallest, total

_UNTOUCHED = 0.25
_NOISE_RESERVE = 0.6  # of a row's noise: kept in hand, so that the next frame leaves the robot in the clear


class Search(NamedTuple):
    """A line search; and after it, for a servo, its result with the harmless joints not held back."""

    line: line_search.Bracket
    harmless: Bool[Array, " n"]
    further: Float[Array, " n"]
    tried: Bool[Array, ""]  # `further` has been, or need not be

    @property
    def proposal(self) -> Array:
        return jnp.where(self.line.done, self.further, self.line.proposal)

    @property
    def done(self) -> Array:
        return self.line.done & self.tried


def propose(
    check: Check,
    motion: Motion,
    now: Rows,
    lowest: Rows,
    room: Lows,
    stop: Array,
    wanted: Array,
    steers: Array | bool,
) -> tuple[Search, Callable, Bool[Array, ""]]:
    """Steer, and search the line from `stop` to the steered command.

    Args:
        now: The rows at the present position.
        lowest: Each at its lowest on the paths of `stop`.
        room: By how much each exceeds what is required there.
        steers: False keeps the wanted direction for this tick.

    Returns:
        The search and its step, for `let_out`; and whether it keeps ahead of every moving obstacle.
    """
    model, level = check.model, check.required[0]
    leaving, closing, room = (level < 0) & (room[0] + level < 0), now.rate < 0, smallest(room)
    slack = jnp.where(level < 0, jnp.concatenate([_above_least(bound) for bound in check.bounds]), 0)
    noise = noise_of(check.bounds)
    reserve = _NOISE_RESERVE * noise
    lowest = lowest._replace(h=lowest.h - reserve)
    target, escapes = wanted, every(~(leaving & closing))
    if model.steer:
        # A timid push would be lost in a dead band, and spend the leeway for nothing.
        deeper = lowest._replace(
            h=jnp.where(
                slack > 0, jnp.maximum(slack, lowest.h), lowest.h + jnp.where(leaving & ~closing, level, 0)
            )
        )
        steered, escapes = steer(model, deeper, motion, check.sent, stop, wanted, check.seconds)
        # What a sensor shows may be an artefact, so the robot never leaves it unasked.
        asked = ~every(wanted == 0) | ((leaving & (noise == 0)) | closing).any()
        target = jnp.where(asked & steers, steered, wanted)
    target = ramp(model, check.sent, target, check.seconds)

    by_joint = model.steer and model.overshoot is not None

    def rising(command: Array) -> Array:
        return total(now.gradient * command[:, None])

    # Some clearance is kept in reserve, and is spent only on getting away.
    usual, departs = (
        CLEARANCE / 2 * largest(model.max_speed) * root(total(lowest.gradient**2)) + reserve / 2,
        rising(target) > 0,
    )
    kept = jnp.where(
        departs, jnp.clip(room / 2, 0, usual), jnp.where(room < 0, usual, jnp.minimum(room, usual))
    )
    # Under an earlier anchor that spending adds up, so a last part of the reserve is never touched.
    untouched = jnp.where(room < 0, _UNTOUCHED * usual, 0)
    # The leeway is there for the robot's errors, so no command may spend it on purpose.
    rounding = jnp.finfo(stop.dtype).eps ** 0.6 * largest(jnp.abs(now.gradient))
    least_rise = (
        jnp.minimum(rising(stop), jnp.maximum(-now.rate, 0))
        - slack / (model.standing + 2 * model.cushion)
        - rounding
    )

    def told(search: Search, passed: Array, room: Lows) -> tuple[Search, Array]:
        deeper = (room[0] + level < 0) & (rising(search.proposal) < least_rise)
        passed, spare = (
            passed & every(~deeper & (smallest(room) >= untouched)),
            smallest(room) - kept - untouched,
        )
        line, chosen = line_search.narrowed(search.line, passed, spare)
        if not by_joint:
            return search._replace(line=line), chosen
        # Within a servo's interval, a joint that leads away from all that is too near costs no clearance.
        harms = ((spare < 0) & (now.gradient * target[:, None] < 0)).any(axis=1)
        harmless = jnp.where(search.line.tries == 0, ~harms, search.harmless)
        best = stop + line.best * (target - stop)
        further = jnp.where(harmless, target, best)
        tried = search.line.done | (line.best == 1) | every(further == best)
        following = Search(_unless(search.line.done, line, search.line), harmless, further, tried)
        return following, jnp.where(search.line.done, passed, chosen)

    # A row that only an earlier anchor can clear has an unknown room, for which the reserve stands in.
    spare = jnp.where(room < 0, departs * usual, room - kept)
    line = line_search.bracket(stop, target, check.sent, spare)
    return Search(line, target != 0, target, line.done | (not by_joint)), told, escapes


def _above_least(bound: PathBound) -> Float[Array, " rows"]:
    """How far each row may sink before the h that it is part of does."""
    if bound.entangled is None or not bound.entangled.any():
        return jnp.zeros_like(bound.now.h)
    return jnp.where(bound.entangled, bound.now.h - jnp.where(bound.entangled, bound.now.h, jnp.inf).min(), 0)


def _unless(condition: Array, new: line_search.Bracket, old: line_search.Bracket) -> line_search.Bracket:
    return jax.tree.map(partial(jnp.where, condition), old, new)
