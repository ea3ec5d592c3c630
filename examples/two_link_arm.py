"""Sweep α and ε on your own plant: a two-link arm, driven by torques from its own velocity controller."""

import jax
import jax.numpy as jnp

import mfcbf_jax as mf

PERIOD, LENGTH, MASS, GRAVITY = 0.002, 0.5, 2.0, 9.81  # each link's mass is at its end
DAMPING, MOST_TORQUE = jnp.array([60.0, 15.0]), jnp.array([80.0, 30.0])


def step(state: tuple, u: jax.Array) -> tuple:
    q, velocity = state
    bend, inertia = jnp.cos(q[1]), MASS * LENGTH**2
    mass = inertia * jnp.array([[3 + 2 * bend, 1 + bend], [1 + bend, 1]])
    spin = jnp.array([-velocity[1] * (2 * velocity[0] + velocity[1]), velocity[0] ** 2])
    weight = MASS * GRAVITY * LENGTH * (jnp.array([2 * jnp.cos(q[0]), 0]) + jnp.cos(q.sum()))
    torque = jnp.clip(DAMPING * (u - velocity) + weight, -MOST_TORQUE, MOST_TORQUE)
    velocity += PERIOD * jnp.linalg.solve(mass, torque - inertia * jnp.sin(q[1]) * spin - weight)
    q += PERIOD * velocity
    return (q, velocity), q, velocity


def hand_to_table(q: jax.Array) -> jax.Array:
    return LENGTH * (jnp.sin(q[0]) + jnp.sin(q.sum()))


def controller(t: jax.Array, q: jax.Array) -> jax.Array:
    return jnp.clip(3 * (jnp.array([-0.5, 0.3]) - q), -1, 1)  # for a pose under the table


arm = mf.Plant(init=lambda q, key: (q, jnp.zeros(2)), step=step, period=PERIOD)


def least_h(alpha: jax.Array, epsilon: jax.Array) -> jax.Array:
    shield, barrier = mf.filter_shield(alpha, epsilon=epsilon), mf.custom_barrier(hand_to_table)
    return mf.simulate(arm, controller, shield, barrier, start=[0.8, 0.5], seconds=8).h.min()


alphas, epsilons = jnp.array([1.0, 2, 4, 16, 64]), jnp.array([0, 0.04, 0.08])
table = jax.jit(jax.vmap(jax.vmap(least_h, (None, 0)), (0, None)))(alphas, epsilons)
print(f"Simulated: the hand's least height in metres, for ε = {epsilons} across")
for alpha, row in zip(alphas, table, strict=True):
    print(f"α = {alpha:2.0f}", *(f"{h:8.4f}" for h in row))
