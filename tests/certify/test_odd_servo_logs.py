"""Logs of real servos meet end stops and top speeds, and some data sets hold no command at all.

MFCBF_ODD_LOGS=3000 draws more of the random logs.
"""

import os
import re
from dataclasses import replace

import numpy as np
import pytest

import mfcbf_jax as mf
from mfcbf_jax.certify.checks.diagnose import check_log
from mfcbf_jax.certify.pipeline import certify
from mfcbf_jax.guard.response import response_lag
from mfcbf_jax.logs._servo_limits import end_stops, top_speeds

QUICK, COUNT = mf.Settings(learner=None), 2 * np.pi / 4096
DRAWS = int(os.environ.get("MFCBF_ODD_LOGS", 60))


def servo(target, rate=30, delay=2, lag=0.06, top=np.inf, stops=(-np.inf, np.inf), count=COUNT):
    """A delay in ticks and a first-order lag, with a top speed, end stops and an encoder."""
    position, share = [np.clip(target[0], *stops)], 1 - np.exp(-1 / (rate * lag))
    for k in range(len(target) - 1):
        step = np.clip(share * (target[max(k - delay, 0)] - position[-1]), -top / rate, top / rate)
        position.append(np.clip(position[-1] + step, *stops))
    return np.round(np.array(position) / count) * count


def waves(random, rows, rate=30, joints=2):
    time = np.arange(rows)[:, None, None] / rate
    size, speed, phase = random.uniform([0.1, 0.5, 0], [0.3, 3, 6], (3, joints, 3)).transpose(2, 0, 1)
    return (size * np.sin(speed * time + phase)).sum(1)


def logged(target, position, rate=30, **options):
    return mf.log_from_positions(np.arange(len(target)) / rate, target, position, **options)


def named(certificate, words):
    return [text for text in certificate.warnings if words in text]


@pytest.mark.parametrize(("rows", "jump"), [(240, 120), (750, 600)])
def test_a_jump_that_is_followed_at_the_top_speed_is_named_and_the_rest_is_learned_from(rows, jump):
    random = np.random.default_rng(0)
    target = waves(random, rows) + random.uniform(-0.06, 0.06, (rows, 2))
    target[jump:, 1] += 1.7
    log = logged(target, servo(target, top=2.5))
    certificate = mf.learn_certificate(log, QUICK)
    (finding,) = named(certificate, "speed limit")
    assert (
        f"Joint 1 has a speed limit of 2.5 rad/s: it follows its target's jump at {jump / 30:.3f} s"
        in finding
    )
    assert max(certificate.data.speed) <= 2.5 and "max_relative_target" not in finding
    assert response_lag(certificate.response, 1 / 30) == pytest.approx(2.5 / 30 + 0.06, rel=0.25)
    assert named(mf.learn_certificate(replace(log, data_set=True), QUICK), "max_relative_target")


def test_a_log_of_nothing_but_jumps_at_the_top_speed_names_it_too():
    target = np.repeat(np.random.default_rng(0).uniform(-1, 1, (30, 1)), 60, axis=0)
    certificate = mf.learn_certificate(logged(target, servo(target, top=1.5)), QUICK)
    assert named(certificate, "speed limit of 1.5") and certificate.data.speed[0] <= 1.55


@pytest.mark.parametrize(("stops", "shown"), [((-np.inf, 0), "0"), ((0.25, np.inf), "0.25")])
def test_a_joint_on_its_end_stop_is_named_and_those_rows_are_left_out(stops, shown):
    target = waves(np.random.default_rng(1), 3000) * [1, 1.5] + [0, 0.2]
    position = servo(target, stops=np.array([(-np.inf, np.inf), stops]).T)
    evidence = certify(logged(target, position), QUICK)
    assert named(evidence.certificate, f"Joint 1 has an end stop at {shown} rad")
    kept = evidence.log.target[:, 1]
    assert stops[0] - 0.06 < kept.min() and kept.max() < stops[1] + 0.06 and len(kept) > 500
    assert response_lag(evidence.certificate.response, 1 / 30) == pytest.approx(2.5 / 30 + 0.06, rel=0.2)


@pytest.mark.parametrize("seed", range(DRAWS))
def test_a_servo_with_no_limits_is_given_none(seed):
    random, rate = np.random.default_rng(seed), [10, 30, 125][seed % 3]
    levels = random.uniform(-1, 1, (12, 2))
    target = [
        waves(random, 12 * rate, rate),
        np.repeat(levels, 2 * rate, axis=0),
        np.cumsum(np.repeat(levels * (random.random((12, 1)) < 0.6), rate, axis=0), axis=0) / rate,
        waves(random, 12 * rate, rate).clip(-0.2, 0.2) + random.normal(0, 0.01, (12 * rate, 2)),
    ][seed % 4]
    position = target * random.uniform(0.9, 1) + random.uniform(-0.05, 0.05)
    for _ in range(random.integers(1, 4)):
        position = servo(position, rate, random.integers(1 + rate // 20), random.uniform(0.02, 0.1))
    log = logged(target, position, rate)
    assert not end_stops(log) and not top_speeds(log)
    check_log(log)


@pytest.mark.parametrize(("shift", "words"), [(1, "the next reading"), (0, "beside it"), (5, "5 rows later")])
def test_a_copied_command_is_refused_whatever_a_few_rows_say(shift, words):
    position = servo(waves(np.random.default_rng(0), 900))
    target = np.roll(position, -shift, axis=0).astype(np.float32)
    target[::100] += 0.02
    with pytest.raises(mf.NoCertificateError, match=f"{words}, so no command was recorded"):
        mf.learn_certificate(logged(target, position), QUICK)


def test_a_copied_velocity_is_refused(lag_log, robust):
    log = lag_log(trials=6, noise=0.01)
    with pytest.raises(mf.NoCertificateError, match="3 rows later"):
        robust(replace(log, command=np.roll(log.velocity, -3, axis=0)))


def test_a_robot_that_leads_its_controllers_reference_is_not_called_swapped(lag_log, robust, continuous):
    log = continuous(lag_log(trials=12, hold=0.6))
    early = np.roll(log.velocity, -8, axis=0) + np.random.default_rng(0).normal(0, 1e-3, log.velocity.shape)
    log = replace(log, command=log.velocity, velocity=early, origin="controller")
    with pytest.raises(mf.NoCertificateError, match=r"feed-forward.*latency=") as refusal:
        robust(log)
    assert "swapped" not in str(refusal.value)
    certificate = robust(log, latency=0.06)
    assert named(certificate, "α may be far too high. A latency of 0.06 s was added")
    assert response_lag(certificate.response, log.period) == pytest.approx(0.06 - 0.016, rel=0.3)


def test_a_servo_that_never_catches_up_is_not_only_blamed_on_the_columns():
    target = waves(np.random.default_rng(0), 600) * 5
    with pytest.raises(mf.InputError, match=r"end stop or its top speed"):
        logged(target, servo(target, top=0.2))


def test_a_fit_that_would_never_settle_is_refused_before_it_fills_the_memory():
    (time, command, velocity), trial, _ = odd_log(np.random.default_rng(2231))
    log = mf.log_from_arrays(time, command, position=np.cumsum(velocity, 0) * time[1], trial=trial)
    with pytest.raises(mf.NoCertificateError, match="hardly answers"):
        mf.learn_certificate(log, QUICK)


def odd_log(random):
    """The arrays of a short and odd log, and whether one of its targets is a copy."""
    rate, joints = random.choice([10, 30, 30, 100]), random.integers(1, 4)
    rows = int(
        np.exp(random.uniform(np.log(3), np.log(900))) if random.random() < 0.4 else random.integers(40, 400)
    )
    target = waves(random, rows, rate, joints) * (random.random(joints) < 0.85)
    target += random.choice([0, 0.002, 0.05]) * random.normal(size=target.shape)
    for _ in range(random.integers(4)):
        target[random.integers(rows) :, random.integers(joints)] += random.uniform(-1.8, 1.8)
    stops = np.where(
        random.random((2, joints)) < 0.2, np.sort(random.uniform(-0.4, 0.4, (2, joints)), 0), [[-9], [9]]
    )
    top, count = random.choice([0.3, 1, 2.5, np.inf]), random.choice([1e-9, COUNT, 0.02])
    position = servo(target, rate, random.integers(5), random.uniform(0.01, 0.3), top, stops, count)
    trial = np.searchsorted(
        np.sort(random.integers(rows, size=random.choice([0, 0, 2, 12]))), np.arange(rows)
    )
    copied = random.random() < 0.25
    if copied:
        ahead = (np.arange(rows) + random.integers(-2, 6)).clip(0, rows - 1)
        target = position[ahead].astype(np.float32).astype(float)
        target[random.integers(rows, size=rows // 60)] += 0.03
    return (np.arange(rows) / rate, target, position), trial, copied


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(DRAWS))
def test_an_odd_log_gets_a_certificate_or_a_cause_and_a_copy_gets_no_certificate(seed):
    arrays, trial, copied = odd_log(np.random.default_rng(seed))
    try:
        certificate = mf.learn_certificate(mf.log_from_positions(*arrays, trial=trial), QUICK)
    except (mf.InputError, mf.NoCertificateError) as refusal:
        assert len(str(refusal)) > 40 and not re.search(r"\b(nan|inf)\b", str(refusal))
    else:
        assert not copied and certificate.response is not None
