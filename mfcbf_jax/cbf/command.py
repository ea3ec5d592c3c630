"""The safety filter as a pure function, for `jit`, `vmap` and `scan`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mfcbf_jax.barriers.joint_space import Barrier, Barriers, JointLimits, Rows, as_tuple, barrier_rows
from mfcbf_jax.cbf._class_k import allowed_decay, is_one_number
from mfcbf_jax.cbf._qp import Metric, finite, metric_of, nearest_command, unit_rows
from mfcbf_jax.cbf._qp import with_speed_limits as with_speed_limits
from mfcbf_jax.cbf._status import Status
from mfcbf_jax.cbf.projection import ULPS
from mfcbf_jax.errors import InputError
from mfcbf_jax.runtime.arrays import Numbers, as_floats, fit, refuse
from mfcbf_jax.runtime.reductions import every, largest, root, smallest, total

_COARSEST = 0.02  # a command that rounding may put this far over a row is out of range


class FilterInfo(NamedTuple):
    """Arrays from `filter_command`; a float and a `Status` from a filter made by `make_filter`."""

    h_min: Any
    status: Any


class _Program(NamedTuple):
    """The quadratic program, but for the barriers and α. None leaves a term out of the compiled code."""

    q: Array
    target: Array
    margin: Array
    epsilon: Array | None
    max_speed: Array | None
    metric: Metric | None
    input_matrix: Array | None


def filter_command(
    barriers: Barriers,
    q: Numbers,
    u_desired: Numbers,
    alpha: Any,
    margin: Numbers = 0.0,
    max_speed: Numbers | None = None,
    joint_alpha: Numbers | None = None,
    *,
    epsilon: Numbers | None = None,
    weight: Any = None,
    input_matrix: Any = None,
) -> tuple[Float[Array, " inputs"], FilterInfo]:
    """The control barrier function's quadratic program, for a robot with q̇ = gu:

        minimise    (u − u_desired)ᵀ W (u − u_desired)
        subject to  ∇h·gu + ∂h/∂t ≥ −α(h − margin·‖∇h‖) + ε  for every barrier,  and  |u| ≤ max_speed.

    The arithmetic has JAX's current precision. The command can be differentiated, forwards or in reverse,
    with respect to every argument; where the status is INFEASIBLE or INVALID, the derivative is zero.

    Args:
        barriers: One, a list, or none. Each gives one or more h.
        q: The measured position.
        u_desired: What the controller asks for.
        alpha: α: a gain in 1/s; a class-K function of one h, written with `jax.numpy`; or a list with one of
            either for each barrier, or for each value of `barrier_values`.
        margin: A distance in q's unit, whatever the scale of h.
        max_speed: One number, or one for each input.
        joint_alpha: A row whose gradient has one joint alone takes that joint's α, if it exceeds `alpha`.
        epsilon: ε, in h's unit per second. With no margin, this is the paper's ∇h·u ≥ −α(h − ε/α).
        weight: W: a positive definite matrix, its diagonal, or a function of q. By default the identity.
        input_matrix: g, of shape (joints, inputs), or a function of q. By default the identity.
    """
    opened = {"epsilon": epsilon, "weight": weight, "input_matrix": input_matrix}
    return solve_command(
        barriers, q, u_desired, alpha, margin, max_speed, joint_alpha, compromise=True, **opened
    )


def solve_command(
    barriers: Barriers,
    q: Numbers,
    u_desired: Numbers,
    alpha: Any,
    margin: Numbers = 0.0,
    max_speed: Numbers | None = None,
    joint_alpha: Numbers | None = None,
    *,
    compromise: bool,
    epsilon: Numbers | None = None,
    weight: Any = None,
    input_matrix: Any = None,
) -> tuple[Float[Array, " inputs"], FilterInfo]:
    """`filter_command`, except that without `compromise` an INFEASIBLE command must not be used."""
    listed, q, target = as_tuple(barriers), jnp.asarray(q, float), jnp.asarray(u_desired, float)
    matrix = None if input_matrix is None else as_floats(_at(q, input_matrix), "input_matrix")
    if matrix is None and target.shape != q.shape:
        raise InputError(f"q has shape {q.shape}, but u_desired has shape {target.shape}")
    if matrix is not None and (target.ndim != 1 or matrix.shape != (*q.shape, *target.shape)):
        raise InputError(
            f"input_matrix must have a row for each joint and a column for each input, {q.size} by "
            f"{target.size}, not shape {matrix.shape}"
        )
    margin, epsilon = fit(margin, (), "margin"), None if epsilon is None else fit(epsilon, (), "epsilon")
    for name, value in (("margin", margin), ("epsilon", epsilon)):
        if value is not None:
            refuse(value < 0, f"{name} must be zero or positive, not {value}")
    check_room(listed, margin)
    speeds = None if max_speed is None else fit(max_speed, target.shape, "max_speed")
    program = _Program(q, target, margin, epsilon, speeds, metric_of(_at(q, weight), target.size), matrix)
    if is_one_number(alpha):
        rates = None if joint_alpha is None else fit(joint_alpha, q.shape, "joint_alpha")
        return _with_one_gain(listed, fit(alpha, (), "alpha"), rates, program, compromise)
    if joint_alpha is not None:
        raise InputError("joint_alpha needs an alpha that is one number")
    return _solve_compiled(*allowed_decay(listed, q, alpha, margin), program, compromise)


def check_room(barriers: tuple[Barrier, ...], margin: Numbers) -> None:
    """Refuse joint limits that leave no position a margin away from both. Tracers cannot be checked."""
    for limits in (barrier for barrier in barriers if isinstance(barrier, JointLimits)):
        refuse(
            limits.upper - limits.lower < 2 * margin,
            "a joint's limits are closer together than two margins, so no position keeps both: widen them, "
            "or leave that joint out and hold it still",
        )


def _at(q: Array, setting: Any) -> Any:
    return setting(q) if callable(setting) else setting


@jax.jit(inline=True, static_argnames="compromise")
def _with_one_gain(
    barriers: Barriers, alpha: Array, joint_alpha: Array | None, program: _Program, compromise: bool
) -> tuple[Array, FilterInfo]:
    rows = barrier_rows(barriers, program.q, condensed=True)
    valid = jnp.isfinite(alpha) & (alpha > 0)
    if joint_alpha is not None:
        valid &= finite(joint_alpha)
        involved = rows.gradient != 0
        alone = total(involved.astype(int)) == 1
        alpha = jnp.maximum(alpha, jnp.where(alone, total(jnp.where(involved, joint_alpha[:, None], 0)), 0))
    decay = alpha * (rows.h - program.margin * root(total(rows.gradient**2)))
    return _solve(rows, decay, valid, program, compromise)


def _solve(
    rows: Rows, decay: Array, valid: Array, program: _Program, compromise: bool
) -> tuple[Array, FilterInfo]:
    """The program in which each h may fall at the rate `decay`."""
    q, target, margin, epsilon, max_speed, metric, input_matrix = program
    normals, bounds = rows.gradient, -decay - rows.rate
    valid &= finite(q, target, margin, *(metric or ())) & (margin >= 0)
    if epsilon is not None:
        bounds, valid = bounds + epsilon, valid & (epsilon >= 0)
    if input_matrix is not None:
        normals, valid = input_matrix.T @ normals, valid & finite(input_matrix)
    if max_speed is not None:
        valid &= every(max_speed >= 0)
    half_spaces, length = unit_rows(normals, bounds)
    half_spaces = half_spaces._replace(weights=jnp.where(rows.in_metres, length**2, 1))

    # A NaN or an infinity anywhere in a row reaches its bound.
    sound = jnp.isfinite(half_spaces.bounds)
    h_min = smallest(jnp.where(sound, rows.h, jnp.nan)) if len(bounds) else jnp.array(jnp.inf)
    valid &= ~jnp.isnan(h_min)
    u, solved = nearest_command(target, half_spaces, max_speed, metric, valid, compromise)
    valid &= largest(jnp.abs(u)) * (ULPS * jnp.finfo(u.dtype).eps) < _COARSEST
    valid &= finite(u)
    status = jnp.where(every(u == target), Status.PASSED, Status.FILTERED)
    status = jnp.where(valid, jnp.where(solved, status, Status.INFEASIBLE), Status.INVALID)
    return jnp.where(valid, u, 0), FilterInfo(h_min, status.astype(jnp.int32))


_solve_compiled = jax.jit(_solve, inline=True, static_argnames="compromise")
