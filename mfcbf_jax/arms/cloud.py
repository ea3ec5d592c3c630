"""An obstacle that is any number of points, as a camera or a scanner sees it."""

import warnings
import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from mfcbf_jax.arms import _voxel_tree
from mfcbf_jax.arms.arm import finite
from mfcbf_jax.barriers._names import Name, Names, as_names, named_pytree
from mfcbf_jax.errors import InputError
from mfcbf_jax.runtime._opaque import Opaque
from mfcbf_jax.runtime.arrays import Numbers, namespace

_VOXEL = 0.5  # of the resolution
_FINEST = 0.001  # metres; the tree then reaches 32 m from the origin
_FURTHEST = 30.0  # metres: no arm has most of its surroundings beyond this
_ROUNDING = 2e-5, 1e-6  # of the tree's single precision: metres, and a share of its extent


@named_pytree
@dataclass(frozen=True, eq=False)
class PointCloud:
    """Made by `point_cloud`. Its arrays have the same shapes whatever the number of points."""

    tree: Opaque
    header: Opaque  # the four numbers below
    checksum: Float[Any, " 1"]  # changes with the voxels, so that the guard knows a new frame by one number
    names: Names = ()

    @property
    def name(self) -> str:
        return self.names[0] if self.names else "point cloud"

    @property
    def radius(self) -> Any:
        """Of the ball round each voxel's centre that holds its points, and their margin."""
        return self.header.array[0]

    @property
    def resolution(self) -> Any:
        return self.header.array[1]

    @property
    def time(self) -> Any:
        """When the frame was taken. NaN if it never expires."""
        return self.header.array[2]

    @property
    def max_age(self) -> Any:
        return self.header.array[3]

    @property
    def points(self) -> Float[np.ndarray, "voxels 3"]:
        """The centres of the occupied voxels."""
        nodes = _voxel_tree.nodes_in(_voxel_tree.used_columns(np.asarray(self.tree.array))[:, 1:])
        return nodes.center.T[nodes.children == 0].astype(float)

    def expired_age(self, time: Any) -> Any:
        """Its age at that time if that is beyond `max_age`, and otherwise zero. Below zero, clocks differ."""
        age = time - self.time
        return namespace(age).where(abs(age) > self.max_age, age, 0)

    def __reduce__(self) -> tuple:
        """Only the columns in use go to another process."""
        columns = _voxel_tree.used_columns(np.asarray(self.tree.array))
        return _restored, (columns, self.header, self.checksum, self.names)


def point_cloud(
    points: Numbers,
    resolution: float = 0.01,
    *,
    time: float | None = None,
    max_age: float = 0.25,
    margin: float = 0.0,
    allow_empty: bool = False,
    name: Name = None,
) -> PointCloud:
    """Any number of unordered points, as one obstacle for `arm_clearance`.

    This does all the work of a frame, in NumPy, so call it outside the tick. The result can be pickled.

    Args:
        points: Of shape (..., 3), in metres, in the obstacles' frame. Those with NaN or infinity are holes.
        resolution: h is below the distance to the nearest point by at most about this.
        time: When the frame was taken, on the clock that the guard gets. Without it, it never expires.
        max_age: The seconds after `time` at which the frame stops the robot.
        margin: Each point counts as a ball of this radius.
        allow_empty: Take a frame with no points for free space, where it would be refused.
        name: What messages call it.
    """
    given = _checked(points)
    resolution, margin = (
        float(finite(x, (), y)) for x, y in ((resolution, "resolution"), (margin, "margin"))
    )
    if resolution < _FINEST or margin < 0:
        raise InputError(
            f"resolution must be at least {_FINEST} m and margin not negative, not {resolution} and {margin}"
        )
    if resolution > 1:
        raise InputError(f"resolution is in metres, and {resolution:g} looks like millimetres")
    if not isinstance(max_age, int | float | np.number) or not max_age > 0:
        raise InputError(f"max_age must be a positive number of seconds, not {max_age!r}")
    taken = np.nan if time is None else float(finite(time, (), "a frame's time"))

    side, tree = _VOXEL * resolution, None
    while tree is None:
        voxels = _voxel_tree.occupied(given, side) if len(given) else np.zeros((3, 0), int)
        if voxels.shape[1] > _voxel_tree.CAPACITY or (tree := _voxel_tree.built(voxels, side)) is None:
            side *= max(1.25, (voxels.shape[1] / _voxel_tree.CAPACITY) ** 0.5)
    if not voxels.size and not allow_empty:
        raise InputError(
            "the cloud has no points, or only holes. A camera that sees nothing does not show free space: "
            "keep the last frame until it expires, or say allow_empty=True"
        )
    if side > _VOXEL * resolution:
        resolution = side / _VOXEL
        warnings.warn(
            f"The cloud fills over a million voxels, so its resolution is coarsened to {resolution:.2g} m. "
            "Crop it to the arm's reach.",
            stacklevel=2,
        )
    rounding = _ROUNDING[0] + _ROUNDING[1] * side * np.abs(voxels).max(initial=0)
    header = np.array([3**0.5 / 2 * side + rounding + margin, resolution, taken, max_age])
    checksum = zlib.crc32(voxels.tobytes(), zlib.crc32(header[:2].tobytes()))
    # In steps that the guard takes for a jump, and few enough for single precision.
    return PointCloud(Opaque(tree), Opaque(header), np.array([1024.0 * (checksum >> 8)]), as_names(name, 1))


def _checked(points: Numbers) -> Float[np.ndarray, "count 3"]:
    try:
        given = np.asarray(points)
        given = given if given.dtype == np.float32 else given.astype(float, casting="same_kind", copy=False)
    except (TypeError, ValueError):
        raise InputError(
            f"points must be an array of numbers, made outside jit, not {points!r:.60}; "
            "read_points reads a file"
        ) from None
    if given.size and given.shape[-1:] != (3,):
        raise InputError(f"points must have shape (count, 3), not {given.shape}")
    given = given.reshape(-1, 3)
    sample = np.abs(given[:: len(given) // 1000 + 1]).max(axis=1, initial=0)
    if not (sample := sample[np.isfinite(sample) & (sample > 0)]).size:  # Nearly all are holes.
        sample = (every := np.abs(given).max(axis=1, initial=0))[np.isfinite(every) & (every > 0)]
    if sample.size and (typical := np.median(sample)) > _FURTHEST:
        raise InputError(
            f"half of the points are over {typical:.0f} m from the origin. They must be in metres: if these "
            "are millimetres, divide them by 1000"
        )
    return given


def _restored(columns: np.ndarray, *others: Any) -> PointCloud:
    return PointCloud(Opaque(_voxel_tree.padded(columns)), *others)
