"""Lowering a function so that XLA makes one native routine of it, and checking that it did."""

import math
import re
from collections.abc import Callable
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax.stages import Compiled, Lowered
from jaxtyping import Array

# JAX 0.10 emits a routine whole. JAX 0.12 links the kernels of its steps, cannot link a matrix product, and
# then quietly runs every step on its own, which takes twice as long. So there the products are written out.
_LINKS_KERNELS = jax.__version_info__ >= (0, 11)
_MOST_TERMS = 128  # in a sum that is written out; each adds to the compile time


def lower(function: Callable[..., Array], arguments: tuple, one_kernel: bool) -> Lowered:
    """For the device that `arguments` are on. The program's text holds all of its constants."""
    from jax._src.config import embedded_constants_max_bytes
    from jax._src.interpreters import mlir

    here, rules = arguments[0].sharding, None
    if one_kernel and _LINKS_KERNELS:
        rules = ((jax.lax.dot_general_p, mlir.lower_fun(sum_of_products, multiple_results=False)),)
    whole = jax.jit(
        _as_one_kernel(function) if one_kernel else function, in_shardings=here, out_shardings=here
    )
    parameters = mlir.LoweringParameters(override_lowering_rules=rules, hoist_constants_as_args=False)
    with embedded_constants_max_bytes(1 << 40):
        return whole.trace(*arguments).lower(_private_parameters=parameters)


def is_one_kernel(compiled: Compiled) -> bool:
    """Whether the machine code has a routine for the whole of what `lower` was given."""
    executable: Any = compiled.runtime_executable()
    return re.search(rb"whole_routine[\w.]*_kernel", executable.serialize()) is not None


def sum_of_products(
    left: Array, right: Array, *, dimension_numbers: Any, preferred_element_type: Any = None, **_: Any
) -> Array:
    """`jax.lax.dot_general`, by multiplying and adding."""
    (left_summed, right_summed), (left_batch, right_batch) = dimension_numbers

    def arranged(x: Array, summed: Any, batch: Any) -> Array:
        free = [axis for axis in range(x.ndim) if axis not in (*summed, *batch)]
        x = x.astype(preferred_element_type or x.dtype).transpose(*summed, *batch, *free)
        return x.reshape(math.prod(x.shape[: len(summed)]), *x.shape[len(summed) :])

    # Without the barriers XLA merges this with its neighbours, and works each factor out many times over.
    left, right = jax.lax.optimization_barrier(
        (arranged(left, left_summed, left_batch), arranged(right, right_summed, right_batch))
    )
    shared = 1 + len(left_batch)
    outer = jnp.expand_dims(left, range(left.ndim, left.ndim + right.ndim - shared))
    inner = jnp.expand_dims(right, range(shared, left.ndim))
    if 0 < len(left) <= _MOST_TERMS:  # Written out, the sum is vectorised along the result's rows.
        result = reduce(jnp.add, map(jnp.multiply, jnp.unstack(outer), jnp.unstack(inner)))
    else:
        result = (outer * inner).sum(0, dtype=left.dtype)
    return jax.lax.optimization_barrier(result)


def _as_one_kernel(function: Callable[..., Array]) -> Callable[..., Array]:
    from jax.experimental.xla_metadata import set_xla_metadata

    @jax.jit
    def whole_routine(*arguments: Array) -> Array:
        return function(*arguments)

    return lambda *x: set_xla_metadata(whole_routine(*x), xla_cpu_small_call="true", inlineable="false")
