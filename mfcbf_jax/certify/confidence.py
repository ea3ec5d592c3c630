"""Counts of failed trials as a certificate states them."""

import math
from collections.abc import Sequence

from mfcbf_jax.certify.certificate import Validation
from mfcbf_jax.errors import InputError
from mfcbf_jax.lyapunov.bounds import chernoff_bound, exact_bound

_LEAST_RISK = 1e-5


def validation(violations: int, trials: int, delta: float) -> Validation:
    return Validation(
        trajectories=trials,
        violations=violations,
        delta=delta,
        chernoff=chernoff_bound(violations, trials, delta),
        exact=exact_bound(violations, trials, delta),
    )


def joint_validation(counts: Sequence[Validation]) -> Validation:
    """One bound, at one confidence, on failing any of several tests that shared their trajectories.

    No more trajectories failed some test than the tests failed in all.
    """
    trials = min(count.trajectories for count in counts)
    return validation(min(trials, sum(count.violations for count in counts)), trials, counts[0].delta)


def trials_needed(risk: float, delta: float, violations: int = 0) -> int:
    """The fewest trials in which that many violations still bound the probability by `risk`."""
    if not (_LEAST_RISK <= risk < 1 and 0 < delta < 1):
        raise InputError("risk must be from 0.00001 to below 1, and confidence between 0 and 1.")
    trials = max(violations + 1, math.floor(math.log(delta) / math.log1p(-risk)))
    while exact_bound(violations, trials, delta) > risk:
        trials += 1
    return trials


def percent(probability: float) -> str:
    """Rounded up, since it is a bound."""
    digits = 2 - math.floor(math.log10(100 * probability))
    return f"{math.ceil(round(100 * probability * 10**digits, 6)) / 10**digits:g}%"
