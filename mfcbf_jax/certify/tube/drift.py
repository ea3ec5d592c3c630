"""Linear responses fitted to a log, and the drift that they leave unexplained."""

import numpy as np
from jaxtyping import Float, Int
from scipy.ndimage import maximum_filter1d, minimum_filter1d
from scipy.optimize import nnls

from mfcbf_jax.certify.tube.fit import BLOCK, TubeShape
from mfcbf_jax.logs.log import Log
from mfcbf_jax.logs.trajectories import changes, intervals, segment_starts

_NOISE_ROWS = 50_000
_GOLDEN = 0.6180339887
_MEMORY, _WINDOWS, _SAMPLES = 8, 48, 30_000  # of the common response, which lasts so many time constants
_FEWEST_TICKS = 4  # in a history
_MEDIAN_CURVATURE = 0.6745 * np.sqrt(6)  # the median size of unit white noise's second difference


class History:
    """Means of the past command over windows that grow with their age, up to `horizon` seconds back.

    A weighted sum of them is a linear response, at any sampling. Before its segment starts, the command
    is taken to be the first velocity.
    """

    def __init__(self, log: Log, horizon: float, windows: int) -> None:
        period, interval = log.period, intervals(log)
        ticks = np.geomspace(1, max(horizon / period, _FEWEST_TICKS), windows)
        self.ages = np.append(0, np.unique(np.rint(ticks))) * period
        self._log, self._clock = log, np.cumsum(interval)
        self._first = np.maximum.accumulate(np.where(segment_starts(log), np.arange(len(interval)), 0))
        self._interval = interval

    def means(self, joint: int, rows: Int[np.ndarray, " chosen"]) -> Float[np.ndarray, "chosen windows"]:
        before = self._log.velocity[self._first[rows], joint]
        travel = self._travel(joint)
        now, start = self._clock[rows], self._clock[self._first[rows]]
        past = np.array([np.interp(np.maximum(now - age, start), self._clock, travel) for age in self.ages])
        return before[:, None] - np.diff(past, axis=0).T / np.diff(self.ages)

    def response(self, joint: int, weights: Float[np.ndarray, " windows"]) -> Float[np.ndarray, " rows"]:
        """`means` of every row times `weights`, without the matrix."""
        travel, start = self._travel(joint), self._clock[self._first]
        total = weights.sum() * self._log.velocity[self._first, joint]
        slopes = np.diff(weights / np.diff(self.ages), prepend=0, append=0)
        terms = [(age, slope) for age, slope in zip(self.ages, slopes, strict=True) if slope]
        for at in range(0, len(total), BLOCK):
            rows = slice(at, at + BLOCK)
            oldest = np.searchsorted(self._clock, self._clock[at] - self.ages[-1]) - 1
            known = slice(max(oldest, 0), rows.stop)
            for age, slope in terms:
                then = np.maximum(self._clock[rows] - age, start[rows])
                total[rows] += slope * np.interp(then, self._clock[known], travel[known])
        return total

    def _travel(self, joint: int) -> np.ndarray:
        offset = self._log.command[:, joint] - self._log.velocity[self._first, joint]
        return np.append(0, np.cumsum(offset[:-1] * self._interval[1:]))


def spread_rows(count: int, most: int) -> Int[np.ndarray, " chosen"]:
    """At most `most` rows, spread by the golden ratio so that they cannot fall in step with the trials."""
    return (
        np.arange(count) if count <= most else np.unique((np.arange(most) * _GOLDEN % 1 * count).astype(int))
    )


def unexplained(
    log: Log, horizon: float, rows: np.ndarray, windows: int = 16
) -> Float[np.ndarray, "chosen joints"]:
    """The velocity that is left at `rows` once each joint has been given its own best linear response."""
    history, left = History(log, horizon, windows), log.velocity[rows]
    for joint in range(left.shape[1]):
        means = history.means(joint, rows)
        left[:, joint] -= means @ np.linalg.lstsq(means, left[:, joint], rcond=1e-8)[0]
    return left


def leftover_travel(log: Log, shape: TubeShape) -> Float[np.ndarray, "rows joints"]:
    """The displacement that one response, common to all joints and never negative, does not explain."""
    history = History(log, (np.log(shape.gain) + _MEMORY) / shape.rate, _WINDOWS)
    rows, joints = spread_rows(len(log.time), _SAMPLES // len(log.joints)), range(len(log.joints))
    # With the velocity as a last column, R of the QR factors holds the whole least-squares problem.
    problem = np.vstack([np.column_stack([history.means(j, rows), log.velocity[rows, j]]) for j in joints])
    reduced = np.asarray(np.linalg.qr(problem / np.abs(problem).max(), mode="r"))
    weights = nnls(reduced[:, :-1], reduced[:, -1], maxiter=10_000)[0]
    interval = intervals(log)
    return np.column_stack(
        [np.cumsum((log.velocity[:, j] - history.response(j, weights)) * interval) for j in joints]
    )


def drift(log: Log, leftover: Float[np.ndarray, "rows joints"], alpha: float, power: int = 1) -> float:
    """The largest `leftover` within any 1/α seconds, with every joint at its worst at once.

    A joint that was never reversed from full speed in that time has its share scaled up as if it had been,
    by the `power` of the ratio.
    """
    size = min(int(np.ceil(1 / (alpha * log.period))) + 1, len(leftover))
    shares = []
    for travel, command, change in zip(leftover.T, log.command.T, changes(log).T, strict=True):
        swing = max(_widest_range(command, size), np.abs(change).max())
        shares.append(_widest_range(travel, size) * max(1, 2 * np.abs(command).max() / swing) ** power)
    return float(np.linalg.norm(shares))


def _widest_range(values: np.ndarray, size: int) -> float:
    return float((maximum_filter1d(values, size) - minimum_filter1d(values, size)).max())


def white_noise(log: Log, among: np.ndarray | None = None) -> Float[np.ndarray, " joints"]:
    """The standard deviation of each joint's sample-to-sample noise, from second differences `among` rows."""
    rows = np.arange(len(log.time) - 2) if among is None else np.flatnonzero(among[:-2] & among[2:])
    rows = rows[spread_rows(len(rows), _NOISE_ROWS)]
    curvature = log.velocity[rows] - 2 * log.velocity[rows + 1] + log.velocity[rows + 2]
    return np.median(np.abs(curvature), axis=0) / _MEDIAN_CURVATURE
