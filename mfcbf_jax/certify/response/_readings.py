"""How far off a reading of the position is: by its noise, and by being stale."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.ndimage import maximum_filter1d

from mfcbf_jax.certify.response.traces import LONGEST_BURST, Traces

_FAST, _SLOW = 0.4, 0.15  # of a joint's top speed
_LEAST_ROWS = 20  # of each
_STANDS_OUT = 3  # times the jumps at low speed, which noise and an encoder's counts make too
_LEAST_STALE = 0.9  # periods


class Readings(NamedTuple):
    jitter: Float[np.ndarray, " n"]  # the standard deviation of the noise
    stale: float  # the most seconds by which one reading is older than another, as when they come in bursts


def readings_of(traces: Traces, predicted: np.ndarray) -> Readings:
    """From the prediction's error. Noise makes it jump at any speed, and a stale reading by the speed."""
    first, error = traces.windows(2, 1), traces.position - predicted
    rough = error[:, first] - 2 * error[:, first + 1] + error[:, first + 2]
    change = error[:, first + 1] - error[:, first]
    # A joint that sticks falls behind just as a stale reading does, but does not then catch up at once.
    jump, catching_up = np.abs(change), change * np.sign(np.diff(predicted)[:, first])
    speed = np.abs(np.diff(predicted)) * (np.diff(traces.stretch) == 0) / traces.period
    ticks, stale = 1, 0.0
    while True:  # A reading that catches up jumps by the travel of all the time that it stood.
        lately = maximum_filter1d(speed, 2 * ticks + 1, origin=ticks)[:, first]
        top = lately.max(1, keepdims=True)
        fast, slow = lately > _FAST * top, lately < _SLOW * top
        if min(fast.sum(1).min(), slow.sum(1).min()) < _LEAST_ROWS:
            break
        stale = min(float((jump[fast] / lately[fast]).max()), LONGEST_BURST)
        if stale <= 2 * ticks * traces.period:
            typical = (np.sqrt(np.mean(jump[rows] ** 2)) for rows in (fast, slow))
            if (catching_up[fast] / lately[fast]).max() < _LEAST_STALE * traces.period or next(
                typical
            ) < _STANDS_OUT * next(typical):
                break
            resting = lately <= np.quantile(lately, 0.1, axis=1, keepdims=True)
            return Readings(np.std(rough, axis=1, where=resting) / np.sqrt(6), stale)
        ticks *= 2
    return Readings(np.std(rough, axis=1) / np.sqrt(6), 0.0)
