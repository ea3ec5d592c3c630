"""usage: mfcbf stress [key=value ...]

Try to make the guard cross, and compare it with the filter's designs and with guessed gains: on random
simulated velocity loops, the MuJoCo arm, PyBullet's xArm, and a whole UR5e in clutter. The default needs the
mujoco and pybullet extras, and takes about an hour on two cores.

  mfcbf stress loops=4 payloads=[]
  mfcbf stress seed=1

Writes scores.csv (one row for each robot and design), comparison.png and report.html. The same command with
the same out= resumes an interrupted run. See docs/results.md.
"""

import json
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
import polars as pl
from omegaconf import DictConfig, ListConfig

from mfcbf_jax.certify.certificate import Certificate
from mfcbf_jax.certify.pipeline import Settings, learn_certificate
from mfcbf_jax.errors import InputError, NoCertificateError
from mfcbf_jax.experiments.cli import console
from mfcbf_jax.experiments.cli.connect import checked_seed, positive, switch
from mfcbf_jax.files import atomic_path, write_text
from mfcbf_jax.guard.compiled import guard_model
from mfcbf_jax.logs.log import Log
from mfcbf_jax.report.comparison_page import CELL, cell_totals, comparison_figure, comparison_page, totals
from mfcbf_jax.robot.commissioning.collecting import plan_steps, step_log
from mfcbf_jax.robot.commissioning.region import robot_race
from mfcbf_jax.robot.interface import Robot
from mfcbf_jax.robot.simulated.mujoco_arm import MujocoArm
from mfcbf_jax.robot.simulated.pybullet_arm import PybulletArm
from mfcbf_jax.sim import random_loops
from mfcbf_jax.sim.loops import VelocityLoop, in_common_shape, make_loop
from mfcbf_jax.sim.step_log import record_steps
from mfcbf_jax.trials import cells, rehearsal
from mfcbf_jax.trials.hazards import Pace
from mfcbf_jax.trials.protection import Race, certified_gains, loop_race, pace_of
from mfcbf_jax.trials.stress import GUARD, ROBUST, Verdict, filter_designs, judge, judge_in_cells

OUTPUTS = ("scores.csv", "comparison.png", "report.html")
_MEMORY = 64  # ticks: the longest delay and jitter at 1 kHz
_CELL_RUNS = 334
_LOOP_SECONDS, _RUN_SECONDS, _JOG_SECONDS, _ARM_SECONDS = 20, 0.02, 2.5, 4  # rough costs, on one core
_REACH = {MujocoArm: 3.0, PybulletArm: 1.0}  # rad from the start; further out, the xArm cannot hold itself up

Compared = tuple[
    list[Verdict], bool, dict[str, Any]
]  # the verdicts, whether the robot is stable, its settings


def main(cfg: DictConfig, files: list[Path], out: Path) -> dict[str, Any]:
    _check(cfg, files)
    xarm = bool(cfg.payloads) if cfg.xarm is None else switch(cfg, "xarm")
    jogs = _CELL_RUNS * bool(cfg.payloads) if cfg.cells is None else cfg.cells
    _announce(cfg, xarm, jogs)
    arms: dict[str, Any] = {
        f"mujoco {mass:g} kg": MujocoArm(payload=mass, seed=cfg.seed) for mass in cfg.payloads
    }
    if xarm:
        arms["xarm"] = PybulletArm()
    tasks = {f"{CELL} {name}": partial(_in_cells, cfg, name, jogs) for name in (cells.LOOPS if jogs else ())}
    tasks |= {f"loop {index}": partial(_on_loop, cfg, index) for index in range(cfg.loops)}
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
            rows += _once(cfg, out, name, partial(_on_arm, cfg, arm))
    table = pl.DataFrame(rows, infer_schema_length=None)
    with atomic_path(out / "scores.csv") as path:
        table.write_csv(path)
    with atomic_path(out / "comparison.png") as path:
        comparison_figure(table).savefig(path, dpi=150)
    write_text(out / "report.html", comparison_page(table))
    for summary in (totals(table), cell_totals(table)):
        if summary.rows:
            console.table(summary.header, summary.rows, "Simulated")
    console.say(f"Wrote {out / 'report.html'}")
    guard = table.filter(pl.col("design") == GUARD)
    crossings = (guard["crossings"] + guard["found"]).sum()
    return {
        "crossings": crossings,
        "runs": (guard["runs"] + guard["searched"]).sum(),
        "crossed": crossings > 0,
    }


def _announce(cfg: DictConfig, xarm: bool, jogs: int) -> None:
    shared = cfg.loops * (_LOOP_SECONDS + _RUN_SECONDS * cfg.runs) + len(cells.LOOPS) * jogs * _JOG_SECONDS
    seconds = shared / min(cfg.workers, 2) + _ARM_SECONDS * cfg.arm_runs * (len(cfg.payloads) + xarm)
    needed = ["MuJoCo (the mujoco extra; payloads=[] does without)"] * bool(cfg.payloads)
    needed += ["PyBullet (the pybullet extra; xarm=false does without)"] * xarm
    needs = f" It needs {' and '.join(needed)}." if needed else ""
    console.say(f"This takes roughly {1 + round(seconds / 60)} min on two cores, and can be resumed.{needs}")


def _once(cfg: DictConfig, out: Path, robot: str, compare: Callable[[], Compared]) -> list[dict[str, Any]]:
    """One robot's rows, from its file under `out` if an interrupted run got that far."""
    path = out / "robots" / f"{robot.replace(' ', '_')}.json"
    options = {name: str(cfg[name]) for name in cfg if name not in ("loops", "payloads", "xarm", "workers")}
    if path.exists():
        kept = json.loads(path.read_text(encoding="utf-8"))
        if kept["options"] != options:
            raise InputError(f"{path} was made with other options. Use those, or choose another out=DIR.")
        return kept["rows"]
    scores, stable, settings = compare()
    for score in scores:
        if score.design == GUARD and (score.depth or score.refusal):
            console.warn(f"{robot}: {score.refusal or f'the guard crossed, by up to {score.depth:.2g}.'}")
    rows = [
        {"robot": robot, "stable": stable, **score._asdict(), "settings": json.dumps(settings)}
        for score in scores
    ]
    path.parent.mkdir(exist_ok=True)
    write_text(path, json.dumps({"options": options, "rows": rows}))
    return rows


def _on_loop(cfg: DictConfig, index: int) -> Compared:
    random = np.random.default_rng([cfg.seed, index])
    settings, speed = random_loops.draw_settings(random, cfg.speed)
    settings |= random_loops.draw_mechanics(random, settings["joints"], speed)
    loop, seed = make_loop(**settings), int(random.integers(2**32))
    log = record_steps(loop, jax.random.key(seed), cfg.steps, speed)
    # Every other log does not state its ramp, and every third has no positions.
    log = replace(
        log,
        acceleration=None if index % 2 else log.acceleration,
        position=log.position if index % 3 else None,
    )
    common = in_common_shape(loop, _MEMORY)
    rehearsed = common if index < cfg.rehearsed else None
    verdicts = _compare(cfg, log, lambda pace: loop_race(common, pace.speed, seed), cfg.runs, seed, rehearsed)
    return verdicts, random_loops.is_stable(loop), settings | {"speed": speed}


def _on_arm(cfg: DictConfig, arm: Robot) -> Compared:
    plan, reach = plan_steps(arm, range(arm.joints), cfg.speed), np.full(arm.joints, _REACH[type(arm)])  # type: ignore[index]
    race = partial(robot_race, arm, plan.joints, plan.center, reach=reach)
    return _compare(cfg, step_log(arm, plan, cfg.steps, cfg.seed), race, cfg.arm_runs, cfg.seed), True, {}


def _compare(
    cfg: DictConfig,
    log: Log,
    race_at: Callable[[Pace], Race],
    runs: int,
    seed: int,
    rehearsed: VelocityLoop | None = None,
) -> list[Verdict]:
    """Every design sees the log alone, except the rehearsed one."""
    try:
        certificate = learn_certificate(log, Settings(seed=seed))
        model = guard_model(certificate)
    except (NoCertificateError, InputError) as refusal:
        return [Verdict(GUARD, refusal=str(refusal))]
    pace = pace_of(certificate, model.max_speed)
    race, designs = race_at(pace), filter_designs(certificate, cfg.guesses, cfg.guess_margin)
    if rehearsed is not None:
        with suppress(NoCertificateError):
            designs["rehearsed"] = certified_gains(_rehearsed(cfg, certificate, rehearsed, seed))
    if not cfg.limit_speed:
        designs = {name: gains._replace(max_speed=None) for name, gains in designs.items()}
    peers = [
        judge(name, gains, race, pace, min(runs, cfg.peer_runs), 0, seed) for name, gains in designs.items()
    ]
    return [*peers, judge(GUARD, model, race, pace, runs, cfg.search, seed)]


def _rehearsed(cfg: DictConfig, certificate: Certificate, loop: VelocityLoop, seed: int) -> Certificate:
    plan = rehearsal.plan_rehearsal(
        certificate, loop.period, risk=cfg.risk, crossings=1, sweep=cfg.peer_runs, seed=seed
    )
    return rehearsal.rehearsed_certificate(
        certificate, plan, rehearsal.rehearse(plan, rehearsal.loop_runner(loop)), "", True
    )


def _in_cells(cfg: DictConfig, name: str, runs: int) -> Compared:
    loop = make_loop(cells.ARM.joints, **cells.LOOPS[name])
    certificate = learn_certificate(
        record_steps(loop, jax.random.key(cfg.seed), cfg.steps, cfg.speed), Settings(learner=None)
    )
    designs: dict[str, Any] = {
        ROBUST: (certified_gains(certificate), min(runs, cfg.peer_runs)),
        GUARD: (guard_model(certificate), runs),
    }
    common, seeds = in_common_shape(loop, _MEMORY), [cfg.seed, list(cells.LOOPS).index(name)]
    return (
        [judge_in_cells(design, kind, count, common, seeds) for design, (kind, count) in designs.items()],
        True,
        cells.LOOPS[name],
    )


def _check(cfg: DictConfig, files: list[Path]) -> None:
    if files:
        raise InputError("stress takes no files.")
    switch(cfg, "limit_speed"), positive(cfg, "risk"), positive(cfg, "speed"), checked_seed(cfg)
    for name in ("search", "rehearsed", "cells"):
        if (type(cfg[name]) is not int or cfg[name] < 0) and (name, cfg[name]) != ("cells", None):
            raise InputError(f"{name} must be a whole number from 0, not {cfg[name]}.")
    if cfg.guess_margin != 0:
        positive(cfg, "guess_margin")
    for name in ("loops", "steps", "runs", "peer_runs", "arm_runs", "workers"):
        if type(cfg[name]) is not int or cfg[name] < 1:
            raise InputError(f"{name} must be a whole number, at least 1, not {cfg[name]}.")
    for name, least in (("guesses", 1e-3), ("payloads", 0)):
        if not isinstance(cfg[name], ListConfig) or not all(
            type(x) in (int, float) and least <= x < np.inf for x in cfg[name]
        ):
            raise InputError(f"{name} must be a list of numbers from {least:g}, not {cfg[name]}.")
