"""The paper's certificate from a log: a window, the learner's samples, and the held-out count."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from mfcbf_jax.certify.certificate import Lyapunov
from mfcbf_jax.certify.confidence import validation
from mfcbf_jax.certify.tube.drift import spread_rows
from mfcbf_jax.logs.log import Log
from mfcbf_jax.logs.trajectories import Split, holds, lengths, worst_per_trajectory
from mfcbf_jax.lyapunov.decay import Samples, decay_residual, quadratic_along, strict_rate
from mfcbf_jax.lyapunov.learner import LearnerSettings, LyapunovFit, learn_lyapunov

_MOST_SAMPLES = 1 << 14  # for training; ε is then taken over all of them
_LEARNER_TRIES = 4
_HELD = 0.1  # of the largest error: one as large must occur under a held command
_WINDOWS = 2 ** (np.arange(14) / 2)  # that are tried, in halving times
# Among windows up to so many times the shortest, the first with this share of the best rate.
_NEAR, _AS_GOOD = 3, 0.95
_LEAST_SLACK, _ROUNDING = 1e-9, 1e-12


class LyapunovEvidence(NamedTuple):
    lyapunov: Lyapunov
    fit: LyapunovFit  # with P and ε in the certificate's scale
    samples: Samples  # those that training saw
    rows: Int[np.ndarray, " pairs"]  # every row that starts a window, held-out ones too
    residual: Float[np.ndarray, " pairs"]  # V̇ + λV there, in its integrated form


def learn_from_log(
    log: Log, split: Split, settings: LearnerSettings, seed: int, delta: float, window: float | None = None
) -> LyapunovEvidence | str:
    """The Lyapunov function, scaled so that V peaks at 1 in training, or the reason that there is none."""
    error, stretches = log.velocity - log.command, holds(log)
    ends = np.zeros(len(error), int)  # for each row, the end of its hold within its trajectory
    for first, end in stretches:
        ends[first:end] = end
    ends = np.minimum(ends, np.searchsorted(split.trajectory, split.trajectory, side="right"))
    size, training = lengths(error), split.training_rows
    peak = size[training & (ends > 0)].max(initial=0)
    if peak < _HELD * size.max():
        return "The command is never held after it changes, so the paper's test has no trajectories."

    def pairs(ticks: int, among: np.ndarray) -> np.ndarray:
        return np.flatnonzero(among & (np.arange(len(ends)) + ticks < ends))

    def samples(rows: np.ndarray, ticks: int) -> Samples:
        return Samples(error[rows], error[rows + ticks], log.time[rows + ticks] - log.time[rows])

    def passing_rate(ticks: int) -> float:
        """Roughly what P = I proves, or −1 if the large errors are not held for that long."""
        rows, level = pairs(ticks, training), settings.slack * peak**2
        if size[rows].max(initial=0) < peak / 2:
            return -1
        now, after = size[rows] ** 2 - level, size[rows + ticks] ** 2 - level
        kept = np.clip((after[now > 0] / now[now > 0]).max(initial=0), max(settings.slack, _LEAST_SLACK), 1)
        return -np.log(kept) / ticks if (after <= kept * now + _ROUNDING * peak**2).all() else 0

    if window is not None:
        candidates = [max(1, round(window / log.period))]
    elif halving := _halving_ticks(size, stretches[training[stretches[:, 0]]], peak):
        candidates = _windows(halving, {t: passing_rate(t) for t in np.rint(halving * _WINDOWS).astype(int)})
    else:
        return "No command is held until its error has halved, so the paper's test has no trajectories."

    for ticks in (t for t in candidates[:_LEARNER_TRIES] if passing_rate(t) >= 0):
        rows = pairs(ticks, training)
        seen = samples(_hardest(rows, size[rows + ticks] ** 2 - size[rows] ** 2 / 4, size[rows]), ticks)
        if (fit := learn_lyapunov(seen, jax.random.key(seed), settings)) is None:
            continue
        matrix = fit.P / np.einsum("ki,ki->k", error[rows] @ fit.P, error[rows]).max()
        rows = pairs(ticks, ends > 0)
        residual = decay_residual(samples(rows, ticks), matrix, fit.decay_rate)
        epsilon = float(residual[training[rows]].max(initial=0))
        tested = ~training[rows]
        failed = worst_per_trajectory(residual[tested], split.trajectory[rows[tested]]) > epsilon
        record = Lyapunov(
            P=matrix.tolist(),
            decay_rate=fit.decay_rate,
            epsilon=epsilon,
            window=ticks * log.period,
            validation=validation(int(failed.sum()), len(failed), delta),
            at_least=fit.at_least,
            strict_rate=strict_rate(*quadratic_along(matrix, seen), seen.window, fit.decay_rate),
        )
        return LyapunovEvidence(record, fit._replace(P=matrix, epsilon=epsilon), seen, rows, residual)
    return "No decay rate passes the paper's test at any window that the held commands allow."


def _halving_ticks(size: np.ndarray, stretches: np.ndarray, peak: float) -> int:
    """The median time in which a large error halves, or 0 if none does."""
    found = []
    for first, end in stretches:
        held = size[first + size[first:end].argmax() : end]
        if held[0] >= peak / 2 and (halved := held <= held[0] / 2).any():
            found.append(halved.argmax())
    return int(np.median(found)) if found else 0


def _windows(halving: int, rates: dict[int, float]) -> list[int]:
    """Windows to try in turn. The halving time comes first, unless noise or dead time spoils it."""
    usable = [ticks for ticks, rate in rates.items() if rate >= 0]
    passing = [ticks for ticks in usable if rates[ticks] > 0]
    if not passing:
        return usable[::2]
    near = [ticks for ticks in passing if ticks <= _NEAR * passing[0]]
    wanted = _AS_GOOD * min(2 * np.log(2) / halving, max(rates[ticks] for ticks in near))
    return usable[usable.index(next(ticks for ticks in near if rates[ticks] >= wanted)) :: 2]


def _hardest(rows: np.ndarray, *scores: np.ndarray) -> np.ndarray:
    """An even spread of the rows, and those that score highest."""
    if len(rows) <= _MOST_SAMPLES:
        return rows
    share = _MOST_SAMPLES // 4
    highest = [np.argpartition(-score, share)[:share] for score in scores]
    return rows[np.unique(np.concatenate([spread_rows(len(rows), 2 * share), *highest]))]
