"""What a servo is asked for, whatever the barriers: the short way round, a limited lead, and relief."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from mfcbf_jax.guard.model import Model
from mfcbf_jax.guard.targets import Targets, chase
from mfcbf_jax.runtime.reductions import every

_RELIEF = 0.5  # seconds after a trip for which the target may go back towards the measured position
_SMOOTHING = 0.03  # seconds over which a joint's speed is measured
_SEAM = 0.3  # radians: a wanted target that jumps from this near π to this near −π, or back, has wrapped


class Servo(NamedTuple):
    in_transit: Float[Array, "ticks n"]  # the last targets, which may still be on their way; NaN before any
    velocity: Float[Array, " n"]  # measured, and low-passed
    wrapped: Bool[Array, " n"]  # the wanted target is a turn away from where it was going
    relief: Float[Array, ""]  # seconds of it that are left
    refuge: Float[Array, " n"]  # the furthest that relief takes the target back


def servo_at_rest(model: Model) -> Servo:
    zero = jnp.zeros(len(model.max_speed))
    return Servo(jnp.full((model.transit, len(zero)), jnp.nan), zero, zero > 0, zero[0], zero)


def unwrapped(model: Model, value: Array, near: Array) -> Array:
    """`value`, with each endless joint on the turn that is nearest to `near`, if that is known."""
    turns = jnp.where(model.endless * jnp.isfinite(near), jnp.round((near - value) / (2 * jnp.pi)), 0)
    return value + 2 * jnp.pi * turns


def observed(
    model: Model, servo: Servo, targets: Targets, wanted: Array, moved: Array, elapsed: Array
) -> Servo:
    """After `elapsed` seconds in which the joints were read to have `moved`, with a new `wanted`."""
    closed = -jnp.expm1(-elapsed / jnp.maximum(_SMOOTHING, 2 * model.period))
    speed = jnp.where(jnp.isfinite(moved), moved, 0) / jnp.maximum(elapsed, model.period)
    velocity = servo.velocity + closed * (
        speed.clip(-2 * model.max_speed, 2 * model.max_speed) - servo.velocity
    )
    at_the_seam = (jnp.abs(jnp.abs(jnp.stack([wanted, targets.wanted])) - jnp.pi) < _SEAM).all(axis=0)
    wraps = model.angular & at_the_seam & (wanted * targets.wanted < 0)
    return Servo(
        jnp.vstack([servo.in_transit[1:], targets.sent]),
        velocity,
        (wraps | servo.wrapped) & ~(jnp.abs(wanted - targets.sent) < jnp.pi),
        jnp.maximum(servo.relief - jnp.maximum(elapsed, model.period), 0),
        servo.refuge,
    )


def span_of(servo: Servo, q: Array) -> Float[Array, "2 n"]:
    """The least and the greatest of q and the targets in transit."""
    places = jnp.where(jnp.isnan(servo.in_transit), q, servo.in_transit)
    return jnp.stack([jnp.minimum(places.min(axis=0), q), jnp.maximum(places.max(axis=0), q)])


def asked_of(model: Model, servo: Servo, targets: Targets, q: Array, wanted: Array, elapsed: Array) -> Array:
    """The target's velocity: after the wanted target, or during relief back towards the joints."""
    back = jnp.clip(
        q + model.sag, jnp.minimum(servo.refuge, targets.sent), jnp.maximum(servo.refuge, targets.sent)
    )
    goal, last = (jnp.where(servo.relief > 0, back, x) for x in (wanted, targets.wanted))
    return chase(model, targets._replace(wanted=last), goal, elapsed)


def within_lead(model: Model, servo: Servo, targets: Targets, q: Array, velocity: Array) -> Array:
    """`velocity`, cut so that no target leads its joint by over `lead`, plus the lag of one that moves."""
    seconds = model.max_speed / model.acceleration + 2 * model.period  # enough to brake in
    gap, lagging = targets.sent - q, model.lag * servo.velocity
    lowest = (jnp.minimum(lagging, 0) - model.lead - gap) / seconds + jnp.minimum(servo.velocity, 0)
    highest = (jnp.maximum(lagging, 0) + model.lead - gap) / seconds + jnp.maximum(servo.velocity, 0)
    return jnp.clip(velocity, lowest, highest)


def relieved(
    model: Model, servo: Servo, targets: Targets, q: Array, beyond: Array, trips: Array, disturbed: Array
) -> Servo:
    """Relief begins when the monitor `trips`, and ends if the tick is `disturbed` by another fault.

    A reading that is far `beyond` the recent targets may be wrong, and no target goes there.
    """
    refuge = jnp.where(every(beyond <= model.sag_spread + model.lead), q + model.sag, targets.sent)
    relief = jnp.where(disturbed, 0, jnp.where(trips, _RELIEF, servo.relief))
    return servo._replace(relief=relief, refuge=jnp.where(trips, refuge, servo.refuge))
