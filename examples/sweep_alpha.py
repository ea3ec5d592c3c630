"""Sweep α and ε in one vmapped run, on the simulated twin. `mfcbf simulate -m` does this from a shell."""

import jax
import jax.numpy as jnp

import mfcbf_jax as mf

wall, twin = mf.half_space([-1.0], -1.0), mf.velocity_plant(1, lag=0.048, acceleration=5.8)


def least_h(alpha: jax.Array, epsilon: jax.Array) -> jax.Array:
    shield = mf.filter_shield(alpha, epsilon=epsilon)
    return mf.simulate(twin, lambda t, q: jnp.ones(1), shield, wall, start=[0.0], seconds=8).h.min()


alphas, epsilons = jnp.array([1.0, 2, 4, 8, 16, 32]), jnp.array([0, 0.0274, 0.08])
table = jax.jit(jax.vmap(jax.vmap(least_h, (None, 0)), (0, None)))(alphas, epsilons)
print(f"Simulated: the least h, for ε = {epsilons} across")
for alpha, row in zip(alphas, table, strict=True):
    print(f"α = {alpha:2.0f}", *(f"{h:8.4f}" for h in row))
