"""Commands like those that a guard sends and steps do not show: flips, chatter, and ramps that end early."""

import numpy as np
from jaxtyping import Float

from mfcbf_jax.runtime.arrays import Numbers

SHARE = 0.5  # of the recorded trials, in which chatter takes the place of the second step
_FEWEST_TICKS, _SHARPEST = 5, 0.024  # to reach full speed: so many ticks, up to so many seconds
_SMALLEST = 0.05  # of the range of speeds: the least that chatter spans
_CORNERS = 1.5  # commands are drawn so wide and clipped, so that full speed comes up often


def sharpest_ramp(speed: float, period: float) -> float:
    """No guard accelerates harder: a late packet turns a flip at every tick into another command."""
    return speed / float(np.clip(_SHARPEST, period, _FEWEST_TICKS * period))


def recorded_chatter(
    random: np.random.Generator, low: np.ndarray, high: np.ndarray, ticks: int, period: float
) -> Float[np.ndarray, "ticks n"]:
    """`chatter` for a robot whose limits are not known, at any ramp that its guard may come to have."""
    speed = float(np.abs([low, high]).max())
    sharpest = period * sharpest_ramp(speed, period)
    return chatter(random, low, high, ticks, log_uniform(random, min(4 * speed / ticks, sharpest), sharpest))


def chatter(
    random: np.random.Generator,
    low: np.ndarray,
    high: np.ndarray,
    ticks: int,
    reach: Numbers,
    start: np.ndarray | None = None,
) -> Float[np.ndarray, "ticks n"]:
    """A command that ramps along straight lines, and turns to a new goal whether it has arrived or not.

    Args:
        low: With `high`, the range that each joint's command stays in.
        reach: The most that a joint's command changes in a tick.
        start: The command before the first; by default its first goal.
    """

    def anywhere() -> np.ndarray:
        return low + (high - low) * (0.5 + _CORNERS * random.uniform(-0.5, 0.5, len(low))).clip(0, 1)

    rest = np.clip(0.0, low, high)
    center = rest if random.random() < 0.5 else anywhere()
    size = 1.0 if random.random() < 0.6 else log_uniform(random, _SMALLEST, 1)
    dwell, flips = log_uniform(random, max(1, ticks / 40), max(1, ticks / 2)), random.random() < 0.5
    pair = anywhere()
    pair = np.array([pair, low + high - pair if random.random() < 0.5 else anywhere()])
    parts: list[np.ndarray] = []
    now, done = start, 0
    while done < ticks:
        goal = pair[len(parts) % 2] if flips else rest if random.random() < 0.25 else anywhere()
        goal = center + size * (goal - center)
        now = goal if now is None else now
        count = max(1, round(dwell * (1 if flips else random.uniform(0.2, 1.8))))
        needed = max(1.0, float(np.max(np.abs(goal - now) / reach)))
        parts.append(goal + np.outer((1 - np.arange(1, count + 1) / needed).clip(min=0), now - goal))
        now, done = parts[-1][-1], done + count
    return np.concatenate(parts)[:ticks]


def log_uniform(random: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(random.uniform(np.log(low), np.log(high))))
