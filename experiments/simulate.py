"""usage: mfcbf simulate [CERTIFICATE] [SCENARIO.yaml] [key=value ...]

Run one scenario on a simulated robot: behind the guard if there is a certificate, and otherwise, or with
alpha=, margin= or epsilon=, behind the paper's filter. By default this is the paper's scenario on the twin.

  mfcbf simulate alpha=2 epsilon=0.04
  mfcbf simulate certificate.json robot=slow
  mfcbf simulate certificate.json scenario=cell animate=true
  mfcbf simulate scenario=my.yaml scenario.gain=3 margin=0.03
  mfcbf simulate --config-dir lab robot=mine controller=mine shield=mine

Writes result.json, run.csv and run.png; with an arm also scene.png, its capsules among the obstacles.
docs/scenes.md describes scenario files, and docs/simulation.md your own robot, controller and shield.
"""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from omegaconf import DictConfig

from mfcbf_jax.errors import InputError
from mfcbf_jax.experiments.cli import console
from mfcbf_jax.experiments.cli._simulation_jobs import Job, batchable_simulations, prepared
from mfcbf_jax.experiments.cli.scenarios import coverage_gaps
from mfcbf_jax.files import write_json
from mfcbf_jax.report._run_table import write_run
from mfcbf_jax.report.scene import draw_run
from mfcbf_jax.report.scene_arm import animate_scene, draw_scene
from mfcbf_jax.scenes.batching import run_simulation, run_simulations
from mfcbf_jax.scenes.simulation import in_velocities, outcome
from mfcbf_jax.sim._closed_loop import Run
from mfcbf_jax.sim.rollout import Rollout

OUTPUTS = ("result.json", "run.csv", "run.png", "scene.png", "run.gif")
_SUMMARY = ("min_h", "crossed", "stalled", "margin")


def main(cfg: DictConfig, files: list[Path], out: Path) -> dict[str, Any]:
    job = prepared(cfg, files, {})
    whole = run_simulation(job.simulation)
    write_run(out / "run.csv", whole, job.joints)
    scenario, run = job.simulation.scenario, _in_velocities(job, whole)
    result, time, q = _result(job, run), np.asarray(run.time), np.asarray(run.q)
    write_json(out / "result.json", result)
    title = f"Simulated: {job.robot}, {_in_words(job.design)}"
    if cfg.figures is not False:
        draw_run(out / "run.png", scenario, run, job.joints, title)
    if cfg.figures is not False and scenario.arm is not None:
        moments = {"Start": 0, "Closest approach": int(np.argmin(run.aux.h_min))}
        draw_scene(out / "scene.png", scenario, {name: (time[k], q[k]) for name, k in moments.items()})
    if cfg.animate:
        with console.progress("Drawing the animation"):
            animate_scene(out / "run.gif", scenario, time, q, title)
    _report(title, result, result["warnings"])
    console.say(f"Wrote {', '.join(name for name in OUTPUTS if (out / name).exists())} in {out}")
    return {name: result[name] for name in _SUMMARY}


def many(configs: Iterable[DictConfig], files: list[Path]) -> list[dict[str, Any] | Exception]:
    """For a sweep: each job's result and its row, or its error. No file is written."""
    outcomes: list[Any] = []
    jobs, known = {}, {}  # type: ignore[var-annotated]
    for number, cfg in enumerate(configs):
        outcomes.append(None)
        try:
            jobs[number] = prepared(cfg, files, known)
        except InputError as error:
            outcomes[number] = error
    numbers = list(jobs)
    for index, run in run_simulations(batchable_simulations(list(jobs.values()))):
        job = jobs[numbers[index]]
        try:
            result = _result(job, _in_velocities(job, run))
            outcomes[numbers[index]] = result | {"summary": {name: result[name] for name in _SUMMARY}}
        except InputError as error:
            outcomes[numbers[index]] = error
    return outcomes


def _in_velocities(job: Job, run: Run) -> Rollout:
    return in_velocities(run, job.simulation.plant, job.simulation.shield)


def _result(job: Job, run: Rollout) -> dict[str, Any]:
    scenario, certificate, warnings = job.simulation.scenario, job.certificate, [*job.warnings]
    if (lost := ~np.isfinite(np.hstack([run.q, run.command])).all(axis=1)).any():
        what = "command" if np.isfinite(run.q[lost.argmax()]).all() else "robot's position"
        raise InputError(f"The {what} became NaN or infinite at {run.time[lost.argmax()]:.3f} s.")
    with jax.enable_x64(True):
        result = job.design | outcome(scenario, run)
    if scenario.arm is not None:
        result["coverage"] = scenario.coverage().splitlines()
    if result["guard"] and result["statuses"]["OFF_TRACK"]:
        warnings.append(
            f"The guard stopped the robot, which left the certified error bound: robot={job.robot} is "
            "not the robot that this certificate describes. Name that robot, or pass guard=false."
        )
    if run.aux.h_min[0] < 0:
        warnings.append("The start is not safe: it is inside an obstacle or beyond a limit.")
    if certificate:
        warnings += coverage_gaps(certificate, job.joints, np.abs(run.command).max(axis=0))
        if result["alpha"] and (result["alpha"] > certificate.alpha or result["margin"] < certificate.margin):
            warnings.append("This α and margin are bolder than the certificate's, which does not cover them.")
    return result | {"simulated": True, "robot": job.robot, "warnings": warnings}


def _in_words(design: dict[str, Any]) -> str:
    if design["guard"]:
        return "behind the guard"
    if design["alpha"] is None:
        return f"shield={design['shield']}"
    kept = f"ε = {design['epsilon']:.3g}" if "epsilon" in design else f"margin = {design['margin']:.3g}"
    return f"α = {design['alpha']:.3g}, {kept}"


def _report(title: str, result: dict[str, Any], warnings: list[str]) -> None:
    console.say(title, "bold")
    if result["min_h"] is None:
        console.say("The scenario has nothing to avoid.")
    else:
        verdict, style = ("Crossed", "red") if result["crossed"] else ("Stayed clear", "green")
        place = f"{result['closest']}, at {result['closest_time']:.2f} s"
        console.say(f"{verdict}: the least h was {result['min_h']:.4g} ({place}).", style)
    distance = f"{result['distance_to_goal']:.3g} from the goal"
    if result["stalled"]:
        console.say(f"Stalled {distance}. Nothing here plans a way round: add a waypoint.", "yellow")
    else:
        console.say(f"Ended {distance}.")
    console.say("Ticks: " + ", ".join(f"{n:,} {kind.lower()}" for kind, n in result["statuses"].items() if n))
    if result["statuses"]["INFEASIBLE"]:
        console.warn("On the infeasible ticks no command within the speed limits met every constraint.")
    for line in result.get("coverage", ()):
        console.say(line, "dim")
    for warning in warnings:
        console.warn(warning)
