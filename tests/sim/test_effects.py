"""The recorded chatter, and the effects that the stress experiment's plants have, against closed forms."""

import jax
import numpy as np
import pytest

import mfcbf_jax as mf
from mfcbf_jax.robot.commissioning.collecting import StepPlan, draw_trial
from mfcbf_jax.sim import _effects

PERIOD = 0.004


def run(plant, commands):
    def tick(state, u):
        state, q, _ = plant.step(state, u)
        return state, (q[0], (plant.read(state) if plant.read else q)[0])

    with jax.enable_x64(True):
        return jax.device_get(
            jax.lax.scan(tick, plant.init(np.zeros(1), jax.random.key(0)), commands[:, None])[1]
        )


def test_half_of_the_recorded_trials_chatter_and_the_rest_are_the_steps():
    plant = mf.velocity_plant(2, lag=0.02, period=PERIOD)
    mixed, steps = (
        mf.record_plant(plant, [0, 0], speed=0.5, hold=0.4, chatter=x).command.reshape(60, 3, 100, 2)
        for x in (True, False)
    )
    assert (mixed[:, ::2] == steps[:, ::2]).all() and not np.ptp(steps, axis=2).any()
    turns = (np.diff(np.sign(np.diff(mixed[:, 1], axis=1)), axis=1) != 0).sum(1).max(1)
    assert 20 < (mixed != steps).any((1, 2, 3)).sum() < 40 and turns.max() > 20
    assert np.abs(mixed).max() <= 0.5 and np.abs(np.diff(mixed[:, 1], axis=1)).max() <= 0.5 / 5 + 1e-12


def test_chatter_keeps_to_the_box_even_if_the_robot_makes_its_extreme_of_it():
    random, plan = np.random.default_rng(0), StepPlan((0, 1, 2), 1.0, 0.4, np.zeros(3), 0.6, 0.45)
    for _ in range(300):
        offset = random.uniform(-plan.room, plan.room, 3)
        first, second, last = draw_trial(random, plan, offset, PERIOD).reshape(3, 100, 3)
        ends = offset + plan.hold * (first[0] + np.array([0 * offset, second.min(0), second.max(0)]))
        assert np.abs(ends).max() <= plan.room + 1e-12 and np.abs(second).max() <= 1 and not last.any()


def test_a_sticky_servo_stops_short_of_its_target_by_the_band():
    servo = _effects.with_stiction(mf.servo_plant(1, period=PERIOD, damping=1.0), np.array([0.01]))
    q, _ = run(servo, np.repeat([0.009, 0.1, 0.085, 0.0], 300))
    assert q[299::300] == pytest.approx([0, 0.09, 0.09, 0.01], abs=1e-6)


def test_a_reading_in_bursts_is_an_earlier_position_and_no_older_than_the_longest():
    plant = _effects.with_bursts(mf.velocity_plant(1, period=PERIOD), 0.05, 0.2)
    q, reading = run(plant, np.ones(2000))
    assert np.isin(reading, [0, *q]).all() and 0.045 < (q - reading).max() < 0.05 + PERIOD


def test_a_link_rings_at_its_frequency_after_its_motor_has_stopped():
    plant = _effects.with_flexing_links(mf.velocity_plant(1, period=PERIOD), np.array([30.0]), 0.05, 0.5)
    flex = run(plant, np.repeat([1.0, 0.0], 2000))[0][2002:2400] - 2000 * PERIOD
    assert flex.max() == pytest.approx(0.5 / 30 * np.exp(-0.05 * np.pi / 2), rel=0.05)
    assert np.pi / PERIOD / np.diff(np.flatnonzero(np.diff(flex > 0))).mean() == pytest.approx(30, rel=0.02)


@pytest.mark.parametrize(("torque_limit", "stiction"), [(5.0, 0.0), (100.0, 2.0)])
def test_a_drive_winds_up_or_sticks(torque_limit, stiction):
    gain, integral_time, slow = 50.0, 0.1, 0.005
    drive = _effects.Drive(PERIOD, *np.array([[gain, integral_time, torque_limit, stiction / 2, stiction]]).T)
    q = run(_effects.drive_plant(drive), np.full(500, slow if stiction else 1.0))[0]
    if stiction:  # It breaks away when gain·(u + u·t/integral_time) reaches the stiction.
        breakaway = integral_time * (stiction / gain / slow - 1)
        assert PERIOD * np.flatnonzero(q)[0] == pytest.approx(breakaway, abs=2 * PERIOD)
    else:  # It makes up all the travel that the limit has cost, and so overshoots.
        assert q[-1] == pytest.approx(500 * PERIOD, abs=0.003) and np.diff(q).max() > 1.3 * PERIOD
