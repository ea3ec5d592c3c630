"""A bounding volume hierarchy over the occupied voxels of a cloud, as one table of a fixed size.

A node holds the 4 × 4 × 4 block of the level below it, and is bounded by a disc, which is tight round a flat
surface at any tilt. The leaves are the voxels' centres. Column 0 is the root, and siblings are side by side.
"""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from mfcbf_jax.arms.geometry import Vectors, dot, nearest_share
from mfcbf_jax.runtime._opaque import untouched_zeros
from mfcbf_jax.runtime.arrays import namespace

CHILDREN = 64  # of a node, at most
CAPACITY = 1 << 20  # columns
_BITS = 17  # of a voxel's number along each axis: three of them are exact in a double
RANGE = 1 << (_BITS - 1)  # voxels from the origin
LEVELS = (_BITS + 1) // 2
_PATCH = 2  # the level of the nodes whose normals their leaves take, if they are flat
_FLAT = 2.0  # voxels: the thickness up to which they are


class Nodes(NamedTuple):
    """Each one's leaves are within `radius` of its centre, and within `thickness` of it along its normal."""

    center: Float[Any, "3 count"]
    normal: Float[Any, "3 count"]  # of a leaf: that of the surface round it
    radius: Float[Any, " count"]
    thickness: Float[Any, " count"]
    first: Float[Any, " count"]  # the column of its first child
    children: Float[Any, " count"]  # zero for a leaf

    def extent(self, direction: Vectors) -> Any:
        """How far each reaches from its centre along a unit vector."""
        xp, cosine = namespace(self.radius), abs(dot(self.normal, direction))
        sine = xp.sqrt(xp.maximum(1.000001 - cosine**2, 0))
        return xp.minimum(self.radius, self.thickness * cosine + self.radius * sine)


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
    return (np.array([keys >> 2 * _BITS, keys >> _BITS, keys], np.int32) & (2 * RANGE - 1)) - RANGE


def built(voxels: Int[np.ndarray, "3 voxels"], side: float) -> Float[np.ndarray, "rows columns"] | None:
    """The table for these voxels, or None if they do not fit in it."""
    x, y, z = _SPREAD.take(voxels + RANGE)
    keys = x << 4 | y << 2 | z
    order = np.argsort(keys)
    keys = keys.take(order)
    # For each level from the leaves upwards: where each node's run begins in the level below.
    starts = [np.arange(len(keys))]
    while len(keys) > CHILDREN:
        starts.append(np.flatnonzero(_run_starts(keys := keys >> 6)))
        keys = keys.take(starts[-1])
    ends = np.cumsum([1, *map(len, starts[::-1])])
    if ends[-1] + CHILDREN > CAPACITY:
        return None

    table = untouched_zeros((ROWS, CAPACITY), np.float32)
    table[-2:, 0] = 1, len(keys)
    nodes = [nodes_in(table[:, first:past]) for first, past in pairwise(ends)][::-1]
    nodes[0].center[:] = ((voxels.astype(np.float32) + 0.5) * side).take(order, axis=1)
    members, runs = nodes[0], starts[0]
    for height in range(1, len(nodes)):
        nodes[height].first[:] = ends[-height - 1] + starts[height]
        nodes[height].children[:] = np.diff(starts[height], append=len(starts[height - 1]))
        runs = runs.take(starts[height])
        _fit(nodes[height], members, runs)
        if height == _PATCH:  # Larger nodes can do with a disc round these discs.
            members, runs = nodes[height], np.arange(len(runs))
    if len(nodes) > 1:
        normal = nodes[1].normal
        if len(nodes) > _PATCH:
            patches, counts = nodes[_PATCH], nodes[_PATCH].children.astype(int)
            flat = (patches.thickness <= _FLAT * side).repeat(counts)
            normal = np.where(flat, patches.normal.repeat(counts, axis=1), normal)
        nodes[0].normal[:] = normal.repeat(nodes[1].children.astype(int), axis=1)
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


def _fit(discs: Nodes, members: Nodes, starts: np.ndarray) -> None:
    """Write into `discs` one round each run of the `members`."""
    counts = np.diff(starts, append=len(members.radius))
    discs.center[:] = np.add.reduceat(members.center, starts, axis=1) / counts
    x, y, z = offsets = members.center - discs.center.repeat(counts, axis=1)
    pairs = (x, x), (y, y), (z, z), (x, y), (x, z), (y, z)
    discs.normal[:] = _least_axis(*(np.add.reduceat(a * b, starts) for a, b in pairs))
    normal = discs.normal.repeat(counts, axis=1)
    distances, heights = np.sqrt(dot(offsets, offsets)), np.abs(dot(offsets, normal))
    if members.children.any():
        distances, heights = distances + members.radius, heights + members.extent(normal)
    discs.radius[:], discs.thickness[:] = (np.maximum.reduceat(x, starts) for x in (distances, heights))


def _least_axis(xx: Any, yy: Any, zz: Any, xy: Any, xz: Any, yz: Any) -> Float[np.ndarray, "3 count"]:
    """The direction of least scatter: the largest column of the adjugate. Any unit vector would be sound."""
    scale = 1 / (xx + yy + zz + 1e-12)
    xx, yy, zz = (x * scale + 1e-3 for x in (xx, yy, zz))
    xy, xz, yz = (x * scale for x in (xy, xz, yz))
    a, b, c = yy * zz - yz**2, xx * zz - xz**2, xx * yy - xy**2
    ab, ac, bc = xz * yz - xy * zz, xy * yz - xz * yy, xy * xz - xx * yz
    axis: Any = np.where((a > b) & (a > c), [a, ab, ac], np.where(b > c, [ab, b, bc], [ac, bc, c]))
    return axis / np.sqrt(dot(axis, axis))


def _run_starts(values: np.ndarray) -> np.ndarray:
    return np.append(True, values[1:] != values[:-1])[: len(values)]


# Each pair of a number's bits, moved six apart: the key of a Z-order curve in base 4.
_SPREAD: Any = sum((np.arange(2 * RANGE) >> 2 * digit & 3) << 6 * digit for digit in range(LEVELS))
