"""A whole UR5e with a tool, jogged at random in a cluttered cell."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mfcbf_jax.arms.collision.clearance import ArmClearance, arm_clearance
from mfcbf_jax.arms.models import ur_arm
from mfcbf_jax.arms.shapes import box, capsule, plane
from mfcbf_jax.barriers.joint_space import sphere
from mfcbf_jax.cbf.command import Status
from mfcbf_jax.sim._closed_loop import Run, by_velocities, closed_loop
from mfcbf_jax.sim._parts import Plant, Shield
from mfcbf_jax.sim._plants import AnyPlant, as_plant
from mfcbf_jax.sim._shields import AnyShield, as_shield, design_of
from mfcbf_jax.trials._runner import run_each, trial_key

ARM = ur_arm("ur5e").with_capsule("tool", [0, 0, 0.04], [0, 0, 0.15], 0.04)
LOOPS: dict[str, dict[str, Any]] = {
    "quick": {"lag": 0.02, "delay": 0.004},
    "slow": {"lag": 0.2, "delay": 0.02, "acceleration": 3.0},
    "ringing": {"frequency": [25, 18, 22, 30, 35, 28], "damping": 0.3},
}
SECONDS = 8.0
_EACH = 5  # of the balls, the posts and the crates
_THIN = 0.005  # metres: the radius of three of the posts
_JOGS = 8
_START_CLEAR = 0.01  # metres


class Jog(NamedTuple):
    cell: ArmClearance
    pose: Any
    commands: Any
    switches: Any  # the times at which the next command takes over


def draw_jog(random: np.random.Generator, speed: np.ndarray) -> Jog:
    """A table, two walls, balls, posts and crates within the arm's reach, and a pose clear of them."""
    angle, reach = random.uniform(0, 2 * np.pi, 3 * _EACH), random.uniform(0.35, 0.9, 3 * _EACH)
    places = np.column_stack(
        [reach * np.cos(angle), reach * np.sin(angle), random.uniform(0.05, 0.9, 3 * _EACH)]
    )
    balls, posts, crates = np.split(places, 3)
    shapes: list[Any] = [
        plane([[0, 0, 0], [0.7, 0, 0], [0, 0.7, 0]], [[0, 0, 1], [-1, 0, 0], [0, -1, 0]]),
        sphere(balls, random.uniform(0.02, 0.12, _EACH)),
        capsule(posts * [1, 1, 0], posts * [1, 1, 2], [_THIN] * 3 + [*random.uniform(0.01, 0.05, _EACH - 3)]),
        box(crates, random.uniform(0.03, 0.3, (_EACH, 3)), random.uniform(-3, 3, (_EACH, 3))),
    ]
    cell = arm_clearance(ARM, shapes)
    for pose in random.uniform(-np.pi, np.pi, (200, ARM.joints)):
        if (
            min(gaps.min() for gaps in cell.distances(pose))
            > _START_CLEAR
            < min(cell.self_distances(pose).values())
        ):
            commands = np.clip(random.uniform(-1.5, 1.5, (_JOGS, ARM.joints)) * speed, -speed, speed)
            return Jog(cell, pose, commands, random.uniform(0, SECONDS, _JOGS - 1))
    return draw_jog(random, speed)


def run_in_cells(plant: AnyPlant, shield: AnyShield, jogs: list[Jog], seed: int) -> np.ndarray:
    """For each: the least distance in metres, whether the monitor stopped the arm, and the joints' travel."""
    return run_each(_run, (as_plant(plant), as_shield(shield), seed), jogs).T


def _run(plant: Plant, shield: Shield, seed: Array, number: Array, jog: Jog) -> Array:
    # Our shields have measured every distance already, and exactly if they were shown the true position.
    measured = design_of(shield) is not None and plant.read is None

    def add(summary: Array, row: Run, q: Array) -> Array:
        least, stopped, travel = summary
        return jnp.stack(
            [
                jnp.minimum(least, row.info.h_min if measured else row.h),
                jnp.maximum(stopped, row.status == Status.OFF_TRACK),
                travel + jnp.abs(q - row.q).mean(),
            ]
        )

    controller = by_velocities(lambda time, _: jog.commands[(time > jog.switches).sum()])
    ticks, unbegun = jnp.ceil(SECONDS / plant.period).astype(int), jnp.array([jnp.inf, 0, 0])
    loop = closed_loop(plant, controller, shield, jog.cell)
    return loop.summarise(jog.pose, trial_key(seed, number), ticks, add, unbegun)
