"""Score your own filter in the stress experiment, beside the paper's designs and the guard."""

import jax
import jax.numpy as jnp

import mfcbf_jax as mf


def braking_filter(certificate: mf.Certificate, deceleration: float = 2.0) -> mf.Shield:
    """Approach a boundary no faster than the robot could brake: ḣ ≥ −min(2αh, √(2·deceleration·h))."""

    def allowed(h: jax.Array) -> jax.Array:
        return jnp.minimum(2 * certificate.alpha * h, jnp.sqrt(2 * deceleration * jnp.abs(h)))

    def step(state: None, q: jax.Array, wanted: jax.Array, barriers: list) -> tuple:
        u, info = mf.filter_command(barriers, q, wanted, allowed, 0.03, certificate.data.speed)
        return state, u, info

    return mf.Shield(init=lambda barriers: None, step=step)


robot = mf.velocity_plant(2, period=0.008, lag=0.05, acceleration=5.0)  # without one, random loops are drawn
scores = mf.stress({"mine": braking_filter}, robot, start=[0.0, 0.0], runs=48)
print("Simulated:", scores.select("design", "runs", "crossings", "depth", "rest", "slowdown"))
