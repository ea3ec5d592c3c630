"""Upper bounds on a failure probability, from independent trials."""

import math

from scipy.special import betaincinv

from mfcbf_jax.certify.certificate import Validation
from mfcbf_jax.errors import InputError


def chernoff_bound(violations: int, trials: int, delta: float) -> float:
    """The paper's Lemma 1: k/m + √(ln(1/δ) / 2m)."""
    return min(1.0, violations / trials + math.sqrt(math.log(1 / delta) / (2 * trials))) if trials else 1.0


def exact_bound(violations: int, trials: int, delta: float) -> float:
    """Clopper-Pearson: the rate at which so few violations would be seen with probability δ."""
    return float(betaincinv(violations + 1, trials - violations, 1 - delta)) if violations < trials else 1.0


def validation(violations: int, trials: int, delta: float) -> Validation:
    return Validation(
        trajectories=trials,
        violations=violations,
        delta=delta,
        chernoff=chernoff_bound(violations, trials, delta),
        exact=exact_bound(violations, trials, delta),
    )


def trials_needed(risk: float, delta: float, violations: int = 0) -> int:
    """The fewest trials in which that many violations still bound the probability by `risk`."""
    if not (1e-5 <= risk < 1 and 0 < delta < 1):
        raise InputError("risk must be from 0.00001 to below 1, and confidence between 0 and 1.")
    trials = max(violations + 1, math.floor(math.log(delta) / math.log1p(-risk)))
    while exact_bound(violations, trials, delta) > risk:
        trials += 1
    return trials


def percent(probability: float) -> str:
    """Rounded up, since it is a bound."""
    digits = 2 - math.floor(math.log10(100 * probability))
    return f"{math.ceil(round(100 * probability * 10**digits, 6)) / 10**digits:g}%"
