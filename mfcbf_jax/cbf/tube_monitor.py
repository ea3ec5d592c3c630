"""The certificate's tubes, checked at every tick.

    b[k] = exp(−ρ·dt)·b[k−1] + ‖u[k] − u[k−1]‖,    ‖q̇[k] − u[k]‖ ≤ M·b[k] + σ

On plain floats: for a handful of joints they are several times quicker than arrays.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Protocol

import numpy as np

from mfcbf_jax.cbf.ramp import ramp_towards
from mfcbf_jax.errors import InputError

GRACE = 0.05
"""Seconds that the error may spend outside a tube, which lets a noisy sample or a late packet pass."""

# Time inside earns the grace back this slowly, so that an oscillation cannot hide in its zero crossings.
RECOVERY = 0.1
PLAY = 0.03  # of the fastest command so far: changes within it may be jitter
# Friction holds a slow joint for a moment whenever it turns round, which recorded steps hardly show.
SLIGHT = 0.03  # of the certified speed


class TubeLike(Protocol):
    @property
    def rate(self) -> float: ...
    @property
    def gain(self) -> float: ...
    @property
    def floor(self) -> float: ...
    @property
    def acceleration(self) -> float | None: ...


class TubeMonitor:
    """Says when a robot that ticks every `period` seconds no longer tracks as its tubes promise.

    After a late tick nobody knows when the last command took effect, so the monitor assumes the worst:
    b decays for one period only, and a ramp under way may be behind by the delay.

    An error that is outside by less than `slight` uses the grace up more slowly, in proportion, and so
    adds at most `slight`·`grace` of distance before it stops the robot.
    """

    def __init__(
        self, tubes: Iterable[TubeLike], period: float, grace: float = GRACE, slight: float = 0.0
    ) -> None:
        if not (0 < period < math.inf and 0 <= grace < math.inf):
            raise InputError(f"period must be positive and grace not negative, not {period} and {grace}")
        self._tubes = [(_TubeState(tube), _TubeState(tube)) for tube in tubes]
        self._steady: Sequence[float] = ()  # the command, less its jitter
        self._fastest = 0.0
        self._period, self._grace, self._slight = period, grace, slight
        self._time: float | None = None
        self.error, self.bound = 0.0, math.inf  # now, for the tube with the least room
        self.outside = 0.0  # seconds of the grace that are used up
        self.most_outside = 0.0

    def update(self, time: float, command: Sequence[float], velocity: Sequence[float]) -> bool:
        """Take the command of this tick and the velocity read just before it. False means stop."""
        first = self._time is None
        dt = self._period if self._time is None else max(time - self._time, 0.0)
        self._time = time
        room = math.inf
        self._fastest = max(self._fastest, *map(abs, command))
        play = PLAY * self._fastest * math.sqrt(len(command))
        if first or not math.dist(command, self._steady) <= play:
            self._steady = command
        for tube, calm in self._tubes:
            if first:
                tube.followed = tube.command = calm.followed = calm.command = velocity
            error, bound = tube.advance(command, velocity, dt, self._period, self._grace)
            # Jitter keeps b full for ever. It moves the robot by no more than its own size, a few times over.
            _, calm_bound = calm.advance(self._steady, velocity, dt, self._period, self._grace)
            bound = min(bound, calm_bound + (1 + 2 * tube.gain) * play)
            if not bound - error >= room:
                room, self.error, self.bound = bound - error, error, bound
        # One sample after a long gap says little about the gap.
        counted = min(dt, max(self._period, self._grace / 4))
        if room >= 0:
            self.outside = max(0.0, self.outside - RECOVERY * counted)
        else:
            self.outside += counted * (-room / self._slight if -room < self._slight else 1)
        self.most_outside = max(self.most_outside, self.outside)
        return self.most_outside <= self._grace


class _TubeState:
    def __init__(self, tube: TubeLike) -> None:
        self.rate, self.gain, self.floor = tube.rate, tube.gain, tube.floor
        self.acceleration = tube.acceleration
        self.command: Sequence[float] = ()
        self.followed: Sequence[float] = ()  # the command, after the ramp if there is one
        self.budget = 0.0
        self.behind = 0.0  # seconds by which the robot's ramp may trail ours

    def advance(
        self, command: Sequence[float], velocity: Sequence[float], dt: float, period: float, grace: float
    ) -> tuple[float, float]:
        """The error and its bound at this tick."""
        late = max(dt - period, 0.0)
        self.budget *= math.exp(-self.rate * (dt - late))
        uncertainty = 0.0
        if self.acceleration is None:
            self._follow(command)
        else:
            if late > period / 2 and self.followed is not self.command:
                self.behind = min(self.behind + late, grace)
                self._follow_ramp(self.command, self.acceleration * late)
            self._follow_ramp(command, self.acceleration * period)
            uncertainty = self.acceleration * self.behind * math.sqrt(len(command))
            if self.followed is command:  # our ramp has ended, so the robot's catches up
                self.budget, self.behind, uncertainty = self.budget + uncertainty, 0.0, 0.0
        self.command = command
        return math.dist(velocity, self.followed), self.gain * self.budget + self.floor + uncertainty

    def _follow(self, followed: Sequence[float]) -> None:
        self.budget += math.dist(followed, self.followed)
        self.followed = followed

    def _follow_ramp(self, target: Sequence[float], reach: float) -> None:
        aim = np.asarray(target)
        reached = ramp_towards(np.asarray(self.followed), aim, reach)
        self._follow(target if reached is aim else reached.tolist())
