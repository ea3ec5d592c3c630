from dataclasses import replace

import numpy as np
import pytest

from mfcbf_jax.certify.pipeline import Settings, certify
from mfcbf_jax.certify.tube.drift import History
from mfcbf_jax.certify.tube.fit import errors_of, safe_alpha
from mfcbf_jax.logs.trajectories import select


def worst_excess(log, tube):
    """The tube's recursion, row by row."""
    worst = -np.inf
    for k, (command, velocity) in enumerate(zip(log.command, log.velocity, strict=True)):
        error = np.linalg.norm(velocity - command)
        if k == 0 or log.segment[k] != log.segment[k - 1]:
            budget = error
        else:
            budget *= np.exp(-tube.rate * (log.time[k] - log.time[k - 1]))
            budget += np.linalg.norm(command - log.command[k - 1])
        worst = max(worst, error - tube.gain * budget - tube.floor)
    return worst


@pytest.mark.parametrize("rate", [2.5, 20, 60])
def test_a_lag_gets_its_own_rate_and_critical_damping(lag_log, robust, rate):
    certificate = robust(lag_log((rate, rate), trials=20))
    assert certificate.tube.rate == pytest.approx(rate, rel=0.03)
    assert certificate.alpha == pytest.approx(rate / 4, rel=0.03)
    assert certificate.margin == pytest.approx(
        certificate.tube.floor / certificate.alpha + certificate.tube.drift
    )
    assert certificate.margin < 0.01 / certificate.alpha
    assert certificate.ramp_tube is None


@pytest.mark.parametrize("seed", range(6))
def test_every_training_sample_is_inside_the_tube(lag_log, continuous, seed):
    random = np.random.default_rng(seed)
    rates = random.uniform(15, 50, random.integers(1, 5))
    log = lag_log(
        rates, 12, noise=random.uniform(0, 0.015), period=0.004, seed=seed, delay=random.uniform(0, 0.05)
    )
    log = replace(log, time=log.time + random.uniform(0, 0.001, len(log.time)))
    log = continuous(log) if seed % 2 else log
    evidence = certify(log, Settings(learner=None, seed=seed))
    tube = evidence.certificate.tube
    log = log if seed % 2 else select(log, evidence.split.training_rows)
    assert -0.3 * tube.floor - 0.1 < worst_excess(log, tube) <= 1e-12


def test_alpha_is_the_last_with_a_real_root_for_the_slowest_response():
    for rate, gain in [(20, 1), (10, 2), (30, 9)]:
        s = np.linspace(0, rate, 100_000, endpoint=False)
        # At −s, a step error of M·exp(−ρt) gives G = 1 + M·s/(ρ − s).
        assert (s / (1 + gain * s / (rate - s))).max() == pytest.approx(safe_alpha(rate, gain), rel=1e-6)


def test_a_known_latency_counts_like_a_recorded_one(lag_log, robust):
    recorded, added = robust(lag_log(delay=0.04, hold=0.5)), robust(lag_log(hold=0.5), latency=0.04)
    assert added.alpha == pytest.approx(recorded.alpha, rel=1e-6)
    assert added.alpha < 4 and added.data.latency == 0.04


def test_drift_covers_the_closed_form_for_unequal_lags(lag_log, robust):
    # A full reversal leaves two joints 2·Δτ apart, which is √2·Δτ from their mean.
    expected = np.sqrt(2) * (1 / 8 - 1 / 40)
    assert 0.9 * expected < robust(lag_log((8, 40))).tube.drift < 1.2 * expected


def test_a_quick_joint_gets_its_own_alpha(lag_log, robust):
    certificate = robust(lag_log((8, 40)))
    assert certificate.joint_rates == pytest.approx((8, 40), rel=0.03)
    assert certificate.joint_alpha == pytest.approx((2, 10), rel=0.04)
    assert certificate.alpha == pytest.approx(2, rel=0.04)


@pytest.mark.parametrize("block", [1, 7, 64])
def test_working_in_blocks_leaves_no_seam(lag_log, monkeypatch, block):
    log = lag_log(trials=2, noise=0.01)
    log = replace(log, time=log.time + np.random.default_rng(block).uniform(0, 0.001, len(log.time)))
    whole, history = errors_of(log).budget(9.0), History(log, 0.3, 12)
    weights = np.linspace(1, 0, len(history.ages) - 1)
    for module in ("tube", "drift"):
        monkeypatch.setattr(f"mfcbf_jax.certify.{module}.BLOCK", block)
    assert errors_of(log).budget(9.0) == pytest.approx(whole, rel=1e-12)
    assert history.response(1, weights) == pytest.approx(
        history.means(1, np.arange(len(whole))) @ weights, abs=1e-9
    )
