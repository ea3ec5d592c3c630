"""Between the joints' velocities and the tool's twist. NumPy in and out, or tracers inside `jit`."""

import numpy as np
from jaxtyping import Array, Float

from mfcbf_jax.arms.arm import Arm
from mfcbf_jax.arms.geometry import cross
from mfcbf_jax.runtime.arrays import Numbers, fit, namespace


def jacobian(arm: Arm, q: Numbers, offset: Numbers = 0.0) -> Float[Array, "6 joints"]:
    """From joint velocities to the tool's linear and then angular velocity, in the obstacles' frame.

    The tool's point is `offset` from the flange, in the flange's frame.
    """
    frames = arm.frames(q)
    xp, flange, (axes, pivots) = namespace(frames), frames[-1] @ arm.flange, arm.joint_lines(frames)
    point = flange[:3, :3] @ fit(offset, (3,), "offset") + flange[:3, 3]
    linear = xp.where(arm.sliding, axes, cross(axes, point[:, None] - pivots))
    return xp.concatenate([linear, xp.where(arm.sliding, 0, axes)]) * arm.moves[:, -1]


def joint_velocity(
    arm: Arm, q: Numbers, twist: Numbers, offset: Numbers = 0.0, singular: float = 0.02
) -> Float[Array, " joints"]:
    """The least joint velocities that give the tool this `twist`, as for speedL.

    Where the Jacobian's least singular value falls under `singular`, that direction is given up gradually.
    """
    matrix = jacobian(arm, q, offset)
    xp = namespace(matrix)
    left, sizes, right = xp.linalg.svd(matrix, full_matrices=False)
    gains = sizes / xp.maximum(sizes, singular + np.finfo(np.float32).tiny ** 0.4) ** 2
    return (fit(twist, (6,), "twist") @ left * gains) @ right
