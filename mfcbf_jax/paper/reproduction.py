"""The paper's linear example, its bound and its UR5e protocol, computed again."""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from scipy.linalg import expm

from mfcbf_jax.certify.certificate import Validation
from mfcbf_jax.certify.confidence import validation
from mfcbf_jax.certify.lyapunov import LyapunovEvidence, learn_from_log
from mfcbf_jax.errors import NoCertificateError
from mfcbf_jax.logs.log import Log
from mfcbf_jax.logs.trajectories import Split
from mfcbf_jax.lyapunov.bounds import chernoff_bound
from mfcbf_jax.lyapunov.decay import Samples, pointwise_samples
from mfcbf_jax.lyapunov.learner import LearnerSettings, LyapunovFit, learn_lyapunov
from mfcbf_jax.lyapunov.trajectories import rate_at_every_state
from mfcbf_jax.paper import published
from mfcbf_jax.sim.loops import VelocityLoop
from mfcbf_jax.sim.step_log import record_responses, settling_time

_EXAMPLE_PERIOD, _EXAMPLE_TICKS = 0.01, 500
_EXAMPLE_TOP = 2 * published.EXAMPLE_RATE  # of the bracket, so that the first trial λ is the paper's


class Example(NamedTuple):
    fit: LyapunovFit
    samples: Samples
    time: Float[np.ndarray, " samples"]


def true_rate(matrix: Float[np.ndarray, "n n"]) -> float:
    """The largest λ with AᵀP + PA + λP ≤ 0 for the example's A: what this P proves at every state."""
    return rate_at_every_state(matrix, published.EXAMPLE_DYNAMICS)[0]


def linear_example(seed: int, settings: LearnerSettings) -> Example:
    """Learn from the states alone of ten trajectories that start in [−1, 1]², with no slack."""
    starts = np.random.default_rng(seed).uniform(-1, 1, (published.EXAMPLE_TRAJECTORIES, 2))
    time = _EXAMPLE_PERIOD * np.arange(_EXAMPLE_TICKS + 1)
    flow = expm(time[:, None, None] * published.EXAMPLE_DYNAMICS)
    samples = pointwise_samples(np.einsum("tij,kj->kti", flow, starts), _EXAMPLE_PERIOD)
    fit = learn_lyapunov(samples, jax.random.key(seed), replace(settings, slack=0.0), _EXAMPLE_TOP)
    if fit is None:
        raise NoCertificateError("No decay rate passes on the paper's example. Allow a larger condition.")
    return Example(fit, samples, np.tile(time[1:-1], len(starts)))


def published_counts() -> Validation:
    """The paper prints its bound and its number of tests; this finds the count of violations behind them."""
    trials, delta = published.HELD_OUT, published.DELTA
    violations = min(range(trials), key=lambda k: abs(chernoff_bound(k, trials, delta) - published.BOUND))
    return validation(violations, trials, delta)


def step_protocol(loop: VelocityLoop, seed: int, settings: LearnerSettings) -> tuple[Log, LyapunovEvidence]:
    """The paper's trials on a simulated loop: from one velocity in [0, 1]ⁿ, hold another as the command."""
    trials = published.TRAINING + published.HELD_OUT
    pairs = np.random.default_rng(seed).uniform(0, 1, (trials, 2, loop.joints))
    log = record_responses(loop, jax.random.key(seed), pairs[:, 1:], settling_time(loop, 1.0), pairs[:, 0])
    split = Split(log.trial, np.arange(trials) >= published.TRAINING, "trials")
    learned = learn_from_log(log, split, settings, seed, published.DELTA)
    if isinstance(learned, str):
        raise NoCertificateError(f"The paper's protocol gives no result on this robot. {learned}")
    if learned.lyapunov.at_least:
        # The window set this λ, not the robot; a shorter one can find where the condition fails.
        shorter = learn_from_log(log, split, settings, seed, published.DELTA, learned.lyapunov.window / 2)
        learned = learned if isinstance(shorter, str) else shorter
    return log, learned
