"""From a depth image to the points that an arm must keep clear of."""

import warnings
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from mfcbf_jax.arms.arm import Arm, finite
from mfcbf_jax.arms.collision.clearance import ArmClearance
from mfcbf_jax.arms.shapes import Shape
from mfcbf_jax.errors import InputError
from mfcbf_jax.perception._pinhole import pinhole
from mfcbf_jax.perception._regions import as_regions, inside, widened
from mfcbf_jax.perception.memory import DepthMemory, Frame
from mfcbf_jax.perception.removal import PADDING, body_of, checked_padding, refuse_creep
from mfcbf_jax.runtime.arrays import Numbers

# In metres. Nearly all of an image nearer or further than this, or a camera further from the arm, means
# another unit.
_NEAREST, _FURTHEST, _NEARLY_ALL = 0.02, 30.0, 0.99


def depth_points(
    depth: Numbers,
    intrinsics: Numbers,
    pose: Numbers,
    cell: ArmClearance | Arm | None = None,
    q: Numbers = None,
    *,
    scale: float | None = None,
    padding: float = PADDING,
    touching: Shape | Sequence[Shape] = (),
    memory: DepthMemory | None = None,
    max_depth: float = 10.0,
    max_holes: float = 0.8,
) -> Float[np.ndarray, "count 3"]:
    """What a depth camera sees apart from the arm, as float32 points for `point_cloud`.

    The pixel in row v and column u, at depth z, is the point pose·(z·(u − cx)/fx, z·(v − cy)/fy, z, 1).
    Without a `memory`, space that this image does not show counts as free, even right behind the arm.

    Args:
        depth: Of shape (height, width), along the optical axis and free of lens distortion. Holes are 0 or
            less, NaN, infinity, and an integer type's largest value.
        intrinsics: (fx, fy, cx, cy) or the 3 × 3 camera matrix, in pixels.
        pose: The camera in the obstacles' frame, 4 × 4, with x to the right, y down and z forwards.
        cell: The cell with the load and the opening that it had when the image was taken, or just the arm.
        q: Where the joints stood then.
        scale: Metres per unit of `depth`, such as 0.001. Integers need it.
        padding: How far beyond the arm's capsules a point still counts as the arm's, in metres. Without a
            `memory`, give the cloud as much margin.
        touching: Shapes whose inside is removed as well, as in `without_arm`.
        memory: This camera's `DepthMemory`, which is updated. It adds points for what the image hides.
        max_depth: Pixels that are further away, in metres, give no point.
        max_holes: An image with a larger share of holes is refused, and so is one that is all holes.
    """
    metres = _in_metres(depth, scale)
    _check_readings(metres, float(finite(max_holes, (), "max_holes")))
    camera, regions = pinhole(metres.shape, intrinsics, pose), as_regions(touching, "touching")
    if finite(max_depth, (), "max_depth") <= 0:
        raise InputError(f"max_depth must be positive, not {max_depth}")
    if not isinstance(memory, DepthMemory | None):
        raise InputError(f"memory must be a DepthMemory, not a {type(memory).__name__}")
    if (cell is None) != (q is None):
        raise InputError("to remove the arm, give both cell and q")
    body, padding = [] if cell is None else body_of(cell, q), checked_padding(padding)
    if body and (away := np.linalg.norm(body[0].start[0] - camera.position)) > _FURTHEST:
        raise InputError(f"pose puts the camera {away:.0f} m from the arm. Give its position in metres")

    points = camera.back_project(np.where(metres <= max_depth, metres, np.nan))
    on_arm = inside(points, widened(body, padding))
    points = points.compress(~np.isnan(points[0]) & ~on_arm, axis=1)
    if memory is None:
        refuse_creep(cell, padding, ", or give memory=DepthMemory()")
        if body and not getattr(cell, "clouds", ()):
            warnings.warn(
                "an arm can creep into what its padding and its shadow hide. Give memory=DepthMemory(), or "
                "at least make the cloud with margin=padding, and pass the cell that holds it.",
                stacklevel=2,
            )
        return (points.compress(~inside(points, regions), axis=1) if regions else points).T
    return memory.completed(Frame(camera, metres, on_arm, body, padding, regions), points).T


def _in_metres(depth: Numbers, scale: float | None) -> Float[np.ndarray, "height width"]:
    """With NaN for each hole."""
    try:
        image = np.asarray(depth)
    except ValueError:
        raise InputError("depth must be an image, but its rows differ in length") from None
    image = image[..., 0] if image.shape[2:] == (1,) else image
    if image.ndim != 2 or not image.size or image.dtype.kind not in "uif":
        raise InputError(f"depth must be numbers of shape (height, width), not {image.dtype} {image.shape}")
    whole = image.dtype.kind != "f"
    if whole and scale is None:
        raise InputError(f"depth is {image.dtype}, so give its unit: scale=0.001 for millimetres")
    if scale is not None and finite(scale, (), "scale") <= 0:
        raise InputError(f"scale must be positive, not {scale}")
    read = (image > 0) & (image < (np.iinfo(image.dtype).max if whole else np.inf))
    if np.ma.is_masked(depth):
        read &= ~depth.mask.reshape(image.shape)
    with np.errstate(over="ignore"):
        return np.where(read, image.astype(np.float32, copy=False) * np.float32(scale or 1), np.nan)


def _check_readings(metres: np.ndarray, max_holes: float) -> None:
    readings = np.count_nonzero(metres > 0)
    if not readings:
        raise InputError("the depth image is all holes, which does not mean free space. Is the lens covered?")
    if (holes := 1 - readings / metres.size) > max_holes:
        raise InputError(
            f"{holes:.0%} of the depth image is holes, which does not mean free space. If that is usual for "
            f"this view, raise max_holes from {max_holes:g}"
        )
    if np.count_nonzero(metres > _FURTHEST) > _NEARLY_ALL * readings:
        raise InputError(
            f"the median depth is {np.nanmedian(metres):.0f} m. If those are millimetres, give scale=0.001"
        )
    if np.count_nonzero(metres < _NEAREST) > _NEARLY_ALL * readings:
        raise InputError(
            f"the median depth is {np.nanmedian(metres):.2g} m. The lens is covered, or scale is too small"
        )
