"""usage: mfcbf check [CERTIFICATE] [SCENE.yaml] robot.host=ADDRESS

Look at a UR without moving it or starting a program on it: the link, its rate and jitter, the robot's mode,
model, slider and registers. With a certificate or a scene, also whether they are of this robot.

  mfcbf check robot.host=127.0.0.1
  mfcbf check certificate.json cell.yaml robot.host=127.0.0.1

Says what to mend, and exits with 4 if there is anything. See docs/robot.md.
"""

from pathlib import Path
from typing import Any

import numpy as np
from omegaconf import DictConfig

from mfcbf_jax.certify.certificate_file import load_certificate
from mfcbf_jax.errors import InputError, RobotFault
from mfcbf_jax.experiments.cli import console
from mfcbf_jax.experiments.cli.connect import open_ur, positive
from mfcbf_jax.experiments.cli.scenarios import optional_scenario
from mfcbf_jax.robot.commissioning.workspace import workspace_of
from mfcbf_jax.robot.coverage import check_coverage
from mfcbf_jax.robot.identity import describe

OUTPUTS = ()
_MISSED = 0.5  # of the packets: the most that this computer may miss


def main(cfg: DictConfig, files: list[Path], out: Path) -> dict[str, Any]:
    if cfg.robot.get("kind") != "ur" or len(files) > 1:
        raise InputError("check takes a UR, and at most one certificate: mfcbf check robot.host=ADDRESS")
    certificate, scene = load_certificate(files[0]) if files else None, optional_scenario(cfg)
    with open_ur(cfg.robot) as robot:
        times, problems, doubts = [robot.read().time], list(robot.hindrances), list(robot.unchecked)
        while times[-1] < times[0] + positive(cfg, "seconds"):
            times.append(robot.read().time)
        gaps, scaling = np.diff(times), robot.speed_scaling or 0
        if gaps.max() > robot.watchdog / 2 or robot.period / gaps.mean() < 1 - _MISSED:
            problems.append(
                "States come late or are missed. Use a cable of its own, and a less overloaded computer."
            )
        if scaling < 0.995 and certificate is None:
            problems.append(f"The speed slider is at {scaling:.0%}. Set it to 100% to record.")
        try:
            around = workspace_of(robot, scene, range(robot.joints))
            doubts += [f"The least clearance is {around.nearest}.", *around.notices]
            doubts += check_coverage(certificate, robot, certificate.joints) if certificate else []
        except InputError as error:
            problems.append(str(error))
    remote = "remote control not checked" if robot.unchecked else "in remote control"
    rows = [
        ("Link", f"{cfg.robot.host}, {'a simulator' if robot.simulated else 'hardware'}"),
        ("Rate", f"{1 / gaps.mean():.0f} of {1 / robot.period:.0f} Hz"),
        ("Jitter", f"{1e3 * gaps.std():.2f} ms; the longest gap was {1e3 * gaps.max():.0f} ms"),
        *((key.split("_")[1].capitalize(), describe(key, value)) for key, value in robot.setup.items()),
        ("Slider", f"{scaling:.0%}"),
        ("Mode and registers", "see below" if robot.hindrances else f"running, {remote}, free"),
    ]
    console.table(("", ""), rows)
    for doubt in doubts:
        console.say(doubt)
    if problems:
        raise RobotFault("\n".join(["To mend:", *(f"  {problem}" for problem in problems)]))
    console.say("Nothing to mend. The robot was not moved.", "green")
    return {"rate_hz": 1 / gaps.mean()}
