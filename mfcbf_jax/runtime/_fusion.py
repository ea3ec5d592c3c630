"""Keeping XLA's CPU compiler from repeating work, above all under `vmap`."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool

FEW = 3  # joints, up to which a loop of products beats a batch of tiny matrix products


def materialised(tree: Any) -> Any:
    """The same arrays, computed once and kept.

    XLA otherwise repeats their arithmetic, one number at a time, in every loop that reads them. It removes an
    `optimization_barrier` before it fuses, but never fuses into a conditional.
    """
    opaque = jax.lax.optimization_barrier(jnp.array(True))
    return jax.lax.cond(opaque, lambda x: x, lambda x: jax.tree.map(jnp.zeros_like, x), tree)


@custom_vmap
def in_any_batch(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """`flag`; under `vmap`, whether it holds anywhere. A `cond` on it then still skips its work."""
    return flag


in_any_batch.def_vmap(lambda size, batched, flag: (in_any_batch(flag.any()), False))
