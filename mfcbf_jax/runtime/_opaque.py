"""Arrays in a barrier that are passed on by reference: never copied, compared or converted."""

import mmap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Opaque:
    """Its array must not change once a guard or a filter has seen it."""

    array: Any


def without_opaque(tree: Any) -> tuple[Any, list[Any]]:
    """The tree with each `Opaque` emptied, and their arrays."""
    parts, structure = jax.tree.flatten(tree, _is_opaque)
    emptied = [Opaque(None) if _is_opaque(part) else part for part in parts]
    return jax.tree.unflatten(structure, emptied), [part.array for part in parts if _is_opaque(part)]


def with_opaque(tree: Any, arrays: Sequence[Any]) -> Any:
    """The inverse of `without_opaque`."""
    left = iter(arrays)
    return jax.tree.map(lambda x: Opaque(next(left)) if _is_opaque(x) else x, tree, is_leaf=_is_opaque)


def opaque_leaves(tree: Any) -> list[bool]:
    """For each leaf of the tree, whether it is one of those arrays."""
    return [_is_opaque(part) for part in jax.tree.leaves(tree, _is_opaque)]


def untouched_zeros(shape: tuple[int, ...], dtype: type) -> np.ndarray:
    """Zeros that take memory only where they are written, and that XLA can read in place."""
    pages = mmap.mmap(-1, int(np.prod(shape)) * np.dtype(dtype).itemsize, access=mmap.ACCESS_COPY)
    if hasattr(mmap, "MADV_NOHUGEPAGE"):
        pages.madvise(mmap.MADV_NOHUGEPAGE)
    return np.frombuffer(pages, dtype).reshape(shape)


def _is_opaque(part: Any) -> bool:
    return isinstance(part, Opaque)
