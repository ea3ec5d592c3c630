"""What real robots do and the plain loops do not. Most take a plant, and give it with one more effect."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, PRNGKeyArray

from mfcbf_jax.certify.response._limiter import Limiter, follow_target, follow_velocity
from mfcbf_jax.sim._parts import POSITION, VELOCITY, Plant

_BURSTS_STREAM = 2**31 - 2  # folded into the key, of which a loop takes a stream for each tick
_SUBSTEPS = 4  # of a drive's controller in each tick


def with_jerk_limit(plant: Plant, limiter: Limiter) -> Plant:
    """The plant behind a controller that limits its acceleration and its jerk."""
    return _around(plant, Partial(_limiter_init, plant), Partial(_limiter_step, plant, limiter))


def with_stiction(servo: Plant, band: np.ndarray) -> Plant:
    """A servo that answers only to as much of its target's lead as is beyond `band`."""
    return _around(servo, Partial(_stiction_init, servo), Partial(_stiction_step, servo, band))


def with_bursts(plant: Plant, longest: float, chance: float) -> Plant:
    """At each tick, by that `chance`, the position's reading stands still for up to `longest` seconds."""
    init, step = Partial(_bursts_init, plant), Partial(_bursts_step, plant, longest, chance)
    return replace(_around(plant, init, step), read=Partial(_last_reading))


def with_flexing_links(plant: Plant, frequency: np.ndarray, damping: float, share: float) -> Plant:
    """The position is a link's, which flexes by x beyond its motor: ẍ + 2ζω·ẋ + ω²·x = −share·q̈."""
    step = Partial(_flex_step, plant, frequency, damping, share)
    return replace(_around(plant, Partial(_flex_init, plant), step), read=None)


class Drive(NamedTuple):
    """A PI velocity loop on a unit inertia, whose integral runs on while the torque is at its limit."""

    period: float
    gain: np.ndarray  # 1/s
    integral_time: np.ndarray
    torque_limit: np.ndarray
    friction: np.ndarray  # while the joint slides
    stiction: np.ndarray  # what it takes to break away


def drive_plant(drive: Drive) -> Plant:
    return Plant(
        Partial(_drive_init), Partial(_drive_step, drive), drive.period, VELOCITY, joints=len(drive.gain)
    )


def _around(plant: Plant, init: Partial, step: Partial) -> Plant:
    """A plant whose state is a pair: that of `plant`, and the effect's."""
    read, target = (x and Partial(_of_inner, x) for x in (plant.read, plant.target))
    return replace(plant, init=init, step=step, read=read, target=target)


def _of_inner(function: Partial, state: tuple) -> Array:
    return function(state[0])


def _standing(plant: Plant, state: Any, q: Array) -> Array:
    return q if plant.target is None else plant.target(state)


def _limiter_init(plant: Plant, q: Array, key: PRNGKeyArray) -> tuple:
    inner = plant.init(q, key)
    return inner, (jnp.zeros((3, len(q))), _standing(plant, inner, q))


def _limiter_step(plant: Plant, limiter: Limiter, state: tuple, u: Array) -> tuple:
    inner, (motion, last) = state
    if plant.command == POSITION:
        motion, _ = follow_target(limiter, motion, (u - last) / plant.period, plant.period)
        followed = u - motion[0]
    else:
        motion, followed = follow_velocity(limiter, motion, u, plant.period)
    inner, q, velocity = plant.step(inner, followed)
    return (inner, (motion, u)), q, velocity


def _stiction_init(servo: Plant, q: Array, key: PRNGKeyArray) -> tuple:
    inner = servo.init(q, key)
    return inner, _standing(servo, inner, q)


def _stiction_step(servo: Plant, band: Array, state: tuple, target: Array) -> tuple:
    felt = jnp.clip(state[1], target - band, target + band)
    inner, q, velocity = servo.step(state[0], felt)
    return (inner, felt), q, velocity


def _bursts_init(plant: Plant, q: Array, key: PRNGKeyArray) -> tuple:
    return plant.init(q, key), (q, jnp.zeros(()), jax.random.fold_in(key, _BURSTS_STREAM))


def _bursts_step(plant: Plant, longest: Array, chance: Array, state: tuple, u: Array) -> tuple:
    inner, q, velocity = plant.step(state[0], u)
    reading, left, key = state[1]
    begins, length = jax.random.uniform(jax.random.fold_in(key, 0), (2,))
    left = jnp.where(left > 0, left - plant.period, jnp.where(begins < chance, length * longest, 0))
    fresh = q if plant.read is None else plant.read(inner)
    return (inner, (jnp.where(left > 0, reading, fresh), left, jax.random.fold_in(key, 1))), q, velocity


def _last_reading(state: tuple) -> Array:
    return state[1][0]


def _flex_init(plant: Plant, q: Array, key: PRNGKeyArray) -> tuple:
    return plant.init(q, key), jnp.stack([q, 0 * q, 0 * q, 0 * q])


def _flex_step(plant: Plant, frequency: Array, damping: Array, share: Array, state: tuple, u: Array) -> tuple:
    inner, q, velocity = plant.step(state[0], u)
    last, last_speed, flex, rate = state[1]
    speed = (q - last) / plant.period
    rate -= share * (speed - last_speed) + plant.period * frequency * (frequency * flex + 2 * damping * rate)
    flex += plant.period * rate
    return (inner, jnp.stack([q, speed, flex, rate])), q + flex, velocity + rate


def _drive_init(q: Array, key: PRNGKeyArray) -> Array:
    return jnp.stack([q, 0 * q, 0 * q])


def _drive_step(drive: Drive, state: Array, u: Array) -> tuple:
    (q, velocity, integral), dt = state, drive.period / _SUBSTEPS
    for _ in range(_SUBSTEPS):
        integral += dt * (u - velocity) / drive.integral_time
        torque = jnp.clip(drive.gain * (u - velocity + integral), -drive.torque_limit, drive.torque_limit)
        free = velocity + dt * torque
        sliding = free - jnp.clip(free, -dt * drive.friction, dt * drive.friction)
        velocity = jnp.where((velocity == 0) & (jnp.abs(torque) < drive.stiction), 0, sliding)
        q += dt * velocity
    return jnp.stack([q, velocity, integral]), q, velocity
