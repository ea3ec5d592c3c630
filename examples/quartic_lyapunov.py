"""Swap in another V: a quartic, for a nonlinear system whose ‖x‖ can grow fivefold and then decays."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy.integrate import odeint

import mfcbf_jax as mf


def dynamics(x: np.ndarray, _: float) -> list[float]:
    return [-x[0] + 2 * x[1] ** 2, -x[1]]


def init(key: jax.Array, n: int) -> jax.Array:
    return jnp.eye(n) + 0.1 * jax.random.normal(key, (n, n))


def quartic(factor: jax.Array, x: jax.Array) -> jax.Array:
    return x @ x + jnp.sum((factor @ x**2) ** 2)


period, key = 0.04, jax.random.key(0)
starts = np.random.default_rng(0).uniform(-10, 10, (12, 2))
trajectories = [odeint(dynamics, start, period * np.arange(250)) for start in starts]

fit = mf.fit_lyapunov(
    trajectories, period, key, candidate=mf.Candidate(init, quartic), optimiser=optax.adam(0.05)
)
print(f"λ = {fit.decay_rate:.3f} with ε = {fit.epsilon:.2g}. Near zero, the system allows at most 2.")
