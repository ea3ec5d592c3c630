"""A mesh as an obstacle: a cloud of balls that cover every triangle, so that its hollows stay free."""

import warnings
from pathlib import Path

import numpy as np
from jaxtyping import Float, Int

from mfcbf_jax.arms.arm import finite
from mfcbf_jax.arms.cloud import _VOXEL, PointCloud, point_cloud
from mfcbf_jax.arms.files._meshes import READERS, checked_file, read_triangles
from mfcbf_jax.arms.fitting.description import Triangles
from mfcbf_jax.arms.geometry import nearest_share
from mfcbf_jax.barriers._names import Name
from mfcbf_jax.errors import InputError
from mfcbf_jax.perception._placement import in_metres
from mfcbf_jax.runtime.arrays import Numbers

_RESOLUTION = 0.002  # metres, where it fits
_SPACING = _VOXEL  # of the resolution: about one point for each of the cloud's voxels
_VOXELS = 900_000  # that the surface may fill, of the million that a cloud holds
_POINTS, _AT_ONCE = 10_000_000, 200_000  # of the lattice, beyond one for each triangle


def mesh(
    path: str | Path,
    xyz: Numbers = 0.0,
    rpy: Numbers = 0.0,
    scale: Numbers | None = None,
    resolution: float | None = None,
    *,
    name: Name = None,
) -> PointCloud:
    """The surface in an STL, OBJ, DAE or PLY file, as a fixed obstacle for `arm_clearance`.

    h is never above the distance to the nearest triangle, and at most two resolutions below it. Only the
    surface counts: a bin's inside is free. So is that of a closed solid, which an arm cannot reach from
    outside, so do not start in one.

    Args:
        path: All its bodies count. A DAE's unit and the transforms of its nodes are applied.
        xyz: Where the file's origin is, in the obstacles' frame.
        rpy: How the file's axes are turned, as in a URDF.
        scale: The length of the file's unit in metres, as one number or one for each axis: 0.001 for
            millimetres. Without it, a mesh that reaches over 10 from its origin is refused.
        resolution: In metres. By default 2 mm, or for an area over about 1 m² the finest that a cloud holds.
        name: What messages call it; by default the file's name.
    """
    try:
        if resolution is not None and not (resolution := float(finite(resolution, (), "resolution"))) > 0:
            raise InputError(f"resolution must be positive, not {resolution:g}")
        if (file := checked_file(path)).suffix.lower() not in READERS:
            raise InputError(f"export it as one of {', '.join(READERS)}")
        triangles = read_triangles(file)
        triangles = _longest_edge_first(in_metres(triangles, abs(triangles).max(), xyz, rpy, scale))
        chosen = _fitting_resolution(triangles, resolution or _RESOLUTION)
        if resolution is not None and chosen > resolution:
            warnings.warn(
                f"{path} is too large for a resolution of {resolution:g} m, and gets {chosen:.2g} m.",
                stacklevel=2,
            )
        spacing, rounding = _SPACING * chosen, np.finfo(np.float32).eps * abs(triangles).max()
        points, margin = _covering_lattice(triangles, spacing), spacing / np.sqrt(2) + rounding
        return point_cloud(points, chosen, margin=margin, name=file.stem if name is None else name)
    except InputError as error:
        raise InputError(f"Cannot use the mesh {path}: {error}.") from None


def _longest_edge_first(triangles: Triangles) -> Triangles:
    """With that edge as its base, a triangle overhangs at neither end."""
    edges = np.linalg.norm(np.roll(triangles, -1, axis=1) - triangles, axis=2)
    return np.take_along_axis(triangles, ((edges.argmax(axis=1)[:, None] + np.arange(3)) % 3)[..., None], 1)


def _base_and_normal(
    triangles: Triangles,
) -> tuple[Float[np.ndarray, " count"], Float[np.ndarray, "count 3"]]:
    """The length of each one's base, and its normal, whose length is twice its area."""
    base, side = (triangles[:, 1:] - triangles[:, :1]).swapaxes(0, 1)
    return np.linalg.norm(base, axis=1).clip(min=1e-12), np.cross(base, side)


def _fitting_resolution(triangles: Triangles, wanted: float) -> float:
    """`wanted`, or a coarser one if the voxels or the lattice would be too many."""
    base, normal = _base_and_normal(triangles)
    # A plane crosses as many voxels as its shadows along the three axes cover together.
    resolution = max(wanted, np.sqrt(abs(normal).sum() / 2 / _VOXELS) / _SPACING)
    # Slivers have little area, but need a row of points each.
    return float(max(resolution, base.sum() / _POINTS / _SPACING))


def _covering_lattice(triangles: Triangles, spacing: float) -> Float[np.ndarray, "count 3"]:
    """Points of the triangles, such that all of each is within spacing/√2 of one. In single precision.

    A triangle is cut into strips along its base, which must be its longest edge. The rectangle round a strip
    is cut into cells with sides of at most `spacing`, and a cell is within half a diagonal of its centre.
    """
    base, normal = _base_and_normal(triangles)
    strips = np.ceil(np.linalg.norm(normal, axis=1) / base / spacing).clip(min=1).astype(int)
    triangle, strip = _numbered(strips)
    bottom, middle = strip / strips[triangle], (strip + 0.5) / strips[triangle]  # as shares of the height
    cells = np.ceil((1 - bottom) * base[triangle] / spacing).astype(int)
    ends = np.cumsum(cells)
    points = np.empty((ends[-1], 3), np.float32)
    for rows in np.split(np.arange(len(cells)), np.flatnonzero(np.diff(ends // _AT_ONCE)) + 1):
        row, cell = _numbered(cells[rows])
        row = rows[row]
        found = _cell_centers(triangles[triangle[row]], bottom[row], middle[row], (cell + 0.5) / cells[row])
        points[ends[rows[-1]] - len(found) : ends[rows[-1]]] = found
    return points


def _cell_centers(
    triangles: Triangles, bottom: np.ndarray, middle: np.ndarray, along: np.ndarray
) -> Float[np.ndarray, "count 3"]:
    """Each is a share `along` its strip's bottom edge, and straight above that at the strip's `middle`.

    A centre beyond a slanted edge is projected onto that edge. A triangle is convex, so this takes it no
    further from any point of the triangle, and the cover does not reach out by more than it must.
    """
    left, right, apex = triangles.transpose(1, 2, 0)
    foot = nearest_share(apex, left, right - left)
    share = bottom * foot + along * (1 - bottom)  # of the base
    centers = left + share * (right - left) + middle * (apex - left - foot * (right - left))
    for corner, beyond in ((left, share < middle * foot), (right, 1 - share < middle * (1 - foot))):
        start, edge = corner[:, beyond], (apex - corner)[:, beyond]
        centers[:, beyond] = start + nearest_share(centers[:, beyond], start, edge) * edge
    return centers.T


def _numbered(counts: Int[np.ndarray, " groups"]) -> tuple[np.ndarray, np.ndarray]:
    """For groups with so many members: each member's group, and its number within that."""
    group = np.repeat(np.arange(len(counts)), counts)
    return group, np.arange(len(group)) - (np.cumsum(counts) - counts)[group]
