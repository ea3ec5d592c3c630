"""What to command when no command satisfies every row."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from mfcbf_jax.runtime.reductions import largest, total

_NEWTON_STEPS = 50
_LINE_STEPS = 30


def least_violation(
    normals: Float[Array, "joints rows"],
    bounds: Float[Array, " rows"],
    weights: Float[Array, " rows"],
    wanted: Bool[Array, ""],
) -> Float[Array, " joints"]:
    """A minimiser of Σ weight · max(0, bound − normal·u)², by Newton's method with exact line searches.

    Squares, unlike the largest violation, leave the rows that take no part in the conflict unbroken.

    Args:
        normals: One column for each row, of length one or zero.
        bounds: One for each.
        weights: One for each.
        wanted: Where it is false, the loops do not run.
    """
    joints = len(normals)
    bounds = jnp.maximum(bounds, -1e30)  # An infinite speed limit must not meet a weight of zero.
    epsilon = float(jnp.finfo(bounds.dtype).eps)

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        u, steps, _ = state
        violations = bounds - total(normals * u[:, None])
        pulling = jnp.where(violations > 0, weights, 0) * normals
        equations = jnp.sum(pulling[:, None] * jnp.vstack([normals, violations]), axis=-1)
        direction = _solve(equations + epsilon**0.5 * jnp.eye(joints, joints + 1, dtype=u.dtype))
        slopes = total(normals * direction[:, None])
        t = _line_minimum(violations, slopes, weights, wanted)
        # A tiny move can still release a heavy row, so progress is judged by the rows' pull.
        change = weights * (jnp.maximum(violations - t * slopes, 0) - jnp.maximum(violations, 0))
        following = u + t * direction
        return (
            following,
            steps + 1,
            largest(jnp.abs(change)) > 10 * epsilon**0.5 * largest(jnp.abs(following)),
        )

    start = (jnp.zeros(joints, bounds.dtype), jnp.int32(0), wanted)
    return jax.lax.while_loop(lambda state: state[2] & (state[1] < _NEWTON_STEPS), step, start)[0]


def _line_minimum(violations: Array, slopes: Array, weights: Array, wanted: Array) -> Array:
    """The t ≥ 0 that minimises Σ weight · max(0, violation − t·slope)², by bracketed Newton steps."""
    tolerance = float(jnp.finfo(slopes.dtype).eps) ** 0.75

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        t, low, high, steps, _ = state
        pulling = jnp.where(violations > t * slopes, weights * slopes, 0)
        descent, curvature = jnp.sum(pulling * jnp.stack([violations - t * slopes, slopes]), axis=-1)
        low, high = jnp.where(descent > 0, t, low), jnp.where(descent > 0, high, t)
        newton = jnp.where(descent == 0, t, t + descent / curvature)
        settled = jnp.abs(newton - t) <= tolerance * t
        following = jnp.where(settled | ((low < newton) & (newton < high)), newton, (low + high) / 2)
        return following, low, high, steps + 1, ~settled

    one = jnp.ones((), slopes.dtype)
    start: tuple[Array, ...] = (one, 0 * one, jnp.inf * one, jnp.int32(0), wanted)
    return jax.lax.while_loop(lambda state: state[4] & (state[3] < _LINE_STEPS), step, start)[0]


def _solve(equations: Float[Array, "n n+1"]) -> Float[Array, " n"]:
    """Gauss-Jordan for a positive definite matrix. A LAPACK call here would slow every tick's dispatch."""

    def eliminate(column: Array, table: Array) -> Array:
        pivot = table[column] / table[column, column]
        return jnp.where(
            jnp.arange(len(table))[:, None] == column, pivot, table - table[:, column, None] * pivot
        )

    return jax.lax.fori_loop(0, len(equations), eliminate, equations)[:, -1]
