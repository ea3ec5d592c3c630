"""usage: mfcbf rehearse CERTIFICATE [key=value ...]

Run the filter against random virtual obstacles. One set of trials finds the margin that each α needs, and
a fresh set counts crossings at the chosen point. A UR is moved only after you have seen the box and the
time that it will take, and agreed.

  mfcbf rehearse certificate.json robot=twin
  mfcbf rehearse certificate.json robot=mujoco risk=0.05 alpha=4
  mfcbf rehearse certificate.json robot=ur robot.host=127.0.0.1 risk=0.05 out=rehearsal

Writes a new certificate.json and report.html. On an arm, the same command with the same out= resumes an
interrupted rehearsal. See docs/rehearsal.md.
"""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from omegaconf import DictConfig, OmegaConf

from mfcbf_jax.certify.certificate import Certificate
from mfcbf_jax.certify.certificate_file import load_certificate, save_certificate
from mfcbf_jax.errors import InputError, RobotFault
from mfcbf_jax.experiments.cli import console
from mfcbf_jax.experiments.cli.connect import checked_seed, connect, positive, show_box
from mfcbf_jax.experiments.cli.robots import simulated_loop
from mfcbf_jax.experiments.cli.verdict import show_certificate
from mfcbf_jax.files import write_text
from mfcbf_jax.report.rehearsal_page import rehearsal_page
from mfcbf_jax.robot.arena import Arena, Journal, robot_runner
from mfcbf_jax.robot.coverage import check_coverage
from mfcbf_jax.robot.interface import Robot
from mfcbf_jax.trials import rehearsal
from mfcbf_jax.trials.rehearsal import Batch, Plan, Result

OUTPUTS = ("certificate.json", "report.html")


def main(cfg: DictConfig, files: list[Path], out: Path) -> dict[str, Any]:
    if len(files) != 1:
        raise InputError("rehearse needs one certificate: mfcbf rehearse certificate.json")
    learned = load_certificate(files[0])
    on_loop = cfg.robot.get("kind", "loop") == "loop"
    plan, result, simulated = (
        _on_loop(cfg, learned) if on_loop else _on_arm(cfg, learned, out / "trials.jsonl")
    )
    console.table(
        ("α (1/s)", "margin", ""),
        ((f"{a:g}", f"{m:.3g}", "chosen" * (a == result.alpha)) for a, m in result.curve.items()),
    )
    certificate = rehearsal.rehearsed_certificate(learned, plan, result, str(cfg.robot.name), simulated)
    page = rehearsal_page(certificate, learned, plan, result)
    save_certificate(certificate, out / "certificate.json")
    write_text(out / "report.html", page)
    return show_certificate(certificate, out)


def _plan(cfg: DictConfig, certificate: Certificate, period: float, **defaults: int) -> Plan:
    options = {name: positive(cfg, name, optional=True) for name in ("alpha", "max_margin", "speed")}
    options |= {name: positive(cfg, name) for name in ("risk", "confidence")}
    options |= defaults | {name: cfg[name] for name in ("crossings", "sweep") if cfg[name] is not None}
    return rehearsal.plan_rehearsal(certificate, period, seed=checked_seed(cfg), **options)


def _on_loop(cfg: DictConfig, certificate: Certificate) -> tuple[Plan, Result, bool]:
    loop = simulated_loop(cfg.robot, len(certificate.joints))
    plan, run = _plan(cfg, certificate, loop.period), rehearsal.loop_runner(loop)
    with console.progress("Rehearsing") as advance:

        def announced(batch: Batch) -> np.ndarray:
            advance(f"{len(batch.indices):,} {'fresh ' * batch.fresh}trials at α = {batch.scale.alpha:g}")
            return run(batch)

        return plan, rehearsal.rehearse(plan, announced), True


def _on_arm(cfg: DictConfig, certificate: Certificate, path: Path) -> tuple[Plan, Result, bool]:
    def prepare(robot: Robot) -> tuple[Plan, Arena, Journal]:
        for doubt in check_coverage(certificate, robot, certificate.joints):
            console.warn(doubt)
        plan, here = (
            _plan(cfg, certificate, robot.period, crossings=2, sweep=30),
            robot.read().q[list(certificate.joints)],
        )
        identity = {
            "certificate": certificate.model_dump(),
            "robot": OmegaConf.to_container(cfg.robot),
            **asdict(plan),
        }
        journal = Journal(path, identity)
        scale = plan.scale(plan.alphas[0], plan.max_margin)
        arena = Arena(certificate.joints, here if journal.center is None else journal.center, scale)
        needed = float((arena.box.upper - arena.center).max())
        if (allowed := positive(cfg, "box", optional=True)) and needed > allowed:
            raise InputError(
                f"These trials need box={needed:.2f}. Widen the box, lower speed= or choose a higher alpha=."
            )
        if ((here < arena.box.lower) | (here > arena.box.upper)).any():
            raise InputError(
                f"The arm is outside this rehearsal's box. Move it to near {arena.center.round(2)} first."
            )
        console.say(
            f"Up to {_count(plan) - len(journal.least_h):,} trials ({len(journal.least_h):,} are done): at "
            f"most about {_minutes(plan) * (1 - len(journal.least_h) / _count(plan)):.0f} min"
            f"{', simulated' * robot.simulated}. The obstacles are virtual. The joints move anywhere in this "
            "box:"
        )
        show_box(certificate.joints, arena.box, max(plan.speed))
        return plan, arena, journal

    with connect(cfg, prepare) as (robot, (plan, arena, journal)):
        journal.begin(arena.center)
        try:
            with console.progress("Rehearsing", total=_count(plan)) as advance:
                return (
                    plan,
                    rehearsal.rehearse(plan, robot_runner(robot, arena, journal, advance)),
                    robot.simulated,
                )
        except RobotFault as fault:
            raise RobotFault(
                f"{fault}\nKept {len(journal.least_h)} trials. To resume, run the same command with "
                f"out={path.parent}"
            ) from fault


def _count(plan: Plan) -> int:
    return plan.sweep * (len(plan.alphas) - 1) + 2 * plan.trials


def _minutes(plan: Plan) -> float:
    """If the lowest α is chosen, whose trials are the longest. The way back takes as long as a trial."""
    return max(1, 2 * _count(plan) * plan.scale(plan.alphas[0]).seconds / 60)
