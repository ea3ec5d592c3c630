"""The built-in velocity loops and servos, as plants."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, PRNGKeyArray

from mfcbf_jax.errors import InputError
from mfcbf_jax.runtime.arrays import Numbers, namespace
from mfcbf_jax.sim import loops, servos
from mfcbf_jax.sim._parts import POSITION, VELOCITY, Plant
from mfcbf_jax.sim.loops import LoopState, VelocityLoop
from mfcbf_jax.sim.servos import Servo, ServoState

AnyPlant = Plant | VelocityLoop | Servo


def velocity_plant(joints: int, **settings: Any) -> Plant:
    """A velocity loop: a delay, a ramp, then a lag or a second order. The settings are `make_loop`'s."""
    return as_plant(loops.make_loop(joints, **settings))


def servo_plant(joints: int, **settings: Any) -> Plant:
    """A servo that takes target positions, sags, and has an encoder. The settings are `make_servo`'s."""
    return as_plant(servos.make_servo(joints, **settings))


def as_plant(model: AnyPlant, velocity: Numbers = 0.0) -> Plant:
    """A plant as it is, or the plant of a model. A velocity loop starts settled on `velocity`."""
    if isinstance(model, Plant):
        return model
    if isinstance(model, VelocityLoop):
        xp = namespace(model.acceleration, model.leading_joint)
        return Plant(
            Partial(_start_loop, model, velocity),
            Partial(_step_loop, model),
            model.period,
            VELOCITY,
            acceleration=xp.where(model.leading_joint, model.acceleration, np.inf),
            joints=model.joints,
        )
    if isinstance(model, Servo):
        init, step = Partial(_start_servo, model), Partial(_step_servo, model)
        return Plant(
            init, step, model.period, POSITION, read=_encoder, target=_standing_target, joints=model.joints
        )
    raise InputError(f"The plant must be a Plant(init, step, period), not {model!r:.60}.")


def shifted(plant: Plant, origin: Numbers) -> Plant:
    """The same plant, with its positions and targets counted from `origin`."""
    return replace(
        plant,
        init=Partial(_shifted_init, plant, origin),
        step=Partial(_shifted_step, plant, origin),
        read=plant.read and Partial(_shifted_position, plant.read, origin),
        target=plant.target and Partial(_shifted_position, plant.target, origin),
    )


def _start_loop(loop: VelocityLoop, velocity: Array, q: Array, key: PRNGKeyArray) -> tuple:
    return loops.start(loop, q, velocity), key


def _step_loop(loop: VelocityLoop, state: tuple[LoopState, PRNGKeyArray], u: Array) -> tuple:
    now, key = state
    later = loops.step(loop, now, u, jax.random.fold_in(key, now.tick))
    return (later, key), later.q, later.velocity


def _start_servo(servo: Servo, q: Array, key: PRNGKeyArray) -> ServoState:
    return servos.start(servo, q)


def _step_servo(servo: Servo, state: ServoState, target: Array) -> tuple:
    later = servos.step(servo, state, target)
    return later, later.true_q, later.velocity


def _encoder(state: ServoState) -> Array:
    return state.q


def _standing_target(state: ServoState) -> Array:
    return state.target


def _shifted_init(plant: Plant, origin: Array, q: Array, key: PRNGKeyArray) -> Any:
    return plant.init(q + origin, key)


def _shifted_step(plant: Plant, origin: Array, state: Any, u: Array) -> tuple:
    state, q, velocity = plant.step(state, u + origin if plant.command == POSITION else u)
    return state, q - origin, velocity


def _shifted_position(function: Partial, origin: Array, state: Any) -> Array:
    return function(state) - origin
