"""Robots with their certificates, and a closed loop whose robot shares no code with the project."""

from dataclasses import replace
from functools import cache
from itertools import accumulate
from types import SimpleNamespace
from typing import NamedTuple

import jax
import numpy as np
import pytest
from scipy.linalg import expm

import mfcbf_jax as mf
from mfcbf_jax.guard.model import Model, make_model
from mfcbf_jax.guard.response import ErrorBound, filter_bank
from mfcbf_jax.sim.loops import make_loop
from mfcbf_jax.sim.step_log import record_steps

PERIOD = 0.002
ROBOTS = {
    "lag": {"lag": 0.05},
    "twin": {"lag": 0.048, "acceleration": 5.8},
    "delayed": {"lag": 0.03, "delay": 0.06},
    "uneven": {"lag": [0.02, 0.15]},
    "ringing": {"frequency": [25, 18], "damping": 0.3},
    "gentle": {"lag": 0.01, "delay": 0.008, "acceleration": 1.4},
}


class Plant:
    """Delay, speedJ's ramp, then a lag or a second order, in NumPy."""

    def __init__(self, q, lag=0.0, frequency=None, damping=1.0, delay=0.0, acceleration=np.inf):
        n = len(q)
        if frequency is None:
            systems = [
                [[0, 1, 0, 0], [0, -1 / t, 0, 1 / t], [0] * 4, [0] * 4] for t in np.broadcast_to(lag, n)
            ]
        else:
            systems = [
                [[0, 1, 0, 0], [0, 0, 1, 0], [0, -w * w, -2 * damping * w, w * w], [0] * 4] for w in frequency
            ]
        self.flow, self.x = expm(PERIOD * np.array(systems, float)), np.column_stack([q, np.zeros((n, 3))])
        self.queue, self.reach = [np.zeros(n)] * round(delay / PERIOD), acceleration * PERIOD

    def send(self, u):
        self.queue.append(u)
        gap = self.queue.pop(0) - self.x[:, 3]
        self.x[:, 3] += gap / max(1, np.abs(gap).max() / self.reach)
        self.x = np.einsum("jab,jb->ja", self.flow, self.x)


class Run(NamedTuple):
    time: np.ndarray
    q: np.ndarray
    u: np.ndarray
    status: np.ndarray


@cache
def _certificate(name, joints=2):
    log = record_steps(make_loop(joints, **ROBOTS[name]), jax.random.key(0))
    return mf.learn_certificate(log, mf.Settings(learner=None))


@pytest.fixture(scope="session")
def certified():
    return _certificate


@pytest.fixture(scope="session")
def drive():
    def run(guard, name, wanted, seconds, start=(0.0, 0.0), barriers=None, paused=None, tamper=None):
        """`wanted` is a command or a function of (t, q). While `paused(t)`, the last command stands."""
        plant, rows = Plant(start, **ROBOTS[name]), []
        guard.reset()
        for t in np.arange(0, seconds, PERIOD):
            q = plant.x[:, 0].copy()
            if not (paused and paused(t)):
                u, info = guard(
                    q, wanted(t, q) if callable(wanted) else wanted, barriers and barriers(t), time=t
                )
            rows.append((t, q, u, info.status))
            plant.send(u)
            if tamper:
                tamper(t, plant, q)
        return Run(*map(np.array, zip(*rows, strict=True)))

    return run


class Made(NamedTuple):
    """A made-up response, and what a plant needs to be exactly that response."""

    model: Model
    transition: np.ndarray
    drive: np.ndarray
    pending: np.ndarray


def _made_up(seed, joints=2, period=0.02, positions=False, interval=False, smoothing=None, **options):
    """A random delay before a lag or a second order on each joint, with a random error bound.

    Its jerk limit, if it has one, takes `smoothing` seconds to keep to.
    """
    random = np.random.default_rng([18, seed])
    lags, delay = np.exp(random.uniform(np.log(0.02), np.log(0.15), joints)), random.uniform(0, 0.06)
    constants = np.geomspace(1, 1 / 8, 16) * max(lags.max(), 2 * period)
    transition, drive = filter_bank(constants, period)
    t = np.maximum(period * np.arange(1, int(4 / period))[:, None] - delay, 0)
    to_come = (
        period * np.exp(-t / lags) * np.cos(t / lags * random.uniform(0, 1.5) * (seed % 2) * (not interval))
    )
    states = np.array(list(accumulate(t[1:], lambda x, _: transition @ x, initial=drive)))
    pending = (states.T @ to_come)[..., None] * np.eye(joints)  # the filters are orthonormal
    fading, acceleration = max(lags.max() + delay, 5 * period), random.choice([3.0, 8.0, 25.0])

    def slopes(most):
        return 0.015 + random.uniform(0, most, (4, joints)) * [[1], [0.5], [0.2], [0]]

    bound = ErrorBound(
        floor=np.full(joints, random.choice([0.001, 0.003, 0.01])),
        knots=(fading + 0.5 / acceleration) * np.array([0.04, 0.2, 1, 1e6]),
        ahead=slopes(0.3),
        behind=slopes(0.5),
        aside=slopes(0.3) / 4,
        quick=random.uniform(0, 0.005, joints),
        timing=period + 0.001,
        fading=fading,
        speed=1.0,
        creep=0.04,
    )
    response = SimpleNamespace(
        time_constants=constants,
        gain=np.eye(joints),
        pending=pending,
        acceleration=np.full(joints, acceleration),
        limit=np.full(joints, 2 * acceleration),
        jerk=smoothing and (2 * acceleration / smoothing,) * joints,
        sag=(0.0,) * joints if positions else None,
        sag_spread=(0.01,) * joints if positions else None,
        interval=SimpleNamespace(transit=delay + 2 * lags.max(), overshoot=2 * bound.floor)
        if interval
        else None,
        horizon=1.0,
        bound=bound,
    )
    options = {"hold": 3 * period, "steer": True} | options
    model = make_model(response, period, list(range(joints)), np.ones(joints), **options)
    # One length of memory for all, so that these robots share their compiled code.
    return Made(
        replace(model, transit=48 if interval else 1, lead=np.full(joints, 0.06)),
        transition,
        drive,
        pending,
    )


@pytest.fixture(scope="session")
def made_up():
    return _made_up
