"""A link's true shape: small triangles, and how deep any point lies inside them."""

from functools import cached_property

import numpy as np
from jaxtyping import Float
from scipy import ndimage
from scipy.spatial import KDTree

from mfcbf_jax.arms.fitting.description import Triangles

_CELLS = 250_000  # of the grid of depths
_FINEST, _MOST_TRIANGLES = 0.0015, 150_000


class Solid:
    """What is within `skin` of a surface, or is closed in by it."""

    def __init__(self, triangles: Triangles, skin: float = 0.0, finest: float = _FINEST) -> None:
        self.source, self.skin = triangles, skin
        self.low, high = triangles.min((0, 1)), triangles.max((0, 1))
        size = (high - self.low).clip(min=(high - self.low).max() / 20 + finest)
        self.cell = max(finest, float(np.cbrt(size.prod() / _CELLS)))
        self._shape = np.ceil((high - self.low) / self.cell).astype(int) + 9
        self.low = self.low - 4 * self.cell

    @cached_property
    def triangles(self) -> Triangles:
        """The same surface, cut up finely."""
        area = np.linalg.norm(np.cross(*np.diff(self.source, axis=1).swapaxes(0, 1)), axis=1).sum() / 2
        return _subdivided(self.source, max(2 * self.cell, 3 * np.sqrt(area / _MOST_TRIANGLES)))

    @cached_property
    def _cells(self) -> tuple[np.ndarray, np.ndarray]:
        """Points all over the surface, and the cell of each."""
        corners = self.triangles
        points = np.vstack([*corners.swapaxes(0, 1), *(corners + np.roll(corners, 1, 1)).swapaxes(0, 1) / 2])
        return points, np.ravel_multi_index(
            np.rint((points - self.low) / self.cell).astype(int).T, self._shape
        )

    @cached_property
    def _one_per_cell(self) -> np.ndarray:
        return self._cells[0][np.unique(self._cells[1], return_index=True)[1]]

    def points(self, spacing: float) -> Float[np.ndarray, "count 3"]:
        """One point of the surface in each cube of that size."""
        points = self._one_per_cell
        cubes = ((points - self.low) / spacing).astype(int) @ [1, 1 << 20, 1 << 40]
        return points[np.unique(cubes, return_index=True)[1]]

    @cached_property
    def depths(self) -> Float[np.ndarray, "x y z"]:
        """On the grid: the distance from the outside, which is negative there."""
        (points, cells), wall = self._cells, np.zeros(self._shape, bool)
        wall.flat[cells] = True
        # Published meshes have cracks and open ends. What is closed in within any slice is inside.
        thick, plane = ndimage.binary_dilation(wall), ndimage.generate_binary_structure(2, 1)
        flat = [np.moveaxis(np.stack([0 * plane, plane, 0 * plane]), 0, axis) for axis in range(3)]
        filled = sum(ndimage.binary_fill_holes(thick, structure) for structure in flat) >= 1
        solid = ndimage.binary_erosion(filled) | wall
        outer = solid & ~ndimage.binary_erosion(solid, np.ones((3, 3, 3)))
        nearest = np.zeros((wall.size, 3))
        nearest[:] = self.low + self.cell * np.indices(self._shape).reshape(3, -1).T
        centres, nearest[cells] = nearest.copy(), points
        found = ndimage.distance_transform_edt(~outer, return_distances=False, return_indices=True)
        distance = np.linalg.norm(
            centres - nearest[np.ravel_multi_index(found.reshape(3, -1), self._shape)], axis=1
        )
        return np.where(solid & ~outer, 1, -1) * distance.reshape(self._shape)

    def depth(self, points: Float[np.ndarray, "*batch 3"]) -> Float[np.ndarray, "*batch"]:
        place = np.moveaxis((points - self.low) / self.cell, -1, 0)
        within = place.T.clip(0, self._shape - 1).T
        beyond = self.cell * np.sqrt(((place - within) ** 2).sum(0))
        return ndimage.map_coordinates(self.depths, within, order=1) - beyond

    def distance(
        self, points: Float[np.ndarray, "count 3"], exact: float = 0.0
    ) -> Float[np.ndarray, " count"]:
        """From the surface; zero deep inside, and a lower bound from a few cells off, or from `exact`."""
        place = ((points - self.low) / self.cell).T
        within = place.T.clip(0, self._shape - 1).T
        edge = -self.depths[tuple(np.rint(within).astype(int))]
        found = np.hypot(
            (edge - 2 * self.cell).clip(min=0), self.cell * np.sqrt(((place - within) ** 2).sum(0))
        )
        near = (found < max(exact + self.skin, 4 * self.cell)) & (edge > -2 * self.cell)
        found[near] = self._tree.query(points[near])[0]
        return found - self.skin

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.points(self.cell))


def _subdivided(triangles: Triangles, longest: float) -> Triangles:
    """Halve each triangle's longest edge until it is short enough."""
    done = []
    while len(triangles):
        lengths = np.linalg.norm(triangles - np.roll(triangles, -1, axis=1), axis=2)
        small = lengths.max(1) <= longest
        done.append(triangles[small])
        order = (lengths[~small].argmax(1)[:, None] + np.arange(3)) % 3
        a, b, c = np.take_along_axis(triangles[~small], order[..., None], axis=1).swapaxes(0, 1)
        triangles = np.vstack([np.stack([a, (a + b) / 2, c], 1), np.stack([(a + b) / 2, b, c], 1)])
    return np.vstack(done)
