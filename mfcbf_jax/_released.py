"""Released functions that the one closed loop has replaced, as thin wrappers. `aliases` serves them."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
from jaxtyping import Array, PRNGKeyArray

from mfcbf_jax.barriers.joint_space import Barriers
from mfcbf_jax.guard.model import Model
from mfcbf_jax.runtime.arrays import Numbers
from mfcbf_jax.scenes.batching import Simulation, run_simulation, run_simulations
from mfcbf_jax.scenes.scenario import Scenario
from mfcbf_jax.scenes.simulation import in_velocities, simulate_scenario
from mfcbf_jax.sim._plants import AnyPlant, as_plant
from mfcbf_jax.sim._shields import AnyShield, as_shield, filter_shield
from mfcbf_jax.sim.rollout import Rollout


@jax.jit(static_argnames="ticks")
def run_scenario(
    scenario: Scenario,
    loop: AnyPlant,
    alpha: Numbers,
    margin: Numbers,
    key: PRNGKeyArray,
    joint_alpha: Numbers | None = None,
    *,
    ticks: int,
) -> Rollout:
    shield = filter_shield(alpha, margin, scenario.max_speed, joint_alpha)
    return guard_scenario(scenario, loop, shield, key, ticks=ticks)


@jax.jit(static_argnames="ticks")
def guard_scenario(
    scenario: Scenario, loop: AnyPlant, model: AnyShield, key: PRNGKeyArray, *, ticks: int
) -> Rollout:
    plant, shield = as_plant(loop), as_shield(model)
    return in_velocities(simulate_scenario(scenario, plant, shield, key, ticks), plant, shield)


class Setup(NamedTuple):
    """One run: behind the guard if there is a `model`, and otherwise behind the filter."""

    scenario: Scenario
    loop: Any
    alpha: float
    margin: float
    joint_alpha: Any
    model: Model | None
    seed: int

    @property
    def ticks(self) -> int:
        return _simulation(self).ticks


def run_one(setup: Setup) -> Rollout:
    simulation = _simulation(setup)
    return in_velocities(run_simulation(simulation), simulation.plant, simulation.shield)


def run_many(setups: Sequence[Setup]) -> Iterator[tuple[int, Rollout]]:
    simulations = [_simulation(setup) for setup in setups]
    for index, run in run_simulations(simulations):
        yield index, in_velocities(run, simulations[index].plant, simulations[index].shield)


def _simulation(setup: Setup) -> Simulation:
    scenario, loop, alpha, margin, joint_alpha, model, seed = setup
    shield = as_shield(model or filter_shield(alpha, margin, scenario.max_speed, joint_alpha))
    return Simulation(scenario, as_plant(loop), shield, seed)


def begin(protection: AnyShield, obstacles: Barriers) -> Any:
    return as_shield(protection).init(obstacles)


def protect(protection: AnyShield, state: Any, q: Array, wanted: Array, obstacles: Barriers) -> tuple:
    return as_shield(protection).step(state, q, wanted, obstacles)
