"""Which commands the verifier is asked about. Safety does not rest on this file.

Steering gives a target command. A line search then looks, between the stopping command and that target, for
the furthest command that passes with some clearance to spare.
"""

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
from mfcbf_jax.guard.model import Model
from mfcbf_jax.guard.steering import CLEARANCE, steer
from mfcbf_jax.guard.stopping import Motion, ramp
from mfcbf_jax.runtime.reductions import every, largest, root, smallest, total

_UNTOUCHED = 0.25  # of the usual reserve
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


class _Stopped(NamedTuple):
    """How each row stands, if the robot is stopped now."""

    required: Float[Array, " rows"]  # zero, or its barrier's level
    room: Float[Array, " rows"]  # above that; negative if only an earlier anchor can clear the row
    leaving: Bool[Array, " rows"]  # it is below zero, and need only keep its level
    closing: Bool[Array, " rows"]  # its obstacle comes closer
    slack: Float[Array, " rows"]  # how far it may sink while the arm's deepest overlap does not grow
    noise: Float[Array, " rows"]  # of its sensor; zero if it has none


class _Reserve(NamedTuple):
    """The room that the search leaves in each row, beyond what the verifier requires."""

    kept: Float[Array, " rows"]  # what it aims to leave
    untouched: Float[Array, " rows"]  # on top of that; a command that leaves less than this is refused
    spare_at_stop: Float[Array, " rows"]  # what the stopping command leaves over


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
    model, stopped = check.model, _stopped(check, now, room)
    target, escapes = _target(check, motion, lowest, stopped, stop, wanted, steers)
    reserve = _reserve(model, lowest, stopped, departs=_rise(now, target) > 0)
    least_rise = _least_rise(model, now, stopped, stop)
    by_joint = model.steer and model.overshoot is not None

    def told(search: Search, verified: Array, room: Lows) -> tuple[Search, Array]:
        below_zero, least_room = room[0] + stopped.required < 0, smallest(room)
        leads_deeper = below_zero & (_rise(now, search.proposal) < least_rise)
        passed = verified & every(~leads_deeper & (least_room >= reserve.untouched))
        spare = least_room - reserve.kept - reserve.untouched
        if by_joint:
            return _narrowed_by_joint(search, now, passed, spare)
        line, chosen = line_search.narrowed(search.line, passed, spare)
        return search._replace(line=line), chosen

    line = line_search.bracket(stop, target, check.sent, reserve.spare_at_stop)
    return Search(line, target != 0, target, line.done | (not by_joint)), told, escapes


def _stopped(check: Check, now: Rows, room: Lows) -> _Stopped:
    required = check.required[0]
    slack = jnp.concatenate([_above_least(bound) for bound in check.bounds])
    return _Stopped(
        required=required,
        room=smallest(room),
        leaving=(required < 0) & (room[0] + required < 0),
        closing=now.rate < 0,
        slack=jnp.where(required < 0, slack, 0),
        noise=noise_of(check.bounds),
    )


def _above_least(bound: PathBound) -> Float[Array, " rows"]:
    """How far each row may sink before the h that it is part of does."""
    if bound.entangled is None or not bound.entangled.any():
        return jnp.zeros_like(bound.now.h)
    return jnp.where(bound.entangled, bound.now.h - jnp.where(bound.entangled, bound.now.h, jnp.inf).min(), 0)


def _target(
    check: Check,
    motion: Motion,
    lowest: Rows,
    stopped: _Stopped,
    stop: Array,
    wanted: Array,
    steers: Array | bool,
) -> tuple[Float[Array, " n"], Bool[Array, ""]]:
    """The far end of the search, steered and ramped; and whether it keeps ahead of every moving obstacle."""
    model, leaving, closing = check.model, stopped.leaving, stopped.closing
    target, escapes = wanted, every(~(leaving & closing))
    if model.steer:
        rows = _as_steering_sees(lowest, stopped)
        steered, escapes = steer(model, rows, motion, check.sent, stop, wanted, check.seconds)
        # A robot that is to stand still is moved only to give way, or to leave a boundary. What a sensor
        # shows may be an artefact, so it never leaves that unasked.
        may_move = ~every(wanted == 0) | (closing | (leaving & (stopped.noise == 0))).any()
        target = jnp.where(may_move & steers, steered, wanted)
    return ramp(model, check.sent, target, check.seconds), escapes


def _as_steering_sees(lowest: Rows, stopped: _Stopped) -> Rows:
    """A row that must be left looks deeper than it is, and one that may sink has that much room."""
    h = lowest.h - _NOISE_RESERVE * stopped.noise
    # A timid push would be lost in a dead band, and spend the leeway for nothing.
    deeper = h + jnp.where(stopped.leaving & ~stopped.closing, stopped.required, 0)
    return lowest._replace(h=jnp.where(stopped.slack > 0, jnp.maximum(stopped.slack, h), deeper))


def _reserve(model: Model, lowest: Rows, stopped: _Stopped, departs: Bool[Array, " rows"]) -> _Reserve:
    """Half of what steering keeps. It is spent only on the rows that the target `departs` from."""
    room, earlier_anchor = stopped.room, stopped.room < 0
    usual = CLEARANCE / 2 * largest(model.max_speed) * root(total(lowest.gradient**2))
    usual += _NOISE_RESERVE * stopped.noise / 2
    approaching = jnp.where(earlier_anchor, usual, jnp.minimum(room, usual))
    kept = jnp.where(departs, jnp.clip(room / 2, 0, usual), approaching)
    return _Reserve(
        kept=kept,
        # Under an earlier anchor the spending adds up, so a last part is never touched.
        untouched=jnp.where(earlier_anchor, _UNTOUCHED * usual, 0),
        # The room from that anchor is not known, and the reserve stands in for it.
        spare_at_stop=jnp.where(earlier_anchor, departs * usual, room - kept),
    )


def _rise(now: Rows, command: Array) -> Float[Array, " rows"]:
    """The rate at which `command` raises each row."""
    return total(now.gradient * command[:, None])


def _least_rise(model: Model, now: Rows, stopped: _Stopped, stop: Array) -> Float[Array, " rows"]:
    """The least `_rise` of a row that is below zero: that of stopping, or what keeps up with its obstacle.

    The leeway is there for the robot's errors, so no command may spend it on purpose.
    """
    keeping_up = jnp.maximum(-now.rate, 0)
    sinking = stopped.slack / (model.standing + 2 * model.cushion)
    rounding = jnp.finfo(stop.dtype).eps ** 0.6 * largest(jnp.abs(now.gradient))
    return jnp.minimum(_rise(now, stop), keeping_up) - sinking - rounding


def _narrowed_by_joint(search: Search, now: Rows, passed: Array, spare: Array) -> tuple[Search, Array]:
    """`line_search.narrowed`, and once that is done, one more try with the harmless joints at the target.

    Within a servo's interval, a joint that leads away from all that is too near costs no clearance.
    """
    before, stop, target = search.line, search.line.stop, search.line.target
    line, chosen = line_search.narrowed(before, passed, spare)
    # The first try is the target itself, and shows which rows are too near.
    harms = ((spare < 0) & (now.gradient * target[:, None] < 0)).any(axis=1)
    harmless = jnp.where(before.tries == 0, ~harms, search.harmless)
    best = stop + line.best * (target - stop)
    further = jnp.where(harmless, target, best)
    tried = before.done | (line.best == 1) | every(further == best)
    line = jax.tree.map(partial(jnp.where, before.done), before, line)
    return Search(line, harmless, further, tried), jnp.where(before.done, passed, chosen)
