"""Certify and guard a wheeled robot through a point ahead of its axle.

Forward speed and turn rate are not the rates of any position, and the axle cannot move sideways. A point
ahead of it can move in any direction. So that point is q, and its velocity is the command.
"""

import jax
import jax.numpy as jnp

import mfcbf_jax as mf

PERIOD, LAG, AHEAD, BODY = 0.02, 0.1, 0.25, 0.2  # s, s; then metres from the axle to the point and to the rim


def jacobian(heading: jax.Array) -> jax.Array:
    """From forward speed and turn rate to the point's velocity."""
    cos, sin = jnp.cos(heading), jnp.sin(heading)
    return jnp.array([[cos, -AHEAD * sin], [sin, AHEAD * cos]])


def init(point: jax.Array, key: jax.Array) -> tuple:
    heading = jax.random.uniform(key, minval=-jnp.pi, maxval=jnp.pi)
    return point - AHEAD * jacobian(heading)[:, 0], heading, jnp.zeros(2)


def step(state: tuple, u: jax.Array) -> tuple:
    axle, heading, twist = state
    twist += (
        PERIOD / LAG * (jnp.linalg.solve(jacobian(heading), u) - twist)
    )  # what the base is sent, and lags
    axle, heading = axle + PERIOD * twist[0] * jacobian(heading)[:, 0], heading + PERIOD * twist[1]
    return (axle, heading, twist), axle + AHEAD * jacobian(heading)[:, 0], jacobian(heading) @ twist


base, start, goal = mf.Plant(init, step, PERIOD), [0.0, 0.0], jnp.array([3.0, 0.0])
certificate = mf.learn_certificate(
    mf.record_plant(base, start, speed=0.5, unit="m/s"), mf.Settings(learner=None)
)

# At any heading the whole body lies within AHEAD + BODY of the point, so the pillar grows by that much.
pillar = mf.sphere([1.5, 0.1], 0.3 + AHEAD + BODY)
run = mf.simulate(base, lambda t, q: goal - q, mf.guard_shield(certificate), pillar, start, seconds=15)
print(f"Simulated: the least h is {run.h.min():.3f} m, and the point ends at {run.q[-1].round(2)}.")
