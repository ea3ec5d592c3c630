"""A scenario run through the filter or the guard on a simulated loop, and what came of it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from mfcbf_jax.barriers.joint_space import barrier_values
from mfcbf_jax.cbf.command import Status, filter_command
from mfcbf_jax.guard import tick as guard
from mfcbf_jax.guard.model import Model
from mfcbf_jax.runtime.arrays import Numbers
from mfcbf_jax.scenes.scenario import Scenario
from mfcbf_jax.sim.loops import VelocityLoop, start, step
from mfcbf_jax.sim.rollout import Rollout, rollout

# A run has stalled if the filter lets less than this share of the desired speed through...
_STALL_SHARE = 0.02
# ...for this share of the run, up to its end.
_STALL_TIME = 0.1


class Tick(NamedTuple):
    u_desired: Float[Array, " joints"]
    h_min: Float[Array, ""]
    status: Int[Array, ""]


@jax.jit(static_argnames="ticks")
def run_scenario(
    scenario: Scenario,
    loop: VelocityLoop,
    alpha: Numbers,
    margin: Numbers,
    key: PRNGKeyArray,
    joint_alpha: Numbers | None = None,
    *,
    ticks: int,
) -> Rollout:
    """The closed loop, with a `Tick` as `aux`. Works under `vmap`."""

    def policy(time: Array, q: Array) -> tuple[Array, Tick]:
        u_desired = scenario.nominal(time, q)
        barriers = scenario.barriers(time)
        u, info = filter_command(barriers, q, u_desired, alpha, margin, scenario.max_speed, joint_alpha)
        return u, Tick(u_desired, info.h_min, info.status)

    return rollout(loop, policy, scenario.start, ticks, key)


@jax.jit(static_argnames="ticks")
def guard_scenario(
    scenario: Scenario, loop: VelocityLoop, model: Model, key: PRNGKeyArray, *, ticks: int
) -> Rollout:
    """The same behind the guard."""

    def tick(carry: tuple, _: None) -> tuple[tuple, Rollout]:
        robot, state = carry
        time = robot.tick * loop.period
        wanted = scenario.nominal(time, robot.q)
        state, u, info = guard.step(model, state, robot.q, wanted, scenario.barriers(time), time=time)
        row = Rollout(time, robot.q, robot.velocity, u, Tick(wanted, info.h_min, info.status))
        return (step(loop, robot, u, jax.random.fold_in(key, robot.tick)), state), row

    return jax.lax.scan(
        tick, (start(loop, scenario.start), guard.init(model, scenario.barriers())), length=ticks
    )[1]


def outcome(scenario: Scenario, run: Rollout) -> dict[str, Any]:
    """What a user asks of a finished run, ready for JSON. `min_h` is None if there was nothing to avoid."""
    h, status = np.asarray(run.aux.h_min), np.asarray(run.aux.status)
    result: dict[str, Any] = {"min_h": None, "closest": None, "closest_time": None}
    if np.isfinite(h).any():
        tick = int(np.nanargmin(h))
        time = float(run.time[tick])
        row = _nearest_row(scenario, time, run.q[tick])
        result = {"min_h": float(h[tick]), "closest": scenario.row_names()[int(row)], "closest_time": time}
    return result | {
        "crossed": bool((h < 0).any()),
        "stalled": stalled(run.command, run.aux.u_desired),
        "distance_to_goal": float(np.linalg.norm(np.asarray(run.q[-1]) - scenario.waypoints[-1])),
        "statuses": {kind.name: int((status == kind).sum()) for kind in Status},
    }


@jax.jit
def _nearest_row(scenario: Scenario, time: Array, q: Array) -> Array:
    return jnp.argmin(barrier_values(scenario.barriers(time), q))


def stalled(command: Float[Array, "ticks joints"], u_desired: Float[Array, "ticks joints"]) -> bool:
    """Whether the run ended with the filter holding the robot still against its controller."""
    last = max(1, round(_STALL_TIME * len(command)))
    speed, wanted = (np.linalg.norm(np.asarray(u[-last:]), axis=-1) for u in (command, u_desired))
    return bool(speed.mean() < _STALL_SHARE * wanted.mean())
