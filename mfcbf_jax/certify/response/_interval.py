"""A servo's joint stays between where it is and the targets on their way to it. This learns how nearly."""

import numpy as np
from jaxtyping import Float
from scipy.ndimage import maximum_filter1d

from mfcbf_jax.certify.certificate import Interval
from mfcbf_jax.certify.response.error_bound import PADDING
from mfcbf_jax.logs.log import Log
from mfcbf_jax.logs.trajectories import Split

_TRANSITS = np.array([0.5, 0.75, 1, 1.5, 2, 3])  # lags for which a target may count as on its way
_AS_GOOD = 1.1  # a shorter transit is preferred if its overshoot is within this factor
_LENGTHS = 8  # of window
_MOST_ROWS = 200_000  # that the transit is chosen on


def learn_interval(
    log: Log, split: Split, lag: float, horizon: float, floor: np.ndarray
) -> tuple[Interval, np.ndarray]:
    """The interval, padded as the error bound is; and the held-out trajectories that leave it.

    Args:
        lag: Of the response, in seconds.
        horizon: The longest window to try, in seconds.
        floor: Of the error bound, which each joint is allowed beyond what the log shows.
    """
    longest, training = max(2, round(horizon / log.period)), split.training_rows
    transits = np.unique(np.ceil(_TRANSITS * lag / log.period).astype(int))
    head = slice(np.searchsorted(np.cumsum(training), _MOST_ROWS))
    tried = [overshoots(log, ticks, longest, head)[training[head]].max(0) + floor for ticks in transits]
    sums = np.sum(tried, axis=1)
    transit = int(transits[np.argmax(sums <= _AS_GOOD * sums.min())])

    def padded(seen: np.ndarray) -> np.ndarray:
        return np.maximum(PADDING * seen.max(0), seen.max(0) + floor)

    found = overshoots(log, transit, longest)
    overshoot = padded(found[training])
    broken = np.unique(split.trajectory[(found > overshoot).any(1)])
    if split.kind != "trials":  # Parts of one run bound nothing, so safety comes first.
        overshoot = padded(found)
    return Interval(transit=transit * log.period, overshoot=overshoot.tolist()), broken


def overshoots(
    log: Log, transit: int, longest: int, rows: slice = slice(None)
) -> Float[np.ndarray, "rows n"]:
    """For the windows that begin at each row s, the most by which q[t] leaves the interval, either way:

        min(q[s], target[s − transit], …, target[t − 1]) ≤ q[t] ≤ max(the same).

    Args:
        transit: In rows.
        longest: The most rows from s to t.
    """
    assert log.target is not None and log.position is not None
    target, position, segment = log.target[rows], log.position[rows], log.segment[rows]
    worst = np.zeros_like(position)
    for length in np.unique(np.geomspace(1, longest, _LENGTHS).astype(int)):
        first, size = np.arange(transit, len(segment) - length), transit + length
        first = first[segment[first - transit] == segment[first + length]]
        for sign in (1, -1):
            furthest = maximum_filter1d(sign * target, size, axis=0, origin=(size - 1) // 2)[
                first + length - 1
            ]
            beyond = sign * position[first + length] - np.maximum(sign * position[first], furthest)
            worst[first] = np.maximum(worst[first], beyond)
    return worst
