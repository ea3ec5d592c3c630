"""A simulated depth camera: exact ray casting against boxes and capsules."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mfcbf_jax.arms.shapes import Box, Capsule


def looking_at(eye: Any, target: Any) -> np.ndarray:
    """The optical pose of an upright camera."""
    forwards = np.subtract(target, eye) / np.linalg.norm(np.subtract(target, eye))
    right = np.cross(forwards, [0, 0, 1])
    right /= np.linalg.norm(right)
    return np.vstack([np.column_stack([right, np.cross(forwards, right), forwards, eye]), [0, 0, 0, 1]])


def intrinsics_of(width: int, height: int) -> tuple[float, float, float, float]:
    """Of a camera that sees 64° across."""
    return 0.8 * width, 0.8 * width, (width - 1) / 2, (height - 1) / 2


def rendered(shapes: Sequence[Box | Capsule], pose: np.ndarray, width: int, height: int) -> np.ndarray:
    """The depth of each pixel in metres, and infinity where its ray meets nothing."""
    fx, fy, cx, cy = intrinsics_of(width, height)
    row, column = np.indices((height, width))
    rays = np.stack([(column - cx) / fx, (row - cy) / fy, np.ones(row.shape)], axis=-1) @ pose[:3, :3].T
    eye, depth = pose[:3, 3], np.full(row.shape, np.inf)
    with np.errstate(divide="ignore", invalid="ignore"):
        for shape in shapes:
            if isinstance(shape, Box):
                hits = [
                    _box(rays, *x) for x in zip(shape.center - eye, shape.size, shape.rotation, strict=True)
                ]
            else:
                hits = [
                    _capsule(rays, *x)
                    for x in zip(shape.start - eye, shape.end - eye, shape.radius, strict=True)
                ]
            for hit in hits:
                depth = np.where((hit > 0) & (hit < depth), hit, depth)
    return depth.astype(np.float32)


def _box(rays: np.ndarray, center: Any, size: Any, rotation: Any) -> np.ndarray:
    """The slab method."""
    low, high = ((center @ rotation + side * size / 2) / (rays @ rotation) for side in (-1, 1))
    enters, leaves = np.minimum(low, high).max(axis=-1), np.maximum(low, high).min(axis=-1)
    return np.where(enters <= leaves, enters, np.nan)


def _capsule(rays: np.ndarray, start: Any, end: Any, radius: Any) -> np.ndarray:
    """The first of its two balls and of the tube between them, which is a ball when seen along the axis."""
    length = np.linalg.norm(end - start)
    axis = (end - start) / length
    across = np.eye(3) - np.outer(axis, axis)
    tube = _ball(rays @ across, start @ across, radius)
    along = tube * (rays @ axis) - start @ axis
    balls = np.fmin(_ball(rays, start, radius), _ball(rays, end, radius))
    return np.fmin(balls, np.where((along > 0) & (along < length), tube, np.nan))


def _ball(rays: np.ndarray, center: Any, radius: Any) -> np.ndarray:
    squared, towards = np.einsum("...i,...i", rays, rays), rays @ center
    return (towards - np.sqrt(towards**2 - squared * (center @ center - radius**2))) / squared
