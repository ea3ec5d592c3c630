"""The plants of the stress experiment. A new kind is one function, and one entry in `EFFECTS`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from mfcbf_jax.certify.response._limiter import Limiter
from mfcbf_jax.logs._chatter import log_uniform
from mfcbf_jax.sim import _effects, random_loops
from mfcbf_jax.sim._parts import Plant
from mfcbf_jax.sim._plants import as_plant, servo_plant
from mfcbf_jax.sim.loops import in_common_shape, make_loop
from mfcbf_jax.sim.step_log import settling_time

MEMORY = 64  # ticks: the longest delay and jitter at 1 kHz
_JOINTS = 3  # of every plant with an effect, so that those of a kind share compiled code


class Subject(NamedTuple):
    """A plant to be recorded, certified and tried.

    Plants whose functions are the same, and bind their numbers by `Partial`, share compiled code.
    """

    plant: Plant
    home: np.ndarray  # where it is recorded, and near which each hazard starts
    speed: float
    settings: dict[str, Any]  # for the report, as plain numbers and lists
    hold: float | None = None  # of each recorded step; None has it measured
    stable: bool = True


def random_velocity_loop(random: np.random.Generator, speed: float) -> Subject:
    settings, speed = random_loops.draw_settings(random, speed)
    settings |= random_loops.draw_mechanics(random, settings["joints"], speed)
    loop = make_loop(**settings)
    plant, stable = as_plant(in_common_shape(loop, MEMORY)), random_loops.is_stable(loop)
    return Subject(plant, np.zeros(loop.joints), speed, settings, settling_time(loop, speed), stable)


def random_servo(random: np.random.Generator, speed: float) -> Subject:
    joints = int(random.integers(1, 7))
    settings = {
        "joints": joints,
        "period": 1 / float(random.choice([20, 30, 50, 100, 250])),
        "delay": random.uniform(0, 0.08),
        "frequency": np.exp(random.uniform(np.log(12), np.log(60), joints)).tolist(),
        "damping": random.uniform(0.3, 1.2, joints).tolist(),
        "sag": (random.uniform(0, 0.03, joints) * (random.random() < 0.7)).tolist(),
    }
    return Subject(servo_plant(**settings), np.zeros(joints), speed, settings)  # type: ignore[arg-type]


def sticky_servo(random: np.random.Generator, speed: float) -> Subject:
    servo = _plain_servo(random, speed, (30, 50, 100))
    band = random.uniform(0.002, 0.015, len(servo.home))
    return _with(servo, _effects.with_stiction(servo.plant, band), band=band)


def jerk_limited_loop(random: np.random.Generator, speed: float) -> Subject:
    """A third only clip their jerk, and overshoot. The others plan, each joint alone or all together."""
    loop, plans = _plain_loop(random, speed, (100, 125)), random.random() < 2 / 3
    acceleration, rise = speed * log_uniform(random, 3, 15), log_uniform(random, 0.03, 0.2)
    # Much less lag than half the rise, and a limiter that only clips never settles.
    lag = 0.0 if plans else rise * random.uniform(0.3, 1)
    limiter = Limiter(acceleration, acceleration / rise, lag, plans, plans and random.random() < 0.5)
    return _with(
        loop, _effects.with_jerk_limit(loop.plant, limiter), limiter=dict(list(limiter._asdict().items())[:5])
    )


def jerk_limited_servo(random: np.random.Generator, speed: float) -> Subject:
    servo, acceleration = _plain_servo(random, speed, (100, 125)), speed * log_uniform(random, 5, 20)
    jerk = acceleration / log_uniform(random, 0.03, 0.15)
    plant = _effects.with_jerk_limit(servo.plant, Limiter(acceleration, jerk))
    return _with(servo, plant, acceleration=acceleration, jerk=jerk)


def winding_up_drive(random: np.random.Generator, speed: float) -> Subject:
    return _drive(random, speed, torque_limit=log_uniform(random, 6, 25), stiction=0)


def stick_slip_drive(random: np.random.Generator, speed: float) -> Subject:
    return _drive(random, speed, torque_limit=200, stiction=log_uniform(random, 0.5, 3))


def ringing_links(random: np.random.Generator, speed: float) -> Subject:
    loop = _plain_loop(random, speed)
    flex: dict[str, Any] = {
        "frequency": log_uniform(random, 20, 60) * random.uniform(0.8, 1.25, len(loop.home)),
        "damping": random.uniform(0.05, 0.2),
        "share": random.uniform(0.3, 1),
    }
    return _with(loop, _effects.with_flexing_links(loop.plant, **flex), **flex)


def bursty_readings(random: np.random.Generator, speed: float) -> Subject:
    loop = _plain_loop(random, speed)
    bursts = {
        "longest": log_uniform(random, 0.02, 0.08),
        "chance": loop.plant.period * log_uniform(random, 2, 100),
    }
    return _with(loop, _effects.with_bursts(loop.plant, **bursts), **bursts)


def _plain_loop(random: np.random.Generator, speed: float, rates: tuple[int, ...] = (125, 250)) -> Subject:
    settings: dict[str, Any] = {
        "joints": _JOINTS,
        "period": 1 / float(random.choice(rates)),
        "lag": log_uniform(random, 0.01, 0.06),
        "delay": random.uniform(0, 0.02),
        "noise": speed * random.uniform(0, 0.005),
    }
    plant = as_plant(in_common_shape(make_loop(**settings), MEMORY))
    return Subject(plant, np.zeros(settings["joints"]), speed, settings)


def _plain_servo(random: np.random.Generator, speed: float, rates: tuple[int, ...]) -> Subject:
    joints, period = _JOINTS, 1 / float(random.choice(rates))
    settings: dict[str, Any] = {
        "joints": joints,
        "period": period,
        "delay": period * random.uniform(1.01, 1.99),  # so that all have one length of memory
        "frequency": log_uniform(random, 20, 60),
        "damping": random.uniform(0.6, 1.1),
    }
    return Subject(servo_plant(**settings), np.zeros(joints), speed, settings)


def _drive(random: np.random.Generator, speed: float, torque_limit: float, stiction: float) -> Subject:
    """The two limits are in full speeds a second, and differ somewhat between the joints."""
    joints, period = _JOINTS, 1 / float(random.choice([125, 250]))
    gain, most, breakaway = random.uniform(0.8, 1.25, (3, joints))
    gain, breakaway = gain * log_uniform(random, 25, 80), breakaway * speed * stiction
    friction = breakaway * random.uniform(0.5, 0.9)
    drive = _effects.Drive(
        period, gain, log_uniform(random, 4, 12) / gain, most * speed * torque_limit, friction, breakaway
    )
    plain = Subject(_effects.drive_plant(drive), np.zeros(joints), speed, {"joints": joints})
    return _with(plain, plain.plant, **drive._asdict())


def _with(subject: Subject, plant: Plant, **settings: Any) -> Subject:
    plain = jax.tree.map(lambda value: np.asarray(value).tolist(), settings)
    return subject._replace(plant=plant, settings=subject.settings | plain)


EFFECTS: dict[str, Callable[[np.random.Generator, float], Subject]] = {
    "sticky": sticky_servo,
    "jerk": jerk_limited_loop,
    "jerk_servo": jerk_limited_servo,
    "wind_up": winding_up_drive,
    "stick_slip": stick_slip_drive,
    "ringing": ringing_links,
    "bursts": bursty_readings,
}
KINDS = {"loop": random_velocity_loop, "servo": random_servo, **EFFECTS}
