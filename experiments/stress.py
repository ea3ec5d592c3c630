"""usage: mfcbf stress [key=value ...]

Try to make the guard cross, and compare it with the filter's designs and with guessed gains: on random
simulated velocity loops and servos, robots with a jerk limit, friction and other effects, the MuJoCo arm,
PyBullet's xArm, and a whole UR5e in clutter. It counts crossings and needless stops. The default needs the
mujoco and pybullet extras, and takes over an hour on two cores.

  mfcbf stress loops=4 payloads=[]
  mfcbf stress seed=1
  mfcbf stress loops=0 each=4 kinds=[jerk,bursts] payloads=[]
  mfcbf stress --config-dir lab shield=mine loops=4 payloads=[]
  mfcbf stress --config-dir lab robot=mine

Writes scores.csv (one row for each robot and design), comparison.png and report.html. The same command with
the same out= resumes an interrupted run. See docs/results.md and docs/simulation.md.
"""

import copy
import json
import re
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from omegaconf import DictConfig, ListConfig, OmegaConf

from mfcbf_jax.certify.certificate import Certificate
from mfcbf_jax.errors import InputError
from mfcbf_jax.experiments.cli import console
from mfcbf_jax.experiments.cli._factories import factory_of, name_of
from mfcbf_jax.experiments.cli.connect import checked_seed, positive, switch
from mfcbf_jax.experiments.cli.robots import home_of, simulated_plant
from mfcbf_jax.files import atomic_path, write_text
from mfcbf_jax.report.comparison_page import (
    CELL,
    cell_totals,
    comparison_figure,
    comparison_page,
    kind_totals,
    outcome,
    totals,
)
from mfcbf_jax.robot.commissioning.collecting import plan_steps, step_log
from mfcbf_jax.robot.commissioning.region import robot_hazard_runner
from mfcbf_jax.robot.interface import Robot
from mfcbf_jax.robot.simulated.mujoco_arm import MujocoArm
from mfcbf_jax.robot.simulated.pybullet_arm import PybulletArm
from mfcbf_jax.sim._parts import Shield
from mfcbf_jax.trials import cells, hazards
from mfcbf_jax.trials._experiment import Compared, Experiment, score_rows
from mfcbf_jax.trials._subjects import EFFECTS
from mfcbf_jax.trials.stress import GUARD

OUTPUTS = ("scores.csv", "comparison.png", "report.html")
_LOOPS, _PAYLOADS, _CELL_RUNS, _EACH = 60, [0, 2.5, 5], 334, 3
# These may change when a run is resumed.
_COUNTS = ("loops", "servos", "each", "kinds", "payloads", "xarm", "workers")
_LOOP_SECONDS, _RUN_SECONDS, _JOG_SECONDS, _ARM_SECONDS = 20, 0.02, 2.5, 4  # rough costs, on one core
_REACH = {MujocoArm: 3.0, PybulletArm: 1.0}  # rad from the start; further out, the xArm cannot hold itself up


def main(cfg: DictConfig, files: list[Path], out: Path) -> dict[str, Any]:
    cfg = _with_defaults(cfg)
    _check(cfg, files)
    xarm = bool(cfg.payloads) if cfg.xarm is None else switch(cfg, "xarm")
    jogs = _CELL_RUNS * bool(cfg.payloads) if cfg.cells is None else cfg.cells
    _announce(cfg, xarm, jogs)
    arms: dict[str, Any] = {
        f"mujoco {mass:g} kg": MujocoArm(payload=mass, seed=cfg.seed) for mass in cfg.payloads
    }
    if xarm:
        arms["xarm"] = PybulletArm()
    experiment = Experiment(
        **{x.name: cfg[x.name] for x in fields(Experiment) if x.name in cfg}, shields=_own_shields(cfg)
    )
    tasks = {f"{CELL} {name}": partial(experiment.in_cells, name, jogs) for name in cells.LOOPS if jogs}
    for kind, count in _random_robots(cfg).items():
        for index in range(count):
            tasks[f"{kind} {index}"] = partial(
                experiment.on_random_plant, kind, index, index < cfg.rehearsed and kind not in EFFECTS
            )
    if cfg.get("robot") is not None:
        plant, settings = simulated_plant(cfg.robot), OmegaConf.to_container(cfg.robot, resolve=True)
        home = home_of(cfg.robot, plant.joints or 0)
        tasks[f"robot {name_of(cfg.robot)}"] = partial(experiment.on_plant, plant, home, settings)  # type: ignore[arg-type]
    rows: list[dict[str, Any]] = []
    with console.progress("Comparing", total=len(tasks) + len(arms)) as advance:
        pool = ThreadPoolExecutor(cfg.workers)
        try:
            for index, found in enumerate(pool.map(partial(_once, cfg, out), tasks, tasks.values())):
                rows += found
                advance(f"Robot {index + 1} of {len(tasks) + len(arms)}" if index % 10 == 0 else None)
        finally:
            pool.shutdown(cancel_futures=True)
        for name, arm in arms.items():
            advance(name)
            rows += _once(cfg, out, name, partial(_on_arm, experiment, arm, cfg.arm_runs))
    table = pl.DataFrame(rows, infer_schema_length=None)
    with atomic_path(out / "scores.csv") as path:
        table.write_csv(path)
    with atomic_path(out / "comparison.png") as path:
        comparison_figure(table).savefig(path, dpi=150)
    write_text(out / "report.html", comparison_page(table))
    for summary in (totals(table), kind_totals(table), cell_totals(table)):
        if summary.rows:
            console.table(summary.header, summary.rows, "Simulated")
    console.say(". ".join(f"{name}: {count}" for name, count in outcome(table)) + ".", "bold")
    console.say(f"Wrote {out / 'report.html'}")
    guard = table.filter(pl.col("design") == GUARD)
    crossings = (guard["crossings"] + guard["found"]).sum()
    return {
        "crossings": crossings,
        "runs": (guard["runs"] + guard["searched"]).sum(),
        "crossed": crossings > 0,
        "needless_stops": guard["stopped"].sum(),
    }


def _with_defaults(cfg: DictConfig) -> DictConfig:
    cfg, ours = copy.deepcopy(cfg), cfg.get("robot") is None
    cfg.each = _EACH * (ours and cfg.loops is None) if cfg.each is None else cfg.each
    cfg.kinds = list(EFFECTS) if cfg.kinds is None else cfg.kinds
    cfg.loops = _LOOPS * ours if cfg.loops is None else cfg.loops
    cfg.payloads = _PAYLOADS * ours if cfg.payloads is None else cfg.payloads
    return cfg


def _random_robots(cfg: DictConfig) -> dict[str, int]:
    return {"loop": cfg.loops, "servo": cfg.servos} | dict.fromkeys(cfg.kinds, cfg.each)


def _own_shields(cfg: DictConfig) -> dict[str, Callable[[Certificate], Shield]]:
    if cfg.get("shield") is None:
        return {}
    factory = factory_of(cfg.shield, "shield")

    def make(certificate: Certificate) -> Shield:
        joints, period = len(certificate.joints), 1 / certificate.data.rate_hz
        shield = factory.given(certificate=certificate, joints=joints, period=period).make()
        hazard = hazards.random_hazard(np.random.default_rng(0), hazards.HazardScale(np.ones(joints), 1.0))
        factory.check(shield, hazard.pose, hazards.barriers(hazard))
        return shield

    return {name_of(cfg.shield): make}


def _announce(cfg: DictConfig, xarm: bool, jogs: int) -> None:
    shared = (sum(_random_robots(cfg).values()) + (cfg.get("robot") is not None)) * (
        _LOOP_SECONDS + _RUN_SECONDS * cfg.runs
    ) + len(cells.LOOPS) * jogs * _JOG_SECONDS
    seconds = shared / min(cfg.workers, 2) + _ARM_SECONDS * cfg.arm_runs * (len(cfg.payloads) + xarm)
    needed = ["MuJoCo (the mujoco extra; payloads=[] does without)"] * bool(cfg.payloads)
    needed += ["PyBullet (the pybullet extra; xarm=false does without)"] * xarm
    needs = f" It needs {' and '.join(needed)}." if needed else ""
    console.say(f"This takes roughly {1 + round(seconds / 60)} min on two cores, and can be resumed.{needs}")


def _once(cfg: DictConfig, out: Path, robot: str, compare: Callable[[], Compared]) -> list[dict[str, Any]]:
    """One robot's rows, from its file under `out` if an interrupted run got that far."""
    path = out / "robots" / (re.sub(r"[^\w.]", "_", robot) + ".json")
    options = {name: str(cfg[name]) for name in cfg if name not in _COUNTS}
    if path.exists():
        kept = json.loads(path.read_text(encoding="utf-8"))
        if kept["options"] != options:
            raise InputError(f"{path} was made with other options. Use those, or choose another out=DIR.")
        return kept["rows"]
    compared = compare()
    for score in compared[0]:
        if score.design == GUARD and (score.depth or score.refusal):
            console.warn(f"{robot}: {score.refusal or f'the guard crossed, by up to {score.depth:.2g}.'}")
        if score.design == GUARD and score.stopped:
            console.warn(f"{robot}: the guard stopped {score.stopped} of {score.runs} runs needlessly.")
    rows = score_rows(robot, compared)
    path.parent.mkdir(exist_ok=True)
    write_text(path, json.dumps({"options": options, "rows": rows}))
    return rows


def _on_arm(experiment: Experiment, arm: Robot, runs: int) -> Compared:
    plan = plan_steps(arm, range(arm.joints), experiment.speed)
    reach = np.full(arm.joints, _REACH[type(arm)])  # type: ignore[index]
    runner_at = partial(robot_hazard_runner, arm, plan.joints, plan.center, reach=reach)
    log = step_log(arm, plan, experiment.steps, experiment.seed)
    return experiment.compare(log, runner_at, runs, experiment.seed), True, {}


def _check(cfg: DictConfig, files: list[Path]) -> None:
    if files:
        raise InputError("stress takes no files.")
    switch(cfg, "limit_speed"), positive(cfg, "risk"), positive(cfg, "speed"), checked_seed(cfg)
    for name in ("search", "rehearsed", "cells", "servos", "each"):
        if (type(cfg[name]) is not int or cfg[name] < 0) and (name, cfg[name]) != ("cells", None):
            raise InputError(f"{name} must be a whole number from 0, not {cfg[name]}.")
    if cfg.guess_margin != 0:
        positive(cfg, "guess_margin")
    if not isinstance(cfg.kinds, ListConfig) or any(kind not in list(EFFECTS) for kind in cfg.kinds):
        raise InputError(f"kinds must be a list from {', '.join(EFFECTS)}, not {cfg.kinds}.")
    others = cfg.get("robot") is not None or cfg.servos or cfg.each * len(cfg.kinds)
    if type(cfg.loops) is not int or cfg.loops < (0 if others else 1):
        raise InputError(
            f"loops must be a whole number, at least 1 without robot=, servos= or each=, not {cfg.loops}."
        )
    for name in ("steps", "runs", "peer_runs", "arm_runs", "workers"):
        if type(cfg[name]) is not int or cfg[name] < 1:
            raise InputError(f"{name} must be a whole number, at least 1, not {cfg[name]}.")
    for name, least in (("guesses", 1e-3), ("payloads", 0)):
        if not isinstance(cfg[name], ListConfig) or not all(
            type(x) in (int, float) and least <= x < np.inf for x in cfg[name]
        ):
            raise InputError(f"{name} must be a list of numbers from {least:g}, not {cfg[name]}.")
