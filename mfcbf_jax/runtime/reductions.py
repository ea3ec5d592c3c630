"""Sums and extremes along the first axis, written out term by term when it is short.

XLA's CPU runtime allocates for every reduction in a program at every call, whether it runs or not. With
ordinary reductions that was four fifths of the filter's time.
"""

from collections.abc import Callable
from functools import partial, reduce

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

_SHORT, _SHORT_OF_SCALARS = 8, 32


def _fold(pair: Callable[..., Array], whole: str, terms: Array) -> Array:
    short = _SHORT if whole == "sum" or terms.ndim > 1 else _SHORT_OF_SCALARS
    if isinstance(terms, jax.Array) and 0 < len(terms) <= short:
        return reduce(pair, jnp.unstack(terms))
    return getattr(terms, whole)(axis=0)


total = partial(_fold, jnp.add, "sum")
largest = partial(_fold, jnp.maximum, "max")
smallest = partial(_fold, jnp.minimum, "min")
every = partial(_fold, jnp.logical_and, "all")


def least(values: Float[Array, " count"]) -> Float[Array, ""]:
    """The smallest value; infinity if there is none, and NaN unless all are finite."""
    return smallest(jnp.where(jnp.isfinite(values), values, jnp.nan)) if len(values) else jnp.array(jnp.inf)


@jax.custom_jvp
def root(square: Array) -> Array:
    """√, with a slope of zero at zero: an infinite one would turn every gradient through it into NaN."""
    return jnp.sqrt(square)


root.defjvps(
    lambda change, length, _: change * jnp.where(length > 0, 0.5 / jnp.where(length > 0, length, 1), 0)
)


def nearly_argmax(values: Float[Array, " count"]) -> Int[Array, ""]:
    """The index of the largest value if that is positive, ignoring the values' last few bits.

    Positive floats sort as their bits do. With the index in those last bits, one integer maximum finds it,
    and that vectorises where `argmax` does not.
    """
    integer = jnp.dtype(f"int{8 * values.dtype.itemsize}")
    mask = (1 << len(values).bit_length()) - 1
    bits = jax.lax.bitcast_convert_type(values, integer)
    return largest((bits & ~mask) | jnp.arange(len(values), dtype=integer)) & mask
