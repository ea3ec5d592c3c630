"""usage: mfcbf simulate [CERTIFICATE] [SCENARIO.yaml] [key=value ...]

Run one scenario on a simulated robot: behind the guard if there is a certificate, and otherwise, or with
alpha=, margin= or epsilon=, behind the paper's filter. By default this is the paper's scenario on the twin.

  mfcbf simulate alpha=2 epsilon=0.04
  mfcbf simulate certificate.json robot=slow
  mfcbf simulate certificate.json scenario=cell animate=true
  mfcbf simulate scenario=my.yaml scenario.gain=3 margin=0.03

Writes result.json and run.png; with an arm also scene.png, its capsules among the obstacles.
docs/scenes.md describes scenario files.
"""

import math
from pathlib import Path
from typing import Any

import jax
import numpy as np
from omegaconf import DictConfig

from mfcbf_jax.certify.certificate import Certificate
from mfcbf_jax.certify.certificate_file import load_certificate
from mfcbf_jax.errors import InputError
from mfcbf_jax.experiments.cli import console
from mfcbf_jax.experiments.cli.connect import positive, switch
from mfcbf_jax.experiments.cli.robots import simulated_loop
from mfcbf_jax.experiments.cli.scenarios import coverage_gaps, load_scenario, scenario_joints
from mfcbf_jax.files import write_json
from mfcbf_jax.report.scene import draw_run
from mfcbf_jax.report.scene_arm import animate_scene, draw_scene
from mfcbf_jax.robot.coverage import certified_speed, takes_guard
from mfcbf_jax.safety.compiled import check_period
from mfcbf_jax.safety.compiled_guard import DEFAULT_HOLD, NO_RESPONSE, by_velocity, guard_model
from mfcbf_jax.safety.model import Model
from mfcbf_jax.scenes.scenario import Scenario
from mfcbf_jax.scenes.simulation import guard_scenario, outcome, run_scenario

OUTPUTS = ("result.json", "run.png", "scene.png", "run.gif")
PAPER_ALPHA, PAPER_EPSILON = 1.0, 0.0274
MOST_TICKS = 5_000_000


def main(cfg: DictConfig, files: list[Path], out: Path) -> dict[str, Any]:
    scenario, others = load_scenario(cfg, files)
    if len(others) > 1:
        raise InputError(f"simulate takes one certificate, not {len(others)} files.")
    certificate = load_certificate(others[0]) if others else None
    joints = scenario_joints(scenario, certificate)
    loop = simulated_loop(cfg.robot, len(joints))
    alpha, margin, joint_alpha = _design(cfg, certificate, joints)
    model = _guard(cfg, certificate, scenario, joints, loop.period)
    try:
        if model is None:
            check_period(alpha, loop.period, joint_alpha)
    except ValueError as error:
        raise InputError(f"{error}.") from None
    ticks = round(scenario.duration / loop.period)
    if not 1 <= ticks <= MOST_TICKS:
        raise InputError(f"The scenario's duration is {ticks:,} ticks; it must be 1 to {MOST_TICKS:,}.")
    if type(cfg.seed) is not int or not 0 <= cfg.seed < 2**32:
        raise InputError(f"seed must be a whole number from 0 to 2³² − 1, not {cfg.seed}.")
    if type(cfg.animate) is not bool or (cfg.animate and scenario.arm is None):
        raise InputError(
            "animate must be true or false, and needs a scenario with an arm, such as scenario=cell."
        )

    with jax.enable_x64(True):
        key = jax.random.key(cfg.seed)
        if model is None:
            run = jax.device_get(run_scenario(scenario, loop, alpha, margin, key, joint_alpha, ticks=ticks))
        else:
            run = jax.device_get(guard_scenario(scenario, loop, model, key, ticks=ticks))
        result = {"alpha": alpha, "margin": margin, "guard": model is not None, **outcome(scenario, run)}
    warnings = [NO_RESPONSE] * bool(certificate and certificate.response is None and _wants_guard(cfg))
    if result["statuses"]["OFF_TRACK"]:
        warnings.append(
            f"The guard stopped the robot, which left the certified error bound: robot={cfg.robot.name} is "
            "not the robot that this certificate describes. Name that robot, or pass guard=false."
        )
    if run.aux.h_min[0] < 0:
        warnings.append("The start is not safe: it is inside an obstacle or beyond a limit.")
    if certificate:
        warnings += coverage_gaps(certificate, joints, np.abs(run.command).max(axis=0))
        if alpha > certificate.alpha or margin < certificate.margin:
            warnings.append("This α and margin are bolder than the certificate's, which does not cover them.")
    write_json(
        out / "result.json", result | {"simulated": True, "robot": cfg.robot.name, "warnings": warnings}
    )
    design = f"α = {alpha:.3g}, margin = {margin:.3g}" if model is None else "behind the guard"
    title = f"Simulated: {cfg.robot.name}, {design}"
    draw_run(out / "run.png", scenario, run, joints, title)
    if scenario.arm is not None:
        moments = {"Start": 0, "Closest approach": int(np.argmin(run.aux.h_min))}
        draw_scene(
            out / "scene.png", scenario, {name: (run.time[k], run.q[k]) for name, k in moments.items()}
        )
    if cfg.animate:
        with console.progress("Drawing the animation"):
            animate_scene(out / "run.gif", scenario, run.time, run.q, title)
    _report(title, result, warnings)
    console.say(f"Wrote {', '.join(name for name in OUTPUTS if (out / name).exists())} in {out}")
    return {name: result[name] for name in ("min_h", "crossed", "stalled", "margin")}


def _wants_guard(cfg: DictConfig) -> bool:
    return switch(cfg, "guard") and all(cfg[name] is None for name in ("alpha", "margin", "epsilon"))


def _guard(
    cfg: DictConfig,
    certificate: Certificate | None,
    scenario: Scenario,
    joints: tuple[int, ...],
    period: float,
) -> Model | None:
    """The guard, unless the options ask for the filter or the certificate cannot guard these joints."""
    hold, steer = positive(cfg, "hold", optional=True), switch(cfg, "steer")
    if not (
        _wants_guard(cfg) and certificate and takes_guard(certificate) and {*joints} <= {*certificate.joints}
    ):
        if hold is not None or not steer:
            raise InputError(
                "hold and steer need the guard: a certificate with a response, and no alpha or margin."
            )
        return None
    speed = np.minimum(
        certified_speed(certificate, joints), np.inf if scenario.max_speed is None else scenario.max_speed
    )
    hold = hold or DEFAULT_HOLD * max(period, 1 / certificate.data.rate_hz)
    return by_velocity(guard_model(certificate, joints=joints, max_speed=speed, hold=hold, steer=steer))


def _design(
    cfg: DictConfig, certificate: Certificate | None, joints: tuple[int, ...]
) -> tuple[float, float, np.ndarray | None]:
    """α, the margin and the per-joint α: from the options, then the certificate, then the paper."""
    for name in ("alpha", "margin", "epsilon"):
        value = cfg[name]
        if value is not None and not (type(value) in (int, float) and math.isfinite(value) and value >= 0):
            raise InputError(f"{name} must be a number, zero or more, not {value}.")
    if cfg.alpha == 0:
        raise InputError("alpha must be positive.")
    if cfg.margin is not None and cfg.epsilon is not None:
        raise InputError("Give margin or epsilon, not both: epsilon sets margin = epsilon/alpha.")
    alpha = float(cfg.alpha or (certificate.alpha if certificate else PAPER_ALPHA))
    margin = certificate.margin if certificate else PAPER_EPSILON / alpha
    if cfg.margin is not None or cfg.epsilon is not None:
        margin = float(cfg.margin if cfg.epsilon is None else cfg.epsilon / alpha)
    if certificate is None or cfg.alpha is not None:
        return alpha, margin, None
    own = dict(zip(certificate.joints, certificate.joint_alpha, strict=True))
    return alpha, margin, np.array([own.get(joint, alpha) for joint in joints])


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
    for warning in warnings:
        console.warn(warning)
