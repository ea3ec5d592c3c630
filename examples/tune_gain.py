"""Tune a controller's gain by gradient descent through the filter and a simulated robot."""

import jax
import jax.numpy as jnp
import optax

import mfcbf_jax as mf

barriers, goal = [mf.sphere([0.5, 0.05], 0.2), mf.joint_limits(-0.3, 1.2)], jnp.array([1.0, 0.0])


def cost(log_gain: jax.Array, lag: jax.Array) -> jax.Array:
    plant, shield = mf.velocity_plant(2, period=0.02, lag=lag), mf.filter_shield(2.0, 0.02, max_speed=1.0)
    run = mf.simulate(plant, lambda t, q: jnp.exp(log_gain) * (goal - q), shield, barriers, [0.0, 0.0], 4)
    return jnp.mean((run.q - goal) ** 2) + jnp.mean(run.command**2)


@jax.jit
@jax.value_and_grad
def mean_cost(log_gain: jax.Array) -> jax.Array:
    return jax.vmap(cost, (None, 0))(log_gain, jnp.array([0.03, 0.06, 0.1])).mean()


log_gain, optimiser, costs = jnp.log(0.2), optax.adam(0.1), []
moments = optimiser.init(log_gain)
for _ in range(60):
    value, slope = mean_cost(log_gain)
    update, moments = optimiser.update(slope, moments)
    log_gain += update
    costs.append(float(value))
print(f"Simulated: a gain of {jnp.exp(log_gain):.2f} lowers the cost from {costs[0]:.3f} to {costs[-1]:.3f}.")
