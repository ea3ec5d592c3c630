"""Taking in users' numbers, which may be lists, NumPy or JAX arrays, or tracers."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mfcbf_jax.errors import InputError

Numbers = Any


def as_floats(value: Numbers, name: str) -> Any:
    """A float64 NumPy copy, which keeps its precision whatever JAX's setting; a tracer stays a tracer."""
    try:
        if value is None:  # NumPy would make it NaN.
            raise TypeError
        return np.array(value, dtype=np.float64)
    except jax.errors.TracerArrayConversionError:
        return jnp.asarray(value, float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers, not {value!r}") from None


def fit(value: Numbers, shape: tuple[int, ...], name: str) -> Any:
    """`value` as floats, repeated to fill `shape`."""
    array = as_floats(value, name)
    if array.shape == shape:
        return array
    try:
        return namespace(array).full(shape, array)
    except (TypeError, ValueError):
        wanted = f"one number or have shape {shape}" if shape else "one number"
        raise InputError(f"{name} must be {wanted}, not of shape {array.shape}") from None


def refuse(wrong: Any, message: str) -> None:
    """Raise if any of `wrong` holds. Traced values cannot be checked."""
    if not isinstance(wrong, jax.core.Tracer) and wrong.any():
        raise InputError(message)


def namespace(*values: Any) -> Any:
    """NumPy unless a value belongs to JAX. Outside `jit`, NumPy is many times quicker and stays float64."""
    return jnp if any(isinstance(value, jax.Array) for value in values) else np
