"""Designs learned from a step log alone, tried in closed loop."""

from dataclasses import replace

import jax
import numpy as np
import pytest

from mfcbf_jax.certify.pipeline import Settings, certify
from mfcbf_jax.certify.tube.acceleration import overshoot
from mfcbf_jax.certify.tube.fit import TubeShape
from mfcbf_jax.experiments.cli.arguments import composed
from mfcbf_jax.experiments.cli.robots import simulated_loop
from mfcbf_jax.sim.loops import make_loop
from mfcbf_jax.sim.step_log import record_responses, record_steps
from mfcbf_jax.trials.rehearsal import rise_time
from mfcbf_jax.trials.virtual import Scale, draw_trial, run_trials

LEAST_ALPHA = {
    "loop": 4,
    "slow": 0.496,
    "delayed": 2.08,
    "noisy": 3.84,
    "uneven": 1.36,
    "ringing": 1.08,
    "twin": 2,
    "gentle": 0.264,
}
MOST_MARGIN = {
    "loop": 0.002,
    "slow": 0.015,
    "delayed": 0.005,
    "noisy": 0.03,
    "uneven": 0.2,
    "ringing": 0.13,
    "twin": 0.03,
    "gentle": 0.1,
}


def loop_named(name):
    return simulated_loop(composed("collect", [f"robot={name}"]).robot)


def least_h(loop, certificate, runs):
    scale = Scale(np.ones(2), certificate.alpha, certificate.margin, rise_time(certificate, 1.0))
    random = np.random.default_rng(1)
    trials = [draw_trial(random, scale, shortest_hold=0.05) for _ in range(runs)]
    shared_code = replace(loop, memory=32)
    return run_trials(
        shared_code, trials, scale, scale.alpha, scale.margin, jax.random.key(1), limit_speed=False
    ).least_h


@pytest.mark.parametrize("name", LEAST_ALPHA)
def test_the_robust_design_never_crosses(name, robust):
    loop = loop_named(name)
    certificate = robust(replace(record_steps(loop, jax.random.key(0)), acceleration=None))
    assert certificate.alpha >= LEAST_ALPHA[name]
    assert certificate.margin <= MOST_MARGIN[name]
    if np.isfinite(loop.acceleration):
        assert certificate.ramp_tube.acceleration == pytest.approx(loop.acceleration, rel=0.002)
    else:
        assert certificate.ramp_tube is None
    closest = least_h(loop, certificate, 600)
    assert 0 <= closest.min() < 1.1 * certificate.margin + 0.001


def test_the_papers_design_crosses_on_a_plain_lag(lag_log):
    """The overshoot grows with the speed. ε/α is not a distance, and does not."""
    log = lag_log()
    log = replace(log, command=2 * log.command, velocity=2 * log.velocity)
    certificate = certify(log, Settings(design="paper")).certificate
    lyapunov = certificate.lyapunov
    assert certificate.alpha < lyapunov.decay_rate
    assert certificate.margin == pytest.approx(lyapunov.epsilon / certificate.alpha)
    assert "not safe on every robot" in certificate.warnings[0]
    # Head-on at a wall, both joints at the log's 2 rad/s, in steps of 2 ms.
    h, velocity, least = 1.0, 0.0, np.inf
    for _ in range(2000):
        command = max(-2 * np.sqrt(2), -certificate.alpha * (h - certificate.margin))
        kept = np.exp(-20 * 0.002)
        h += command * 0.002 + (velocity - command) * (1 - kept) / 20
        velocity, least = command + (velocity - command) * kept, min(least, h)
    assert least < -0.01


def test_the_twins_tube_is_bounded_at_the_papers_counts(robust):
    certificate = robust(record_steps(loop_named("twin"), jax.random.key(0), trials=598))
    for tube in certificate.tubes:
        assert (tube.validation.trajectories, tube.validation.delta) == (499, 0.01)
        assert tube.validation.exact <= 0.02


@pytest.mark.parametrize(
    ("acceleration", "lag", "alpha"), [(5.8, 0.048, 2.1), (5.8, 0.048, 3), (1.4, 0.02, 0.65)]
)
def test_the_overshoot_covers_a_joint_that_steals_the_ramp(acceleration, lag, alpha):
    """A wall across joint 0, while joint 1 is reversed at many moments and whenever it passes zero."""
    dt, flips = 0.002, np.linspace(-0.5, 1.5, 200) / alpha
    h, ramp = np.full(200, 2 / alpha), np.tile([-1.0, 1.0], (200, 1))
    velocity, least = ramp[:, 0].copy(), 0.0
    for t in np.arange(-1 / alpha, 12 / alpha, dt):
        aside = np.where(t < flips, 1, -np.sign(ramp[:, 1]))
        gap = np.column_stack([np.maximum(-1, -alpha * h), aside]) - ramp
        ramp += gap * (acceleration * dt / np.abs(gap).max(1, keepdims=True).clip(min=acceleration * dt))
        velocity += (ramp[:, 0] - velocity) * (1 - np.exp(-dt / lag))
        h += velocity * dt
        least = min(least, h.min())
    allowed = overshoot(np.array([alpha]), TubeShape(1 / lag, 1, 0), dt, acceleration, 1, 1)[0]
    assert 0.7 * allowed < -least <= allowed


def test_the_overshoot_covers_joints_that_take_turns_to_steal_the_ramp():
    """A wall across joint 0, while the fastest of five others is always the one reversed."""
    dt, acceleration, lag, alpha = 0.002, 5.8, 0.048, 1.5
    h, ramp, velocity, least = 1 / alpha, np.array([-1.0, 1, 1, 1, 1, 1]), -1.0, 0.0
    for _ in range(4000):
        gap = np.append(max(-1, -alpha * h), np.where(np.arange(5) == ramp[1:].argmax(), -1, 1)) - ramp
        ramp += gap * acceleration * dt / np.abs(gap).max()
        velocity += (ramp[0] - velocity) * (1 - np.exp(-dt / lag))
        h += velocity * dt
        least = min(least, h)
    one, five = (
        overshoot(np.array([alpha]), TubeShape(1 / lag, 1, 0), dt, acceleration, 1, 1, m)[0] for m in (1, 5)
    )
    assert one < 0.6 * five < -least <= five


def test_separate_ramps_are_not_taken_for_a_shared_one(robust):
    loop = make_loop(2, lag=0.03, acceleration=4, leading_joint=False)
    certificate = robust(record_steps(loop, jax.random.key(0), trials=30))
    assert certificate.ramp_tube is None
    assert least_h(loop, certificate, 256).min() >= 0

    # With one joint moving at a time, the two kinds of ramp give the same log.
    targets = np.random.default_rng(0).uniform(-1, 1, (30, 3, 2)) * np.eye(2)[np.arange(30) % 2, None]
    certificate = robust(record_responses(loop, jax.random.key(0), targets * [[1], [1], [0]], 0.7))
    assert certificate.ramp_tube is None
    assert least_h(loop, certificate, 256).min() >= 0
