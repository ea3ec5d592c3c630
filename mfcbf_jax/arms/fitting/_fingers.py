"""A tighter fit for fingers, which must go round things with a few millimetres to spare."""

from collections.abc import Sequence

import numpy as np
from threadpoolctl import threadpool_limits

from mfcbf_jax.arms.arm import PIECES
from mfcbf_jax.arms.fitting.description import Geometry
from mfcbf_jax.arms.fitting.packing import Piece, pack
from mfcbf_jax.arms.fitting.solid import Solid

_LONGEST = 0.12  # metres: a larger link is no finger
_TIGHTER, _FINEST = 10, 0.002  # than the rest of the arm; but to no less than this, in metres
_CELL = 0.4  # of that tolerance
_MOST = 2 * PIECES


def is_finger_sized(shapes: Sequence[Geometry]) -> bool:
    return bool(np.ptp(np.vstack([x.triangles() for x in shapes]), axis=(0, 1)).max() <= _LONGEST)


def finger_pieces(triangles: np.ndarray, tolerance: float) -> tuple[Solid, list[Piece]]:
    """A finger's shape and its pieces, on an arm that is fitted to `tolerance`."""
    tolerance = max(tolerance / _TIGHTER, _FINEST)
    solid = Solid(triangles, finest=_CELL * tolerance)
    with threadpool_limits(1):
        return solid, pack(solid, tolerance, most=_MOST)
