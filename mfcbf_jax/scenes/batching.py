"""Many runs of scenarios, as vmapped batches wherever they differ only in numbers."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from mfcbf_jax.guard.model import Model
from mfcbf_jax.scenes.scenario import Scenario
from mfcbf_jax.scenes.simulation import guard_scenario, run_scenario
from mfcbf_jax.sim.rollout import Rollout

_LANES, _BYTES = 128, 100e6  # the most runs at once, and the most that their paths may take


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
        return round(self.scenario.duration / self.loop.period)


def run_one(setup: Setup) -> Rollout:
    with jax.enable_x64(True):
        return jax.device_get(_run(setup, setup.ticks))


def run_many(setups: Sequence[Setup]) -> Iterator[tuple[int, Rollout]]:
    """Each run with its index, in any order."""
    alike: dict[Any, list[int]] = {}
    for index, setup in enumerate(setups):
        leaves, structure = jax.tree.flatten(setup)
        alike.setdefault((structure, setup.ticks, tuple(map(np.shape, leaves))), []).append(index)
    for indices in alike.values():
        first = setups[indices[0]]
        lanes = int(min(_LANES, _BYTES / (8 * first.ticks * (4 * first.loop.joints + 3))))
        # Under vmap every search takes as long as its slowest, and an arm works out all that it might skip.
        if (
            first.model is not None
            or first.scenario.arm is not None
            or min(lanes, len(indices)) < _LANES / 16
        ):
            yield from ((index, run_one(setups[index])) for index in indices)
            continue
        for at in range(0, len(indices), lanes):
            chosen = indices[at : at + lanes]
            padded = [setups[index] for index in np.resize(chosen, lanes)]  # one size, so one compilation
            with jax.enable_x64(True):
                runs = jax.device_get(_run_all(jax.tree.map(lambda *x: np.array(x), *padded), first.ticks))
            yield from ((index, jax.tree.map(lambda x, k=k: x[k], runs)) for k, index in enumerate(chosen))


def _run(setup: Setup, ticks: int) -> Rollout:
    scenario, loop, alpha, margin, joint_alpha, model, seed = setup
    if model is None:
        return run_scenario(scenario, loop, alpha, margin, jax.random.key(seed), joint_alpha, ticks=ticks)
    return guard_scenario(scenario, loop, model, jax.random.key(seed), ticks=ticks)


@jax.jit(static_argnames="ticks")
def _run_all(setups: Setup, ticks: int) -> Rollout:
    return jax.vmap(partial(_run, ticks=ticks))(setups)
