"""usage: mfcbf run CERTIFICATE [SCENARIO.yaml] [key=value ...]

Run a controller on a robot behind the guard. Before moving, it checks that the certificate covers the
robot and that the start is safe. It stops the robot as soon as that no longer tracks as certified.

  mfcbf run certificate.json robot=mujoco
  mfcbf run certificate.json robot=ur robot.host=127.0.0.1
  mfcbf run certificate.json robot=ur robot.host=127.0.0.1 scenario=my.yaml controller=mine.py:control

Writes log.csv and result.json, also after a fault, and scene.png if the scenario has an arm.
See docs/robot.md.
"""

import runpy
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from omegaconf import DictConfig

from mfcbf_jax.certify.certificate import Certificate
from mfcbf_jax.certify.certificate_file import load_certificate
from mfcbf_jax.errors import InputError, RobotFault
from mfcbf_jax.experiments.cli import console
from mfcbf_jax.experiments.cli._factories import name_of
from mfcbf_jax.experiments.cli.connect import connect, positive, start_pose, switch
from mfcbf_jax.experiments.cli.scenarios import load_scenario, scenario_joints
from mfcbf_jax.files import write_json
from mfcbf_jax.robot.commissioning.workspace import check_scene
from mfcbf_jax.robot.coverage import certified_speed, check_coverage
from mfcbf_jax.robot.drive import Controller
from mfcbf_jax.robot.guarded import GuardedRun
from mfcbf_jax.robot.interface import Robot
from mfcbf_jax.scenes.scenario import Scenario
from mfcbf_jax.scenes.simulation import stalled

OUTPUTS = ("log.csv", "result.json", "scene.png")


def main(cfg: DictConfig, files: list[Path], out: Path) -> dict[str, Any]:
    scenario, _ = load_scenario(cfg, files)
    if len(files) != 1:
        raise InputError("run needs one certificate: mfcbf run certificate.json. `mfcbf learn` makes one.")
    certificate = load_certificate(files[0])
    joints = list(scenario_joints(scenario, certificate))
    seconds = positive(cfg, "seconds", optional=True, endless=True) or scenario.duration
    relative, filtered = _is_relative(cfg, scenario), switch(cfg, "protect") & switch(cfg, "filter")
    controller = None if _named_controller(cfg) is None else _load_controller(str(_named_controller(cfg)))

    def prepare(robot: Robot) -> tuple[GuardedRun, Scenario]:
        check_coverage(certificate, robot, joints)
        doubts = [*check_scene(robot, scenario), *scenario.warnings]
        here = robot.read().q[joints]
        origin = here - scenario.start if relative else np.zeros(len(joints))
        placed = replace(scenario, waypoints=np.vstack([here - origin, scenario.waypoints[1:]]))
        if scenario.arm is not None:
            from mfcbf_jax.report.scene_arm import draw_scene

            draw_scene(out / "scene.png", scenario, {"Now": (0.0, here)})
            console.say(f"Compare {out / 'scene.png'} with the real cell: only what it shows is guarded.")
            console.say(scenario.coverage(), "dim")
        speed, certified = cfg.max_speed, certified_speed(certificate, joints)
        if speed is None and scenario.max_speed is not None:
            speed = np.minimum(scenario.max_speed, certified)
        guarded = GuardedRun(
            robot,
            certificate,
            scenario.barriers if scenario.moving else scenario.barriers(),
            joints=joints,
            max_speed=speed,
            origin=origin,
            filtered=filtered,
            row_names=scenario.row_names(),
            hold=positive(cfg, "hold", optional=True),
            steer=switch(cfg, "steer"),
            guard=switch(cfg, "guard"),
            contact=cfg.contact,
            lead=cfg.lead,
            endless=cfg.endless,
        )
        guarded.warnings += doubts
        if scenario.max_speed is not None and (scenario.max_speed > 1.05 * certified).any():
            guarded.warnings.append(
                "The scenario's max_speed is beyond the certified speeds, which hold instead."
            )
        if not filtered:
            guarded.warnings.append(
                "THE GUARD IS OFF AND THE FILTER IS OFF: the robot will go through the obstacles."
            )
        _show_plan(cfg, certificate, guarded, placed.waypoints + origin, seconds, relative)
        return guarded, placed

    count = max(*joints, *certificate.joints) + 1
    pose = None if relative else start_pose(cfg, count, joints, scenario.start)
    with connect(cfg, prepare, count, pose) as (_, (guarded, placed)):
        run = guarded.run(
            controller or placed.nominal, seconds, out / "log.csv", velocities=controller is None
        )
        result = guarded.summary(run) | {
            "distance_to_goal": None
            if controller
            else float(np.linalg.norm(guarded.q - placed.waypoints[-1])),
            "stalled": run.fault is None and stalled(guarded.command[None], guarded.wanted[None]),
            "robot": name_of(cfg.robot),
            "joints": joints,
            "alpha": certificate.alpha,
            "margin": certificate.margin,
            "warnings": guarded.warnings,
        }
        write_json(out / "result.json", result)
        _report(result, out)
        if run.fault is not None:
            raise RobotFault(f"Stopped after {run.seconds:.2f} s. {run.fault}")
    return {name: result[name] for name in ("min_h", "crossed", "seconds")}


def _is_relative(cfg: DictConfig, scenario: Scenario) -> bool:
    cartesian = scenario.arm is not None
    if cfg.relative is None:
        return not cartesian and not scenario.start.any()
    if switch(cfg, "relative") and cartesian:
        raise InputError("A scene with an arm is fixed to the robot's base, so it cannot be relative.")
    return cfg.relative


def _named_controller(cfg: DictConfig) -> Any:
    return cfg.controller if cfg.controller_function is None else cfg.controller_function


def _load_controller(option: str) -> Controller:
    file, _, name = option.rpartition(":")
    if not Path(file).is_file():
        raise InputError(f"controller must be FILE.py:FUNCTION with a file that exists, not {option}.")
    sys.path.insert(0, str(Path(file).resolve().parent))  # as when Python runs the file
    try:
        function = runpy.run_path(file, run_name="controller").get(name)
    except Exception as error:
        raise InputError(f"Loading {file} raised {type(error).__name__}: {error}") from error
    if not callable(function):
        raise InputError(f"{file} defines no function {name}.")
    return function


def _show_plan(
    cfg: DictConfig, certificate: Certificate, guarded: GuardedRun, path: Any, seconds: float, relative: bool
) -> None:
    design = f"α = {certificate.alpha:.3g}, margin = {certificate.margin:.3g}"
    if guarded.guarded:
        design = f"behind the guard, which allows a command to stand for {guarded.hold:g} s"
    console.say(f"{name_of(cfg.robot)} for {seconds:g} s, {design}", "bold")
    if cfg.contact is not False:
        console.say("Contact is allowed: a robot that is held back, or pushed a little, is not stopped.")
    if relative:
        console.say("The scenario, obstacles included, is placed relative to where the robot stands now.")
    else:
        console.say("The scenario is in the robot's own coordinates. The run begins where the robot stands.")
    goals = [_named_controller(cfg) or ", ".join(f"{q:.3f}" for q in column) for column in path[1:].T]
    rows = zip(guarded.joints, path[0], goals, guarded.max_speed, strict=True)
    console.table(
        ("joint", "from", "to", f"up to ({certificate.data.unit})"),
        ((joint, f"{start:.3f}", goal, f"{speed:.3g}") for joint, start, goal, speed in rows),
    )
    for warning in certificate.warnings:
        console.warn(warning)
    for warning in guarded.warnings:
        console.say(f"Warning: {warning}", "bold red")


def _report(result: dict[str, Any], out: Path) -> None:
    label = " (simulated)" if result["simulated"] else ""
    if result["min_h"] is not None:
        verdict, style = ("Crossed", "red") if result["crossed"] else ("Stayed clear", "green")
        console.say(f"{verdict}{label}: the least h was {result['min_h']:.4g}.", style)
    if result["stalled"]:
        console.say("Stalled against an obstacle. Nothing here plans a way round: add a waypoint.", "yellow")
    if result["distance_to_goal"] is not None:
        console.say(f"Ended {result['distance_to_goal']:.3g} from the goal.")
    console.say(f"{result['ticks']:,} ticks, {result['statuses']['FILTERED']:,} of them filtered.")
    if result["slowed_ticks"]:
        console.say(f"{result['slowed_ticks']:,} commands were slowed to the speed limit.")
    timing = {"period": result["timing"]["period_ms"], "our work": result["timing"]["work_ms"]}
    if timing["period"]:
        rows = ([name, *(f"{ms:.3f}" for ms in figures.values())] for name, figures in timing.items())
        console.table(["ms on this host", *timing["period"]], rows)
    console.say(f"Wrote log.csv and result.json in {out}")
