"""The noise and ripple of a log's velocity, which decide whether a tube shows, and its highest floor."""

import numpy as np

from mfcbf_jax.certify.tube.drift import spread_rows, unexplained, white_noise
from mfcbf_jax.certify.tube.fit import FLOOR_SHARE
from mfcbf_jax.logs.log import Log
from mfcbf_jax.logs.trajectories import lengths

_ABOVE_RIPPLE = 8  # standard deviations; a million Gaussian samples reach 5
_COMMANDED = 0.02  # of the speed: a smaller command counts as rest
_RIPPLE_ROWS, _RIPPLE_SECONDS, _RIPPLE_WINDOWS = 5000, 1.0, 12  # of the response that ripple is left by
_ROWS_PER_WINDOW = 10
_DEVIATION = 1.48  # the standard deviation of a Gaussian, over its median size
_OVER_RIPPLE = 4  # standard deviations, for an error as large as the speed itself
_NOISY_FLOOR = 3  # times the usual limit on the floor


def above_ripple(log: Log) -> bool:
    """Whether any joint's error stands out from the part of its motion that its command does not explain."""
    speed, peak = np.abs(log.command).max(0), np.abs(log.velocity - log.command).max(0)
    moving = np.flatnonzero(lengths(log.command) > _COMMANDED * speed.max())
    rows = moving[spread_rows(len(moving), _RIPPLE_ROWS)]
    left = unexplained(
        log, _RIPPLE_SECONDS, rows, windows=int(np.clip(len(rows) // _ROWS_PER_WINDOW, 2, _RIPPLE_WINDOWS))
    )
    ripple = np.minimum(left.std(0), _DEVIATION * np.median(np.abs(left), axis=0))
    return bool(((peak > _ABOVE_RIPPLE * ripple) | (peak > np.maximum(speed, _OVER_RIPPLE * ripple))).any())


def most_floor(log: Log) -> float:
    """A tenth of the largest speed; up to three tenths where the sensor's noise alone is that large."""
    speed, noise = lengths(log.command).max(), white_noise(log)
    peak = np.linalg.norm(noise) + noise.max() * np.sqrt(2 * np.log(len(log.time)))
    return float(np.clip(peak, FLOOR_SHARE * speed, _NOISY_FLOOR * FLOOR_SHARE * speed))
