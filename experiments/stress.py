"""usage: mfcbf stress [key=value ...]

Compare guessed gains with the paper's, the robust and the rehearsed design, on random simulated velocity
loops and on the MuJoCo arm. The default takes about 45 minutes on two cores.

  mfcbf stress loops=4 payloads=[]
  mfcbf stress seed=1

Writes scores.csv (one row for each robot and design), comparison.png and report.html. The same command with
the same out= resumes an interrupted run. See docs/results.md.
"""

import json
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
import polars as pl
from omegaconf import DictConfig, ListConfig

from mfcbf_jax.errors import InputError
from mfcbf_jax.experiments.cli import console
from mfcbf_jax.experiments.cli.connect import checked_seed, positive, switch
from mfcbf_jax.files import atomic_path, write_text
from mfcbf_jax.logs import log_from_arrays
from mfcbf_jax.report.comparison_page import comparison_figure, comparison_page, totals
from mfcbf_jax.robot.arena import Arena, trial_runner
from mfcbf_jax.robot.collecting import plan_steps, step_trials
from mfcbf_jax.robot.mujoco_arm import MujocoArm
from mfcbf_jax.sim import random_loops
from mfcbf_jax.sim.loops import make_loop
from mfcbf_jax.sim.step_log import record_steps
from mfcbf_jax.trials.comparison import Protocol, Score, compare_designs
from mfcbf_jax.trials.rehearsal import Batch, loop_runner
from mfcbf_jax.trials.virtual import Outcome, Scale, Trial, run_trials

OUTPUTS = ("scores.csv", "comparison.png", "report.html")
_MEMORY = 64  # ticks: the longest delay and jitter at 1 kHz

Compared = tuple[list[Score], bool, dict[str, Any]]  # the scores, whether the robot is stable, its settings


def main(cfg: DictConfig, files: list[Path], out: Path) -> dict[str, Any]:
    _check(cfg, files)
    protocol = Protocol(
        tuple(cfg.guesses), cfg.runs, min(cfg.peer_runs, cfg.runs), positive(cfg, "risk"), checked_seed(cfg)
    )
    arms, rows = {payload: MujocoArm(payload=payload, seed=cfg.seed) for payload in cfg.payloads}, []
    with console.progress("Comparing", total=cfg.loops + len(arms)) as advance:
        pool = ThreadPoolExecutor(cfg.workers)
        try:
            loops = pool.map(
                lambda index: _once(cfg, out, f"loop {index}", partial(_on_loop, cfg, protocol, index)),
                range(cfg.loops),
            )
            for index, found in enumerate(loops):
                rows += found
                advance(f"Loop {index + 1} of {cfg.loops}" if index % 10 == 0 else None)
        finally:
            pool.shutdown(cancel_futures=True)
        for payload, arm in arms.items():
            advance(f"MuJoCo with {payload:g} kg")
            rows += _once(cfg, out, f"mujoco {payload:g} kg", partial(_on_arm, cfg, protocol, arm, payload))
    table = pl.DataFrame(rows, infer_schema_length=None)
    with atomic_path(out / "scores.csv") as path:
        table.write_csv(path)
    with atomic_path(out / "comparison.png") as path:
        comparison_figure(table).savefig(path, dpi=150)
    write_text(out / "report.html", comparison_page(table))
    summary = totals(table)
    console.table(summary.header, summary.rows, "Simulated")
    console.say(f"Wrote {out / 'report.html'}")
    robust = table.filter(pl.col("design") == "robust")
    return {
        "crossings": robust["crossings"].sum(),
        "runs": robust["runs"].sum(),
        "crossed": robust["crossings"].sum() > 0,
    }


def _once(cfg: DictConfig, out: Path, robot: str, compare: Callable[[], Compared]) -> list[dict[str, Any]]:
    """One robot's rows, from its file under `out` if an interrupted run got that far."""
    path = out / "robots" / f"{robot.replace(' ', '_')}.json"
    options = {name: str(cfg[name]) for name in cfg if name not in ("loops", "payloads", "workers")}
    if path.exists():
        kept = json.loads(path.read_text(encoding="utf-8"))
        if kept["options"] != options:
            raise InputError(f"{path} was made with other options. Use those, or choose another out=DIR.")
        return kept["rows"]
    scores, stable, settings = compare()
    for score in scores:
        if score.design == "robust" and (score.crossings or score.refusal):
            console.warn(
                f"{robot}: {score.refusal or f'the robust design crossed in {score.crossings} runs.'}"
            )
    rows = [
        {"robot": robot, "stable": stable, **score._asdict(), "settings": json.dumps(settings)}
        for score in scores
    ]
    path.parent.mkdir(exist_ok=True)
    write_text(path, json.dumps({"options": options, "rows": rows}))
    return rows


def _on_loop(cfg: DictConfig, protocol: Protocol, index: int) -> Compared:
    random = np.random.default_rng([protocol.seed, index])
    settings, speed = random_loops.draw_settings(random)
    # Loops with the same memory and jitter switch share compiled code.
    loop, seed = replace(make_loop(**settings), memory=_MEMORY, jittery=True), int(random.integers(2**32))
    log = record_steps(make_loop(**settings), jax.random.key(seed), cfg.steps, speed)
    if index % 2:
        log = replace(log, acceleration=None)  # to be found in the log

    def race(trials: Sequence[Trial], scale: Scale, alpha: float, margin: float, seconds: float) -> Outcome:
        return run_trials(
            loop, trials, scale, alpha, margin, jax.random.key(seed // 2), seconds, cfg.limit_speed
        )

    scores = compare_designs(log, race, loop_runner(loop), replace(protocol, seed=seed))
    return scores, random_loops.is_stable(loop), settings | {"speed": speed}


def _on_arm(cfg: DictConfig, protocol: Protocol, arm: MujocoArm, payload: float) -> Compared:
    protocol = replace(protocol, runs=cfg.arm_runs, peer_runs=cfg.arm_runs)
    plan = plan_steps(arm, range(arm.joints), speed=1.0)
    recorded = list(step_trials(arm, plan, cfg.steps, protocol.seed))
    time, command, velocity = (
        np.concatenate([getattr(t, name) for t in recorded]) for name in ("time", "command", "velocity")
    )
    trial = np.repeat(np.arange(cfg.steps), [len(t.time) for t in recorded])
    log = log_from_arrays(time, command, velocity, trial=trial, acceleration=arm.acceleration)

    def race(trials: Sequence[Trial], scale: Scale, alpha: float, margin: float, seconds: float) -> Outcome:
        # Wide enough to hold every goal; there is nothing to hit.
        arena = Arena(plan.joints, plan.center, scale._replace(margin=3 * scale.margin + scale.run_up))
        run: Callable = trial_runner(arm, arena, scale, alpha, margin)
        outcomes = []
        for one in trials:
            outcome, fault = run(one, seconds)
            if fault:
                raise fault
            outcomes.append(outcome)
        return Outcome(*np.array(outcomes).T)

    def runner(batch: Batch) -> np.ndarray:
        trials, scale = [batch.trial(index) for index in batch.indices], batch.scale
        return np.asarray(race(trials, scale, scale.alpha, scale.margin, scale.seconds).least_h)

    return compare_designs(log, race, runner, protocol), True, {"payload": payload}


def _check(cfg: DictConfig, files: list[Path]) -> None:
    if files:
        raise InputError("stress takes no files.")
    switch(cfg, "limit_speed")
    for name in ("loops", "steps", "runs", "peer_runs", "arm_runs", "workers"):
        if type(cfg[name]) is not int or cfg[name] < 1:
            raise InputError(f"{name} must be a whole number, at least 1, not {cfg[name]}.")
    for name, least in (("guesses", 1e-3), ("payloads", 0)):
        if not isinstance(cfg[name], ListConfig) or not all(
            type(x) in (int, float) and least <= x < np.inf for x in cfg[name]
        ):
            raise InputError(f"{name} must be a list of numbers from {least:g}, not {cfg[name]}.")
