"""usage: mfcbf collect [SCENE.yaml] [key=value ...]

Record random motion, for `mfcbf learn`. An arm makes steps, reversals, ramps and the chatter that a guard
sends, slowly at first. They are planned to keep it clear of the scene, of itself and of its limits. With no
scene, a UR's mounting plane counts as a table. A UR is moved only after you have seen the plan and agreed.

  mfcbf collect robot=twin trials=100
  mfcbf collect robot=mujoco robot.payload=3
  mfcbf collect robot=mujoco scenario=cell
  mfcbf collect robot=servo
  mfcbf collect --config-dir lab robot=mine
  mfcbf collect robot=ur robot.host=127.0.0.1 joints=[3,5] speed=0.3

Writes log.csv. An interrupted recording keeps every finished trial. See docs/robot.md.
"""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np
from omegaconf import DictConfig, ListConfig

from mfcbf_jax.errors import InputError, RobotFault
from mfcbf_jax.experiments.cli import console
from mfcbf_jax.experiments.cli.connect import (
    checked_seed,
    connect,
    placed_in,
    positive,
    show_box,
    show_workspace,
    switch,
)
from mfcbf_jax.experiments.cli.robots import home_of, simulated_loop
from mfcbf_jax.experiments.cli.scenarios import optional_scenario
from mfcbf_jax.logs import write_log
from mfcbf_jax.robot.commissioning.collecting import StepPlan, plan_steps, step_trials
from mfcbf_jax.robot.commissioning.planning import Planner
from mfcbf_jax.robot.drive import Recording
from mfcbf_jax.robot.interface import Robot
from mfcbf_jax.robot.log_stream import open_log
from mfcbf_jax.scenes.scenario import Scenario
from mfcbf_jax.sim.step_log import hold_for_steps, record_plant

OUTPUTS = ("log.csv",)
MOST_ROWS = 20_000_000


def main(cfg: DictConfig, files: list[Path], out: Path) -> dict[str, Any]:
    if files:
        raise InputError(f"collect takes only a scene, whose name ends in .yaml, not {files[0]}.")
    if type(cfg.trials) is not int or cfg.trials < 1:
        raise InputError(f"trials must be a whole number, at least 1, not {cfg.trials}.")
    kind, joints, path = cfg.robot.get("kind", "loop"), _joints(cfg.joints), out / "log.csv"
    speed = positive(cfg, "speed", optional=True) or (0.5 if kind == "ur" else 1.0)
    hold, box = positive(cfg, "hold", optional=True), positive(cfg, "box", optional=True)
    scene, chatter = optional_scenario(cfg), switch(cfg, "chatter")
    if kind == "loop":
        fixed = cfg.robot.get("joints")
        loop = simulated_loop(cfg.robot, fixed or (len(joints) if joints else None))
        home = home_of(cfg.robot, loop.joints)
        hold = hold or hold_for_steps(loop, home, speed)
        _check_size(cfg.trials, hold, loop.period)
    if kind == "loop" and box is None and scene is None and not (joints and fixed):
        key = jax.random.key(checked_seed(cfg))
        log = record_plant(loop, home, key, trials=cfg.trials, speed=speed, hold=hold, chatter=chatter)
        write_log(path, replace(log, joints=joints or log.joints))
    else:
        _record_in_box(cfg, scene, path, joints, speed, hold, box)
    console.say(f"Wrote {cfg.trials} trials to {path}. Next: mfcbf learn {path}")
    return {"trials": cfg.trials, "speed": speed}


def _record_in_box(
    cfg: DictConfig,
    scene: Scenario | None,
    path: Path,
    joints: tuple[int, ...],
    speed: float,
    hold: float | None,
    box: float | None,
) -> None:
    def prepare(robot: Robot) -> tuple[StepPlan, Iterator[Recording]]:
        plan = plan_steps(
            robot, joints or (scene and scene.joints) or range(robot.joints), speed, hold, box, planned=True
        )
        plan = replace(plan, chatter=cfg.chatter)
        _check_size(cfg.trials, plan.hold, robot.period)
        around, trials = (
            show_workspace(cfg, robot, scene, plan.joints),
            step_trials(robot, plan, cfg.trials, seed),
        )
        if around.barriers:
            planner = Planner(robot, plan, around)
            reached, trials = planner.foresee(seed), planner.trials(cfg.trials, seed)
            speeds = ", ".join(f"{reach:.2g}" for reach in reached)
            console.say(
                f"Each trial is planned to keep {1000 * planner.room:.0f} mm from every obstacle, stopping "
                f"distance included. There is room for speeds of about {speeds}."
            )
        console.say(
            f"{cfg.trials} trials of {3 * plan.hold:g} s each: about "
            f"{cfg.trials * (3 * plan.hold + 0.03):.0f} s{', simulated' if robot.simulated else ''}. "
            "The joints move together, anywhere in this box:"
        )
        show_box(plan.joints, plan.box, speed)
        return plan, trials

    seed, finished = checked_seed(cfg), 0
    with (
        connect(cfg, prepare, *placed_in(cfg, scene, joints)) as (robot, (plan, trials)),
        open_log(path, robot, plan.joints, ["trial"]) as log,
    ):
        try:
            for trial in trials:
                number = np.full(len(trial.time), finished)
                log.extend(np.column_stack([trial.time, trial.command, trial.velocity, trial.q, number]))
                finished += 1
                if finished % max(1, cfg.trials // 10) == 0:
                    console.say(f"Trial {finished} of {cfg.trials}", "dim")
        except RobotFault as fault:
            raise RobotFault(
                f"{fault}\nKept {finished} finished trial{'s' * (finished != 1)} in {path}."
            ) from fault


def _joints(option: object) -> tuple[int, ...]:
    if option is None:
        return ()
    joints = list(option) if isinstance(option, ListConfig) else [option]
    valid = [joint for joint in joints if type(joint) is int and 0 <= joint < 100]
    if not joints or len(set(valid)) != len(joints):
        raise InputError(f"joints must be different joint numbers from 0, such as [3,5], not {option}.")
    return tuple(sorted(valid))


def _check_size(trials: int, hold: float, period: float) -> None:
    if (rows := 3 * trials * hold / period) > MOST_ROWS:
        raise InputError(
            f"That would be {rows:,.0f} rows, and the limit is {MOST_ROWS:,}. Record fewer trials."
        )
