"""Velocity steps, and chatter, recorded on a plant."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from mfcbf_jax.errors import InputError
from mfcbf_jax.logs import _chatter
from mfcbf_jax.logs.log import Log
from mfcbf_jax.logs.positions import differentiated
from mfcbf_jax.runtime.arrays import Numbers
from mfcbf_jax.sim._closed_loop import Run, by_velocities, checked_start, closed_loop
from mfcbf_jax.sim._parts import POSITION
from mfcbf_jax.sim._plants import AnyPlant, as_plant
from mfcbf_jax.sim.loops import VelocityLoop

_HOLDS = 0.3 * 1.5 ** np.arange(10)  # seconds: those that are tried, to see a plant settle
_SETTLED = 0.02  # of the speed


def record_plant(
    plant: AnyPlant,
    start: Numbers,
    key: PRNGKeyArray | None = None,
    *,
    trials: int = 60,
    speed: float = 1.0,
    hold: float | None = None,
    unit: str = "rad/s",
    chatter: bool = True,
) -> Log:
    """A log of random steps for `learn_certificate`, in double precision.

    Each trial goes from rest to a random velocity, to another, and to zero. In about half, the second gives
    way to the flips, chatter and short ramps that a guard sends. A plant that takes positions is sent a
    target that moves so.

    Args:
        plant: One that takes positions must say so, with `command="position"`.
        start: Where each trial begins.
        key: For the steps and the plant's noise; by default `jax.random.key(0)`.
        trials: How many.
        speed: The fastest command on any joint, and so the most that the certificate will cover.
        hold: Seconds for each command; by default as long as the plant is seen to need to come to rest.
        unit: Of the velocities: "rad/s" or "m/s".
        chatter: False records steps alone.
    """
    model, plant, start = plant, as_plant(plant), checked_start(start)
    if trials < 1 or not 0 < speed < np.inf or not (hold is None or plant.period <= hold < np.inf):
        raise InputError("trials and speed must be positive, and hold at least one period.")
    if unit not in ("rad/s", "m/s"):
        raise InputError(f'unit must be "rad/s" or "m/s", not {unit!r}.')
    draw, run = jax.random.split(jax.random.key(0) if key is None else key)
    with jax.enable_x64(True):
        steps = np.array(jax.random.uniform(draw, (trials, 3, len(start)), minval=-speed, maxval=speed))
    steps[:, 2] = 0
    period = float(plant.period)
    held = round((hold or hold_for_steps(model, start, speed)) / period)
    commands, top = np.repeat(steps, held, axis=1), np.full(len(start), float(speed))
    random = np.random.default_rng(np.array(jax.random.key_data(draw)))
    for trial in np.flatnonzero(chatter & (random.random(trials) < _chatter.SHARE)):
        commands[trial, held : 2 * held] = _chatter.recorded_chatter(random, -top, top, held, period)
    return replace(_record(plant, start, run, commands, period), unit=unit)


def record_steps(
    loop: VelocityLoop, key: PRNGKeyArray, trials: int = 60, speed: float = 1.0, hold: float | None = None
) -> Log:
    """`record_plant` for a velocity loop, from zero and with steps alone."""
    return record_plant(
        loop, np.zeros(loop.joints), key, trials=trials, speed=speed, hold=hold, chatter=False
    )


def record_responses(
    loop: VelocityLoop,
    key: PRNGKeyArray,
    targets: Float[np.ndarray, "trials steps n"],
    hold: float,
    initial_velocity: Float[np.ndarray, "trials n"] | None = None,
) -> Log:
    """One trial for each row of `targets`, each of its commands held for `hold` seconds."""
    return _record(loop, np.zeros(loop.joints), key, targets, hold, initial_velocity)


def hold_for_steps(model: AnyPlant, start: np.ndarray, speed: float) -> float:
    """A velocity loop's settling time. For any other plant, the shortest of some holds that is seen to do.

    After a step each way it must stop in half the hold, as a reversal takes twice as long. That is judged by
    its position, so noise on the velocity plays no part.
    """
    if isinstance(model, VelocityLoop):
        return settling_time(model, speed)
    plant = as_plant(model)
    steps = speed * np.array([1.0, 0.0, -1.0, 0.0])[None, :, None] * np.ones(len(start))
    for hold in _HOLDS[min(8 * plant.period, _HOLDS[-1]) <= _HOLDS]:
        position = _record(plant, start, jax.random.key(0), steps, hold).position
        assert position is not None
        stopped = position.reshape(4, -1, len(start))[1::2]
        if np.ptp(stopped[:, stopped.shape[1] // 2 :], axis=1).max() < _SETTLED * speed * hold / 2:
            return float(hold)
    raise InputError(
        f"The plant does not come to rest within {_HOLDS[-1]:.0f} s of a command to stop. A plant that takes "
        'target positions must say command="position". If it is only slow, give hold.'
    )


def settling_time(loop: VelocityLoop, speed: float) -> float:
    """Delay, the longest ramp and six time constants, rounded up to a tenth of a second."""
    n = loop.joints
    poles = np.abs(np.linalg.eigvals(loop.transition[n:, n : 3 * n]))
    # A first-order joint leaves its acceleration state unused, with a pole at 1.
    slowest = max(poles[poles < 1 - 1e-12], default=0.0)
    constant = -loop.period / np.log(max(slowest, 1e-9))
    limit = loop.acceleration
    if loop.mechanics is not None:
        limit = min(limit, loop.mechanics.torque_limit.min())
        constant *= 1 + loop.mechanics.lag_swing.max()
    seconds = loop.memory * loop.period + 2 * speed / limit + 6 * constant
    return float(np.clip(np.ceil(10 * seconds) / 10, 0.3, 30))


def _record(
    model: AnyPlant,
    start: np.ndarray,
    key: PRNGKeyArray,
    steps: Float[np.ndarray, "trials steps n"],
    hold: float,
    initial_velocity: Float[np.ndarray, "trials n"] | None = None,
) -> Log:
    plant, (trials, count, n) = as_plant(model), steps.shape
    period = float(plant.period)
    held = round(hold / period)
    initial = np.zeros((trials, n)) if initial_velocity is None else initial_velocity
    with jax.enable_x64(True):
        runs = jax.device_get(_respond(model, start, jax.random.split(key, trials), steps, initial, held))
    if not (np.isfinite(runs.reading).all() and np.isfinite(runs.velocity).all()):
        raise InputError("The plant's position or velocity became NaN or infinite. Is its step stable?")
    trial = np.repeat(np.arange(trials), count * held)
    log = Log(
        time=np.arange(len(trial)) * period,
        command=runs.command.reshape(-1, n),
        velocity=runs.velocity.reshape(-1, n),
        position=runs.reading.reshape(-1, n),
        segment=trial,
        trial=trial,
        joints=tuple(range(n)),
        origin="own",
        acceleration=float(plant.acceleration) if plant.acceleration < np.inf else None,
        simulated=True,
    )
    if plant.command == POSITION:
        return differentiated(replace(log, velocity=runs.reading.reshape(-1, n)), targets=True)
    return log


@partial(jax.jit, static_argnames="held")
def _respond(
    model: AnyPlant, start: Array, keys: PRNGKeyArray, steps: Array, initial: Array, held: int
) -> Run:
    def trial(key: PRNGKeyArray, commands: Array, velocity: Array) -> Run:
        plant = as_plant(model, velocity)

        def controller(time: Array, _: Array) -> Array:
            tick = jnp.rint(time / plant.period).astype(int)
            # A log shows a target's step only beside the target before it, so the first stands still.
            return commands[tick // held] * ((tick > 0) | (plant.command != POSITION))

        run = closed_loop(plant, by_velocities(controller), None, []).run(start, key, held * len(commands))
        return run._replace(velocity=run.velocity.at[0].set(velocity))

    return jax.vmap(trial)(keys, steps, initial)
