"""The guard and the filter behind one interface, and hazards run against either on a simulated loop."""

import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mfcbf_jax.barriers.joint_space import Barriers
from mfcbf_jax.cbf.command import Status, filter_command
from mfcbf_jax.certify.certificate import Certificate
from mfcbf_jax.guard import tick as guard
from mfcbf_jax.guard.model import Model
from mfcbf_jax.guard.response import response_lag
from mfcbf_jax.runtime.low_latency import aligned_zeros, compile_for_latency
from mfcbf_jax.runtime.packing import form_of, packer
from mfcbf_jax.sim import loops
from mfcbf_jax.trials.hazards import Hazard, Pace, Values, barriers, clearance, wanted_command

NEAR = 0.02  # a robot this close to a wall has arrived
_COMPILING = threading.Lock()


class Gains(NamedTuple):
    """The arguments of `filter_command` and `make_filter`."""

    alpha: Any
    margin: Any
    max_speed: Any
    joint_alpha: Any


Protection = Model | Gains


class Course(NamedTuple):
    """How a trial went."""

    least: Values  # clearance
    last: Values
    arrival: Values  # seconds until the robot was within NEAR of the first wall, or would have been
    slid: Values  # along the second of the hazard's axes, in the second half of the run
    stopped: Values  # by the guard's monitor


Race = Callable[[Protection, Sequence[Hazard], float], Course]
"""Runs each hazard for so many seconds."""


def certified_gains(certificate: Certificate) -> Gains:
    """The filter as `run` makes it."""
    return Gains(
        certificate.alpha,
        certificate.margin,
        *map(np.array, (certificate.data.speed, certificate.joint_alpha)),
    )


def pace_of(certificate: Certificate, speed: np.ndarray) -> Pace:
    """For a certificate with a response."""
    assert certificate.response is not None
    lag = response_lag(certificate.response, 1 / certificate.data.rate_hz)
    return Pace(speed, lag + float((speed / certificate.response.acceleration).max()))


def begin(protection: Protection, obstacles: Barriers) -> Any:
    return guard.init(protection, obstacles) if isinstance(protection, Model) else ()


def protect(protection: Protection, state: Any, q: Array, wanted: Array, obstacles: Barriers) -> tuple:
    """The next state, the command, and an `info` with `h_min` and `status`."""
    if isinstance(protection, Model):
        return guard.step(protection, state, q, wanted, obstacles)
    return state, *filter_command(obstacles, q, wanted, *protection)


def followed(
    course: Course, hazard: Hazard, q: Values, moved: Values, time: Any, seconds: Any, stopped: Any
) -> Course:
    """The course with one more tick, which has `moved` the robot to `q`."""
    xp, h = q.__array_namespace__(), clearance(hazard, q)
    arrived = (hazard.axes[0] * q).sum() >= (hazard.goal * hazard.axes[0]).sum() - NEAR
    return Course(
        xp.minimum(course.least, h),
        h,
        xp.minimum(course.arrival, xp.where(arrived, time, np.inf)),
        course.slid + xp.where(time > seconds / 2, (hazard.axes[1] * moved).sum(), 0),
        course.stopped | stopped,
    )


UNBEGUN = Course(*np.array([np.inf, np.inf, np.inf, 0.0]), np.array(False))  # type: ignore[call-arg]


def loop_race(loop: loops.VelocityLoop, speed: np.ndarray, seed: int) -> Race:
    def race(protection: Protection, hazards: Sequence[Hazard], seconds: float) -> Course:
        return Course(*run_each(_run, (loop, protection, speed, seconds, seed), hazards).T)

    return race


def run_each(run: Callable[..., Array], shared: tuple, trials: Sequence[Any]) -> np.ndarray:
    """`run(*shared, index, trial)` for each trial, compiled as one routine for everything of that form.

    One run after another is quicker than `vmap`, under which every search takes as long as its slowest.
    """
    (common, unpack_shared), (first, unpack_trial) = packer(shared), packer((0, trials[0]))
    numbers, key = aligned_zeros(len(first)), (run, form_of((shared, trials[0])))
    with _COMPILING:  # or each thread would compile its own
        kernel = compile_for_latency(
            lambda own, common: run(*unpack_shared(common), *unpack_trial(own)), numbers, True, (common,), key
        )
    results = []
    for entry in enumerate(trials):
        numbers[:] = packer(entry)[0]
        results.append(np.array(kernel()))
    return np.array(results)


def _run(
    loop: loops.VelocityLoop,
    protection: Protection,
    speed: Array,
    seconds: Array,
    seed: Array,
    number: Array,
    hazard: Hazard,
) -> Array:
    obstacles, key = (
        barriers(hazard),
        jax.random.fold_in(jax.random.key(seed.astype(int)), number.astype(int)),
    )

    def tick(index: Array, carry: tuple) -> tuple:
        robot, state, course = carry
        time, q = index * loop.period, robot.q - hazard.pose
        state, u, info = protect(protection, state, q, wanted_command(hazard, speed, time, q), obstacles)
        later = loops.step(loop, robot, u, jax.random.fold_in(key, index))
        stopped = info.status == Status.OFF_TRACK
        return (
            later,
            state,
            followed(course, hazard, later.q - hazard.pose, later.q - robot.q, time, seconds, stopped),
        )

    start = loops.start(loop, hazard.pose), begin(protection, obstacles), jax.tree.map(jnp.asarray, UNBEGUN)
    return jnp.stack(jax.lax.fori_loop(0, jnp.ceil(seconds / loop.period).astype(int), tick, start)[2])
