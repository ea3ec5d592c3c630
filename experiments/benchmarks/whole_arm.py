"""One filter call for a whole UR5e with a tool, NumPy in to NumPy out, as the obstacles grow in number."""

from collections.abc import Callable
from typing import Any

import numpy as np
from omegaconf import DictConfig

from mfcbf_jax.arms.clearance import arm_clearance
from mfcbf_jax.arms.models import ur_arm
from mfcbf_jax.arms.shapes import box, capsule, plane
from mfcbf_jax.experiments.benchmarks.timing import Timing, interleave
from mfcbf_jax.safety import Status, joint_limits, make_filter, sphere

COUNTS, ALPHA, MARGIN, MAX_SPEED, TICK = (50, 150, 500), 2.0, 0.02, 1.0, 0.002
HOME = np.radians([0, -90, 90, -90, -90, 0])


def measure(cfg: DictConfig) -> list[Timing]:
    rng = np.random.default_rng(cfg.seed)
    contenders, notes = {}, {}
    for count in COUNTS:
        contenders[f"{count} obstacles"], notes[f"{count} obstacles"] = _contender(rng, count, cfg.calls)
    name = f"{COUNTS[0]}, passed at each call"
    contenders[name], notes[name] = _contender(rng, COUNTS[0], cfg.calls, passed=True)
    return [
        row._replace(note=f"{notes[row.contender]}; {np.median(row.seconds) / TICK:.1%} of a 2 ms tick")
        for row in interleave("whole UR5e", contenders, cfg.calls)
    ]


def _contender(
    rng: np.random.Generator, count: int, calls: int, passed: bool = False
) -> tuple[Callable[[int], Any], str]:
    arm = ur_arm("ur5e").with_capsule("tool", (0, 0, 0.04), (0, 0, 0.15), 0.04)
    clearance = arm_clearance(arm, random_cell(rng, count))
    barriers = [clearance, joint_limits(arm.lower, arm.upper)]
    safe = make_filter(barriers, ALPHA, MARGIN, MAX_SPEED)
    # Jogging through the filter itself gives the poses that a real run meets: most of them at an obstacle.
    inputs, q, filtered = [], HOME, 0
    for index in range(calls):
        if index % 100 == 0:
            u_desired = rng.uniform(-MAX_SPEED, MAX_SPEED, 6)
        inputs.append((q, u_desired, barriers if passed else None))
        u, info = safe(q, u_desired)
        q, filtered = q + 0.02 * u, filtered + (info.status != Status.PASSED)
    rows = len(clearance.row_names([[""] * len(shape.velocity) for shape in clearance.obstacles])) + 12
    return lambda index: safe(
        *inputs[index]
    ), f"{rows:,} rows, changes {filtered / calls:.0%} of the commands"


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
