"""Robots with their certificates, and a closed loop whose robot shares no code with the project."""

from functools import cache
from typing import NamedTuple

import jax
import numpy as np
import pytest
from scipy.linalg import expm

import mfcbf_jax as mf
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
