"""The response, against closed forms and robots that SciPy simulates."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy.signal import lfilter

import mfcbf_jax as mf
from mfcbf_jax.certify.pipeline import Settings, certify
from mfcbf_jax.guard.response import response_lag, step_error
from mfcbf_jax.sim.loops import make_loop
from mfcbf_jax.sim.step_log import record_steps


def test_delay_and_lags_are_recovered_from_a_noisy_velocity(lag_log, robust):
    response = robust(lag_log((8, 40), noise=0.01, delay=0.03)).response
    time = 0.002 * np.arange(1, 400)[:, None]
    behind = np.minimum(time, 0.03) + (1 - np.exp(-(time - 0.03).clip(min=0) * [8, 40])) / [8, 40]
    assert 0.002 * step_error(response, 0.002, 399).cumsum(0) == pytest.approx(
        behind[..., None] * np.eye(2), abs=0.002
    )
    assert np.array(response.gain) == pytest.approx(np.eye(2), abs=0.003)
    assert (response.from_positions, response.validation.trajectories, response.validation.violations) == (
        False,
        20,
        0,
    )
    assert max(response.bound.floor) < 0.002


@pytest.mark.parametrize(
    ("settings", "limits"),
    [
        ({"torque_limit": [3, 8]}, (3, 8)),
        ({"acceleration": 4, "leading_joint": False, "coupling": 0.2}, (4, 4)),
    ],
)
def test_the_guard_is_ramped_within_limits_that_the_log_does_not_state(settings, limits, robust):
    response = robust(record_steps(make_loop(2, lag=0.05, **settings), jax.random.key(0))).response
    assert (np.array(response.acceleration) / limits > 0.85).all() and (
        np.array(response.acceleration) < limits
    ).all()
    assert response.held_out_error < 0.003


def test_positions_are_used_only_if_they_agree_with_the_velocity(robust):
    log = record_steps(make_loop(2, lag=0.05), jax.random.key(0), trials=12)
    assert robust(log).response.from_positions
    in_degrees = robust(replace(log, position=np.degrees(log.position))).response
    assert not in_degrees.from_positions and response_lag(in_degrees, 0.002) == pytest.approx(0.05, rel=0.02)


def test_held_out_trials_are_counted_and_reach_no_fit(lag_log):
    log, slow = lag_log(hold=0.6), lag_log((12, 12), hold=0.6)
    clean = certify(log, Settings(learner=None))
    spoiled = np.isin(log.trial, np.flatnonzero(clean.split.held_out)[:3])
    mixed = mf.learn_certificate(
        replace(log, velocity=np.where(spoiled[:, None], slow.velocity, log.velocity)), Settings(learner=None)
    )
    counted = {"validation": True, "held_out_error": True}
    fitted = {"warnings": True, "validation": True, "tube": counted, "response": counted}
    assert mixed.model_dump(exclude=fitted) == clean.certificate.model_dump(exclude=fitted)
    assert [part.validation.violations for part in (clean.certificate, mixed.tube, mixed.response)] == [
        0,
        3,
        3,
    ]
    assert mixed.validation.exact >= mixed.tube.validation.exact
    assert sum("3 of 20 held-out" in warning for warning in mixed.warnings) == 2


@pytest.mark.parametrize("rate", [10, 2.5])
@pytest.mark.parametrize("kind", ["noise", "dither"])
def test_a_jittering_command_does_not_raise_alpha(rate, kind, lag_log, robust):
    log, pole = lag_log((rate,), trials=12), np.exp(-0.002 * rate)
    ticks = np.arange(len(log.time))[:, None]
    jitter = 0.007 * (
        np.random.default_rng(0).normal(size=ticks.shape) if kind == "noise" else np.sin(0.7 * ticks)
    )
    log = replace(
        log,
        command=log.command + jitter,
        velocity=log.velocity + lfilter([0, 1 - pole], [1, -pole], jitter, 0),
    )
    assert 0.9 * rate / 4 < robust(log).alpha < 1.01 * rate / 4


def test_a_long_run_is_sampled(lag_log, robust, continuous, monkeypatch):
    for name in ("_FITTED", "_TRIED"):
        monkeypatch.setattr(f"mfcbf_jax.certify.response.learning.{name}", 20_000)
    response = robust(continuous(lag_log(trials=60))).response
    assert response_lag(response, 0.002) == pytest.approx(0.05, rel=0.03) and response.held_out_error < 0.001
