"""Depth-first branch and bound for the leaf of a cloud's tree that is nearest to a segment.

Each step measures all the children of one node at once, in single precision, which the cloud's radius allows
for. A distance is kept as its bits with the child's number in the last six, so that one minimum finds both.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from mfcbf_jax.arms._voxel_tree import CHILDREN, LEVELS, ROWS, Nodes, nodes_in
from mfcbf_jax.arms.geometry import dot

_NOTHING = 0x7F000000  # the bits of a distance that stands for no node
_MOST_STEPS = 2048  # after which the search settles for the lower bound that it has, so that a tick ends
_TOLERANCE = 0.25  # the share of a distance beyond `exact` by which its lower bound may fall short


class Nearest(NamedTuple):
    lower: Float[Array, ""]  # no leaf is nearer
    column: Int[Array, ""]  # the nearest leaf that was found; 0 if there is none


class _Search(NamedTuple):
    node: Int[Array, " 2"]  # the next to open: its first child's column, and their number
    key: Int[Array, ""]  # and its key
    depth: Int[Array, ""]  # of those children; below zero when the search is over
    keys: Int[Array, "levels children"]  # of the children of each node on the way down
    firsts: Int[Array, " levels"]
    waiting: Int[Array, " levels"]  # the least key at each depth that has not been opened
    best: Int[Array, " 2"]  # the nearest leaf's key and column
    skipped: Int[Array, ""]  # the least key that was left unopened in a node which is done with
    steps: Int[Array, ""]


def nearest_leaf(
    table: Float[Array, "rows columns"],
    start: Float[Array, " 3"],
    span: Float[Array, " 3"],
    exact: Array,
    enough: Array,
    wanted: Array,
    planes: Float[Array, "planes 4"] | None = None,
) -> Nearest:
    """The leaf nearest to the segment start + t·span, 0 ≤ t ≤ 1.

    Args:
        table: A cloud's tree.
        exact: Up to this distance the lower bound is the distance itself.
        enough: Beyond this distance, and beyond `exact`, any lower bound will do.
        wanted: Otherwise nothing is searched, and nothing found.
        planes: Unit normals and offsets. A leaf with normal·leaf ≤ offset for one of them does not count.
    """
    given = start, span, exact, jnp.maximum(exact, enough), planes
    start, span, exact, enough, planes = jax.tree.map(lambda x: x.astype(jnp.float32), given)
    lanes, depths = (jnp.arange(count, dtype=jnp.int32) for count in (CHILDREN, LEVELS))

    def worth_opening(best: Array) -> Array:
        distance = _distance_of(best)
        return jnp.minimum(distance - _TOLERANCE * jnp.clip(distance - exact, 0, distance), enough)

    def step(search: _Search) -> _Search:
        (first, count), depth = search.node, search.depth
        nodes = nodes_in(jax.lax.dynamic_slice(table, (0 * first, first), (ROWS, CHILDREN)))
        counts = lanes < count
        for plane in () if planes is None else planes:
            counts &= dot(nodes.center, plane[:3]) + nodes.extent(plane[:3]) > plane[3]
        bits = jax.lax.bitcast_convert_type(_lower_bounds(nodes, start, span), jnp.int32)
        keys = jnp.where(counts, bits & -CHILDREN, _NOTHING) | lanes
        least, leaves = keys.min(), nodes.children[0] == 0
        best = jnp.where(
            leaves & (least < search.best[0]), jnp.stack([least, first + least % CHILDREN]), search.best
        )
        skipped = jnp.minimum(search.skipped, _at(search.waiting, depth))
        waiting = jnp.where(depths == depth, jnp.where(leaves, _NOTHING, least), search.waiting)
        firsts = jnp.where(depths == depth, first, search.firsts)
        stack = jax.lax.dynamic_update_index_in_dim(search.keys, keys, depth, 0)

        # The next to open is the nearest sibling at the deepest level that may still hold a nearer leaf.
        hopeful = (depths <= depth) & (_distance_of(waiting) < worth_opening(best[0])) & (waiting < _NOTHING)
        level = jnp.where(hopeful, depths, -1).max()
        key, siblings = _at(waiting, level), _at(stack, level)
        column = _at(firsts, level) + key % CHILDREN
        waiting = jnp.where(depths == level, jnp.where(siblings > key, siblings, _NOTHING).min(), waiting)
        following = jnp.where(level < 0, -1, level + 1)
        return _Search(
            _links(table, column), key, following, stack, firsts, waiting, best, skipped, search.steps + 1
        )

    zero, nothing = jnp.int32(0), jnp.full(LEVELS, _NOTHING, jnp.int32)
    stack, none = jnp.zeros((LEVELS, CHILDREN), jnp.int32), jnp.array([_NOTHING, 0], jnp.int32)
    search = _Search(
        _links(table, zero),
        zero,
        jnp.where(wanted, zero, -1),
        stack,
        0 * depths,
        nothing,
        none,
        none[0],
        zero,
    )
    search = jax.lax.while_loop(lambda s: (s.depth >= 0) & (s.steps < _MOST_STEPS), step, search)
    unfinished = jnp.where(search.depth >= 0, search.key, _NOTHING)
    lower = jnp.hstack([search.best[0], search.skipped, search.waiting, unfinished]).min()
    return Nearest(_distance_of(lower), search.best[1])


def _lower_bounds(nodes: Nodes, start: Array, span: Array) -> Float[Array, " children"]:
    """From the segment to each disc: by the ball round it, or by the gaps along its normal and across it."""
    offset: Any = [start[k] - nodes.center[k] for k in range(3)]
    height, rise = dot(offset, nodes.normal), dot(span, nodes.normal)
    above = jnp.maximum(jnp.abs(height + rise / 2) - jnp.abs(rise / 2) - nodes.thickness, 0)
    flattened = (
        [x[k] - along * nodes.normal[k] for k in range(3)] for x, along in ((offset, height), (span, rise))
    )
    aside = jnp.maximum(_from_origin(*flattened) - nodes.radius, 0)
    return jnp.maximum(_from_origin(offset, span) - nodes.radius, jnp.sqrt(above**2 + aside**2))


def _from_origin(start: Any, span: Any) -> Array:
    share = jnp.clip(-dot(start, span) / (dot(span, span) + 1e-12), 0, 1)
    nearest: Any = [start[k] + share * span[k] for k in range(3)]
    return jnp.sqrt(dot(nearest, nearest))


def _links(table: Array, column: Array) -> Int[Array, " 2"]:
    return jax.lax.dynamic_slice(table, (jnp.int32(ROWS - 2), column), (2, 1))[:, 0].astype(jnp.int32)


def _at(values: Array, index: Array) -> Array:
    return jax.lax.dynamic_index_in_dim(values, index, keepdims=False, allow_negative_indices=False)


def _distance_of(key: Array) -> Array:
    return jax.lax.bitcast_convert_type(key & -CHILDREN, jnp.float32)
