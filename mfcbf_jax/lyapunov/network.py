"""The paper's network for the Cholesky factor of V = eᵀPe."""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

WIDTH = 32


class CholeskyNetwork(nn.Module):
    """Two ReLU layers give the n(n+1)/2 entries of L.

    The input is one summary of all the training data, so L is constant along a trajectory. The network thus
    only reparameterises one matrix: a plain vector of L's entries can express exactly the same V.
    """

    states: int

    @nn.compact
    def __call__(self, summary: Float[Array, " entries"]) -> Float[Array, " entries"]:
        hidden = nn.relu(nn.Dense(WIDTH, name="first")(summary))
        hidden = nn.relu(nn.Dense(WIDTH, name="second")(hidden))
        return nn.Dense(self.states * (self.states + 1) // 2, name="output")(hidden)


def initial_weights(states: int, seeds: int, key: PRNGKeyArray) -> Any:
    """The network's weights for each seed, stacked.

    NumPy draws them, because compiling Flax's own initialisers takes longer than all the training.
    """
    generator = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    entries = states * (states + 1) // 2

    def layer(inputs: int, outputs: int, deviation: float) -> dict[str, np.ndarray]:
        kernel = generator.normal(0, deviation, (seeds, inputs, outputs))
        return {"kernel": kernel, "bias": np.zeros((seeds, outputs))}

    first, second = layer(entries, WIDTH, entries**-0.5), layer(WIDTH, WIDTH, WIDTH**-0.5)
    return {"params": {"first": first, "second": second, "output": layer(WIDTH, entries, 0.02)}}


def cholesky_factor(entries: Float[Array, " entries"], n: int) -> Float[Array, "n n"]:
    """The lower triangular L, with Lᵢᵢ = softplus(entry) = ln(1 + exp(entry)) to keep its diagonal positive.

    Args:
        entries: n(n+1)/2 numbers, row by row, as the network gives them.
        n: The number of states.
    """
    lower = jnp.zeros((n, n), entries.dtype).at[jnp.tril_indices(n)].set(entries)
    return jnp.where(jnp.eye(n, dtype=bool), nn.softplus(lower), lower)


def lyapunov_matrix(factor: Float[Array, "n n"], condition: float) -> Float[Array, "n n"]:
    """P = LLᵀ, shifted until its condition number is at most `condition`, with least eigenvalue 1.

    Args:
        factor: L.
        condition: The cap. Without one, a few trajectories "prove" rates that the system lacks.
    """
    product = factor @ factor.T
    eigenvalues = jnp.linalg.eigvalsh(product)
    shift = jnp.maximum(0, (eigenvalues[-1] - condition * eigenvalues[0]) / (condition - 1))
    return (product + shift * jnp.eye(len(product))) / (eigenvalues[0] + shift)


def lyapunov_value(matrix: Float[Array, "n n"], state: Float[Array, "*batch n"]) -> Float[Array, "*batch"]:
    """V = eᵀPe.

    Args:
        matrix: P.
        state: e, or many of them along leading axes.
    """
    return ((state @ matrix) * state).sum(axis=-1)
