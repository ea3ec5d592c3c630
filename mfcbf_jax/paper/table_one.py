"""The paper's Table I: one scenario run through the filter at many α and ε."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from mfcbf_jax.errors import InputError
from mfcbf_jax.paper.published import TABLE, Cell
from mfcbf_jax.scenes.scenario import Scenario
from mfcbf_jax.scenes.simulation import in_velocities, simulate_scenario
from mfcbf_jax.sim._plants import as_plant
from mfcbf_jax.sim._shields import filter_shield
from mfcbf_jax.sim.loops import VelocityLoop
from mfcbf_jax.sim.rollout import Rollout

_MOST_TICKS = 200_000


def run_table(scenario: Scenario, loop: VelocityLoop, key: PRNGKeyArray) -> Rollout:
    """A run for each cell of Table I, in double precision."""
    if len(scenario.start) != 2 or not scenario.obstacles:
        raise InputError("Table I needs a scenario with two joints and an obstacle in joint space.")
    ticks = table_ticks(scenario.duration, loop, TABLE)
    with jax.enable_x64(True):
        return jax.device_get(run_cells(scenario, loop, TABLE, key, ticks))


def table_ticks(duration: float, loop: VelocityLoop, cells: Sequence[Cell]) -> int:
    """The length of each run. Refuses a robot that ticks too slowly for the largest α."""
    alpha, ticks = max(cell.alpha for cell in cells), round(duration / loop.period)
    if alpha * loop.period >= 1:
        raise InputError(
            f"Table I goes up to α = {alpha:g}, so robot.period must be under {1 / alpha:.3g} s."
        )
    if not 1 <= ticks <= _MOST_TICKS:
        raise InputError(f"The scenario's duration is {ticks:,} ticks; it must be 1 to {_MOST_TICKS:,}.")
    return ticks


def run_cells(
    scenario: Scenario, loop: VelocityLoop, cells: Sequence[Cell], key: PRNGKeyArray, ticks: int
) -> Rollout:
    """One vmapped rollout with a run for each cell, under the paper's condition ∇h·u ≥ −α(h − ε/α)."""
    alpha, epsilon = jnp.array([[cell.alpha, cell.epsilon] for cell in cells]).T
    plant = as_plant(loop)

    def run(alpha: Array, epsilon: Array) -> Rollout:
        shield = filter_shield(alpha, max_speed=scenario.max_speed, epsilon=epsilon)
        return in_velocities(simulate_scenario(scenario, plant, shield, key, ticks), plant, shield)

    return jax.jit(jax.vmap(run))(alpha, epsilon)
