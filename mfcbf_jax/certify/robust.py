"""The pipeline's step for the filter: fit the tube, refuse what it cannot stand for, and design around it."""

import numpy as np

from mfcbf_jax.certify.checks.diagnose import check_settling, no_tube
from mfcbf_jax.certify.tube._design import OVERSHOOT_SHARE, RobustDesign, design_around, outer_tube, seen_ramp
from mfcbf_jax.logs.log import Log
from mfcbf_jax.logs.trajectories import Split

__all__ = ["OVERSHOOT_SHARE", "RobustDesign", "robust_design"]


def robust_design(log: Log, split: Split, delta: float, most_alpha: float = np.inf) -> RobustDesign:
    """α and the margin, or `NoCertificateError` with the cause.

    Args:
        split: Which trajectories are held out.
        delta: The tubes' bounds hold with confidence 1 − delta.
        most_alpha: Caps the α that the tubes give.
    """
    if (fitted := outer_tube(log, split)) is None:
        raise no_tube(log)
    check_settling(log, fitted[0])
    ramp = seen_ramp(log, split, fitted[0])
    if (design := design_around(log, split, fitted, ramp, delta, most_alpha)) is None:
        raise no_tube(log, ramp.acceleration if ramp else None)
    return design
