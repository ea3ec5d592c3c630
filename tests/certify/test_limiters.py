"""Jerk limits, saturating loops and stale readings: found in a log, and kept to by the guard."""

from dataclasses import replace
from functools import cache

import jax
import numpy as np
import pytest
from scipy.signal import lfilter

import mfcbf_jax as mf
from mfcbf_jax.certify.response._limiter import Limiter, follow_target, follow_velocity
from mfcbf_jax.logs.positions import differentiated
from mfcbf_jax.sim.loops import make_loop
from mfcbf_jax.sim.step_log import record_steps

PERIOD, ACCELERATION, JERK, LAG = 0.008, 5.0, 40.0, 0.02
QUICK = mf.Settings(learner=None)


class Clipping:
    """A velocity loop whose acceleration, and the rate of that, are clipped."""

    def __init__(self):
        self.q, self.velocity, self.acceleration = np.zeros((3, 2))

    def send(self, u):
        wanted = np.clip((u - self.velocity) / 0.05, -ACCELERATION, ACCELERATION)
        self.acceleration = self.acceleration + np.clip(
            wanted - self.acceleration, -JERK * PERIOD, JERK * PERIOD
        )
        self.velocity = self.velocity + PERIOD * self.acceleration
        self.q = self.q + PERIOD * self.velocity


class Ruckig:
    """The library itself, before a lag."""

    def __init__(self, targets, in_step):
        ruckig = pytest.importorskip("ruckig")
        self.planner, self.state, self.next = (
            ruckig.Ruckig(2, PERIOD),
            ruckig.InputParameter(2),
            ruckig.OutputParameter(2),
        )
        self.state.control_interface = getattr(ruckig.ControlInterface, "Position" if targets else "Velocity")
        self.state.synchronization = getattr(ruckig.Synchronization, "Time" if in_step else "No")
        self.state.max_velocity, self.state.max_acceleration = [3.0] * 2, [ACCELERATION] * 2
        self.state.max_jerk = [JERK] * 2
        self.goal, (self.q, self.velocity) = (
            "target_position" if targets else "target_velocity",
            np.zeros((2, 2)),
        )

    def send(self, u):
        setattr(self.state, self.goal, list(u))
        self.planner.update(self.state, self.next)
        self.next.pass_to_input(self.state)
        self.velocity = self.velocity - np.expm1(-PERIOD / LAG) * (self.next.new_velocity - self.velocity)
        self.q = self.q + PERIOD * self.velocity


ROBOTS = {
    "clipping": Clipping,
    "ruckig": lambda: Ruckig(False, False),
    "ruckig, in step": lambda: Ruckig(False, True),
    "ruckig, targets": lambda: Ruckig(True, False),
}


@cache
def certified(name):
    """From plain steps."""
    random, held, rows, targets = np.random.default_rng(0), 130, [], "targets" in name
    for _ in range(24):
        robot, commands = ROBOTS[name](), np.repeat(random.uniform(-1, 1, (3, 2)) * [[1], [1], [0]], held, 0)
        commands[0] = 0
        for u in PERIOD * commands.cumsum(0) if targets else commands:
            rows.append((u, robot.q if targets else robot.velocity, robot.q))
            robot.send(u)
    (command, velocity, q), trial = np.swapaxes(rows, 0, 1), np.repeat(np.arange(24), 3 * held)
    log = mf.Log(
        PERIOD * np.arange(len(q)), command, velocity, trial, trial, (0, 1), position=q, origin="own"
    )
    return mf.learn_certificate(differentiated(log, True) if targets else log, QUICK)


def shaken(guard, robot, seed):
    """The commands, the least h and the largest share of the bound. Seed 0 drives head-on at the wall."""
    random, u, rows = np.random.default_rng(seed), np.zeros(2), []
    guard.reset(*[u] * guard.model.positions)
    table = (random.uniform(-1.5, 1.5, (400 if seed % 2 else 2, 2)) + 0.5).clip(-1, 1) if seed else [0.6, 0.8]
    for wanted in np.resize(table, (400, 2))[np.arange(400) // random.integers(1, 50)]:
        u, info = guard(robot.q, u + 0.3 * wanted if guard.model.positions else wanted)
        robot.send(u)
        rows.append((*u, info.h_min, info.error_share))
    return np.array(rows)[:, :2], np.min(rows, axis=0)[2], np.max(rows, axis=0)[3]


def test_a_jerk_limit_is_found_in_plain_steps(tmp_path):
    certificate = certified("clipping")
    assert np.array(certificate.response.jerk) == pytest.approx(0.9 * JERK, rel=0.05)
    mf.save_certificate(certificate, tmp_path / "certificate.json")
    assert mf.load_certificate(tmp_path / "certificate.json") == certificate


@pytest.mark.slow
@pytest.mark.parametrize("name", ROBOTS)
def test_the_guard_keeps_within_the_jerk_and_neither_crosses_nor_stops(name):
    guard = mf.make_guard(certified(name), mf.half_space([-0.6, -0.8], -0.4))
    order = 2 + guard.model.positions
    runs = [shaken(guard, ROBOTS[name](), seed) for seed in range(20)]
    jerk = max(np.abs(np.diff(sent, order, axis=0)).max() for sent, _, _ in runs) / PERIOD**order
    assert 0.7 * JERK < jerk < JERK
    assert min(h for _, h, _ in runs) > 0 and max(share for _, _, share in runs) < 1
    assert runs[0][1] < 0.005


@pytest.mark.parametrize("targets", [False, True])
def test_a_limiter_takes_the_least_time_that_its_limits_allow(targets):
    """A change of speed v takes v/A + A/J. A move of d that stays below A takes ∛(32·d/J)."""
    period, commands = 0.001, np.zeros((1000, 1))
    commands[: 1 if targets else None] = 0.1 / period if targets else 1
    follow, limiter = follow_target if targets else follow_velocity, Limiter(ACCELERATION, JERK)
    with jax.enable_x64(True):
        speed = jax.lax.scan(lambda x, u: follow(limiter, x, u, period), np.zeros((3, 1)), commands)[1]
    speed = np.array(speed)[:, 0]
    left = np.abs(1 - (period * speed.cumsum() / 0.1 if targets else speed))
    least = np.cbrt(32 * 0.1 / JERK) if targets else 1 / ACCELERATION + ACCELERATION / JERK
    assert period * np.flatnonzero(left > 1e-5)[-1] == pytest.approx(least, rel=0.03)
    assert np.abs(np.diff(speed, 2)).max() < 1.001 * JERK * period**2


def test_a_jerk_that_is_stated_is_kept_though_the_log_never_meets_it(lag_log, robust):
    log = lag_log(trials=12)
    assert robust(log).response.jerk is None
    assert robust(log, jerk=100).response.jerk == (100, 100)
    with pytest.raises(mf.InputError, match="jerk must be positive"):
        robust(log, jerk=0)


@pytest.mark.slow
def test_flips_at_the_guards_ramp_cannot_saturate_a_loop_that_rings(robust):
    """They can drive its acceleration to the total variation of its step response, times the ramp."""
    loop = make_loop(2, period=0.004, frequency=17.4, damping=0.4, delay=0.02, torque_limit=[12, 6.8])
    overshoot = np.exp(-np.pi * 0.4 / np.sqrt(1 - 0.4**2))
    ramp = np.array(robust(record_steps(loop, jax.random.key(0), 40)).response.acceleration)
    assert ramp * (1 + overshoot) / (1 - overshoot) == pytest.approx([0.95 * 12, 0.95 * 6.8], rel=0.04)


def test_positions_that_come_in_bursts_are_used_and_bounded_by_the_speed(lag_log, robust):
    log, random = lag_log(period=0.004, trials=30), np.random.default_rng(0)
    rows, position = np.arange(len(log.time)), lfilter([0.002, 0.002], [1, -1], log.velocity, axis=0)
    arrivals = np.union1d(
        np.cumsum(random.choice([1, 1, 1, 5, 20], len(rows))), np.searchsorted(log.trial, range(30))
    )
    certificate = robust(
        replace(log, position=position[arrivals[np.searchsorted(arrivals, rows, "right") - 1]])
    )
    response = certificate.response
    assert response.from_positions and response.validation.violations == 0
    assert 19 * 0.004 < response.bound.timing < 2 * 19 * 0.004 and max(response.bound.floor) < 0.003
    assert any("bursts" in warning for warning in certificate.warnings)
    assert robust(replace(log, position=position)).response.bound.timing < 2 * 0.004
