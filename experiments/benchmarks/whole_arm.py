"""One filter call for a whole arm, NumPy in to NumPy out, as the obstacles grow in number."""

import sysconfig
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from omegaconf import DictConfig

from mfcbf_jax.arms.arm import Arm
from mfcbf_jax.arms.collision.clearance import arm_clearance
from mfcbf_jax.arms.files.urdf import urdf_arm
from mfcbf_jax.arms.shapes import box, capsule, plane
from mfcbf_jax.barriers.joint_space import joint_limits, sphere
from mfcbf_jax.cbf.command import Status
from mfcbf_jax.cbf.compiled import make_filter
from mfcbf_jax.experiments.benchmarks.timing import Timing, interleave
from mfcbf_jax.trials.cells import ARM

COUNTS, ALPHA, MARGIN, MAX_SPEED, TICK = (50, 150, 500), 2.0, 0.02, 1.0, 0.002
HOME = np.radians([0, -90, 90, -90, -90, 0])
_PANDA = "cmeel.prefix/share/example-robot-data/robots/panda_description/urdf/panda.urdf"
_PANDA_HOME = np.radians([0, -45, 0, -135, 0, 90, 45])


def measure(cfg: DictConfig) -> list[Timing]:
    rng = np.random.default_rng(cfg.seed)
    made = {f"{count} obstacles": _contender(rng, ARM, HOME, count, cfg.calls) for count in COUNTS}
    made[f"{COUNTS[0]}, passed at each call"] = _contender(rng, ARM, HOME, COUNTS[0], cfg.calls, passed=True)
    panda, name = Path(sysconfig.get_path("purelib"), _PANDA), f"a Panda from its URDF, {COUNTS[0]} obstacles"
    missing = [Timing("whole UR5e", name, np.empty(0), "skipped: example-robot-data is not installed")]
    if panda.is_file():
        made[name], missing = _contender(rng, urdf_arm(panda), _PANDA_HOME, COUNTS[0], cfg.calls), []
    return [
        row._replace(note=f"{made[row.contender][1]}; {np.median(row.seconds) / TICK:.1%} of a 2 ms tick")
        for row in interleave("whole UR5e", {name: call for name, (call, _) in made.items()}, cfg.calls)
    ] + missing


def _contender(
    rng: np.random.Generator, arm: Arm, q: np.ndarray, count: int, calls: int, passed: bool = False
) -> tuple[Callable[[int], Any], str]:
    barriers = [arm_clearance(arm, random_cell(rng, count)), joint_limits(arm.lower, arm.upper)]
    safe = make_filter(barriers, ALPHA, MARGIN, MAX_SPEED)
    # Jogging through the filter itself gives the poses that a real run meets: most of them at an obstacle.
    inputs, filtered = [], 0
    for index in range(calls):
        if index % 100 == 0:
            u_desired = rng.uniform(-MAX_SPEED, MAX_SPEED, arm.joints)
        inputs.append((q, u_desired, barriers if passed else None))
        u, info = safe(q, u_desired)
        q, filtered = q + 0.02 * u, filtered + (info.status != Status.PASSED)
    return lambda index: safe(*inputs[index]), f"changes {filtered / calls:.0%} of the commands"


def random_cell(rng: np.random.Generator, count: int) -> list[Any]:
    """A table and a wall, and equally many spheres, capsules and boxes in a shell that the arm reaches."""
    directions = rng.normal(size=(count - 2, 3))
    directions[:, 2] = np.abs(directions[:, 2])
    places = (
        directions / np.linalg.norm(directions, axis=1, keepdims=True) * rng.uniform(1, 1.2, (count - 2, 1))
    )
    balls, rods, crates = np.array_split(places, 3)
    return [
        plane([[0, 0, 0], [0.6, 0, 0]], [[0, 0, 1], [-1, 0, 0]]),
        sphere(balls, 0.08),
        capsule(rods, rods + rng.uniform(-0.1, 0.1, rods.shape), 0.04),
        box(crates, rng.uniform(0.05, 0.2, crates.shape), rng.uniform(-np.pi, np.pi, crates.shape)),
    ]
