"""Velocity steps recorded on a simulated loop."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from mfcbf_jax.errors import InputError
from mfcbf_jax.logs.log import Log
from mfcbf_jax.sim.loops import VelocityLoop
from mfcbf_jax.sim.rollout import Rollout, rollout


def record_steps(
    loop: VelocityLoop, key: PRNGKeyArray, trials: int = 60, speed: float = 1.0, hold: float | None = None
) -> Log:
    """Independent trials: from rest to a random velocity within ±speed on each joint, to another, to zero.

    Each is held for `hold` seconds, by default long enough for this loop to settle.
    """
    if trials < 1 or not 0 < speed < np.inf or not (hold is None or loop.period <= hold < np.inf):
        raise InputError("trials and speed must be positive, and hold at least one period.")
    draw, run = jax.random.split(key)
    with jax.enable_x64(True):
        targets = np.array(jax.random.uniform(draw, (trials, 3, loop.joints), minval=-speed, maxval=speed))
    targets[:, 2] = 0
    return record_responses(loop, run, targets, settling_time(loop, speed) if hold is None else hold)


def record_responses(
    loop: VelocityLoop,
    key: PRNGKeyArray,
    targets: Float[np.ndarray, "trials steps n"],
    hold: float,
    initial_velocity: Float[np.ndarray, "trials n"] | None = None,
) -> Log:
    """One trial for each row of `targets`, each of its commands held for `hold` seconds."""
    trials, steps, n = targets.shape
    held = round(hold / loop.period)
    initial = np.zeros((trials, n)) if initial_velocity is None else initial_velocity
    with jax.enable_x64(True):
        runs = jax.device_get(_respond(loop, jax.random.split(key, trials), targets, initial, held))
    trial = np.repeat(np.arange(trials), steps * held)
    ramps = np.isfinite(loop.acceleration) and loop.leading_joint
    return Log(
        time=np.arange(len(trial)) * loop.period,
        command=runs.command.reshape(-1, n),
        velocity=runs.velocity.reshape(-1, n),
        position=runs.q.reshape(-1, n),
        segment=trial,
        trial=trial,
        joints=tuple(range(n)),
        origin="own",
        acceleration=loop.acceleration if ramps else None,
        simulated=True,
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


@partial(jax.jit, static_argnames="held")
def _respond(loop: VelocityLoop, keys: PRNGKeyArray, targets: Array, initial: Array, held: int) -> Rollout:
    def trial(key: PRNGKeyArray, commands: Array, velocity: Array) -> Rollout:
        def policy(time: Array, _: Array) -> tuple[Array, None]:
            return commands[jnp.rint(time / loop.period).astype(int) // held], None

        return rollout(loop, policy, jnp.zeros_like(velocity), held * len(commands), key, velocity)

    return jax.vmap(trial)(keys, targets, initial)
