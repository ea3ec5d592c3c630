"""Many runs of scenarios, as vmapped batches wherever they differ only in numbers."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from mfcbf_jax.guard.model import Model
from mfcbf_jax.scenes.scenario import Scenario
from mfcbf_jax.scenes.simulation import simulate_scenario
from mfcbf_jax.sim._closed_loop import Run
from mfcbf_jax.sim._parts import Controller, Plant, Shield
from mfcbf_jax.sim._shields import design_of

_LANES, _BYTES = 128, 100e6  # the most runs at once, and the most that their paths may take


class Simulation(NamedTuple):
    """One run, with the scenario's own controller unless it has another."""

    scenario: Scenario
    plant: Plant
    shield: Shield
    seed: int
    controller: Controller | None = None

    @property
    def ticks(self) -> int:
        return round(self.scenario.duration / float(self.plant.period))


def run_simulation(simulation: Simulation) -> Run:
    """In double precision."""
    with jax.enable_x64(True):
        return jax.device_get(_run(simulation, simulation.ticks))


def run_simulations(simulations: Sequence[Simulation]) -> Iterator[tuple[int, Run]]:
    """Each run with its index, in any order."""
    alike: dict[Any, list[int]] = {}
    for index, simulation in enumerate(simulations):
        leaves, structure = jax.tree.flatten(simulation)
        alike.setdefault((structure, simulation.ticks, tuple(map(np.shape, leaves))), []).append(index)
    for indices in alike.values():
        first = simulations[indices[0]]
        lanes = int(min(_LANES, _BYTES / (8 * first.ticks * (5 * len(first.scenario.start) + 4))))
        # Under vmap every search takes as long as its slowest, and an arm works out all that it might skip.
        if (
            isinstance(design_of(first.shield), Model)
            or first.scenario.arm is not None
            or min(lanes, len(indices)) < _LANES / 16
        ):
            yield from ((index, run_simulation(simulations[index])) for index in indices)
            continue
        for at in range(0, len(indices), lanes):
            chosen = indices[at : at + lanes]
            padded = [simulations[index] for index in np.resize(chosen, lanes)]  # one size, one compilation
            with jax.enable_x64(True):
                runs = jax.device_get(_run_all(jax.tree.map(_stacked, *padded), first.ticks))
            yield from ((index, jax.tree.map(lambda x, k=k: x[k], runs)) for k, index in enumerate(chosen))


def _stacked(*leaves: Any) -> Any:
    keys = hasattr(leaves[0], "dtype") and jax.dtypes.issubdtype(leaves[0].dtype, jax.dtypes.prng_key)
    return jax.numpy.stack(leaves) if keys else np.array(leaves)


@jax.jit(static_argnames="ticks")
def _run(simulation: Simulation, ticks: int) -> Run:
    scenario, plant, shield, seed, controller = simulation
    return simulate_scenario(scenario, plant, shield, jax.random.key(seed), ticks, controller)


@jax.jit(static_argnames="ticks")
def _run_all(simulations: Simulation, ticks: int) -> Run:
    return jax.vmap(partial(_run, ticks=ticks))(simulations)
