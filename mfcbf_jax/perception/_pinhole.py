"""A pinhole camera in the optical convention: x to the right, y down and z forwards. It works in float32."""

import warnings
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from mfcbf_jax.errors import InputError
from mfcbf_jax.perception._regions import Columns
from mfcbf_jax.runtime.arrays import Numbers, as_floats

_RIGID = 2e-3  # lets a rotation be typed with three decimals
_OFF_CENTER = 0.15  # of the image; a real principal point is within a few hundredths of the middle


class Pinhole(NamedTuple):
    """Pixels are numbered row by row, and the first one's centre is at (0, 0)."""

    height: int
    width: int
    fx: float
    fy: float
    cx: float
    cy: float
    rotation: Float[np.ndarray, "3 3"]
    position: Float[np.ndarray, " 3"]

    def rays(self, rows: np.ndarray, columns: np.ndarray) -> Float[np.ndarray, "3 rows columns"]:
        """From the camera through these pixels, each as long as one metre of depth."""
        right, down, forwards = self.rotation.T[..., None, None]
        x, y = (columns - self.cx) / self.fx, (rows[:, None] - self.cy) / self.fy
        return (right * x).astype(np.float32) + (down * y + forwards).astype(np.float32)

    def back_project(self, depth: Float[np.ndarray, "height width"]) -> Columns:
        points = self.rays(np.arange(self.height), np.arange(self.width))
        points *= depth
        points += self.position[:, None, None]
        return points.reshape(3, -1)

    def project(self, points: Columns) -> tuple[Int[np.ndarray, " count"], Float[np.ndarray, " count"]]:
        """Each point's pixel and depth. Out of view, the pixel is one past the last."""
        x, y, z = np.einsum("ij,in->jn", self.rotation, points - self.position[:, None])
        with np.errstate(all="ignore"):
            column, row = np.rint(self.fx * x / z + self.cx), np.rint(self.fy * y / z + self.cy)
            in_view = (z > 0) & (column >= 0) & (column < self.width) & (row >= 0) & (row < self.height)
            pixel = row.astype(np.int32) * self.width + column.astype(np.int32)
        return np.where(in_view, pixel, self.height * self.width), z


def pinhole(shape: tuple[int, ...], intrinsics: Numbers, pose: Numbers) -> Pinhole:
    """The camera that took an image of this shape, from a user's numbers."""
    (height, width), (fx, fy, cx, cy) = shape, _focal_lengths_and_center(intrinsics)
    if max(abs((cx + 0.5) / width - 0.5), abs((cy + 0.5) / height - 0.5)) > _OFF_CENTER:
        warnings.warn(
            f"the principal point ({cx:g}, {cy:g}) is far from the middle of an image {width} wide and "
            f"{height} high. Unless the image was cropped, the intrinsics are for another size.",
            stacklevel=3,
        )
    rigid = _rigid(pose).astype(np.float32)
    return Pinhole(height, width, fx, fy, cx, cy, rigid[:3, :3], rigid[:3, 3])


def _focal_lengths_and_center(intrinsics: Numbers) -> list[float]:
    numbers = as_floats(intrinsics, "intrinsics")
    if numbers.shape in ((3, 3), (9,)) and np.array_equal(numbers.flat[[1, 3, 6, 7, 8]], [0, 0, 0, 0, 1]):
        numbers = numbers.flat[[0, 4, 2, 5]]
    if numbers.shape != (4,) or not np.isfinite(numbers).all() or numbers[:2].min() <= 0:
        raise InputError(
            "intrinsics must be (fx, fy, cx, cy) or [[fx, 0, cx], [0, fy, cy], [0, 0, 1]], in pixels and "
            f"with positive focal lengths, not {numbers.tolist()!s:.200}"
        )
    return numbers.tolist()


def _rigid(pose: Numbers) -> Float[np.ndarray, "4 4"]:
    matrix = as_floats(pose, "pose")
    if matrix.shape != (4, 4) or not np.isfinite(matrix).all():
        raise InputError(f"pose must be a finite 4 × 4 matrix, not {matrix.tolist()!s:.200}")
    rotation = matrix[:3, :3]
    if abs(matrix[3] - [0, 0, 0, 1]).max() > _RIGID:
        raise InputError(f"pose's last row must be 0, 0, 0, 1, not {matrix[3].tolist()}. Is it transposed?")
    if abs(rotation.T @ rotation - np.eye(3)).max() > _RIGID:
        raise InputError("pose is not rigid: its first three columns must be perpendicular unit vectors")
    if np.linalg.det(rotation) < 0:
        raise InputError("pose is a mirror image. The camera's x points right, y down and z forwards")
    return matrix
