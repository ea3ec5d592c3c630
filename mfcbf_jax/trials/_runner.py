"""Hazards run on a plant, behind any shield."""

import threading
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from mfcbf_jax.cbf.command import Status
from mfcbf_jax.certify.certificate import Certificate
from mfcbf_jax.guard.response import response_lag
from mfcbf_jax.runtime.low_latency import aligned_zeros, compile_for_latency, own_settings
from mfcbf_jax.runtime.packing import form_of, packer
from mfcbf_jax.sim._closed_loop import Run, by_velocities, closed_loop
from mfcbf_jax.sim._parts import Plant, Shield, is_own_code
from mfcbf_jax.sim._plants import AnyPlant, as_plant, shifted
from mfcbf_jax.sim._shields import AnyShield, as_shield
from mfcbf_jax.trials.hazards import Hazard, HazardScale, Values, barriers, clearance, wanted_command

NEAR = 0.02  # a robot this close to a wall has arrived
_COMPILING = threading.Lock()


class HazardResult(NamedTuple):
    """How a trial went."""

    least: Values  # clearance
    last: Values
    arrival: Values  # seconds until the robot was within NEAR of the first wall, or would have been
    slid: Values  # along the second of the hazard's axes, in the second half of the run
    stopped: Values  # by the shield's monitor


HazardRunner = Callable[[AnyShield, Sequence[Hazard], float], HazardResult]
"""Runs each hazard for so many seconds."""

UNBEGUN = HazardResult(*np.array([np.inf, np.inf, np.inf, 0.0]), np.array(False))  # type: ignore[call-arg]


def hazard_scale(certificate: Certificate, speed: np.ndarray) -> HazardScale:
    """For a certificate with a response."""
    assert certificate.response is not None
    lag = response_lag(certificate.response, 1 / certificate.data.rate_hz)
    return HazardScale(speed, lag + float((speed / certificate.response.acceleration).max()))


def with_tick(
    result: HazardResult, hazard: Hazard, q: Values, moved: Values, time: Any, seconds: Any, stopped: Any
) -> HazardResult:
    """The result with one more tick, which has `moved` the robot to `q`."""
    xp, h = q.__array_namespace__(), clearance(hazard, q)
    arrived = (hazard.axes[0] * q).sum() >= (hazard.goal * hazard.axes[0]).sum() - NEAR
    return HazardResult(
        xp.minimum(result.least, h),
        h,
        xp.minimum(result.arrival, xp.where(arrived, time, np.inf)),
        result.slid + xp.where(time > seconds / 2, (hazard.axes[1] * moved).sum(), 0),
        result.stopped | stopped,
    )


def plant_runner(plant: AnyPlant, speed: np.ndarray, seed: int, home: Any = 0.0) -> HazardRunner:
    """Each hazard starts at its own pose, counted from `home`."""

    def run(shield: AnyShield, hazards: Sequence[Hazard], seconds: float) -> HazardResult:
        shared = as_plant(plant), as_shield(shield), speed, seconds, seed, home
        return HazardResult(*run_each(_run, shared, hazards).T)

    return run


def run_each(run: Callable[..., Array], shared: tuple, trials: Sequence[Any]) -> np.ndarray:
    """`run(*shared, index, trial)` for each trial, compiled as one routine for everything of that form.

    One run after another is quicker than `vmap`, under which every search takes as long as its slowest.
    """
    if not is_own_code(shared):  # A user's may call a library, or hold numbers that are not doubles.
        with own_settings():
            compiled = jax.jit(run)
            return np.array([compiled(*shared, *entry) for entry in enumerate(trials)])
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


def trial_key(seed: Array, number: Array) -> PRNGKeyArray:
    return jax.random.fold_in(jax.random.key(seed.astype(int)), number.astype(int))


def _run(
    plant: Plant,
    shield: Shield,
    speed: Array,
    seconds: Array,
    seed: Array,
    home: Array,
    number: Array,
    hazard: Hazard,
) -> Array:
    def add(result: HazardResult, row: Run, q: Array) -> HazardResult:
        return with_tick(result, hazard, q, q - row.q, row.time, seconds, row.status == Status.OFF_TRACK)

    controller = by_velocities(partial(wanted_command, hazard, speed))
    loop = closed_loop(plant, controller, shield, barriers(hazard))
    loop = loop._replace(plant=shifted(loop.plant, home + hazard.pose))
    ticks, key = jnp.ceil(seconds / plant.period).astype(int), trial_key(seed, number)
    return jnp.stack(loop.summarise(0 * hazard.pose, key, ticks, add, jax.tree.map(jnp.asarray, UNBEGUN)))
