"""A scenario run through the filter on a simulated loop, and what came of it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from mfcbf_jax.safety import Status, barrier_values, filter_command
from mfcbf_jax.safety.arrays import Numbers
from mfcbf_jax.scenes.scenario import Scenario
from mfcbf_jax.sim.loops import VelocityLoop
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


def outcome(scenario: Scenario, run: Rollout) -> dict[str, Any]:
    """What a user asks of a finished run, ready for JSON. `min_h` is None if there was nothing to avoid."""
    h, status = np.asarray(run.aux.h_min), np.asarray(run.aux.status)
    result: dict[str, Any] = {"min_h": None, "closest": None, "closest_time": None}
    if np.isfinite(h).any():
        tick = int(np.nanargmin(h))
        time = float(run.time[tick])
        row = jax.jit(lambda q: jnp.argmin(barrier_values(scenario.barriers(time), q)))(run.q[tick])
        result = {"min_h": float(h[tick]), "closest": scenario.row_names()[int(row)], "closest_time": time}
    return result | {
        "crossed": bool((h < 0).any()),
        "stalled": stalled(run.command, run.aux.u_desired),
        "distance_to_goal": float(np.linalg.norm(np.asarray(run.q[-1]) - scenario.waypoints[-1])),
        "statuses": {kind.name: int((status == kind).sum()) for kind in Status},
    }


def stalled(command: Float[Array, "ticks joints"], u_desired: Float[Array, "ticks joints"]) -> bool:
    """Whether the run ended with the filter holding the robot still against its controller."""
    last = max(1, round(_STALL_TIME * len(command)))
    speed, wanted = (np.linalg.norm(np.asarray(u[-last:]), axis=-1) for u in (command, u_desired))
    return bool(speed.mean() < _STALL_SHARE * wanted.mean())
