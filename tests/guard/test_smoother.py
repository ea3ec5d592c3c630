"""The guard of a robot with a jerk limit."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mfcbf_jax as mf
from mfcbf_jax.guard import _smoother, stopping
from mfcbf_jax.guard.compiled import Guard

PERIOD, TICKS = 0.02, 10


def averaged(verified, periods):
    weights = _smoother.smoothing_weights(TICKS)

    def tick(smoother, inputs):
        smoother = _smoother.advanced(weights, smoother, inputs[1])._replace(verified=inputs[0])
        u = _smoother.smoothed(weights, smoother.queued, inputs[0])
        return smoother, (u, _smoother.travel_to_come(weights, smoother, PERIOD), smoother.queued)

    with jax.enable_x64(True):
        return jax.device_get(
            jax.lax.scan(tick, _smoother.smoother_at_rest(weights, 1), (verified, periods))[1]
        )


def test_it_is_a_moving_average_in_time_whatever_the_jitter_and_the_missed_ticks():
    random = np.random.default_rng(0)
    verified, stood = np.append(random.normal(size=60), np.zeros(20)), random.choice([1, 1, 2, 3], 80)
    calls = np.cumsum(stood) - stood
    jittered = calls + random.uniform(-0.3, 0.3, 80) * (stood == 1) * (np.roll(stood, 1) == 1)
    sent = averaged(verified[:, None], np.diff(jittered, prepend=jittered[0] - 1))[0]
    expected = np.convolve(np.repeat(verified, stood), np.ones(TICKS) / TICKS)[calls]
    assert sent[:, 0] == pytest.approx(expected) and sent[-1] == 0


def test_the_travel_to_come_is_what_stopping_then_adds():
    verified = np.append(np.random.default_rng(0).normal(size=25), np.zeros(TICKS))[:, None]
    sent, to_come, _ = averaged(verified, np.ones(len(verified)))
    assert to_come[24] == pytest.approx(PERIOD * sent[25:].sum())


@pytest.mark.parametrize("seed", range(4))
def test_the_boxes_hold_the_smoothed_stop_and_it_rests_in_time(seed, made_up):
    """With no error bound, against the response stepped tick by tick."""
    made, random = made_up(seed, period=PERIOD, smoothing=TICKS * PERIOD), np.random.default_rng(seed)
    terms = ("floor", "ahead", "behind", "aside", "quick", "timing", "creep")
    model = made.model
    model = replace(model, bound=model.bound._replace(**{x: 0 * getattr(model.bound, x) for x in terms}))
    reach, verified = PERIOD * model.acceleration[0], [np.zeros(2)]
    for goal in [*np.repeat(random.choice([-1, 0.3, 1], (5, 2)), 6, axis=0), *np.zeros((150, 2))]:
        verified.append(stopping.ramp_towards(verified[-1], goal, reach))
    sent = np.array([np.convolve(x, np.ones(TICKS) / TICKS)[: len(x)] for x in np.transpose(verified)]).T
    memories = [np.zeros((len(made.drive), 2))]
    for u in sent[:-1]:
        memories.append(made.transition @ memories[-1] + np.outer(made.drive, u))
    q = PERIOD * (sent.cumsum(0) - sent) - np.einsum("fij,kfj->ki", made.pending, memories)
    queued = sum(np.outer(np.arange(32) < TICKS - age, verified[30 - age]) for age in range(1, TICKS)) / TICKS
    with jax.enable_x64(True):
        motion = stopping.Motion(sent[29], memories[30], np.zeros((4, 2)), queued)
        paths, seconds = jax.device_get(_stop(model, motion, verified[30]))
    ways, path = random.normal(size=(50, 2)), q[30:] - q[30]
    allowed = (ways @ paths.center[:, :16] + np.abs(ways) @ paths.spread[:, :16]).max(1)
    assert ((ways @ path.T).max(1) < allowed + 1e-3).all()
    assert paths.center[:, 15] == pytest.approx(path[-1], abs=2e-3)
    assert path[round(float(seconds) / PERIOD)] == pytest.approx(path[-1], abs=0.01 * np.abs(path).max())


@jax.jit
def _stop(model, motion, command):
    paths = stopping.stopping_paths(model, motion, stopping.coasting_of(model, motion), command)
    return paths, stopping.seconds_to_rest(model, command)


@pytest.mark.slow
def test_a_fault_brakes_within_the_jerk_and_all_the_way_to_rest(made_up):
    """One bad command comes at full speed. The monitor gets no say, as the bound is wide."""
    model = made_up(0, period=PERIOD, smoothing=TICKS * PERIOD).model
    model = replace(model, bound=model.bound._replace(floor=np.full(2, 100.0)))

    def tick(state, wanted):
        state, u, info = mf.guard.step(model, state, jnp.zeros(2), wanted, [])
        return state, (u, info.status)

    wanted = np.where(np.arange(120)[:, None] == 40, np.nan, [1.0, -0.5])
    with jax.enable_x64(True):
        sent, status = jax.device_get(jax.lax.scan(tick, mf.guard.init(model, []), wanted)[1])
    resting = 40 + np.flatnonzero(~sent[40:].any(1))[0]
    assert status[39] == status[-1] == mf.Status.PASSED and (status[40:resting] == mf.Status.INVALID).all()
    assert np.abs(np.diff(sent, 2, axis=0)).max() < 2.0001 * model.acceleration[0] * PERIOD / TICKS


@pytest.mark.slow
def test_a_servo_that_is_jogged_by_velocities_reaches_the_wanted_speed(made_up):
    model = made_up(0, period=PERIOD, positions=True, smoothing=TICKS * PERIOD).model
    guard = Guard(replace(model, bound=model.bound._replace(floor=np.full(2, 100.0))), ())
    guard.reset(np.zeros(2))
    sent, velocity = [np.zeros(2)], np.array([0.5, -0.2])
    for _ in range(100):
        sent.append(guard(sent[-1], sent[-1] + guard.travel_to_come + PERIOD * velocity)[0])
    assert (sent[-1] - sent[-2]) / PERIOD == pytest.approx(velocity, rel=0.02)
