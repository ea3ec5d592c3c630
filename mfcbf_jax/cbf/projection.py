"""The point nearest to a target that satisfies normal·u ≥ bound for many unit normals.

This is the dual active-set method of Goldfarb and Idnani (1983) for an identity Hessian. Its first step is
the closed form. The pseudo-inverse of the active normals is kept by rank-one updates, so the loop needs only
products and sums. Normals are stored joint by joint, which lets the compiler vectorise over the rows.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from mfcbf_jax.runtime.reductions import every, largest, nearly_argmax, smallest, total

ULPS = 16  # of the result: how closely any arithmetic can be asked to meet a row


class _ActiveSet(NamedTuple):
    u: Float[Array, " joints"]
    # One slot per active row; a free slot is all zeros.
    active: Float[Array, "joints slots"]
    inverse: Float[Array, "joints slots"]
    multipliers: Float[Array, " slots"]
    # The violated row that is on its way in, and the multiplier it has gathered.
    entering: Int[Array, ""]
    gathered: Float[Array, ""]
    steps: Int[Array, ""]
    running: Bool[Array, ""]


def project_onto_half_space(
    target: Float[Array, " joints"], normal: Float[Array, " joints"], bound: Float[Array, ""]
) -> Float[Array, " joints"]:
    """The paper's closed form for one barrier: u = target + max(0, bound − normal·target) normal.

    Args:
        target: The desired command.
        normal: ∇h/‖∇h‖.
        bound: −α(h − ε/α)/‖∇h‖.
    """
    short = bound - total(normal * target)
    return target + jnp.where(short <= 0, 0, short) * normal


def project(
    target: Float[Array, " joints"],
    normals: Float[Array, "joints rows"],
    bounds: Float[Array, " rows"],
    wanted: Bool[Array, ""] | bool = True,
    max_steps: int | None = None,
) -> tuple[Float[Array, " joints"], Bool[Array, ""]]:
    """Minimise ‖u − target‖ subject to normal·u ≥ bound. `mf.project` takes any rows, and has derivatives.

    Args:
        target: The desired command.
        normals: One column for each row of the program, of length one or zero.
        bounds: One for each.
        wanted: Where it is false the loop does not run, which unlike `cond` also saves the work under `vmap`.
        max_steps: By default 30 for each joint, and 20.

    Returns:
        The projection, and whether it was found.
    """
    joints, rows = normals.shape
    if rows == 0:
        return target, jnp.array(True)
    if rows == 1:
        found = (bounds[0] <= 0) | ~every(normals[:, 0] == 0)
        # The second pass removes what rounding left of a target far larger than its projection.
        once = project_onto_half_space(target, normals[:, 0], bounds[0])
        return project_onto_half_space(once, normals[:, 0], bounds[0]), found
    slots = jnp.arange(min(rows, joints))
    limit = 30 * joints + 20 if max_steps is None else max_steps
    epsilon = float(jnp.finfo(target.dtype).eps)

    def worst_row(u: Array) -> Array:
        return nearly_argmax(bounds - total(normals * u[:, None]))

    def violation(row: Array, u: Array) -> Array:
        return bounds[row] - total(normals[:, row] * u)

    def rounding(u: Array) -> Array:
        # A huge target must not excuse a violation: a row that rounding broke just enters again.
        size = largest(jnp.abs(u))
        return (
            epsilon**0.8 * jnp.minimum(1, jnp.maximum(largest(jnp.abs(target)), size)) + ULPS * epsilon * size
        )

    def step(search: _ActiveSet) -> _ActiveSet:
        normal = normals[:, search.entering]
        shares, direction = _split(normal, search.active, search.inverse)
        length = total(direction**2)
        free = smallest(jnp.where(every(search.active == 0), slots, len(slots)))
        independent = (length > epsilon) & (free < len(slots))

        # Move until the entering row holds, or until an active row's multiplier reaches zero.
        to_hold = jnp.where(independent, violation(search.entering, search.u) / length, jnp.inf)
        to_release = jnp.where(shares > epsilon**0.75, search.multipliers / shares, jnp.inf)
        distance = jnp.minimum(to_hold, smallest(to_release))
        released = smallest(jnp.where(to_release <= distance, slots, len(slots)))
        stuck = ~jnp.isfinite(distance)
        enters = (to_hold <= distance) & ~stuck
        distance = jnp.where(stuck, 0, distance)
        u = search.u + jnp.where(independent, distance, 0) * direction
        multipliers = jnp.maximum(search.multipliers - distance * shares, 0)
        gathered = search.gathered + distance

        slot = slots == jnp.where(enters, free, released)
        leaving = total(jnp.where(slot, search.inverse, 0).T)
        pivot = jnp.where(enters, direction / length, leaving / total(leaving**2))[:, None]
        weights = jnp.where(enters, shares, total(search.inverse * leaving[:, None]))
        entering = jnp.where(enters | stuck, worst_row(u), search.entering)
        return _ActiveSet(
            u=u,
            active=jnp.where(slot, jnp.where(enters, normal[:, None], 0), search.active),
            inverse=jnp.where(slot, jnp.where(enters, pivot, 0), search.inverse - pivot * weights),
            multipliers=jnp.where(slot, jnp.where(enters, gathered, 0), multipliers),
            entering=entering,
            gathered=jnp.where(enters, 0, gathered),
            steps=search.steps + 1,
            running=~stuck & (~enters | (violation(entering, u) > rounding(u))),
        )

    first = worst_row(target)
    empty = jnp.zeros((joints, len(slots)), target.dtype)
    running = wanted & (violation(first, target) > rounding(target))
    start = _ActiveSet(target, empty, empty, empty[0], first, empty[0, 0], jnp.int32(0), running)
    end = jax.lax.while_loop(lambda search: search.running & (search.steps < limit), step, start)
    # Rows that meet in a point or a plane can look in conflict by a rounding error.
    return end.u, ~end.running & (violation(end.entering, end.u) <= 100 * rounding(end.u))


def projection_tangent(problem: tuple[Array, ...], change: tuple[Array, ...], u: Array) -> Array:
    """How the projection `u` answers a `change` in `problem`, which is (target, normals, bounds).

    With the active rows N, u = target + Nμ and Nᵀu = bounds. This differentiates those two equations:

        du = f + N⁺ᵀ(dbounds − dNᵀu − Nᵀf),  where  f = dtarget + dN·μ  and  μ = N⁺(u − target).
    """
    (target, normals, bounds), (moved, turned, raised) = problem, change
    epsilon = float(jnp.finfo(u.dtype).eps)
    active = u @ normals - bounds <= 10 * epsilon**0.8 * jnp.abs(jnp.stack([u, target])).max()
    normals, turned = jnp.where(active, normals, 0), jnp.where(active, turned, 0)
    inverse = jnp.linalg.pinv(normals, rtol=epsilon**0.6)
    free = moved + turned @ (inverse @ (u - target))
    return free + (jnp.where(active, raised, 0) - u @ turned - free @ normals) @ inverse


def _split(
    normal: Float[Array, " joints"],
    active: Float[Array, "joints slots"],
    inverse: Float[Array, "joints slots"],
) -> tuple[Float[Array, " slots"], Float[Array, " joints"]]:
    """Write `normal` as shares of the active normals plus a direction orthogonal to them all."""
    shares, direction = jnp.zeros_like(active[0]), normal
    for _ in range(2):  # The second pass removes what rounding left of the first.
        more = total(inverse * direction[:, None])
        shares, direction = shares + more, direction - total((active * more).T)
    return shares, direction
