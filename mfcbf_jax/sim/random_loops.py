"""Random velocity loops, for trying a design on robots that it was not made for."""

from typing import Any

import numpy as np

from mfcbf_jax.sim.loops import VelocityLoop

LONGEST_DELAY = 0.06
MOST_JITTER = 2  # periods


def draw_settings(random: np.random.Generator, speed: float | None = None) -> tuple[dict[str, Any], float]:
    """Arguments for `make_loop`, as plain numbers and lists, and a speed to drive that loop at."""
    joints, period = int(random.integers(1, 8)), 1 / float(random.choice([125, 250, 500, 1000]))
    drawn = random.uniform(0.3, 1.5)
    speed = speed or drawn

    def sometimes(chance: float, value: Any) -> Any:
        return value * (random.random() < chance)

    def between(low: float, high: float) -> float:
        return float(np.exp(random.uniform(np.log(low), np.log(high))))

    def spread() -> np.ndarray:
        """A factor for each joint, up to 3 apart, on half of the loops."""
        return 3 ** sometimes(0.5, random.uniform(-0.5, 0.5, joints))

    settings = {
        "joints": joints,
        "period": period,
        "lag": between(0.01, 0.2) * spread(),
        "frequency": sometimes(0.3, between(15, 80) * spread()),
        "damping": random.uniform(0.2, 0.9),
        "delay": sometimes(0.7, random.uniform(0, LONGEST_DELAY) * spread() / 3**0.5),
        "acceleration": sometimes(0.5, between(1.5, 30)) or None,
        "leading_joint": random.random() < 0.75,
        "coupling": sometimes(0.3, random.uniform(-0.4, 0.4, (joints, joints)) / joints**0.5),
        "dead_band": sometimes(0.25, speed * random.uniform(0, 0.03)),
        "noise": sometimes(0.7, speed * random.uniform(0, 0.02)),
        "jitter": sometimes(0.3, period * random.uniform(0, MOST_JITTER)),
    }
    return {name: np.asarray(value).tolist() for name, value in settings.items()}, speed


def draw_mechanics(random: np.random.Generator, joints: int, speed: float) -> dict[str, Any]:
    """More arguments for `make_loop`, which no linear response fits. Each comes on a quarter of the loops."""
    drawn = {
        "lag_swing": random.uniform(0.1, 0.5),
        "torque_limit": (speed * np.exp(random.uniform(np.log(2), np.log(20), joints))).tolist(),
        "backlash": speed * random.uniform(0, 0.01),
    }
    return {name: value for name, value in drawn.items() if random.random() < 0.25}


def is_stable(loop: VelocityLoop) -> bool:
    n = loop.joints
    return bool(np.abs(np.linalg.eigvals(loop.transition[n:, n : 3 * n])).max() <= 1 + 1e-9)
