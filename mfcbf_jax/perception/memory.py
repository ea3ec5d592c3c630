"""What a depth camera cannot see now: behind the arm, and in shadows, in holes and outside its view."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.ndimage import maximum_filter, minimum_filter

from mfcbf_jax.arms.arm import finite
from mfcbf_jax.arms.geometry import dot, nearest_share
from mfcbf_jax.arms.shapes import Box, Capsule, Shape
from mfcbf_jax.errors import InputError
from mfcbf_jax.perception._pinhole import Pinhole
from mfcbf_jax.perception._regions import Columns, as_regions, inside, widened

_TILES = 32  # across the image, for the arm's silhouette
_MOST_NODES = 20_000_000


class Frame(NamedTuple):
    camera: Pinhole
    depth: Float[np.ndarray, "height width"]  # NaN in holes
    on_arm: Bool[np.ndarray, " pixels"]  # or within its padding
    body: Sequence[Capsule]
    padding: float
    touching: Sequence[Shape]


class DepthMemory:
    """What one camera saw where the arm now hides it. Pass it to `depth_points` with each image, in order.

    A point is kept for as long as the arm hides it, or it lies within the arm's padding and the camera does
    not see past it. So the arm can enter neither its own shadow on an obstacle nor the dent of its padding.

    Args:
        blocked: One `box`, in which unseen space is an obstacle too. A place in it is free only if this image
            shows it to be, if it was free when the arm came to hide it, or if it may be touched. The rest is
            wrapped in points. An image in which it holds a part of the arm is refused, and changes nothing.
        spacing: Of those points, in metres. It should be no more than the cloud's resolution.
        start_clearance: The space within this many metres of the arm in the first image is taken to be free
            until it has been seen, since no camera sees behind the arm.
    """

    def __init__(
        self, blocked: Box | None = None, spacing: float = 0.01, start_clearance: float = 0.1
    ) -> None:
        self._points: Columns = np.zeros((3, 0), np.float32)
        self._grid = None if blocked is None else _Grid(blocked, spacing, start_clearance)

    def completed(self, frame: Frame, points: Columns) -> Columns:
        """`points`, which the frame shows beside the arm, and those that stand for what it does not show."""
        # One more pixel stands for all that is out of view.
        hidden = np.append(frame.on_arm | _holes_on_arm(frame), False)
        wrapping = [] if self._grid is None else [self._grid.wrapping(frame, hidden)]
        self._points = points = np.hstack([points, self._still_hidden(frame, hidden)])
        return np.hstack([points.compress(~inside(points, frame.touching), axis=1), *wrapping])

    def _still_hidden(self, frame: Frame, hidden: np.ndarray) -> Columns:
        pixel, depth = frame.camera.project(self._points)
        beyond = np.append(frame.depth, np.float32(np.inf))[pixel] - depth  # how far the camera sees past it
        # Within the padding no new point replaces it, so noise alone must not remove it: the wall would wear.
        padded = inside(self._points, widened(frame.body, frame.padding))
        behind_arm = hidden[pixel] & (padded | ~(beyond > frame.padding))
        kept = np.flatnonzero(behind_arm | (padded & ~(beyond > 2 * frame.padding)))
        kept = kept[~inside(self._points.take(kept, axis=1), frame.body)]
        # Only the nearest in each pixel, so that a moving camera piles nothing up.
        nearest = np.full(len(hidden), np.inf, np.float32)
        np.minimum.at(nearest, pixel[kept], depth[kept])
        return self._points.take(kept[depth[kept] == nearest[pixel[kept]]], axis=1)


class _Grid:
    """Nodes that fill a box, and one more layer round it, which is never blocked."""

    def __init__(self, box: Any, spacing: float, start_clearance: float) -> None:
        if not isinstance(box, Box) or len(as_regions(box, "blocked")[0].velocity) != 1:
            raise InputError("blocked must be one box, round the space in which the arm works")
        if finite(spacing, (), "spacing") <= 0 or finite(start_clearance, (), "start_clearance") < 0:
            raise InputError("spacing must be positive, and start_clearance must not be negative")
        counts = np.ceil(np.asarray(box.size[0]) / spacing) + 3
        if counts.prod() > _MOST_NODES:
            raise InputError(
                f"blocked takes {counts.prod():.3g} nodes at a spacing of {spacing:g} m, and the most is "
                f"{_MOST_NODES:.3g}. Is its size in metres?"
            )
        steps = np.indices(counts.astype(int), np.float32)
        offsets = spacing * (steps.reshape(3, -1) - (counts[:, None] - 1) / 2)
        self.nodes = np.asarray(box.rotation[0] @ offsets + box.center.T, np.float32)
        self.within = np.pad(np.ones(counts.astype(int) - 2, bool), 1)
        self.spacing, self.start_clearance = spacing, start_clearance
        self.free = np.zeros(self.within.size, bool)  # as last seen
        self.assumed: np.ndarray | None = None  # near the arm at the start, and never seen since

    def wrapping(self, frame: Frame, hidden: np.ndarray) -> Columns:
        """The nodes next to blocked ones. They lie on the free side, so that they enclose what is blocked."""
        pixel, depth = frame.camera.project(self.nodes)
        seen = depth < np.append(_with_holes_narrowed(frame.depth), np.float32(np.nan))[pixel]
        if self.assumed is None:
            self.assumed = inside(self.nodes, widened(frame.body, self.start_clearance))
        free, assumed = seen | (self.free & hidden[pixel]), self.assumed & ~seen
        blocked = self.within.ravel() & ~(free | assumed | inside(self.nodes, frame.touching))
        # The wrapping keeps an arm out. It would not stop one that a shadow has fallen on.
        if (engulfing := blocked & inside(self.nodes, widened(frame.body, self.spacing / 2))).any():
            place = self.nodes[:, engulfing].mean(axis=1, dtype=float).round(2).tolist()
            raise InputError(
                f"the arm is in unseen space near {place}, which is blocked. Something hides it from the "
                "camera, or it is not where q, the pose and the padding say"
            )
        self.free, self.assumed = free, assumed
        beside = maximum_filter(blocked.reshape(self.within.shape), 3).ravel() & ~blocked
        return self.nodes.compress(beside, axis=1)


def _with_holes_narrowed(depth: np.ndarray) -> np.ndarray:
    """A hole's edge takes the nearest reading beside it. Or each lone hole would block a ray to the lens."""
    holes = np.isnan(depth)
    nearest = minimum_filter(np.where(holes, np.inf, depth), 3)
    return np.where(holes, np.where(np.isinf(nearest), np.nan, nearest), depth)


def _holes_on_arm(frame: Frame) -> Bool[np.ndarray, " pixels"]:
    """The holes in those tiles of the image that the arm may cover. Its edges and dark parts make many."""
    camera, holes = frame.camera, np.isnan(frame.depth)
    if not frame.body or not holes.any():
        return np.zeros(holes.size, bool)
    tile = -(-camera.width // _TILES)
    rays: Any = camera.rays(*(np.arange(0, size, tile) + (tile - 1) / 2 for size in holes.shape))[..., None]
    rays /= np.sqrt(dot(rays, rays))
    start, end, radius = (
        np.concatenate([getattr(part, field) for part in frame.body], dtype=np.float32).T
        for field in ("start", "end", "radius")
    )
    start, span = (start - camera.position[:, None])[:, None, None], (end - start)[:, None, None]
    # Looking along a ray, it is a point, and each capsule's axis is still a segment.
    across = [x - dot(x, rays) * rays for x in (start, span)]
    nearest = start + nearest_share(0 * rays, *across) * span
    ahead = dot(nearest, rays)
    reach = radius + ahead * tile / min(camera.fx, camera.fy)
    covered = ((ahead > radius) & (dot(nearest, nearest) - ahead**2 < reach**2)).any(axis=-1)
    return (
        holes & covered.repeat(tile, axis=0).repeat(tile, axis=1)[: camera.height, : camera.width]
    ).ravel()
