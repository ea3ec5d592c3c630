"""A scenario run on a plant behind a shield, and what came of it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from mfcbf_jax.barriers.joint_space import barrier_values
from mfcbf_jax.cbf.command import Status
from mfcbf_jax.runtime.arrays import namespace
from mfcbf_jax.scenes.scenario import Scenario
from mfcbf_jax.sim._closed_loop import Run, by_velocities, closed_loop
from mfcbf_jax.sim._parts import POSITION, Controller, Plant, Shield
from mfcbf_jax.sim.rollout import Rollout

# A run has stalled if the filter lets less than this share of the desired speed through...
_STALL_SHARE = 0.02
# ...for this share of the run, up to its end.
_STALL_TIME = 0.1


class Tick(NamedTuple):
    u_desired: Float[Array, " joints"]
    h_min: Float[Array, ""]
    status: Int[Array, ""]


def simulate_scenario(
    scenario: Scenario,
    plant: Plant,
    shield: Shield,
    key: PRNGKeyArray,
    ticks: int,
    controller: Controller | None = None,
) -> Run:
    """With the scenario's own controller, unless another is given. Works under `jit` and `vmap`."""
    loop = closed_loop(plant, controller or by_velocities(scenario.nominal), shield, scenario.barriers)
    return loop.run(scenario.start, key, ticks)


def in_velocities(run: Run, plant: Plant, shield: Shield) -> Rollout:
    """The run as `outcome` and the figures take it, with a `Tick` as `aux`. A target becomes its velocity."""
    wanted, command = run.wanted, run.command
    if (plant.command or shield.command) == POSITION:
        standing = namespace(command).concatenate([command[:1], command[:-1]])
        wanted, command = (wanted - standing) / plant.period, (command - standing) / plant.period
    return Rollout(run.time, run.q, run.velocity, command, Tick(wanted, run.h, run.status))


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
