"""The command nearest to the wanted one that keeps its stopping path clear, to first order.

Safety does not rest on this: the guard checks whatever it returns.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mfcbf_jax.barriers.rows import Rows
from mfcbf_jax.cbf.command import with_speed_limits
from mfcbf_jax.cbf.projection import project
from mfcbf_jax.guard.model import VERTICES, Model
from mfcbf_jax.guard.response import error_bounds, speeds_of
from mfcbf_jax.guard.stopping import Motion, pulse_of, ramp
from mfcbf_jax.runtime.reductions import every, largest, root, total

CLEARANCE = 0.0005  # seconds of travel at full speed: what steering keeps beyond the error bound
_PUSH = 0.2  # of full speed: the fastest that the robot is moved away from a boundary that stands still
# What is asked for in turn, until a command is found: shares of the stand-off for sliding, of moving away
# from what is too near, and of giving way to what comes closer.
_ATTEMPTS = np.array([[1, 1, 1], [0.3, 1, 1], [0, 1, 1], [0, 0, 1], [0, 0, 0.5], [0, 0, 0.2], [0, 0, 0]])
_AMPLE = 1.5  # times the stand-off that sliding is estimated to need
_NEARLY = 0.99  # of the top speed along a normal, which leaves the other rows some freedom
_LOOK_AHEAD = 3  # ticks
_GIVES_WAY = 4  # the first so many do so fully
_UNWINDING = 0.4  # seconds in which a target that presses on a stuck joint should be able to come back to it


def steer(
    model: Model, lowest: Rows, motion: Motion, sent: Array, stop: Array, wanted: Array, seconds: Array
) -> tuple[Float[Array, " n"], Bool[Array, ""]]:
    """The command to ramp towards, and whether it keeps ahead of every moving obstacle.

    Args:
        lowest: Each row at its lowest on the paths of `stop`.
        sent: The last command.
        stop: The next command, if the robot were to stop.
        seconds: Since the last command.
    """
    length = root(total(lowest.gradient**2))
    scale = jnp.where(length > 0, 1 / jnp.where(length > 0, length, 1), 0)
    normals, speed = lowest.gradient * scale, largest(model.max_speed)
    unwinding, closing = _unwinding_room(model, normals), jnp.maximum(-lowest.rate * scale, 0)
    room = lowest.h * scale - CLEARANCE * speed - unwinding
    held, leaving = model.standing + model.braking_delay + 2 * model.cushion, total(normals * stop[:, None])
    # How far a unit of speed moves the path's end.
    lasting = held + model.braking_ratio * largest(jnp.abs(stop) / model.acceleration)

    def uncertainty(command: Array, recent: Array) -> Array:
        """The error bound along each normal at the end of this command's stopping path."""
        ahead = held + model.braking_ratio * largest(jnp.abs(command) / model.acceleration) / 2
        travels = (model.bound.fading * recent + ahead * speeds_of(model.bound, command))[..., None]
        below, above = error_bounds(model.bound, travels[0] - travels[1], travels, recent[..., None], 0)
        if model.overshoot is not None:  # A servo goes neither back from its start, nor on past its target.
            way, overshoot = travels[0] - travels[1], model.overshoot[:, None]
            least = (jnp.inf, jnp.inf) if model.contact else (below, above)
            below, above = (
                jnp.minimum(x, overshoot + jnp.maximum(y, 0)) for x, y in zip(least, (way, -way), strict=True)
            )
        return total(normals * jnp.where(normals > 0, below, -above))

    def nearest(target: Array, bounds: Array) -> tuple[Array, Array]:
        return project(
            target, *with_speed_limits(normals, jnp.where(length > 0, bounds, -1), model.max_speed)
        )

    # Speed widens the error bound, so sliding starves unless the robot first stands off for the speed that
    # it can keep up along the boundaries nearby. Head-on that speed is zero, and the robot comes close.
    present = uncertainty(stop, motion.faded)
    fastest = speeds_of(model.bound, model.max_speed) + speeds_of(model.bound, -model.max_speed)
    near = room + present < uncertainty(model.max_speed, fastest) + 2 * model.cushion * speed
    sliding, _ = nearest(wanted, jnp.where(near, 0, -jnp.inf))
    aside = jnp.maximum(uncertainty(sliding, speeds_of(model.bound, sliding)) - present, 0)
    # Joints that lag unequally, or are coupled, swing wide of their command.
    wide = (-normals.T @ pulse_of(model, sliding).columns[:, 1, :VERTICES]).max(axis=1)
    wide += model.cushion / 4 * total(jnp.abs(normals * sliding[:, None]))
    aside = jnp.where(near, _AMPLE * (aside + wide), 0)
    # From a target within a few ticks' reach, the ramp spends itself on the correction first.
    target = ramp(model, sent, wanted, _LOOK_AHEAD * seconds)

    top = _NEARLY * total(jnp.abs(normals) * model.max_speed[:, None])

    def attempt(carry: tuple) -> tuple:
        standing, pushing, giving = jnp.asarray(_ATTEMPTS, room.dtype)[carry[0]]
        spare = room - standing * aside + leaving * model.cushion - closing * held
        bounds = jnp.minimum(
            leaving - spare / lasting, jnp.minimum(giving * closing + pushing * _PUSH * speed, top)
        )
        return carry[0] + 1, *nearest(target, bounds)

    start = jnp.int32(0), target, jnp.array(False)
    attempts, command, found = jax.lax.while_loop(lambda c: ~c[2] & (c[0] < len(_ATTEMPTS)), attempt, start)
    command = jnp.clip(command, -model.max_speed, model.max_speed)
    if model.overshoot is not None and not model.contact:
        spent = (room < -unwinding / 2) & (lowest.h * scale > -unwinding) & (length > 0)
        command = _away_first(command, normals, spent & (largest(closing) == 0))
    outrun = ~every((closing <= top) | (lowest.h >= 0))
    escapes = (attempts <= _GIVES_WAY) & ~outrun
    return jnp.where(found, command, stop), escapes | (largest(closing) == 0)


def _unwinding_room(model: Model, normals: Float[Array, "n rows"]) -> Float[Array, " rows"] | float:
    """The clearance along each normal that lets a sticky servo come away from that boundary in good time.

    Its target rests beyond the joint by the friction, and so beyond the boundary. Until it is back, only the
    error bound clears the robot, and that widens with any speed, by its timing term.
    """
    if model.overshoot is None or model.contact:  # With contact, no target goes beyond a boundary.
        return 0.0
    friction = jnp.maximum(model.sag_spread - 2 * jnp.abs(model.sag) - model.bound.floor, 0)
    widening = 2 * model.bound.timing  # It counts a steady speed twice: as the one before, and as travel.
    # The robot rests that much further off, so this is at most half as much again as the bound at rest.
    needed = jnp.minimum(widening * friction / _UNWINDING, model.bound.floor / 2)
    return total(jnp.abs(normals) * needed[:, None])


def _away_first(command: Array, normals: Array, spent: Bool[Array, " rows"]) -> Float[Array, " n"]:
    """`command` less the joints that lead towards a `spent` row, if the others lead away from all of those.

    A joint that leads away may still be stuck, and then makes up for none that lead closer.
    """
    away = jnp.where((spent & (normals * command[:, None] < 0)).any(axis=1), 0, command)
    return jnp.where(every(~spent | (total(normals * away[:, None]) > 0)), away, command)
