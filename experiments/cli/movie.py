"""The README's moving picture: one arm and one controller, behind a guessed α and behind the guard."""

from pathlib import Path

import jax
from omegaconf import DictConfig

from mfcbf_jax.certify.pipeline import Settings, learn_certificate
from mfcbf_jax.experiments.cli._factories import name_of
from mfcbf_jax.experiments.cli.arguments import composed
from mfcbf_jax.experiments.cli.robots import home_of, simulated_loop
from mfcbf_jax.experiments.cli.scenarios import load_scenario
from mfcbf_jax.report.scene_arm import animate_side_by_side
from mfcbf_jax.scenes.batching import Simulation, run_simulation
from mfcbf_jax.scenes.simulation import in_velocities
from mfcbf_jax.sim._plants import as_plant
from mfcbf_jax.sim._shields import filter_shield, guard_shield
from mfcbf_jax.sim.step_log import record_plant

GUESS, STEPS = (10.0, 0.05), 60  # α and the margin, as in the stress experiment; and the log's trials


def make_movie(path: Path, robot: DictConfig, seed: int) -> None:
    scenario = load_scenario(composed("simulate", ["scenario=reach"]), [])[0]
    loop = simulated_loop(robot, len(scenario.start))
    log = record_plant(loop, home_of(robot, loop.joints), jax.random.key(seed), trials=STEPS)
    certificate = learn_certificate(log, Settings(learner=None))
    designs = {
        f"A guessed α of {GUESS[0]:g}, margin {GUESS[1]:g} rad": filter_shield(*GUESS, scenario.max_speed),
        "The guard, learned from a log": guard_shield(certificate, max_speed=scenario.max_speed),
    }
    plant = as_plant(loop)
    runs = {
        name: in_velocities(run_simulation(Simulation(scenario, plant, shield, seed)), plant, shield)
        for name, shield in designs.items()
    }
    animate_side_by_side(path, scenario, runs, f"Simulated, on robot={name_of(robot)}")
