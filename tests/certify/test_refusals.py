from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter

from mfcbf_jax.certify.pipeline import Settings, learn_certificate
from mfcbf_jax.errors import InputError, NoCertificateError
from mfcbf_jax.logs import read_log


def noise(log, size):
    return size * np.random.default_rng(0).normal(size=log.velocity.shape)


def since_step(log):
    return (np.arange(len(log.time)) % 300 * 0.002)[:, None]


def gentle(log):
    command = np.sin(0.5 * log.time)[:, None] * [1, 0.7]
    return command, command + noise(log, 0.01)


SPOILED = {
    "Nothing moves": [lambda g: (0 * g.command, noise(g, 0.001)), lambda g: (0 * g.command, 0 * g.command)],
    "command never changes": [lambda g: (0 * g.command, g.velocity)],
    "perfect": [
        lambda g: (g.command, g.command + noise(g, 1e-8)),
        lambda g: (g.command, np.roll(g.command, 1, 0)),
    ],
    "ripple": [gentle],
    "frozen from": [lambda g: (g.command, g.velocity * [1, 0])],
    "grows": [
        lambda g: (g.command, g.velocity + 0.05 * np.exp(5 * since_step(g))),
        lambda g: (g.command, g.velocity + 0.02 * np.exp(5 * since_step(g)) * np.sin(60 * since_step(g))),
    ],
    "swapped": [lambda g: (g.velocity, g.command)],
    "its gain is 0.7": [lambda g: (g.command, 0.7 * g.velocity)],
    "an offset of 0.(29|3)": [lambda g: (g.command, g.velocity + 0.3)],
    "unit and sign": [lambda g: (g.command, -g.velocity), lambda g: (g.command, 57.3 * g.velocity)],
}


@pytest.mark.parametrize("one_run", [False, True])
@pytest.mark.parametrize(
    ("cause", "spoil"), [(cause, spoil) for cause in SPOILED for spoil in SPOILED[cause]]
)
def test_a_log_that_shows_no_rate_is_refused_with_its_cause(
    lag_log, robust, continuous, cause, spoil, one_run
):
    log = lag_log(trials=12, hold=0.6)
    command, velocity = spoil(log)
    log = replace(log, command=command, velocity=velocity)
    with pytest.raises(NoCertificateError, match=cause):
        robust(continuous(log) if one_run else log)


@pytest.mark.parametrize(("columns", "until"), [([0, 1], None), ([1], None), ([0, 1], 4500)])
def test_frozen_feedback_is_dated(lag_log, robust, continuous, columns, until):
    log = continuous(lag_log(trials=12, noise=0.002, hold=0.6))
    log.velocity[4000:until, columns] = log.velocity[4000, columns]
    longer = "start=9.0" if until else "end=7.99"  # of the parts before and after
    with pytest.raises(NoCertificateError, match=rf"froze at 8\.000 s \(row 4000\).*{longer}"):
        robust(log)


def test_dead_time_and_a_coarse_encoder_are_not_frozen_feedback(lag_log, robust):
    assert robust(lag_log(trials=12, delay=0.3, hold=1)).alpha < 1 / (np.e * 0.3)
    log = lag_log(trials=12, hold=1)
    assert 4 < robust(replace(log, velocity=np.round(log.velocity / 0.05) * 0.05)).alpha < 5.5


def test_a_few_rows_are_too_short(lag_log, robust):
    with pytest.raises(NoCertificateError, match="too short"):
        robust(lag_log(trials=1, hold=0.01))


def test_idle_joints_are_named_and_left_out(lag_log, robust):
    log = lag_log((20, 20, 20), noise=0.001)
    still = np.array([1, 0, 1])
    certificate = robust(
        replace(log, command=log.command * still, velocity=log.velocity * still, joints=(3, 4, 5))
    )
    assert (certificate.joints, certificate.joints_not_excited) == ((3, 5), (4,))
    assert "Joint 4: not excited" in certificate.warnings[0]


def test_each_weakness_of_a_log_has_its_warning(lag_log, robust, continuous):
    def warnings(log, **settings):
        return " ".join(text for text in robust(log, **settings).warnings if "Lyapunov" not in text)

    good = lag_log(trials=100, period=0.004)
    assert warnings(good) == ""
    assert "Too few trajectories" in warnings(lag_log(trials=20))
    assert "one continuous run" in warnings(continuous(good))
    assert "latency=" in warnings(replace(good, origin="controller"))
    assert "latency of 0.01 s was added" in warnings(replace(good, origin="controller"), latency=0.01)
    command, velocity = (lfilter([0.05], [1, -0.95], part, axis=0) for part in (good.command, good.velocity))
    smooth = continuous(replace(good, command=command, velocity=velocity))
    assert "never jumps" in warnings(smooth)
    assert "controller's own ramp" in warnings(replace(smooth, origin="unknown"))


@pytest.mark.parametrize(
    "bad",
    [{"delta": 1}, {"latency": -1}, {"latency": "a"}, {"acceleration": 0}, {"seed": 0.5}, {"design": "x"}],
)
def test_bad_settings_are_named(bad):
    with pytest.raises(InputError, match=next(iter(bad))):
        Settings(**bad)


@pytest.mark.parametrize("one_run", [False, True])
def test_ripple_is_judged_by_travel_and_earns_no_higher_alpha(lag_log, robust, continuous, one_run):
    log = lag_log(trials=12, hold=0.6)
    rippling = replace(log, velocity=log.velocity + 0.3 * np.sin(40 * log.time)[:, None])
    certificate = robust(continuous(rippling) if one_run else rippling)
    # A lag of rate 20 allows α = 5, and the ripple moves the robot by 0.3/40 either way.
    assert certificate.data.by_travel and 2.5 < certificate.alpha < 5.5 and certificate.margin > 0.3 / 40


@pytest.mark.parametrize("size", [0, 0.002])
def test_a_speed_limit_is_named_and_only_slower_speeds_are_covered(lag_log, robust, size):
    log = lag_log(trials=12, hold=0.6)
    certificate = robust(replace(log, velocity=log.velocity.clip(-0.5, 0.5) + noise(log, size)))
    assert np.allclose(certificate.data.speed, 0.5, atol=0.03) and max(certificate.data.speed) <= 0.505
    assert "limit" in " ".join(certificate.warnings)


def test_the_remedy_for_a_command_that_stands_at_the_start_works(lag_log, continuous, mfcbf):
    log = continuous(lag_log(trials=12, noise=0.002, hold=0.6))
    log.command[:600], log.velocity[:600] = 0.8, 0
    table = np.column_stack([log.time, log.command[:, 0], log.velocity[:, 0]])
    np.savetxt("log.csv", table, delimiter=",", header="time,cmd_vel,actual_vel", comments="")
    code, text = mfcbf("learn", "log.csv")
    assert code == 3 and "already standing" in " ".join(text.split())
    start = next(float(word[6:].rstrip(",")) for word in text.split() if word.startswith("start="))
    assert 2.5 < learn_certificate(read_log("log.csv", start=start), Settings(learner=None)).alpha < 5.5
