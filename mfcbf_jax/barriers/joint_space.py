"""Barriers in joint space. A barrier is a pytree that turns a position into rows, safe where h ≥ 0.

The constructors accept NumPy arrays, lists and JAX tracers, so a barrier can be built anew at every tick
or inside `jit` and `vmap`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mfcbf_jax.barriers._names import Name, Names, as_names, each_name, named_pytree
from mfcbf_jax.barriers.path_bounds import PathBound, Paths, balls_bound, planar_bound, sampled_bound
from mfcbf_jax.barriers.rows import Rows, joined
from mfcbf_jax.errors import InputError
from mfcbf_jax.runtime.arrays import Numbers, as_floats, fit, namespace, refuse
from mfcbf_jax.runtime.reductions import every, least, root, total

# Stands in for the distance to a joint limit at infinity, since an infinite h marks invalid input.
_FAR = 1e30


class Barrier(ABC):
    @property
    def joints(self) -> int | None:
        """The length of `q`, if this barrier fixes it."""
        return None

    @abstractmethod
    def rows(self, q: Float[Array, " joints"]) -> Rows: ...

    def constraints(self, q: Float[Array, " joints"]) -> Rows:
        """What the filter keeps: `rows`, or fewer that imply them."""
        return self.rows(q)

    def path_bound(
        self, q: Float[Array, " joints"], ahead: Float[Array, " joints"], horizon: Array
    ) -> PathBound:
        """What the guard checks on paths that lead from `q` by about `ahead`, within `horizon` seconds."""
        return sampled_bound(self.rows, q)

    fence = path_bound  # its released name

    def __init_subclass__(cls) -> None:
        """A subclass may override `path_bound` under either name."""
        if own := vars(cls).get("path_bound") or vars(cls).get("fence"):
            cls.path_bound = cls.fence = own  # type: ignore[method-assign]

    def seen_moving(self, rates: Self) -> Self:
        """This barrier, moving as its numbers were seen to change wherever it gives no velocity itself."""
        return self

    def independent_parts(self) -> tuple["Barrier", ...]:
        """Barriers that together are this one. The guard keeps a level for each, so that one that moves
        loosens nothing for the others. Their opaque arrays come in the same order as its own.
        """
        return (self,)

    def as_of(self, time: Any) -> Self:
        """This barrier at that time of the guard's clock, grown by all that its sensors may have missed."""
        return self

    def expired_age(self, time: Any) -> Any:
        """The age of a sensor's frame that is too old to go by at that time; otherwise zero."""
        return 0.0

    def named_values(self, q: Float[np.ndarray, " joints"]) -> tuple[np.ndarray, list[str]]:
        """Values of h with what each stands for, to explain a tick. Ours use NumPy, and compile nothing."""
        h = np.asarray(self.rows(jnp.asarray(q)).h)
        return h, each_name((), len(h), type(self).__name__)


Barriers = Barrier | Sequence[Barrier]


@named_pytree
@dataclass(frozen=True, eq=False)
class Sphere(Barrier):
    center: Float[Array, "spheres joints"]
    radius: Float[Array, " spheres"]
    velocity: Float[Array, "spheres joints"]
    names: Names = ()

    @property
    def joints(self) -> int:
        return self.center.shape[-1]

    def rows(self, q: Float[Array, " joints"]) -> Rows:
        offset = (q - self.center).T
        distance = root(total(offset**2))
        # At the very centre every direction leads out; take the first joint's.
        outward = jnp.where(distance == 0, jnp.eye(len(q), 1), offset / jnp.where(distance == 0, 1, distance))
        return Rows(distance - self.radius, outward, -total(outward * self.velocity.T))

    def shifted(self, by: Float[Array, "spheres joints"]) -> Self:
        return replace(self, center=self.center + by)

    def path_bound(
        self, q: Float[Array, " joints"], ahead: Float[Array, " joints"], horizon: Array
    ) -> PathBound:
        return balls_bound((q - self.center).T, self.radius, self.velocity.T, self.rows(q), ahead, horizon)

    def seen_moving(self, rates: Self) -> Self:
        return replace(self, velocity=given_or_seen(self.velocity, rates.center))

    def named_values(self, q: Float[np.ndarray, " joints"]) -> tuple[np.ndarray, list[str]]:
        h = np.linalg.norm(q - self.center, axis=1) - self.radius
        return h, each_name(self.names, len(h), "sphere")


@named_pytree
@dataclass(frozen=True, eq=False)
class HalfSpace(Barrier):
    normal: Float[Array, "planes joints"]
    offset: Float[Array, " planes"]
    velocity: Float[Array, "planes joints"]
    names: Names = ()

    @property
    def joints(self) -> int:
        return self.normal.shape[-1]

    def rows(self, q: Float[Array, " joints"]) -> Rows:
        normal = jnp.asarray(self.normal).T
        return Rows(total(normal * q[:, None]) - self.offset, normal, -total(normal * self.velocity.T))

    def shifted(self, by: Float[Array, "planes joints"]) -> Self:
        return replace(self, offset=self.offset + (self.normal * by).sum(axis=-1))

    def path_bound(
        self, q: Float[Array, " joints"], ahead: Float[Array, " joints"], horizon: Array
    ) -> PathBound:
        return planar_bound(self.rows(q), horizon, ahead)

    def seen_moving(self, rates: Self) -> Self:
        seen = self.normal * (rates.offset / total(self.normal.T**2))[:, None]
        return replace(self, velocity=given_or_seen(self.velocity, seen))

    def named_values(self, q: Float[np.ndarray, " joints"]) -> tuple[np.ndarray, list[str]]:
        h = np.asarray(self.normal) @ q - np.asarray(self.offset)
        return h, each_name(self.names, len(h), "half-space")


@named_pytree
@dataclass(frozen=True, eq=False)
class JointLimits(Barrier):
    lower: Float[Array, "*joints"]
    upper: Float[Array, "*joints"]
    names: Names = ()  # of the joints

    @property
    def joints(self) -> int | None:
        return self.lower.shape[-1] if self.lower.ndim else None

    def rows(self, q: Float[Array, " joints"]) -> Rows:
        h = jnp.minimum(jnp.concatenate([q - self.lower, self.upper - q]), _FAR)
        axes = np.eye(len(q))
        return Rows(h, jnp.asarray(np.hstack([axes, -axes]), h.dtype), jnp.zeros_like(h))

    def path_bound(
        self, q: Float[Array, " joints"], ahead: Float[Array, " joints"], horizon: Array
    ) -> PathBound:
        now = self.rows(q)

        def along(paths: Paths) -> tuple[Array, None]:
            moved = jnp.vstack([paths.center - paths.spread, -paths.center - paths.spread])
            return now.h[:, None] + moved, None

        return PathBound(least(now.h), now, along)

    def named_values(self, q: Float[np.ndarray, " joints"]) -> tuple[np.ndarray, list[str]]:
        joints = each_name(self.names, len(q), "joint")
        names = [f"{side} limit of {joint}" for side in ("lower", "upper") for joint in joints]
        return np.concatenate([q - self.lower, self.upper - q]), names


@named_pytree
@dataclass(frozen=True, eq=False)
class CustomBarrier(Barrier):
    function: Callable[..., Any] = field(metadata={"static": True})
    parameters: tuple[Array, ...]
    rates: tuple[Array, ...]
    lipschitz: float | None = field(default=None, metadata={"static": True})
    names: Names = ()

    def rows(self, q: Float[Array, " joints"]) -> Rows:
        here = self._slopes(q)
        kinked = jnp.isnan(here).any(axis=0)
        found = jax.lax.cond(
            kinked.any(), lambda: jnp.where(kinked, self._slopes(beside(q)), here), lambda: here
        )
        return Rows(self._values(q, self.parameters), found[:-1], found[-1])

    def path_bound(
        self, q: Float[Array, " joints"], ahead: Float[Array, " joints"], horizon: Array
    ) -> PathBound:
        def rows(q: Array) -> Rows:
            slopes = self._slopes(beside(q))
            return Rows(self._values(q, self.parameters), slopes[:-1], slopes[-1])

        return sampled_bound(rows, q, self.lipschitz)

    def seen_moving(self, rates: Self) -> Self:
        pairs = zip(self.rates, rates.parameters, strict=True)
        return replace(
            self, rates=tuple(jnp.where(jnp.any(given != 0), given, seen) for given, seen in pairs)
        )

    def named_values(self, q: Float[np.ndarray, " joints"]) -> tuple[np.ndarray, list[str]]:
        h = np.asarray(self._values(jnp.asarray(q), self.parameters))
        return h, each_name(self.names, len(h), "custom barrier")

    def _values(self, q: Array, parameters: tuple[Array, ...]) -> Array:
        h = jnp.asarray(self.function(q, *(jnp.asarray(x, q.dtype) for x in parameters)))
        if h.dtype == bool:  # Its gradient is zero, so it would guard nothing.
            raise InputError("a custom barrier must return numbers, such as a distance, not true or false")
        return h.astype(q.dtype).ravel()

    def _slopes(self, q: Array) -> Float[Array, "joints+1 rows"]:
        parameters, rates = jax.tree.map(lambda x: jnp.asarray(x, q.dtype), (self.parameters, self.rates))
        rate = jax.jvp(lambda moved: self._values(q, moved), (parameters,), (rates,))[1]
        return jnp.vstack([jax.jacfwd(self._values)(q, parameters).T, rate])

    def check_indices(self, joints: int) -> None:
        """JAX reads the last entry in place of one that does not exist, which would guard the wrong joint."""
        with suppress(AttributeError, TypeError), np.errstate(all="ignore"):  # It may need JAX's own arrays.
            try:
                self.function(np.zeros(joints), *self.parameters)
            except IndexError as error:
                raise InputError(f"a custom barrier does not fit {joints} joints: {error}") from None


def joined_values(found: Iterable[tuple[np.ndarray, list[str]]]) -> tuple[np.ndarray, list[str]]:
    """Several results of `Barrier.named_values` as one."""
    pairs = list(found)
    return np.concatenate([[], *(h for h, _ in pairs)]), [name for _, names in pairs for name in names]


def worst_age(ages: Sequence[Any]) -> Any:
    """Of some `Barrier.expired_age`, the one that is furthest from zero."""
    return reduce(
        lambda one, other: namespace(one, other).where(abs(one) > abs(other), one, other), ages, 0.0
    )


def beside(q: Array) -> Array:
    """A norm has no derivative at zero, and a robot may well start there. This point, next to q, has one."""
    return q + 1000 * jnp.finfo(q.dtype).eps * (1 + abs(q)) * jnp.arange(1, len(q) + 1)


def given_or_seen(given: Float[Array, "count n"], seen: Float[Array, "count n"]) -> Float[Array, "count n"]:
    return jnp.where(every(jnp.asarray(given).T == 0)[:, None], seen, given)


def sphere(center: Numbers, radius: Numbers, velocity: Numbers = 0.0, *, name: Name = None) -> Sphere:
    """Keep `q` out of a ball: h = ‖q − center‖ − radius.

    Args:
        center: Of shape (n,), or (m, n) for many.
        radius: One number, or one for each.
        velocity: Of the centre.
        name: What messages call it: one text, or one for each.
    """
    centers = one_per_row(center, "a sphere's center")
    radii = fit(radius, centers.shape[:1], "a sphere's radius")
    refuse(radii < 0, "a sphere's radius must not be negative")
    velocities = fit(velocity, centers.shape, "a sphere's velocity")
    return Sphere(centers, radii, velocities, as_names(name, len(radii)))


def half_space(normal: Numbers, offset: Numbers, velocity: Numbers = 0.0, *, name: Name = None) -> HalfSpace:
    """Keep normal·q ≥ offset: h = normal·q − offset.

    Args:
        normal: Towards the free side. Of shape (n,), or (m, n) for many.
        offset: One number, or one for each.
        velocity: Of a point on the boundary.
        name: What messages call it: one text, or one for each.
    """
    normals = one_per_row(normal, "a half-space's normal")
    refuse((normals == 0).all(axis=-1), "a half-space's normal must not be zero")
    offsets = fit(offset, normals.shape[:1], "a half-space's offset")
    velocities = fit(velocity, normals.shape, "a half-space's velocity")
    return HalfSpace(normals, offsets, velocities, as_names(name, len(offsets)))


def joint_limits(lower: Numbers, upper: Numbers, *, name: Name = None) -> JointLimits:
    """Keep lower ≤ q ≤ upper: h = q − lower, and h = upper − q.

    Args:
        lower: One number or one for each joint, infinite where there is no limit.
        upper: Likewise.
        name: What messages call the joints: one text, or one for each.
    """
    lowest, highest = as_floats(lower, "the lower joint limit"), as_floats(upper, "the upper joint limit")
    shape = (lowest.shape or highest.shape)[-1:]
    lowest, highest = (
        fit(lowest, shape, "the lower joint limit"),
        fit(highest, shape, "the upper joint limit"),
    )
    refuse(lowest > highest, "a lower joint limit is above its upper limit")
    return JointLimits(lowest, highest, as_names(name, *shape))


def custom_barrier(
    function: Callable[..., Any],
    *parameters: Numbers,
    rates: Sequence[Numbers] | None = None,
    lipschitz: float | None = None,
    name: Name = None,
) -> CustomBarrier:
    """Keep every value of h = function(q, *parameters) at or above zero.

    Args:
        function: Written with `jax.numpy`.
        parameters: Numbers that may change from tick to tick.
        rates: The time derivative of each parameter.
        lipschitz: A bound on ‖∇h‖, which lets the guard prove what it otherwise only samples.
        name: What messages call it: one text, or one for each value.
    """
    if not callable(function):
        raise InputError(f"a custom barrier needs a function of q, not {function!r}")
    values = tuple(as_floats(parameter, "a barrier's parameter") for parameter in parameters)
    rates = [0.0] * len(values) if rates is None else rates
    if len(rates) != len(values):
        raise InputError(f"rates needs one entry for each of the {len(values)} parameters, not {len(rates)}")
    fitted = (fit(rate, value.shape, "a parameter's rate") for rate, value in zip(rates, values, strict=True))
    if lipschitz is not None:
        lipschitz = float(fit(lipschitz, (), "lipschitz"))
        refuse(np.array(not 0 < lipschitz < np.inf), f"lipschitz must be positive, not {lipschitz}")
    return CustomBarrier(function, values, tuple(fitted), lipschitz, as_names(name))


def as_tuple(barriers: Barriers) -> tuple[Barrier, ...]:
    listed = tuple(barriers) if isinstance(barriers, list | tuple) else (barriers,)
    checked = []
    for barrier in listed:
        if not isinstance(barrier, Barrier):
            raise InputError(
                f"{type(barrier).__name__} is not a barrier: give a function of q to custom_barrier, "
                "and Cartesian shapes to arm_clearance"
            )
        checked.append(barrier)
    return tuple(checked)


def parts_of(barriers: Barriers) -> tuple[Barrier, ...]:
    return tuple(part for barrier in as_tuple(barriers) for part in barrier.independent_parts())


def barrier_rows(barriers: Barriers, q: Numbers, condensed: bool = False) -> Rows:
    """The rows of all the barriers, in order; `condensed`, their `constraints`."""
    position = jnp.asarray(q, float)
    if position.ndim != 1:
        raise InputError(f"q must hold one number per joint, not shape {position.shape}; use vmap for many")
    parts = []
    for barrier in as_tuple(barriers):
        if barrier.joints not in (None, len(position)):
            raise InputError(f"q has {len(position)} joints, but a barrier is for {barrier.joints}")
        parts.append((barrier.constraints if condensed else barrier.rows)(position))
    return joined(parts, len(position))


def barrier_values(barriers: Barriers, q: Numbers) -> Float[Array, " rows"]:
    """Every h(q), in the barriers' order."""
    return _values(as_tuple(barriers), jnp.asarray(q, float))


@jax.jit
def _values(barriers: tuple[Barrier, ...], q: Array) -> Array:
    return barrier_rows(barriers, q).h


def one_per_row(vectors: Numbers, name: str) -> Array:
    array = as_floats(vectors, name)
    if array.ndim > 2 or array.shape[-1:] == (0,):
        raise InputError(f"{name} must be one vector or a list of vectors, not of shape {array.shape}")
    return namespace(array).atleast_2d(array)
