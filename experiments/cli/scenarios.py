"""The scenario and the certificate named on the command line."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from omegaconf import DictConfig, OmegaConf

from mfcbf_jax.certify.certificate import Certificate
from mfcbf_jax.errors import InputError
from mfcbf_jax.experiments.cli.user_configs import scene_folder
from mfcbf_jax.scenes.parser import parse_scenario
from mfcbf_jax.scenes.scenario import Scenario


def load_scenario(cfg: DictConfig, files: Sequence[Path]) -> tuple[Scenario, list[Path]]:
    """The scenario, and the files. The command line has already turned a YAML file into `cfg.scenario`."""
    return _parsed(cfg, task=True), list(files)


def optional_scenario(cfg: DictConfig) -> Scenario | None:
    """The robot's workspace, for a command that makes its own motion and so needs no goal or duration."""
    return None if cfg.get("scenario") is None else _parsed(cfg, task=False)


def _parsed(cfg: DictConfig, task: bool) -> Scenario:
    settings = OmegaConf.to_container(cfg.scenario, resolve=True) if OmegaConf.is_dict(cfg.scenario) else None
    if not isinstance(settings, dict):
        raise InputError("A scenario must hold `key: value` lines.")
    fields = {str(key): value for key, value in settings.items() if key != "file"}
    return parse_scenario(fields, scene_folder(cfg), task=task)


def scenario_joints(scenario: Scenario, certificate: Certificate | None) -> tuple[int, ...]:
    """The robot's joints that the scenario moves: its own choice, the certificate's, or the first ones."""
    count = len(scenario.start)
    if scenario.joints is None and certificate and len(certificate.joints) == count:
        return certificate.joints
    return scenario.joints or tuple(range(count))


def coverage_gaps(certificate: Certificate, joints: Sequence[int], speed: np.ndarray) -> list[str]:
    """A sentence for each way in which commands up to `speed` on `joints` leave what was certified."""
    covered = dict(zip(certificate.joints, certificate.data.speed, strict=True))
    gaps = []
    if missing := [joint for joint in joints if joint not in covered]:
        gaps.append(f"The certificate covers joints {list(covered)}, and says nothing about {missing}.")
    # Recorded commands are random, so the largest falls a little short of the speed that was asked for.
    fast = [(j, v) for j, v in zip(joints, speed, strict=True) if v > 1.05 * covered.get(j, np.inf)]
    if fast:
        listed = ", ".join(f"joint {j} reaches {v:.3g} against {covered[j]:.3g}" for j, v in fast)
        gaps.append(
            f"The commands are faster than those the certificate covers ({listed} {certificate.data.unit}). "
            "Lower the scenario's max_speed, or record faster steps."
        )
    return gaps
