"""An arm's travel, and its links' frames at many poses at once."""

import numpy as np
from jaxtyping import Float

from mfcbf_jax.arms.arm import Arm


def travel_of(arm: Arm) -> tuple[np.ndarray, np.ndarray]:
    """Each joint's range, cut to one turn."""
    lowest = np.where(np.isfinite(arm.lower), arm.lower, np.minimum(arm.upper, np.pi) - 2 * np.pi)
    highest = np.where(np.isfinite(arm.upper), arm.upper, lowest + 2 * np.pi)
    return lowest, np.where(arm.sliding, highest, np.minimum(highest, lowest + 2 * np.pi))


def frames_at(arm: Arm, poses: Float[np.ndarray, "poses joints"]) -> Float[np.ndarray, "links poses 4 4"]:
    first, second = arm.motion
    travel, bend = np.where(arm.sliding, poses, np.sin(poses)), 1 - np.cos(poses)
    frames = [np.broadcast_to(arm.base, (len(poses), 4, 4))]
    for k, parent in enumerate(arm.parent_links):
        frames.append(
            frames[parent]
            @ (arm.rest[k] + travel[:, k, None, None] * first[k] + bend[:, k, None, None] * second[k])
        )
    return np.array(frames)
