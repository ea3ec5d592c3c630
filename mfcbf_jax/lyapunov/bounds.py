"""Upper bounds on a failure probability, from independent trials."""

import math

from scipy.special import betaincinv


def chernoff_bound(violations: int, trials: int, delta: float) -> float:
    """The paper's Lemma 1: with confidence 1 − δ, the failure rate is at most k/m + √(ln(1/δ) / 2m).

    Args:
        violations: k, the held-out trajectories that failed.
        trials: m, all the held-out trajectories.
        delta: δ.
    """
    return min(1.0, violations / trials + math.sqrt(math.log(1 / delta) / (2 * trials))) if trials else 1.0


def exact_bound(violations: int, trials: int, delta: float) -> float:
    """Clopper-Pearson: the p at which Σᵢ₌₀ᵏ C(m, i) pⁱ (1 − p)ᵐ⁻ⁱ = δ. Never above `chernoff_bound`.

    Args:
        violations: k, the held-out trajectories that failed.
        trials: m, all the held-out trajectories.
        delta: δ.
    """
    return float(betaincinv(violations + 1, trials - violations, 1 - delta)) if violations < trials else 1.0
