"""All that the filter knows of a barrier: its values and their derivatives."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


class Rows(NamedTuple):
    """Barrier values with their derivatives by position and by time."""

    h: Float[Array, " rows"]
    gradient: Float[Array, "joints rows"]
    rate: Float[Array, " rows"]
    # A conflict is weighed in h's own unit where that is known, and otherwise in joint speed.
    in_metres: Any = False


def joined(parts: Sequence[Rows], joints: int) -> Rows:
    parts = [Rows(jnp.zeros(0), jnp.zeros((joints, 0)), jnp.zeros(0)), *parts]
    h, gradient, rate = (jnp.concatenate([part[i] for part in parts], axis=-1) for i in range(3))
    return Rows(h, gradient, rate, np.concatenate([np.full(len(part.h), part.in_metres) for part in parts]))
