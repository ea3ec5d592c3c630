"""The filter's quadratic program: the command nearest to a target, within half-spaces and speed limits."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mfcbf_jax.cbf import projection
from mfcbf_jax.cbf.conflict import least_violation
from mfcbf_jax.errors import InputError
from mfcbf_jax.runtime.arrays import Numbers, as_floats, fit, namespace, refuse
from mfcbf_jax.runtime.reductions import every, root, total

UNLIMITED = 1e30  # in place of infinity, which would turn a derivative into NaN


class HalfSpaces(NamedTuple):
    """normal·u ≥ bound, for normals of length one or zero."""

    normals: Float[Array, "inputs rows"]
    bounds: Float[Array, " rows"]
    weights: Float[Array, " rows"]  # of each one's squared violation, in a conflict


class Metric(NamedTuple):
    """A weight W = RᵀR. In v = Ru, the distance that W measures is the Euclidean one."""

    factor: Float[Array, "inputs inputs"]
    inverse: Float[Array, "inputs inputs"]


def project(
    target: Numbers, normals: Numbers, bounds: Numbers, *, weight: Numbers | None = None
) -> tuple[Float[Array, " n"], Bool[Array, ""]]:
    """Minimise (u − target)ᵀW(u − target) subject to Au ≥ b, by Goldfarb and Idnani's active-set method.

    It is exact, and works under `jit`, `vmap` and `grad` in every argument.

    Args:
        target: n numbers.
        normals: A, of shape (rows, n). Its rows may have any length.
        bounds: b, one for each row.
        weight: W: a positive definite matrix, or its diagonal. By default the identity.

    Returns:
        u, and whether it meets every row. Where the rows conflict, u has the least sum of squared distances
        outside them; where an argument is NaN, it is zero. In both cases its derivative is zero.
    """
    u, rows = as_floats(target, "target"), as_floats(normals, "normals")
    if u.ndim != 1 or rows.ndim not in (1, 2) or rows.shape[-1:] != u.shape or not u.size:
        raise InputError(f"target must have shape (n,) and normals (rows, n), not {u.shape} and {rows.shape}")
    rows = rows.reshape(-1, len(u))
    return _project(u, rows, fit(bounds, rows.shape[:1], "bounds"), metric_of(weight, len(u)))


@jax.jit
def _project(target: Array, normals: Array, bounds: Array, metric: Metric | None) -> tuple[Array, Array]:
    bounds = jnp.maximum(bounds, -UNLIMITED)
    valid = finite(target, normals, bounds, *(metric or ()))
    rows, _ = unit_rows(normals.T, bounds)
    u, solved = nearest_command(target, rows, None, metric, valid, compromise=True)
    return jnp.where(valid, u, 0), valid & solved


def unit_rows(normals: Float[Array, "inputs rows"], bounds: Array) -> tuple[HalfSpaces, Array]:
    """The same half-spaces with unit normals and equal weights; and the lengths that the normals had."""
    length = root(total(normals**2))
    scale = 1 / jnp.where(length > 0, length, 1)
    return HalfSpaces(normals * scale, bounds * scale, jnp.ones_like(length)), length


def metric_of(weight: Numbers | None, inputs: int) -> Metric | None:
    """A traced weight cannot be refused. If it is not positive definite, its factor holds NaN."""
    if weight is None:
        return None
    matrix = as_floats(weight, "weight")
    if matrix.shape not in ((), (inputs,), (inputs, inputs)):
        raise InputError(f"weight must have shape ({inputs},) or ({inputs}, {inputs}), not {matrix.shape}")
    xp = namespace(matrix)
    matrix = (matrix + matrix.T) / 2 if matrix.ndim == 2 else matrix * np.eye(inputs)
    wrong = "weight must be finite and positive definite"
    refuse(~xp.isfinite(matrix), wrong)
    try:
        factor = xp.linalg.cholesky(matrix).T
    except np.linalg.LinAlgError:
        raise InputError(wrong) from None
    factor = factor / abs(factor).max()  # The scale of W moves no minimum, and the tolerances suit 1.
    return Metric(factor, xp.linalg.inv(factor))


def nearest_command(
    target: Array,
    rows: HalfSpaces,
    max_speed: Array | None,
    metric: Metric | None,
    wanted: Any,
    compromise: bool,
) -> tuple[Array, Array]:
    """The projection and true; or, failing that, the nearest of the least-violating commands and false.

    Without `compromise` that command is not worked out, and where `wanted` is false nothing is.
    """
    if metric is None:
        return _nearest_command(target, *rows, max_speed, wanted, compromise)
    # In v = Ru the speed limits are no longer a box, so they join the rows.
    if max_speed is not None:
        rows = _with_limits(rows, jnp.minimum(max_speed, UNLIMITED))
    turned, length = unit_rows(metric.inverse.T @ rows.normals, rows.bounds)
    aim, weights = metric.factor @ target, rows.weights * jnp.where(length > 0, length**2, 1)
    v, solved = _nearest_command(aim, turned.normals, turned.bounds, weights, None, wanted, compromise)
    u = jnp.where(every(v == aim), target, metric.inverse @ v)  # a safe command passes bit for bit
    u = u if max_speed is None else jnp.clip(u, -max_speed, max_speed)
    return jnp.where(solved, u, jax.lax.stop_gradient(u)), solved


@partial(jax.custom_jvp, nondiff_argnums=(6,))
def _nearest_command(
    target: Float[Array, " joints"],
    normals: Float[Array, "joints rows"],
    bounds: Float[Array, " rows"],
    weights: Float[Array, " rows"],
    max_speed: Float[Array, " joints"] | None,
    wanted: Bool[Array, ""],
    compromise: bool,
) -> tuple[Float[Array, " joints"], Bool[Array, ""]]:
    if max_speed is not None:
        normals, bounds, weights = _with_limits(HalfSpaces(normals, bounds, weights), max_speed)

    def within_limits(u: Array) -> Array:
        return u if max_speed is None else jnp.clip(u, -max_speed, max_speed)

    if len(bounds) <= 1 or not compromise:
        u, solved = projection.project(target, normals, bounds, wanted)
        return within_limits(u), solved

    # A conflict is projected again, with relaxed bounds. As a loop, the projection is compiled only once.
    def attempt(state: tuple[Array, ...]) -> tuple[Array, ...]:
        u, current, attempts, _ = state
        nearest, found = projection.project(target, normals, current, wanted)
        conflict = wanted & ~found & (attempts == 0)

        def relax() -> tuple[Array, Array]:
            least = within_limits(least_violation(normals, bounds, weights, conflict))
            return least, jnp.minimum(bounds, total(normals * least[:, None]))

        u, current = jax.lax.cond(conflict, relax, lambda: (jnp.where(found, nearest, u), current))
        return u, current, attempts + 1, conflict

    start: tuple[Array, ...] = (target, bounds, jnp.int32(0), jnp.array(True))
    u, _, attempts, _ = jax.lax.while_loop(lambda state: state[3], attempt, start)
    return within_limits(u), attempts == 1


@_nearest_command.defjvp
def _nearest_command_jvp(compromise: bool, problem: tuple, change: tuple) -> tuple[tuple, tuple]:
    (target, normals, bounds, _, max_speed, wanted), (moved, turned, raised, _, faster, _) = problem, change
    u, solved = _nearest_command(*problem, compromise)
    if max_speed is not None:
        normals, bounds = with_speed_limits(normals, bounds, max_speed)
        turned = jnp.pad(turned, ((0, 0), (0, 2 * len(u))))
        raised = jnp.concatenate([raised, -faster, -faster])
    if len(bounds):
        moved = projection.projection_tangent((target, normals, bounds), (moved, turned, raised), u)
    return (u, solved), (jnp.where(solved & wanted, moved, 0), np.zeros((), jax.dtypes.float0))


def with_speed_limits(normals: Array, bounds: Array, max_speed: Array) -> tuple[Array, Array]:
    """The rows normal·u ≥ bound, and after them uᵢ ≥ −max_speed and −uᵢ ≥ −max_speed."""
    axes = np.eye(len(normals))
    return jnp.hstack([normals, np.hstack([axes, -axes])]), jnp.concatenate([bounds, -max_speed, -max_speed])


def _with_limits(rows: HalfSpaces, max_speed: Array) -> HalfSpaces:
    """In a conflict the limits weigh so much that only rounding breaks them."""
    heavy = np.full(2 * len(max_speed), float(jnp.finfo(rows.bounds.dtype).eps) ** -0.5)
    normals, bounds = with_speed_limits(rows.normals, rows.bounds, max_speed)
    return HalfSpaces(normals, bounds, jnp.concatenate([rows.weights, heavy]))


def finite(*arrays: Array) -> Bool[Array, ""]:
    return every(jnp.stack([every(jnp.isfinite(array).ravel()) for array in arrays]))
