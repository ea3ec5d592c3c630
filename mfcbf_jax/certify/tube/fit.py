"""The tube: ‖e[k]‖ ≤ M·b[k] + σ, with b[k] = exp(−ρ·dt)·b[k−1] + ‖u[k] − u[k−1]‖."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.linalg.blas import dtbsv

from mfcbf_jax.logs.log import Log
from mfcbf_jax.logs.trajectories import (
    Split,
    changes,
    intervals,
    lengths,
    segment_starts,
    worst_per_trajectory,
)

FLOOR_SHARE = 0.1  # of the largest speed: the most error that may stay, and the price of a slow α
BLOCK = 1 << 15  # rows worked on at once, so that a long log's temporaries stay in the processor's cache
_LEAST_FLOOR = 0.001
_MOST_GAIN = 1000.0
_FLOORS, _LEAST_SPAN = 48, 10  # floors that are tried, and the least ratio of the largest to the smallest
_RATE_STEP, _RATES = 0.6, 20  # the first search for the rate; three more each take a quarter of the step
_BINS = 1000  # for each factor e of the error
_TINY = 1e-100
_WORST_OF = 10  # trajectories: one in so many is among the worst
_LEAST_WIDENING, _USUAL_WIDENING, _MOST_WIDENING = 0.01, 0.05, 0.3


class TubeShape(NamedTuple):
    rate: float
    gain: float
    floor: float

    @property
    def alpha(self) -> float:
        return float(safe_alpha(self.rate, self.gain))


class Errors(NamedTuple):
    """All that a tube depends on."""

    size: Float[np.ndarray, " rows"]  # ‖e‖
    change: Float[np.ndarray, " rows"]  # ‖u[k] − u[k−1]‖
    interval: Float[np.ndarray, " rows"]
    first: Bool[np.ndarray, " rows"]
    speed: float

    def budget(self, rate: float) -> Float[np.ndarray, " rows"]:
        """b, from zero in each segment. Its recurrence is a bidiagonal system with a unit diagonal."""
        budget, bands = self.change.astype(float), np.zeros((2, BLOCK + 1), order="F")
        for at in range(0, len(budget) - 1, BLOCK):
            new, rows = slice(at + 1, at + BLOCK + 1), min(BLOCK + 1, len(budget) - at)
            bands[1, : rows - 1] = np.where(self.first[new], 0, -np.exp(-rate * self.interval[new]))
            budget[at : at + rows] = dtbsv(1, bands[:, :rows], budget[at : at + rows], lower=True, diag=True)
        return budget

    def bound(self, shape: TubeShape) -> Float[np.ndarray, " rows"]:
        return shape.gain * self.budget(shape.rate) + shape.floor

    def rows(self, chosen: np.ndarray) -> "Errors":
        return Errors(*(part[chosen] for part in self[:4]), self.speed)  # type: ignore[index, arg-type, call-arg]


def errors_of(log: Log) -> Errors:
    size, speed = lengths(log.velocity - log.command), float(lengths(log.command).max())
    return Errors(size, lengths(changes(log)), intervals(log), segment_starts(log), speed)


def safe_alpha(rate: float | np.ndarray, gain: float | np.ndarray) -> np.ndarray:
    """α = ρ/(1 + √M)², the largest at which s + αG(s) keeps a real root for every G inside the tube."""
    return rate / (1 + np.sqrt(gain)) ** 2


def fit_tube(
    errors: Errors, split: Split, most_floor: float, slowness: float = 0.0
) -> tuple[TubeShape, int] | None:
    """A tube that holds every training sample, and how many held-out trajectories leave it.

    It minimises (0.1·v + σ)·(1/α + slowness), where `slowness` is what else limits α. Held-out trials never
    change it. Parts of one run are no fair test anyway, so for them it is widened, and still contains the
    tube that was counted.
    """
    training = split.training_rows
    # Whole segments carry their own b. Parts of a continuous run need the commands that came before them.
    needed = training if split.kind == "trials" else np.ones_like(training)
    most_floor = min(most_floor, errors.size[needed].max() / 2)  # one over all the error would show no rate
    seen = errors._replace(size=np.where(training, errors.size, 0)).rows(needed)
    shape = _cheapest(seen, most_floor, slowness, TubeShape(np.inf, 1, 0))
    if shape is None:
        return None
    shape = _widened(
        shape, errors.rows(training).size, errors.budget(shape.rate)[training], split.trajectory[training]
    )
    outside = worst_per_trajectory(errors.size - errors.bound(shape), split.trajectory) > 0
    if outside.any() and split.kind != "trials":
        shape = _cheapest(errors, max(most_floor, shape.floor), slowness, shape)
    return None if shape is None else (shape, int(outside[split.held_out].sum()))


def _cheapest(errors: Errors, most_floor: float, slowness: float, inner: TubeShape) -> TubeShape | None:
    """The best tube that contains both the samples and `inner`."""
    least_floor = max(inner.floor, min(_LEAST_FLOOR * errors.speed, most_floor / _LEAST_SPAN))
    floors = np.geomspace(least_floor, most_floor, _FLOORS)
    gains_at = _least_gains(errors, floors)

    def cost(rate: float, gain: float | np.ndarray, floor: float | np.ndarray) -> np.ndarray:
        return (FLOOR_SHARE * errors.speed + floor) * (1 / safe_alpha(rate, gain) + slowness)

    @cache
    def best_at(rate: float) -> tuple[float, TubeShape]:
        gains = np.maximum(gains_at(rate), inner.gain)
        costs = np.where(gains <= _MOST_GAIN, cost(rate, gains, floors), np.inf)
        at = costs.argmin()
        return costs[at], TubeShape(float(rate), float(gains[at]), float(floors[at]))

    # Samples cannot show a rate above their own.
    fastest = min(inner.rate, 1 / np.median(errors.interval))
    best = best_at(fastest)
    finer = [step ** np.arange(-3, 4) for step in (_RATE_STEP ** (0.25**level) for level in (1, 2, 3))]
    for factors in (_RATE_STEP ** np.arange(_RATES), *finer):
        rates = best[1].rate * factors
        for rate in rates[rates <= fastest]:
            if cost(rate, inner.gain, least_floor) <= best[0]:  # else it loses, whatever the samples say
                best = min(best, best_at(rate))
    return best[1] if np.isfinite(best[0]) else None


def _least_gains(errors: Errors, floors: np.ndarray) -> Callable[[float], np.ndarray]:
    """A function from a rate to the gain that each floor then needs."""
    above = np.flatnonzero(errors.size > floors[0])
    if not len(above):
        return lambda _: np.ones_like(floors)
    order = above[np.argsort(-errors.size[above])]
    # Among errors within 0.1% of each other, only the least b matters.
    bins = np.flatnonzero(
        np.diff(np.floor(_BINS * np.log(errors.size[order] / errors.speed)), prepend=np.inf)
    )
    excess = errors.size[order[bins]] - floors[:, None]

    def gains(rate: float) -> np.ndarray:
        least = np.minimum.reduceat(errors.budget(rate)[order], bins)
        return (excess / np.maximum(least, _TINY)).max(1)

    return gains


def _widened(shape: TubeShape, size: np.ndarray, budget: np.ndarray, trajectory: np.ndarray) -> TubeShape:
    """Widen by as much as the worst trajectory stands out from the worst tenth, as a fresh one may."""

    def extended(value: float, needs: np.ndarray) -> float:
        worst = np.sort(worst_per_trajectory(needs, trajectory))[::-1]
        spread = (
            worst[0] - worst[len(worst) // _WORST_OF] if len(worst) >= _WORST_OF else _USUAL_WIDENING * value
        )
        return float(value + np.clip(spread, _LEAST_WIDENING * value, _MOST_WIDENING * value))

    gain = extended(shape.gain, (size - shape.floor) / np.maximum(budget, _TINY))
    return TubeShape(shape.rate, gain, extended(shape.floor, size - shape.gain * budget))
