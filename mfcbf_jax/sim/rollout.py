"""A run in terms of velocities, and `simulate` for a policy that does its own filtering."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PRNGKeyArray

from mfcbf_jax.sim._closed_loop import by_velocities, closed_loop
from mfcbf_jax.sim._parts import Shield
from mfcbf_jax.sim._plants import AnyPlant, as_plant
from mfcbf_jax.sim._shields import no_state

Policy = Callable[[Array, Array], tuple[Array, Any]]


class Rollout(NamedTuple):
    """Row k holds the command sent at that tick and the state read just before it."""

    time: Float[Array, " ticks"]
    q: Float[Array, "ticks n"]
    velocity: Float[Array, "ticks n"]
    command: Float[Array, "ticks n"]
    aux: Any


def rollout(
    loop: AnyPlant,
    policy: Policy,
    q0: ArrayLike,
    ticks: int,
    key: PRNGKeyArray,
    velocity: ArrayLike = 0.0,
) -> Rollout:
    """Run `policy(t, q) -> (u, aux)` from `q0`, settled on `velocity`. Works under jit and vmap."""

    def step(state: tuple, q: Array, *_: Any, time: Array) -> tuple:
        u, aux = policy(time, q)
        return state, u, (jnp.asarray(u), aux)

    idle, shield = by_velocities(lambda _, q: 0 * q), Shield(no_state, step, needs=("time",))
    run = closed_loop(as_plant(loop, velocity), idle, shield, []).run(q0, key, ticks)
    return Rollout(run.time, run.reading, run.velocity.at[:1].set(jnp.asarray(velocity)), *run.info)
