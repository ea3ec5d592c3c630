"""From a file's own frame and unit to the obstacles' frame, in metres."""

import numpy as np
from jaxtyping import Float

from mfcbf_jax.arms.arm import finite
from mfcbf_jax.arms.fitting.description import placed
from mfcbf_jax.arms.geometry import pose_matrix
from mfcbf_jax.errors import InputError
from mfcbf_jax.runtime.arrays import Numbers

_LARGEST = 10.0  # metres from a file's origin, beyond which its unit must be stated
_SMALLEST = 0.003  # metres: a thing that a scale has shrunk below this was in metres already
_TURNS = 4 * np.pi  # radians: a larger angle is in degrees


def in_metres(
    points: Float[np.ndarray, "*batch 3"], extent: float, xyz: Numbers, rpy: Numbers, scale: Numbers | None
) -> Float[np.ndarray, "*batch 3"]:
    """Scaled, then turned, then moved, as a URDF places a mesh.

    A file in the wrong unit lies far from the arm, where it would guard nothing. So with no `scale`, the
    `extent` of the points about their origin must be plausible in metres.
    """
    xyz, rpy = finite(xyz, (3,), "xyz"), finite(rpy, (3,), "rpy")
    if abs(rpy).max() > _TURNS:
        raise InputError(f"rpy is in radians, and {abs(rpy).max():g} looks like degrees")
    if scale is None and extent > _LARGEST:
        raise InputError(
            f"it lies {extent:.0f} from its origin, which looks like millimetres. Give scale=0.001 for "
            "millimetres, or scale=1 if it is in metres"
        )
    factors = finite(1.0 if scale is None else scale, (3,), "scale")
    if not factors.all():
        raise InputError("scale must not be zero")
    largest = abs(factors).max()
    if largest < 1 and largest * abs(points).max() < _SMALLEST:
        raise InputError(
            f"with scale={largest:g} all of it is within {1000 * _SMALLEST:g} mm of its origin. If it is in "
            "metres, or states its unit as a DAE does, leave scale out"
        )
    if largest > 1 and largest * extent > _LARGEST**2:
        raise InputError(
            f"with scale={largest:g} it lies {largest * extent:.0f} m from its origin. scale is the length "
            "of the file's unit in metres: 0.001 for millimetres"
        )
    return placed(points * factors, pose_matrix(xyz, rpy))
