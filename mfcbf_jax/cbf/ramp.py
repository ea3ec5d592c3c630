"""The acceleration ramp of speedJ, which the guard, the monitor and the simulated robots all share."""

from typing import Any

import numpy as np

from mfcbf_jax.runtime.arrays import Numbers, namespace
from mfcbf_jax.runtime.reductions import largest


def ramp_towards(now: Numbers, target: Numbers, reach: Numbers, leading_joint: Numbers = True) -> Any:
    """A rate limiter: now + (target − now)·min(1, reach/‖target − now‖∞).

    NumPy gives NumPy, and then `target` itself once it is within reach.

    Args:
        now: The ramped command so far.
        target: The command that it heads for.
        reach: The most that any joint may change: the acceleration times the period.
        leading_joint: Move along a straight line, as speedJ does. Without it, each joint is limited alone.
    """
    gap = target - now
    xp = namespace(gap, reach, leading_joint)
    if xp is np and leading_joint:
        distance = max(map(abs, gap.tolist()))  # a control loop calls this, and a list is quicker
        return target if distance <= reach else now + gap * (reach / distance)
    distance = xp.where(leading_joint, largest(abs(gap)), abs(gap))
    far = distance > reach
    return xp.where(far, now + gap * (xp.where(far, reach, 1) / xp.where(far, distance, 1)), target)
