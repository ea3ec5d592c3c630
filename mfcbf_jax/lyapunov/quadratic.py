"""One training run for V = eᵀPe. The decay condition is linear in P, so a few of the samples decide it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int

from mfcbf_jax.lyapunov.bisection import Bracket, Trained, either
from mfcbf_jax.lyapunov.decay import TINY, Samples, excess, proven_rate
from mfcbf_jax.lyapunov.network import CholeskyNetwork, cholesky_factor, lyapunov_matrix
from mfcbf_jax.lyapunov.training import Loss, hinge_loss

BLOCKS = 256  # the data is cut into blocks, and training sees only a working set:
KEPT = 4  # this many samples of each block,
REFRESH = 50  # of which, after this many epochs, the mildest gives way to the block's worst
_NEARLY_ACTIVE = 0.3  # a residual this far below zero counts half in shaping the steps


class LinearSamples(NamedTuple):
    """Each sample's V, and its V̇ or later V, as rows that multiply P's upper triangle."""

    now: Array
    after: Array
    window: Array


def linear_samples(samples: Samples) -> LinearSamples:
    """Their number must be a multiple of `BLOCKS`."""
    state, after, window = map(jnp.asarray, samples)
    later = _features(jnp.where(window[:, None] > 0, after, 2 * state), after)
    return LinearSamples(_features(state, state), later, window)


def first_working_set(count: int) -> Int[np.ndarray, "kept blocks"]:
    spread = np.arange(KEPT * BLOCKS, dtype=np.int32) * (count // BLOCKS) // KEPT
    return spread.reshape(BLOCKS, KEPT).T


def train_quadratic(
    weights: Any,
    rows: LinearSamples,
    bracket: Bracket,
    rate: Array,
    optimiser: optax.GradientTransformation,
    epochs: int,
    loss: Loss = hinge_loss,
    *,
    gamma: Any,
    slack: Any,
    condition: Any,
    top: Any,
) -> Trained:
    """`training.train` for the paper's network, whose parameters are given and returned as the matrix P.

    Args:
        weights: The network's, at the start.
        rows: From `linear_samples`.
        bracket: Its `latest` is the P to start from, and the working set.
        slack: ε/λ, with P's least eigenvalue 1.
        condition: The cap on P's condition number.
    """
    (matrix, working_set), level, top = bracket.latest, jnp.asarray(slack), jnp.asarray(top)
    n = len(matrix)
    upper, basis = np.triu_indices(n), jnp.linalg.cholesky(matrix)
    summary = rows.now.mean(0) / jnp.linalg.norm(rows.now.mean(0))
    flat, unflatten = ravel_pytree(weights)  # one vector makes the optimiser's update one loop
    stepper = optax.with_extra_args_support(optimiser)

    def outputs(flat: Array) -> Any:
        return CholeskyNetwork(n).apply(unflatten(flat), summary)

    def matrix_from(entries: Array) -> Array:
        # Learning L relative to the last factor keeps an ill-conditioned P as easy as a round one.
        return lyapunov_matrix(basis @ cholesky_factor(entries, n), condition)

    def pick(indices: Array) -> LinearSamples:
        return jax.tree.map(lambda leaf: leaf[indices.ravel()], rows)

    def condition_on(indices: Array) -> Float[Array, "entries+1 2*samples"]:
        """Columns that turn (P's upper triangle, 1) into each sample's excess, and into its V + level."""
        now, after, window = pick(indices)
        one = jnp.ones((1, len(window)))
        over = jnp.concatenate([excess(now.T, after.T, window, rate, 0 * level), -level * one])
        size = jnp.concatenate([now.T, level * one + TINY])
        # Training is bound by memory, and single precision halves it. Proofs stay in double.
        return jnp.hstack([part / jnp.abs(size).max(0) for part in (over, size)]).astype(jnp.float32)

    def residuals(matrix: Array, batch: Array) -> Array:
        over, size = (jnp.append(matrix[upper], 1).astype(batch.dtype) @ batch).reshape(2, -1)
        return (over / size).astype(matrix.dtype)

    def rate_proved_by(matrix: Array, batch: LinearSamples) -> Array:
        return proven_rate(batch.now @ matrix[upper], batch.after @ matrix[upper], batch.window, level, top)

    def refreshed(working_set: Array, matrix: Array) -> Array:
        now, after = rows.now @ matrix[upper], rows.after @ matrix[upper]
        residual = excess(now, after, rows.window, rate, level) / (now + level + TINY)
        blocks, indices = residual.reshape(BLOCKS, -1), jnp.arange(residual.size, dtype=jnp.int32)
        # On a CPU these two plain reductions are quicker than one argmax.
        worst = jnp.where(blocks == blocks.max(1, keepdims=True), indices.reshape(BLOCKS, -1), 0).max(1)
        mildest = jnp.arange(KEPT)[:, None] == residual[working_set].argmin(0)
        return jnp.where(mildest & (working_set != worst).all(0), worst, working_set)

    # Each training starts from the last P, and with shorter steps as the bracket narrows.
    origin, nearby = outputs(flat), condition_on(working_set)
    steps = _preconditioner(lambda entries: residuals(matrix_from(entries), nearby), len(origin))
    steps *= jnp.sqrt(1 - bracket.low / bracket.high)

    def train_on_working_set(carry: tuple, _: None) -> tuple[tuple, Array]:
        training, working_set, best = carry
        batch = condition_on(working_set)

        def objective(flat: Array) -> tuple[Array, Array]:
            matrix = matrix_from(steps @ (outputs(flat) - origin))
            return loss(residuals(matrix, batch) + gamma), matrix

        def epoch(training: tuple, _: None) -> tuple[tuple, Array]:
            flat, moments, _ = training
            (value, matrix), gradient = jax.value_and_grad(objective, has_aux=True)(flat)
            updates, moments = stepper.update(
                gradient, moments, flat, value=value, grad=gradient, value_fn=lambda x: objective(x)[0]
            )
            return (optax.apply_updates(flat, updates), moments, matrix), value

        training, losses = jax.lax.scan(epoch, training, length=REFRESH)
        matrix = training[-1]
        working_set = refreshed(working_set, matrix)
        promise = rate_proved_by(matrix, pick(working_set))
        return (training, working_set, either(promise >= best[0], (promise, matrix), best)), losses

    carry = (flat, stepper.init(flat), matrix), working_set, (0 * top, bracket.parameters)
    (training, working_set, (_, best)), losses = jax.lax.scan(
        train_on_working_set, carry, length=epochs // REFRESH
    )
    # The working set only picks the most promising P; what it proves is settled on all the data.
    return Trained(rate_proved_by(best, rows), best, (training[-1], working_set), losses.ravel())


def _features(left: Array, right: Array) -> Float[Array, "samples entries"]:
    """Rows f with f·P[upper triangle] = leftᵀ P right."""
    i, j = np.triu_indices(left.shape[1])
    return (left[:, i] * right[:, j] + left[:, j] * right[:, i]) * np.where(i == j, 0.5, 1)


def _preconditioner(residuals: Callable[[Array], Array], entries: int) -> Float[Array, "entries entries"]:
    """A fixed last layer that shortens each direction of L by how strongly the residuals answer to it.

    Without it, Adam crawls along the narrow valleys of an oscillating system.
    """
    slopes, values = jax.jacfwd(lambda x: (residuals(x),) * 2, has_aux=True)(jnp.zeros(entries))
    weight = 1 / (1 + (values.clip(max=0) / _NEARLY_ACTIVE) ** 2)
    curvatures, directions = jnp.linalg.eigh(slopes.T * (weight / weight.sum()) @ slopes)
    return directions / jnp.sqrt(1 + curvatures.clip(min=0)) @ directions.T
