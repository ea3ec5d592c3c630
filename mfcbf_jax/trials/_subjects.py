"""The plants of the stress experiment. A new kind is one function, and one entry in `KINDS`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mfcbf_jax.sim import random_loops
from mfcbf_jax.sim._parts import Plant
from mfcbf_jax.sim._plants import as_plant, servo_plant
from mfcbf_jax.sim.loops import in_common_shape, make_loop
from mfcbf_jax.sim.step_log import settling_time

MEMORY = 64  # ticks: the longest delay and jitter at 1 kHz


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


KINDS: dict[str, Callable[[np.random.Generator, float], Subject]] = {
    "loop": random_velocity_loop,
    "servo": random_servo,
}
