import jax
import numpy as np
import pytest

from mfcbf_jax.errors import InputError
from mfcbf_jax.sim.loops import make_loop
from mfcbf_jax.sim.rollout import rollout
from mfcbf_jax.sim.step_log import record_responses, record_steps


def respond(target=(1.0, 0.5), **settings):
    log = record_responses(make_loop(2, **settings), jax.random.key(0), np.array([[target]]), hold=1.0)
    return log.time, log.velocity, log.position


def test_a_lag_and_a_second_order_follow_their_closed_forms():
    t, velocity, q = respond((1.0, 1.0), lag=0.05, frequency=[0, 25], damping=0.3)
    ringing = 25 * np.sqrt(1 - 0.3**2)
    assert velocity[:, 0] == pytest.approx(1 - np.exp(-t / 0.05), abs=1e-9)
    assert q[:, 0] == pytest.approx(t - 0.05 * velocity[:, 0], abs=1e-9)
    expected = 1 - np.exp(-7.5 * t) * (np.cos(ringing * t) + 7.5 / ringing * np.sin(ringing * t))
    assert velocity[:, 1] == pytest.approx(expected, abs=1e-9)


def test_each_joint_waits_for_its_delay():
    t, velocity, _ = respond((1.0, 1.0), lag=0.05, delay=[0.02, 0.06])
    assert velocity == pytest.approx(1 - np.exp(-(t[:, None] - [0.02, 0.06]).clip(min=0) / 0.05), abs=1e-9)


def test_a_ramp_keeps_to_a_straight_line_unless_each_joint_has_its_own():
    t, together, _ = respond(acceleration=2.0)
    assert together == pytest.approx(np.minimum(2 * t, 1)[:, None] * [1, 0.5], abs=1e-9)
    assert respond(acceleration=2.0, leading_joint=False)[1] == pytest.approx(
        np.minimum(2 * t[:, None], [1, 0.5]), abs=1e-9
    )


def test_noise_is_on_the_reading_and_a_dead_band_on_the_motion():
    _, velocity, q = respond(noise=0.02, dead_band=0.6)
    assert velocity[1:].std(0) == pytest.approx([0.02, 0.02], rel=0.15)
    assert (q[:, 1] == 0).all() and q[-1, 0] == pytest.approx(1, abs=0.01)


def test_the_same_key_records_the_same_steps():
    loop = make_loop(2, lag=0.05, noise=0.01)
    first, again, other = (record_steps(loop, jax.random.key(seed), trials=3).velocity for seed in (0, 0, 1))
    assert (first == again).all() and (first != other).any()


@pytest.mark.parametrize(
    "bad", [{"lag": -1}, {"lag": [1, 2, 3]}, {"period": 0}, {"noise": "x"}, {"coupling": [1, 2]}]
)
def test_bad_settings_are_named(bad):
    with pytest.raises(InputError, match=next(iter(bad))):
        make_loop(2, **bad)


def test_a_torque_limit_and_backlash_follow_their_closed_forms():
    t, velocity, q = respond((1.0, 1.0), lag=0.05, torque_limit=[2, 1e3], backlash=[0, 0.1])
    assert velocity[t < 0.4, 0] == pytest.approx(2 * t[t < 0.4])
    assert q[:, 1] == pytest.approx((t - 0.05 * (1 - np.exp(-t / 0.05)) - 0.05).clip(min=0), abs=1e-9)


@pytest.mark.usefixtures("quick_compile")
def test_a_rollout_is_vmapped_and_differentiated_over_the_robot():
    def travel(lag, limit):
        loop = make_loop(1, lag=lag, acceleration=limit)
        return rollout(loop, lambda t, q: (np.ones(1), None), np.zeros(1), 1000, jax.random.key(0)).q[-1, 0]

    with jax.enable_x64(True):  # The robot ends lag + 1/(2·limit) behind its command.
        by_lag, by_limit = jax.vmap(jax.grad(travel, (0, 1)))(np.array([0.03, 0.1]), np.array([2.1, 4.1]))
    assert np.asarray(by_lag) == pytest.approx(-1, rel=1e-4)
    assert np.asarray(by_limit) == pytest.approx(0.5 / np.array([2.1, 4.1]) ** 2, rel=0.01)
