from itertools import pairwise
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.signal import lfilter

from mfcbf_jax.cbf.tube_monitor import GRACE, TubeMonitor

DT = 0.002


def tube(rate=20.0, gain=1.05, floor=0.01, acceleration=None):
    return SimpleNamespace(rate=rate, gain=gain, floor=floor, acceleration=acceleration)


def steps(seed, joints=3, count=8, held=150):
    return np.repeat(np.random.default_rng(seed).uniform(-1, 1, (count, joints)), held, axis=0)


def lagged(commands, rate):
    """The velocity of a first-order lag, read just before each command."""
    kept = np.exp(-rate * DT)
    return lfilter([0, 1 - kept], [1, -kept], commands, axis=0)


def ramped(commands, acceleration):
    at, path = np.zeros(commands.shape[1]), []
    for command in commands:
        gap = command - at
        at = at + gap * min(1, acceleration * DT / max(np.abs(gap).max(), 1e-12))
        path.append(at)
    return np.array(path)


def first_stop(monitor, commands, velocities, ticks=None):
    for k in range(len(commands)) if ticks is None else ticks:
        if not monitor.update(k * DT, commands[k].tolist(), velocities[k].tolist()):
            return k * DT
    return None


def test_the_bound_is_the_recursion_in_the_docs():
    commands, monitor = steps(0), TubeMonitor([tube(7, 1.5, 0.03)], DT)
    velocities = lagged(commands, 20)
    changes = np.linalg.norm(np.diff(commands, axis=0, prepend=0), axis=1)
    bounds = 1.5 * lfilter([1], [1, -np.exp(-7 * DT)], changes) + 0.03
    for k, (command, velocity) in enumerate(zip(commands, velocities, strict=True)):
        monitor.update(k * DT, command.tolist(), velocity.tolist())
        assert (monitor.error, monitor.bound) == pytest.approx(
            (np.linalg.norm(velocity - command), bounds[k])
        )


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("acceleration", [None, 5.0])
def test_the_certified_robot_passes_and_one_half_as_quick_is_stopped(seed, acceleration):
    commands = steps(seed)
    followed = commands if acceleration is None else ramped(commands, acceleration)
    healthy, slow = (TubeMonitor([tube(acceleration=acceleration)], DT) for _ in range(2))
    assert first_stop(healthy, commands, lagged(followed, 20)) is None and healthy.most_outside == 0
    assert first_stop(slow, commands, lagged(followed, 10)) < 0.3


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("acceleration", [None, 5.0])
def test_late_ticks_alone_do_not_stop_a_healthy_robot(seed, acceleration):
    """Each command takes effect at some moment before the next state is read."""
    random, wanted = np.random.default_rng(seed), steps(seed, count=20)
    ticks = np.cumsum(np.where(random.random(len(wanted)) < 0.1, random.integers(2, 20, len(wanted)), 1)) - 1
    ticks = ticks[ticks < len(wanted)]
    applied = np.zeros_like(wanted)
    for tick, following in pairwise(ticks):
        applied[random.integers(tick, following) :] = wanted[tick]
    followed = applied if acceleration is None else ramped(applied, acceleration)
    monitor = TubeMonitor([tube(acceleration=acceleration)], DT)
    assert first_stop(monitor, wanted, lagged(followed, 20), ticks[:-1]) is None


def test_a_glitch_passes_and_a_lasting_error_stops_for_good():
    commands, velocities, monitor = np.zeros((1000, 2)), np.zeros((1000, 2)), TubeMonitor([tube()], DT)
    velocities[100:103], velocities[500:600] = 5, 0.02
    assert first_stop(monitor, commands, velocities) == pytest.approx(1 + GRACE, abs=2 * DT)
    assert not any(monitor.update(2 + k * DT, [0, 0], [0, 0]) for k in range(2000))


@pytest.mark.parametrize(("excess", "seconds"), [(0.002, 0.5), (0.01, 0.1), (0.02, 0.05), (1, 0.05)])
def test_a_slight_excess_is_stopped_once_it_adds_up_to_the_same_distance(excess, seconds):
    monitor, velocities = TubeMonitor([tube()], DT, slight=0.02), np.zeros((1000, 1))
    velocities[100:] = 0.01 + excess
    assert first_stop(monitor, np.zeros((1000, 1)), velocities) == pytest.approx(0.2 + seconds, abs=2 * DT)


def test_an_oscillation_cannot_hide_in_its_zero_crossings():
    velocities = 0.02 * np.sin(2 * np.pi * 40 * DT * np.arange(500))[:, None]
    assert first_stop(TubeMonitor([tube()], DT), np.zeros((500, 1)), velocities) < 0.1


def test_nan_is_outside_whichever_tube_comes_first():
    velocities = np.zeros((100, 2))
    velocities[10:] = np.nan
    monitor = TubeMonitor([tube(), tube(acceleration=5)], DT, slight=0.02)
    assert first_stop(monitor, np.zeros((100, 2)), velocities) < 0.1


def test_every_tube_is_checked():
    commands, tubes = steps(0), [tube(), tube(rate=1, gain=3)]
    for order in (tubes, tubes[::-1]):
        assert first_stop(TubeMonitor(order, DT), commands, lagged(commands, 5)) is not None
    assert first_stop(TubeMonitor(tubes[1:], DT), commands, lagged(commands, 5)) is None


def test_jitter_does_not_hide_a_jam():
    tube = SimpleNamespace(rate=10, gain=1.0, floor=0.002, acceleration=None)
    monitor, random, velocity = TubeMonitor([tube], 0.002), np.random.default_rng(0), 0.0
    for tick in range(1500):
        command = 0.3 + 0.007 * random.normal()
        if not monitor.update(0.002 * tick, [command], [velocity * (tick < 1000)]):
            break
        velocity += (command - velocity) * (1 - np.exp(-0.02))
    assert 1000 < tick < 1100
