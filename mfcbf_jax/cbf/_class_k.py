"""α beyond one number: a class-K function κ, or a number or a function for each barrier."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mfcbf_jax.barriers.joint_space import Barrier, barrier_rows
from mfcbf_jax.barriers.rows import Rows
from mfcbf_jax.cbf._qp import UNLIMITED
from mfcbf_jax.errors import InputError
from mfcbf_jax.runtime.arrays import Numbers, fit, refuse
from mfcbf_jax.runtime.reductions import root, total

_ABSENT = 1e20  # an h above this stands for no boundary, as at a joint with no limit
_AT_ZERO = 1e-6  # what rounding may leave of κ(0)
_TRIED = np.append(0, np.logspace(-3, 0, 7))  # values of h at which a function is checked

_rows = jax.jit(barrier_rows, static_argnames="condensed")


def is_one_number(alpha: Any) -> bool:
    leaves = jax.tree.leaves(alpha, is_leaf=callable)
    return not any(map(callable, leaves)) and sum(map(np.size, leaves)) <= 1


def entries_of(alpha: Any) -> list[Any]:
    return [alpha] if callable(alpha) or is_one_number(alpha) else list(alpha)


def check_alpha(alpha: Any) -> None:
    """Refuse a number that is not positive, and a function that is seen not to be of class K."""
    for entry in entries_of(alpha):
        if callable(entry):
            values = _applied(entry, jnp.asarray(_TRIED, float))
            rises = (abs(values[0]) <= _AT_ZERO) & (jnp.diff(values) >= 0).all() & (values[-1] > 0)
            refuse(~rises, "alpha as a function must be zero at h = 0, and rise with h")
        else:
            rate = fit(entry, (), "alpha")
            refuse(~((rate > 0) & (rate < np.inf)), f"alpha must be positive, not {entry}")


def allowed_decay(
    barriers: tuple[Barrier, ...], q: Array, alpha: Any, margin: Numbers
) -> tuple[Rows, Float[Array, " rows"], Bool[Array, ""]]:
    """The rows; κ(h − margin·‖∇h‖), the rate at which each h may fall; and whether every κ can be used.

    The functions are called outside our `jit`, so that a new lambda compiles nothing again.
    """
    entries = entries_of(alpha)
    if callable(alpha) or len(entries) == len(barriers):
        rows = _rows(barriers, q, condensed=True)
        groups = [barriers] if callable(alpha) else barriers
        counts = [len(_rows.eval_shape(group, q, condensed=True).h) for group in groups]
    else:
        rows = _rows(barriers, q, condensed=False)
        counts = [1] * len(rows.h)
        if len(entries) != len(counts):
            raise InputError(
                f"alpha has {len(entries)} entries, for {len(barriers)} barriers with {len(counts)} values"
            )
    absent = (rows.h > _ABSENT) & jnp.isfinite(rows.h)
    beyond_margin = jnp.where(absent, 1, rows.h - margin * root(total(rows.gradient**2)))
    decays, usable, ends = [jnp.zeros(0)], jnp.array(True), np.cumsum(counts, dtype=int)
    for entry, end, count in zip(entries, ends, counts, strict=True):
        own = beyond_margin[end - count : end]
        if callable(entry):
            values = _applied(entry, jnp.append(own, 0.0))
            decays.append(values[:-1])
            usable &= (values[-1] <= _AT_ZERO) & ~((own < 0) & (values[:-1] > _AT_ZERO)).any()
        else:
            rate = fit(entry, (), "alpha")
            decays.append(rate * own)
            usable &= (rate > 0) & (rate < np.inf)
    decay = jnp.where(absent, UNLIMITED, jnp.minimum(jnp.concatenate(decays), UNLIMITED))
    return rows, jnp.where(jnp.isfinite(beyond_margin), decay, jnp.nan), usable  # κ may have hidden that


def _applied(function: Any, h: Array) -> Array:
    try:
        values = jnp.asarray(jax.vmap(function)(h), h.dtype)
    except jax.errors.JAXTypeError as error:
        raise InputError("write alpha with jax.numpy in place of NumPy and math, and without if") from error
    if values.shape != h.shape:
        raise InputError(f"alpha must give one number for one h, not shape {values.shape[1:]}")
    return values
