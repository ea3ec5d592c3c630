"""usage: mfcbf rehearse CERTIFICATE [SCENE.yaml] [key=value ...]

Run the guard against random virtual obstacles, exactly as `run` would, and bound the chance that a trial
crosses. Then do so for the filter: one set of trials finds the margin that each α needs, and a fresh set
counts crossings at the chosen point. A UR is moved only after you have seen the box and the time that it
will take, and agreed. An arm is kept clear of the scene, of itself and of its limits, and with no scene of a
table at its mounting plane.

  mfcbf rehearse certificate.json robot=twin
  mfcbf rehearse certificate.json robot=mujoco risk=0.05 alpha=4
  mfcbf rehearse certificate.json robot=ur robot.host=127.0.0.1 tune_filter=false risk=0.05 out=rehearsal

Writes a new certificate.json and report.html. On an arm, the same command with the same out= resumes an
interrupted rehearsal. See docs/rehearsal.md.
"""

from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from omegaconf import DictConfig, OmegaConf

from mfcbf_jax.certify.certificate import Certificate
from mfcbf_jax.certify.certificate_file import load_certificate, save_certificate
from mfcbf_jax.errors import InputError, NoCertificateError, RobotFault
from mfcbf_jax.experiments.cli import console
from mfcbf_jax.experiments.cli._factories import name_of
from mfcbf_jax.experiments.cli.connect import (
    checked_seed,
    connect,
    placed_in,
    positive,
    show_box,
    show_workspace,
    switch,
)
from mfcbf_jax.experiments.cli.robots import home_of, simulated_plant
from mfcbf_jax.experiments.cli.scenarios import optional_scenario
from mfcbf_jax.experiments.cli.verdict import show_certificate
from mfcbf_jax.files import write_text
from mfcbf_jax.report.rehearsal_page import rehearsal_page
from mfcbf_jax.robot.commissioning.region import (
    Journal,
    Region,
    robot_batch_runner,
    robot_hazard_runner,
    with_journal,
)
from mfcbf_jax.robot.commissioning.supervision import Supervisor
from mfcbf_jax.robot.coverage import check_coverage, hold_for
from mfcbf_jax.robot.interface import Robot
from mfcbf_jax.sim._plants import shifted
from mfcbf_jax.trials import rehearsal
from mfcbf_jax.trials._runner import plant_runner
from mfcbf_jax.trials.guard_rehearsal import (
    GuardTrials,
    guard_of,
    guard_scale,
    run_guard_trials,
    with_guard_rehearsal,
)
from mfcbf_jax.trials.rehearsal import Batch, Plan, Result

OUTPUTS = ("certificate.json", "report.html")
_MOST_HELD_BACK = 0.6


class Done(NamedTuple):
    plan: Plan
    guard: GuardTrials | None
    filter: Result | None
    simulated: bool
    held_back: float = 0.0  # the share of the filter's trials in which the workspace interfered


def main(cfg: DictConfig, files: list[Path], out: Path) -> dict[str, Any]:
    if len(files) != 1:
        raise InputError("rehearse needs one certificate: mfcbf rehearse certificate.json")
    learned = load_certificate(files[0])
    guarded = switch(cfg, "guard") and learned.response is not None
    if not guarded and not _tunes_filter(cfg):
        raise InputError(
            "tune_filter=false leaves the guard, which needs guard=true and a certificate with a response."
        )
    on_plant = cfg.robot.get("kind", "loop") == "loop" and cfg.get("scenario") is None
    done = (
        _on_plant(cfg, learned, guarded) if on_plant else _on_arm(cfg, learned, guarded, out / "trials.jsonl")
    )
    certificate, result, name = learned, done.filter, name_of(cfg.robot)
    if result is not None:
        console.table(
            ("α (1/s)", "margin", ""),
            ((f"{a:g}", f"{m:.3g}", "chosen" * (a == result.alpha)) for a, m in result.curve.items()),
        )
        try:
            if done.held_back > _MOST_HELD_BACK:
                raise NoCertificateError(
                    f"The workspace held the robot back in {done.held_back:.0%} of the filter's trials, "
                    "which then show little. Rehearse where there is more room, or at a lower speed=."
                )
            certificate = rehearsal.rehearsed_certificate(learned, done.plan, result, name, done.simulated)
            if done.held_back:
                warning = f"The workspace held the robot back in {done.held_back:.0%} of the filter's trials."
                certificate = certificate.model_copy(update={"warnings": (*certificate.warnings, warning)})
        except NoCertificateError as refusal:
            if done.guard is None or cfg.alpha is not None:
                raise
            warning = f"The filter keeps its α and margin from before, as its rehearsal failed. {refusal}"
            certificate, result = learned.model_copy(update={"warnings": (warning, *learned.warnings)}), None
    if done.guard is not None:
        certificate = with_guard_rehearsal(certificate, done.plan, done.guard, name, done.simulated)
    page = rehearsal_page(certificate, learned, done.plan, result)
    save_certificate(certificate, out / "certificate.json")
    write_text(out / "report.html", page)
    return show_certificate(certificate, out)


def _tunes_filter(cfg: DictConfig) -> bool:
    return switch(cfg, "tune_filter") & switch(cfg, "filter")


def _plan(cfg: DictConfig, certificate: Certificate, period: float, **defaults: int) -> Plan:
    options = {name: positive(cfg, name, optional=True) for name in ("alpha", "max_margin", "speed")}
    options |= {name: positive(cfg, name) for name in ("risk", "confidence")}
    options |= defaults | {name: cfg[name] for name in ("crossings", "sweep") if cfg[name] is not None}
    return rehearsal.plan_rehearsal(certificate, period, seed=checked_seed(cfg), **options)


def _on_plant(cfg: DictConfig, certificate: Certificate, guarded: bool) -> Done:
    joints = len(certificate.joints)
    plant = shifted(simulated_plant(cfg.robot, joints, certificate), home_of(cfg.robot, joints))
    plan, run = _plan(cfg, certificate, plant.period), rehearsal.batch_runner(plant)
    with console.progress("Rehearsing") as advance:

        def announced(batch: Batch) -> np.ndarray:
            advance(f"{len(batch.indices):,} {'fresh ' * batch.fresh}trials at α = {batch.scale.alpha:g}")
            return run(batch)

        tried = None
        if guarded:
            advance(f"{plan.trials:,} trials behind the guard")
            model = guard_of(certificate, plan, positive(cfg, "hold", optional=True))
            tried = run_guard_trials(
                certificate, plan, model, plant_runner(plant, model.max_speed, plan.seed)
            )
        return Done(plan, tried, rehearsal.rehearse(plan, announced) if _tunes_filter(cfg) else None, True)


def _on_arm(cfg: DictConfig, certificate: Certificate, guarded: bool, path: Path) -> Done:
    filtered, hold = _tunes_filter(cfg), positive(cfg, "hold", optional=True)

    def count(plan: Plan) -> int:
        return guarded * plan.trials + filtered * (plan.sweep * (len(plan.alphas) - 1) + 2 * plan.trials)

    scene = optional_scenario(cfg)

    def prepare(robot: Robot) -> tuple[Plan, Region, Journal, Supervisor]:
        for doubt in check_coverage(certificate, robot, certificate.joints):
            console.warn(doubt)
        plan, here = (
            _plan(cfg, certificate, robot.period, crossings=2, sweep=30),
            robot.read().q[list(certificate.joints)],
        )
        identity = {
            "certificate": certificate.model_dump(exclude_unset=True),
            "robot": OmegaConf.to_container(cfg.robot),
            **asdict(plan),
        } | ({"hold": hold} if guarded else {})
        journal = Journal(path, identity)
        scale = plan.scale(plan.alphas[0], plan.max_margin)
        region = Region(certificate.joints, here if journal.center is None else journal.center, scale)
        needed = float((region.box.upper - region.center).max())
        if (allowed := positive(cfg, "box", optional=True)) and needed > allowed:
            raise InputError(
                f"These trials need box={needed:.2f}. Widen the box, lower speed= or choose a higher alpha=."
            )
        if ((here < region.box.lower) | (here > region.box.upper)).any():
            raise InputError(
                f"The arm is outside this rehearsal's box. Move it to near {region.center.round(2)} first."
            )
        around = show_workspace(cfg, robot, scene, certificate.joints)
        supervisor = Supervisor(robot, certificate, around, region.box, hold)
        console.say(
            f"Up to {count(plan) - len(journal.least_h):,} trials ({len(journal.least_h):,} are done): at "
            f"most about {_minutes(plan, count(plan) - len(journal.least_h)):.0f} min"
            f"{', simulated' * robot.simulated}. The trials' own obstacles are virtual. The joints stay in "
            "this box:"
        )
        show_box(certificate.joints, region.box, max(plan.speed))
        return plan, region, journal, supervisor

    with connect(cfg, prepare, *placed_in(cfg, scene, certificate.joints)) as (
        robot,
        (plan, region, journal, supervisor),
    ):
        journal.begin(region.center)
        try:
            with console.progress("Rehearsing", total=count(plan)) as advance:
                tried = None
                if guarded:
                    stop = {name: getattr(robot, name, None) for name in ("braking", "braking_delay")}
                    model = guard_of(certificate, plan, hold or hold_for(robot), **stop)
                    scale = guard_scale(certificate, model)
                    runner = robot_hazard_runner(
                        robot, region.joints, region.center, scale, region.scale.reach, region.box, supervisor
                    )
                    tried = run_guard_trials(
                        certificate,
                        plan,
                        model,
                        with_journal(runner, journal, advance),
                        lambda way: supervisor.around.clear_between(region.center, region.center + way),
                    )
                supervisor.trials = supervisor.held_back = 0
                result = (
                    rehearsal.rehearse(plan, robot_batch_runner(robot, region, journal, advance, supervisor))
                    if filtered
                    else None
                )
                return Done(
                    plan, tried, result, robot.simulated, supervisor.held_back / max(supervisor.trials, 1)
                )
        except RobotFault as fault:
            raise RobotFault(
                f"{fault}\nKept {len(journal.least_h)} trials. To resume, run the same command with "
                f"out={path.parent}"
            ) from fault


def _minutes(plan: Plan, trials: int) -> float:
    """If the lowest α is chosen, whose trials are the longest. The way back takes as long as a trial."""
    return max(1, 2 * trials * plan.scale(plan.alphas[0]).seconds / 60)
