"""usage: mfcbf emulate [key=value ...]

Stand in for a UR controller on this machine, until Ctrl-C. The unmodified ur_rtde client connects to it,
so `robot=ur robot.host=127.0.0.1` in another terminal tries everything without hardware.

  mfcbf emulate
  mfcbf emulate robot=mujoco robot.payload=3
  mfcbf emulate fault=protective_stop after=2

Faults:
"""

import gc
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from mfcbf_jax.errors import InputError
from mfcbf_jax.experiments.cli import console
from mfcbf_jax.experiments.cli.connect import checked_seed, positive, simulated_robot, switch
from mfcbf_jax.robot.interrupts import deferred_interrupts
from mfcbf_jax.robot.simulated.base import UR_HOME, checked_pose
from mfcbf_jax.robot.ur.emulated_controller import FAULTS, EmulatedController
from mfcbf_jax.robot.ur.emulator import Emulator

__doc__ = (__doc__ or "") + "".join(f"  {name:<17} {effect}\n" for name, effect in FAULTS.items())

OUTPUTS = ("trace.csv",)


def main(cfg: DictConfig, files: list[Path], out: Path) -> dict[str, Any]:
    if files:
        raise InputError("emulate takes no files.")
    if cfg.robot.get("kind") in ("ur", "servo"):
        raise InputError("The emulator needs a simulated arm behind it: robot=twin or robot=mujoco.")
    seconds, slider = positive(cfg, "seconds", endless=True), positive(cfg, "slider")
    if slider > 1:
        raise InputError(f"slider must be at most 1, not {slider:g}.")
    arm = cfg.robot.copy()
    OmegaConf.update(arm, "acceleration", None, force_add=True)  # the client's speedJ sets the ramp
    pose = UR_HOME if cfg.pose is None else checked_pose(cfg.pose, 6)
    controller = EmulatedController(
        simulated_robot(arm, 6, pose, checked_seed(cfg)),
        fault=cfg.fault,
        after=0.0 if cfg.after == 0 else positive(cfg, "after"),
        slider=slider,
        cb3=switch(cfg, "cb3"),
        polyscope_x=switch(cfg, "polyscope_x"),
        model=cfg.model,
        payload=cfg.robot.get("payload", 1.0),
        report=console.say,
        braking=positive(cfg, "braking", optional=True),
        braking_delay=0.0 if cfg.braking_delay == 0 else positive(cfg, "braking_delay"),
    )
    trace = out / "trace.csv" if switch(cfg, "trace") else None
    with Emulator(controller, cfg.host) as emulator, deferred_interrupts():
        console.say(
            f"Listening as a simulated UR ({cfg.robot.name}, {1 / controller.period:.0f} Hz). "
            f"Use robot=ur robot.host={cfg.host}. Ctrl-C ends it."
        )
        gc.freeze()  # a full collection of what JAX has loaded would look like frozen readings
        emulator.serve(seconds, trace)
    return {"seconds": controller.time}
