"""usage: mfcbf learn LOG... [SCENE.yaml] [key=value ...]

Turn a log of commands and measured motion into a certificate: the response, α, a margin and the evidence.
Several files, or a folder, make one data set. With a scene that has an arm, the verdict is in millimetres.

  mfcbf learn log.csv
  mfcbf learn log.csv joints=[3,5] latency=0.008
  mfcbf learn log.csv scenario=cell jerk=40
  mfcbf learn servo.csv command=position
  mfcbf learn raw.txt columns.time=0 columns.command=1:7 columns.velocity=8:14
  mfcbf learn target.csv actual.csv join=true columns.time=0 columns.command=1:7 columns.velocity=8:14

Writes certificate.json and report.html, or exits with 3 and the cause if the log supports no
certificate. See docs/logs.md and docs/certificate.md.
"""

from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
from omegaconf import DictConfig

from mfcbf_jax.certify.certificate import Certificate
from mfcbf_jax.certify.certificate_file import save_certificate
from mfcbf_jax.certify.pipeline import Settings, certify
from mfcbf_jax.certify.response._verdict import levers_of
from mfcbf_jax.errors import InputError
from mfcbf_jax.experiments.cli import console
from mfcbf_jax.experiments.cli.reading import read
from mfcbf_jax.experiments.cli.scenarios import optional_scenario, scenario_joints
from mfcbf_jax.experiments.cli.verdict import show_certificate
from mfcbf_jax.files import write_text
from mfcbf_jax.lyapunov.learner import LearnerSettings
from mfcbf_jax.report.certificate_page import certificate_page
from mfcbf_jax.scenes.scenario import Scenario

OUTPUTS = ("certificate.json", "report.html")


def main(cfg: DictConfig, files: list[Path], out: Path) -> dict[str, Any]:
    if not files:
        raise InputError("learn needs a log: mfcbf learn log.csv. `mfcbf collect` records one.")
    settings, scene = _settings(cfg), optional_scenario(cfg)
    log = read(cfg, files)
    with console.progress("Learning", total=4) as advance:
        evidence = certify(log, settings, advance)
        advance("Writing the report")
        levers = _levers(scene, evidence.certificate)
        page = certificate_page(evidence, levers)
    save_certificate(evidence.certificate, out / "certificate.json")
    write_text(out / "report.html", page)
    return show_certificate(evidence.certificate, out, log.warnings, levers)


def _levers(scene: Scenario | None, certificate: Certificate) -> np.ndarray | None:
    """Of the scene's arm, for the certificate's joints. One that is not the arm's, as a gripper, has none."""
    if scene is None or scene.arm is None:
        return None
    joints, levers = scenario_joints(scene, certificate), levers_of(scene.arm, np.asarray(scene.start))
    if not set(joints) & set(certificate.joints):
        console.warn(f"The scene's arm has joints {list(joints)}, and the log covers none of them.")
        return None
    return np.tensordot(np.equal.outer(certificate.joints, joints), levers, 1)


def _settings(cfg: DictConfig) -> Settings:
    known = [field.name for field in fields(LearnerSettings)]
    for name, value in cfg.learner.items():
        if name not in known or type(value) not in (int, float):
            raise InputError(f"learner.{name!s}={value} is not a number for one of: {', '.join(known)}.")
    return Settings(
        design=cfg.design.name,
        alpha_share=cfg.design.get("alpha_share", Settings.alpha_share),
        learner=LearnerSettings(**cfg.learner),
        **{name: cfg[name] for name in ("delta", "latency", "acceleration", "jerk", "window", "seed")},
    )
