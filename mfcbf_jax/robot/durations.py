"""Percentiles of durations, in constant memory however long the run."""

import math

import numpy as np

_SHORTEST = 1e-7
_BINS_PER_E = 500  # bins 0.2% wide
_BINS = 10_000  # up to 48 s


class Durations:
    def __init__(self) -> None:
        self._counts = [0] * _BINS
        self.count = 0
        self.longest = 0.0

    def add(self, seconds: float) -> None:
        index = int(_BINS_PER_E * math.log(max(seconds / _SHORTEST, 1.0)))
        self._counts[min(index, _BINS - 1)] += 1
        self.count += 1
        self.longest = max(self.longest, seconds)

    def quantiles(self, fractions: np.ndarray) -> np.ndarray:
        bins = np.searchsorted(np.cumsum(self._counts), fractions * self.count)
        return np.minimum(_SHORTEST * np.exp((bins + 0.5) / _BINS_PER_E), self.longest)

    def milliseconds(self) -> dict[str, float]:
        """The median, the 99th and 99.9th percentiles and the longest; nothing if there are no samples."""
        seconds = [*self.quantiles(np.array([0.5, 0.99, 0.999])).tolist(), self.longest]
        named = zip(("median", "p99", "p99.9", "max"), seconds, strict=True)
        return {name: round(1e3 * value, 4) for name, value in named} if self.count else {}
