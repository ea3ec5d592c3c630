"""A bounding volume hierarchy over the occupied voxels of a cloud, as one table of a fixed size.

A node holds the 4 × 4 × 4 block of the level below it, and is bounded by a disc, which is tight round a flat
surface at any tilt. The leaves are the voxels' centres. Column 0 is the root, and siblings are side by side.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from mfcbf_jax.arms.geometry import Vectors, cross, dot, nearest_share
from mfcbf_jax.runtime._opaque import untouched_zeros

CHILDREN = 64  # of a node, at most
CAPACITY = 1 << 20  # columns
_BITS = 17  # of a voxel's number along each axis: three of them are exact in a double
RANGE = 1 << (_BITS - 1)  # voxels from the origin
LEVELS = (_BITS + 1) // 2
_FLAT = 1.5  # voxels: a node that is no thicker than this, either way, is a patch of one surface


class Nodes(NamedTuple):
    """Each one's leaves are within `radius` of its centre, and within `thickness` of it along its normal."""

    center: Float[Any, "3 count"]
    normal: Float[Any, "3 count"]  # of a leaf: that of the largest flat patch which it is in
    radius: Float[Any, " count"]
    thickness: Float[Any, " count"]
    first: Float[Any, " count"]  # the column of its first child
    children: Float[Any, " count"]  # zero for a leaf


ROWS = 10


def nodes_in(columns: Any) -> Nodes:
    return Nodes(columns[:3], columns[3:6], *columns[6:])


def occupied(points: Float[np.ndarray, "count 3"], side: float) -> Int[np.ndarray, "3 voxels"]:
    """The voxels that hold a point, each once. Points that are NaN or beyond `RANGE` are left out."""
    with np.errstate(over="ignore", invalid="ignore"):
        cells = np.floor(points * (1 / side))
        if not -RANGE <= np.fmin.reduce(cells, None) <= np.fmax.reduce(cells, None) < RANGE:
            cells = cells[(np.abs(cells + 0.5) < RANGE).all(axis=1)]
    x, y, z = cells.T
    keys = (x * np.float64(2 * RANGE) + y) * (2 * RANGE) + z
    keys = keys[~np.isnan(keys)]
    keys = np.sort(keys[_run_starts(keys)])  # Neighbours in an image mostly share their voxel.
    keys = keys[_run_starts(keys)].astype(np.int64) + RANGE * (1 + (1 << _BITS) + (1 << 2 * _BITS))
    return (np.stack([keys >> 2 * _BITS, keys >> _BITS, keys]) & (2 * RANGE - 1)) - RANGE


def built(voxels: Int[np.ndarray, "3 voxels"], side: float) -> Float[np.ndarray, "rows columns"] | None:
    """The table for these voxels, or None if they do not fit in it."""
    x, y, z = _SPREAD[voxels + RANGE]
    keys = x << 4 | y << 2 | z
    order = np.argsort(keys)
    keys, centers = keys[order], (side * (voxels[:, order] + 0.5)).astype(np.float32)
    # From the leaves upwards: the first leaf of each node.
    levels = [np.arange(len(keys))]
    while len(levels[-1]) > CHILDREN:
        levels.append(levels[-1][_run_starts(keys[levels[-1]] >> 6 * len(levels))])
    ends = np.cumsum([1, *map(len, levels[::-1])])
    if ends[-1] + CHILDREN > CAPACITY:
        return None

    table = untouched_zeros((ROWS, CAPACITY), np.float32)
    table[-2:, 0] = 1, len(levels[-1])
    leaves = nodes_in(table[:, ends[-2] : ends[-1]])
    leaves.center[:] = centers
    for height in range(1, len(levels)):
        starts, (first, past) = levels[height], ends[-height - 2 : -height]
        nodes, counts = nodes_in(table[:, first:past]), np.diff(starts, append=len(keys))
        nodes.center[:], nodes.normal[:], nodes.radius[:], nodes.thickness[:] = _discs(
            centers, starts, counts
        )
        own = np.searchsorted(levels[height - 1], starts)
        nodes.first[:], nodes.children[:] = past + own, np.diff(own, append=len(levels[height - 1]))
        flat = np.repeat((nodes.thickness <= _FLAT * side) | (height == 1), counts)
        np.copyto(leaves.normal, np.repeat(nodes.normal, counts, axis=1), where=flat)
    table.flags.writeable = False
    return table


def used_columns(table: np.ndarray) -> Float[np.ndarray, "rows used"]:
    last = 0
    while table[-1, last]:
        last = int(table[-2, last] + table[-1, last]) - 1
    return table[:, : last + 1]


def padded(columns: Float[np.ndarray, "rows used"]) -> Float[np.ndarray, "rows columns"]:
    """The inverse of `used_columns`."""
    table = untouched_zeros((ROWS, CAPACITY), np.float32)
    table[:, : columns.shape[1]] = columns
    table.flags.writeable = False
    return table


def leaf_distances(table: np.ndarray, start: Vectors, span: Vectors) -> Float[np.ndarray, " count"]:
    """From each segment to its nearest leaf, by breadth-first branch and bound in NumPy."""
    nodes, segment = nodes_in(table), np.arange(start.shape[1])
    column, most = 0 * segment, np.full(len(segment), np.inf)
    while (counts := nodes.children[column].astype(int)).any():
        within = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
        segment, column = (
            np.repeat(segment, counts),
            np.repeat(nodes.first[column].astype(int), counts) + within,
        )
        center, first, along = nodes.center[:, column], start[:, segment], span[:, segment]
        offset = first + nearest_share(center, first, along) * along - center
        distance, radius = np.sqrt(dot(offset, offset)), 1.001 * nodes.radius[column]
        np.minimum.at(most, segment, distance + radius)
        may_hold = distance - radius <= most[segment] + 1e-6
        segment, column = segment[may_hold], column[may_hold]
    return most


def _discs(points: Float[np.ndarray, "3 points"], starts: np.ndarray, counts: np.ndarray) -> tuple:
    """The centre, normal, radius and thickness of a disc round each run of the points."""
    center = np.add.reduceat(points, starts, axis=1, dtype=float) / counts
    x, y, z = offsets = points - np.repeat(center.astype(np.float32), counts, axis=1)
    xx, yy, zz, xy, xz, yz = (
        np.add.reduceat(a * b, starts).astype(float)
        for a, b in ((x, x), (y, y), (z, z), (x, y), (x, z), (y, z))
    )
    normal: Any = _least_axis(np.array([[xx, xy, xz], [xy, yy, yz], [xz, yz, zz]])).astype(np.float32)
    heights = np.abs(dot(offsets, normal.repeat(counts, axis=1)))
    radius = np.sqrt(np.maximum.reduceat(dot(offsets, offsets), starts))
    return center, normal, radius, np.maximum.reduceat(heights, starts)


def _least_axis(scatter: Float[np.ndarray, "3 3 count"]) -> Float[np.ndarray, "3 count"]:
    """The direction of least scatter, by inverse iteration. Any unit vector would be sound."""
    a, b, c = scatter / (np.trace(scatter) + 1e-12) + 1e-4 * np.eye(3)[..., None]
    adjugate: Any = np.array([cross(b, c), cross(c, a), cross(a, b)])
    axis = np.take_along_axis(adjugate, np.diagonal(adjugate).argmax(axis=1)[None, None], 0)[0]
    for _ in range(2):
        axis = dot(adjugate, axis[:, None])
    return axis / np.sqrt(dot(axis, axis))


def _run_starts(values: np.ndarray) -> np.ndarray:
    return np.append(True, values[1:] != values[:-1])[: len(values)]


# Each pair of a number's bits, moved six apart: the key of a Z-order curve in base 4.
_SPREAD: Any = sum((np.arange(2 * RANGE) >> 2 * digit & 3) << 6 * digit for digit in range(LEVELS))
