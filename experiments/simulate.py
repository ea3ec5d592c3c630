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
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from omegaconf import DictConfig, OmegaConf

from mfcbf_jax.cbf.compiled import check_period
from mfcbf_jax.certify.certificate import Certificate
from mfcbf_jax.certify.certificate_file import load_certificate
from mfcbf_jax.errors import InputError
from mfcbf_jax.experiments.cli import console
from mfcbf_jax.experiments.cli.connect import checked_seed, positive, switch
from mfcbf_jax.experiments.cli.robots import simulated_loop
from mfcbf_jax.experiments.cli.scenarios import coverage_gaps, load_scenario, scenario_joints
from mfcbf_jax.files import write_json
from mfcbf_jax.guard.compiled import DEFAULT_HOLD, NO_RESPONSE
from mfcbf_jax.guard.model import Model
from mfcbf_jax.report.scene import draw_run
from mfcbf_jax.report.scene_arm import animate_scene, draw_scene
from mfcbf_jax.robot.coverage import certified_speed
from mfcbf_jax.scenes.batching import Simulation, run_simulation, run_simulations
from mfcbf_jax.scenes.scenario import Scenario
from mfcbf_jax.scenes.simulation import in_velocities, outcome
from mfcbf_jax.sim._closed_loop import Run
from mfcbf_jax.sim._parts import Shield
from mfcbf_jax.sim._plants import as_plant
from mfcbf_jax.sim._shields import Gains, certified_shield, design_of, filter_shield, takes_guard
from mfcbf_jax.sim.rollout import Rollout

OUTPUTS = ("result.json", "run.png", "scene.png", "run.gif")
PAPER_ALPHA, PAPER_EPSILON = 1.0, 0.0274
MOST_TICKS = 5_000_000
_SUMMARY = ("min_h", "crossed", "stalled", "margin")


class _Job(NamedTuple):
    simulation: Simulation
    gains: Gains
    certificate: Certificate | None
    joints: tuple[int, ...]
    robot: str
    warnings: list[str]


def main(cfg: DictConfig, files: list[Path], out: Path) -> dict[str, Any]:
    job = _prepared(cfg, files, {})
    scenario, run = job.simulation.scenario, _in_velocities(job, run_simulation(job.simulation))
    result, time, q = _result(job, run), np.asarray(run.time), np.asarray(run.q)
    write_json(out / "result.json", result)
    design = (
        "behind the guard"
        if result["guard"]
        else f"α = {result['alpha']:.3g}, margin = {result['margin']:.3g}"
    )
    title = f"Simulated: {job.robot}, {design}"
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
            jobs[number] = _prepared(cfg, files, known)
        except InputError as error:
            outcomes[number] = error
    numbers = list(jobs)
    for index, run in run_simulations([job.simulation for job in jobs.values()]):
        job = jobs[numbers[index]]
        result = _result(job, _in_velocities(job, run))
        outcomes[numbers[index]] = result | {"summary": {name: result[name] for name in _SUMMARY}}
    return outcomes


def _prepared(cfg: DictConfig, files: list[Path], known: dict[str, Any]) -> _Job:
    """`known` keeps what the jobs of one sweep share."""

    def shared(make: Callable[[], Any], *settings: Any) -> Any:
        key = repr(
            [OmegaConf.to_container(x, resolve=True) if OmegaConf.is_config(x) else x for x in settings]
        )
        if key not in known:
            known[key] = make()
        return known[key]

    if len(files) > 1:
        raise InputError(f"simulate takes one certificate, not {len(files)} files.")
    scenario = shared(lambda: load_scenario(cfg, files)[0], cfg.scenario)
    certificate = shared(lambda: load_certificate(files[0]) if files else None)
    joints = scenario_joints(scenario, certificate)
    loop = shared(lambda: simulated_loop(cfg.robot, len(joints)), cfg.robot, joints)
    alpha, margin, joint_alpha = _design(cfg, certificate, joints)
    options = _wants_guard(cfg), cfg.hold, cfg.steer, joints, scenario.max_speed, loop.period
    model = shared(lambda: _guard(cfg, certificate, scenario, joints, loop.period), *options)
    gains = Gains(alpha, margin, scenario.max_speed, joint_alpha)
    setup = Simulation(scenario, as_plant(loop), model or filter_shield(*gains), checked_seed(cfg))
    try:
        if model is None:
            check_period(alpha, loop.period, joint_alpha)
    except ValueError as error:
        raise InputError(f"{error}.") from None
    if not 1 <= setup.ticks <= MOST_TICKS:
        raise InputError(f"The scenario's duration is {setup.ticks:,} ticks; it must be 1 to {MOST_TICKS:,}.")
    if type(cfg.animate) is not bool or (cfg.animate and scenario.arm is None):
        raise InputError(
            "animate must be true or false, and needs a scenario with an arm, such as scenario=cell."
        )
    if cfg.figures is not None:
        switch(cfg, "figures")
    warnings = [NO_RESPONSE] * bool(certificate and certificate.response is None and options[0])
    return _Job(setup, gains, certificate, joints, cfg.robot.name, [*warnings, *scenario.warnings])


def _in_velocities(job: _Job, run: Run) -> Rollout:
    return in_velocities(run, job.simulation.plant, job.simulation.shield)


def _result(job: _Job, run: Rollout) -> dict[str, Any]:
    scenario, (alpha, margin, _, _) = job.simulation.scenario, job.gains
    certificate, warnings, guarded = (
        job.certificate,
        [*job.warnings],
        isinstance(design_of(job.simulation.shield), Model),
    )
    with jax.enable_x64(True):
        result = {"alpha": alpha, "margin": margin, "guard": guarded, **outcome(scenario, run)}
    if scenario.arm is not None:
        result["coverage"] = scenario.coverage().splitlines()
    if result["statuses"]["OFF_TRACK"]:
        warnings.append(
            f"The guard stopped the robot, which left the certified error bound: robot={job.robot} is "
            "not the robot that this certificate describes. Name that robot, or pass guard=false."
        )
    if run.aux.h_min[0] < 0:
        warnings.append("The start is not safe: it is inside an obstacle or beyond a limit.")
    if certificate:
        warnings += coverage_gaps(certificate, job.joints, np.abs(run.command).max(axis=0))
        if alpha > certificate.alpha or margin < certificate.margin:
            warnings.append("This α and margin are bolder than the certificate's, which does not cover them.")
    return result | {"simulated": True, "robot": job.robot, "warnings": warnings}


def _wants_guard(cfg: DictConfig) -> bool:
    return switch(cfg, "guard") and all(cfg[name] is None for name in ("alpha", "margin", "epsilon"))


def _guard(
    cfg: DictConfig,
    certificate: Certificate | None,
    scenario: Scenario,
    joints: tuple[int, ...],
    period: float,
) -> Shield | None:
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
    return certified_shield(certificate, joints=joints, max_speed=speed, hold=hold, steer=steer)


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
    for line in result.get("coverage", ()):
        console.say(line, "dim")
    for warning in warnings:
        console.warn(warning)
