"""The safety filter as a pure function, for `jit`, `vmap` and `scan`."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mfcbf_jax.barriers.joint_space import Barrier, Barriers, JointLimits, Rows, as_tuple, barrier_rows
from mfcbf_jax.cbf._status import Status
from mfcbf_jax.cbf.conflict import least_violation
from mfcbf_jax.cbf.projection import ULPS, project, projection_tangent
from mfcbf_jax.errors import InputError
from mfcbf_jax.runtime.arrays import Numbers, fit, refuse
from mfcbf_jax.runtime.reductions import every, largest, root, smallest, total

_COARSEST = 0.02  # a command that rounding may put this far over a row is out of range


class FilterInfo(NamedTuple):
    """Arrays from `filter_command`; a float and a `Status` from a filter made by `make_filter`."""

    h_min: Any
    status: Any


def filter_command(
    barriers: Barriers,
    q: Numbers,
    u_desired: Numbers,
    alpha: Numbers,
    margin: Numbers = 0.0,
    max_speed: Numbers | None = None,
    joint_alpha: Numbers | None = None,
) -> tuple[Float[Array, " joints"], FilterInfo]:
    """The command nearest to `u_desired` with |u| ≤ max_speed and, for every barrier,

        ∇h·u + ∂h/∂t ≥ −α (h − margin·‖∇h‖).

    With `joint_alpha`, a row whose gradient has one joint alone takes that joint's α, if it exceeds `alpha`.
    The arithmetic has JAX's current precision. The command can be differentiated, forwards or in reverse,
    with respect to every argument; where the status is INFEASIBLE or INVALID, the derivative is zero.
    """
    return solve_command(barriers, q, u_desired, alpha, margin, max_speed, joint_alpha, compromise=True)


def solve_command(
    barriers: Barriers,
    q: Numbers,
    u_desired: Numbers,
    alpha: Numbers,
    margin: Numbers = 0.0,
    max_speed: Numbers | None = None,
    joint_alpha: Numbers | None = None,
    *,
    compromise: bool,
) -> tuple[Float[Array, " joints"], FilterInfo]:
    """`filter_command`, except that without `compromise` an INFEASIBLE command must not be used."""
    q, target = jnp.asarray(q, float), jnp.asarray(u_desired, float)
    if target.shape != q.shape:
        raise InputError(f"q has shape {q.shape}, but u_desired has shape {target.shape}")
    speeds = None if max_speed is None else fit(max_speed, q.shape, "max_speed")
    rates = None if joint_alpha is None else fit(joint_alpha, q.shape, "joint_alpha")
    alpha, margin = fit(alpha, (), "alpha"), fit(margin, (), "margin")
    refuse(margin < 0, f"margin must be zero or positive, not {margin}")
    check_room(as_tuple(barriers), margin)
    return _filter(as_tuple(barriers), q, target, alpha, margin, speeds, rates, compromise)


def check_room(barriers: tuple[Barrier, ...], margin: Numbers) -> None:
    """Refuse joint limits that leave no position a margin away from both. Tracers cannot be checked."""
    for limits in (barrier for barrier in barriers if isinstance(barrier, JointLimits)):
        refuse(
            limits.upper - limits.lower < 2 * margin,
            "a joint's limits are closer together than two margins, so no position keeps both: widen them, "
            "or leave that joint out and hold it still",
        )


@jax.jit(inline=True, static_argnames="compromise")
def _filter(
    barriers: Barriers,
    q: Array,
    target: Array,
    alpha: Array,
    margin: Array,
    max_speed: Array | None,
    joint_alpha: Array | None,
    compromise: bool,
) -> tuple[Array, FilterInfo]:
    rows = barrier_rows(barriers, q, condensed=True)
    valid = _finite(q, target, alpha, margin) & (alpha > 0) & (margin >= 0)
    if joint_alpha is not None:
        valid &= _finite(joint_alpha)
        involved = rows.gradient != 0
        alone = total(involved.astype(int)) == 1
        alpha = jnp.maximum(alpha, jnp.where(alone, total(jnp.where(involved, joint_alpha[:, None], 0)), 0))
    if max_speed is not None:
        valid &= every(max_speed >= 0)

    normals, bounds, weights = _unit_rows(rows, alpha, margin)
    # A NaN or an infinity anywhere in a row reaches its bound.
    h_min = smallest(jnp.where(jnp.isfinite(bounds), rows.h, jnp.nan)) if len(bounds) else jnp.array(jnp.inf)
    valid &= ~jnp.isnan(h_min)
    u, solved = _nearest_command(target, normals, bounds, weights, max_speed, valid, compromise)
    valid &= largest(jnp.abs(u)) * (ULPS * jnp.finfo(u.dtype).eps) < _COARSEST
    valid &= _finite(u)
    status = jnp.where(every(u == target), Status.PASSED, Status.FILTERED)
    status = jnp.where(valid, jnp.where(solved, status, Status.INFEASIBLE), Status.INVALID)
    return jnp.where(valid, u, 0), FilterInfo(h_min, status.astype(jnp.int32))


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
    """The projection and true; or, failing that, the nearest of the least-violating commands and false."""
    epsilon = float(jnp.finfo(target.dtype).eps)
    if max_speed is not None:
        normals, bounds = with_speed_limits(normals, bounds, max_speed)
        weights = jnp.concatenate([weights, np.full(2 * len(target), epsilon**-0.5)])

    def within_limits(u: Array) -> Array:
        return u if max_speed is None else jnp.clip(u, -max_speed, max_speed)

    if len(bounds) <= 1 or not compromise:
        u, solved = project(target, normals, bounds, wanted)
        return within_limits(u), solved

    # A conflict is projected again, with relaxed bounds. As a loop, the projection is compiled only once.
    def attempt(state: tuple[Array, ...]) -> tuple[Array, ...]:
        u, current, attempts, _ = state
        nearest, found = project(target, normals, current, wanted)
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
        moved = projection_tangent((target, normals, bounds), (moved, turned, raised), u)
    return (u, solved), (jnp.where(solved & wanted, moved, 0), np.zeros((), jax.dtypes.float0))


def with_speed_limits(normals: Array, bounds: Array, max_speed: Array) -> tuple[Array, Array]:
    axes = np.eye(len(normals))
    return jnp.hstack([normals, np.hstack([axes, -axes])]), jnp.concatenate([bounds, -max_speed, -max_speed])


def _unit_rows(rows: Rows, alpha: Array, margin: Array) -> tuple[Array, Array, Array]:
    """The rows as normal·u ≥ bound, with normals of length one or zero, and their weights in a conflict."""
    length = root(total(rows.gradient**2))
    bounds = -alpha * (rows.h - margin * length) - rows.rate
    scale = 1 / jnp.where(length > 0, length, 1)
    return rows.gradient * scale, bounds * scale, jnp.where(rows.in_metres, length**2, 1)


def _finite(*arrays: Array) -> Bool[Array, ""]:
    return every(jnp.stack([every(jnp.isfinite(array).ravel()) for array in arrays]))
