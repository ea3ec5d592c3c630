"""A pytree as one vector of doubles."""

from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array


def packer(tree: Any) -> tuple[np.ndarray, Callable[[Array], Any]]:
    """The tree's numbers, and a function that makes such a tree of other numbers."""
    structure: Any
    leaves, structure = jax.tree.flatten(tree)
    kinds = [(np.shape(leaf), bool if np.asarray(leaf).dtype == bool else float) for leaf in leaves]
    ends = np.cumsum([np.size(leaf) for leaf in leaves], dtype=int)

    def unpack(numbers: Array) -> Any:
        parts = zip(jnp.split(numbers, ends)[:-1], kinds, strict=True)
        return structure.unflatten([part.reshape(shape).astype(kind) for part, (shape, kind) in parts])

    return np.concatenate([np.zeros(0), *leaves], axis=None, dtype=np.float64), unpack


def form_of(tree: Any) -> Hashable:
    """Equal for two trees that the same compiled code serves."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple(map(np.shape, leaves))
