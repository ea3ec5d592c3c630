"""Trials that fit a robot's workspace, for a robot of which nothing is known yet.

Each is checked beforehand along its whole path, and along where it would stop from any point of that. The
first are slow and assume the worst. Later ones assume twice what the robot has shown.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.ndimage import maximum_filter1d, minimum_filter1d

from mfcbf_jax.cbf.ramp import ramp_towards
from mfcbf_jax.errors import InputError, RobotFault
from mfcbf_jax.robot.commissioning.collecting import StepPlan, draw_steps, draw_trial, may_move
from mfcbf_jax.robot.commissioning.workspace import Workspace
from mfcbf_jax.robot.drive import Recording, record_trial
from mfcbf_jax.robot.interface import Joints, Robot, State, takes_positions

Commands = Float[np.ndarray, "ticks n"]

WARM_UP = (0.1, 0.3, 0.6)  # of the speed, in the first trials
ROOM = 0.02  # metres that are kept from obstacles, or half of what there is at the start
_LEAST = 0.002  # of any h, and of any joint's error
_RESERVE = 0.06  # radians that a trial must leave each joint at its end, so that another can begin
_SPACING = 0.08  # between checked poses, summed over the joints
_TRIES, _SHRINK = 30, 0.6
_USEFUL, _FORESEEN = 0.2, 12  # of the speed: what each joint must reach within so many trials
_CLOSE = 0.1  # metres: the least arm's length over which a joint's travel counts in the blame


class Tracking(NamedTuple):
    """In seconds of travel at a trial's top speed."""

    lag: float  # behind its path
    aside: float  # off it


WORST, USUAL = Tracking(0.6, 0.3), Tracking(0.15, 0.05)
_BEST = Tracking(0.1, 0.03)  # that is ever assumed


class Planner:
    def __init__(self, robot: Robot, plan: StepPlan, around: Workspace) -> None:
        self._robot, self._plan, self._around = robot, plan, around
        self._reach = (robot.acceleration or np.inf) * robot.period
        self.room = min(ROOM, around.least / 2)

    def foresee(self, seed: int) -> Joints:
        """The speed that each joint will about reach. Raises `InputError` if that is of no use."""
        random, q, reached = np.random.default_rng(seed), self._plan.center, 0 * self._plan.center
        for number in range(_FORESEEN):
            if (commands := self._fit(random, q, number, 1.0, USUAL)) is not None:
                q, reached = self._path(q, commands)[-1], np.maximum(reached, np.abs(commands).max(0))
        if self._fit(random, self._plan.center, 0, WARM_UP[0], WORST) is None:
            reached[:] = 0
        if len(short := np.array(self._plan.joints)[reached < _USEFUL * self._plan.speed]):
            raise InputError(
                f"The robot was not moved: no useful trial fits for joints {short.tolist()}. The least "
                f"clearance is {self._around.nearest}. Start from a pose with more room, lower speed=, or "
                "choose other joints=."
            )
        return reached

    def trials(self, count: int, seed: int) -> Iterator[Recording]:
        """As `step_trials`. A robot that strays from what was checked is stopped."""
        random, robot, plan = np.random.default_rng(seed), self._robot, self._plan
        shown: list[Any] = []
        for number in range(count):
            q, share = robot.read().q[list(plan.joints)], (*WARM_UP, 1.0)[min(number, len(WARM_UP))]
            assumed = Tracking(*np.maximum(2 * np.max(shown, axis=0), _BEST)) if shown else WORST
            if (commands := self._fit(random, q, number, share, assumed)) is None:
                raise RobotFault("No further trial fits from here, at the lag that the robot has shown.")
            path = self._path(q, commands)
            trial = self._run(commands, path, assumed)
            shown.append(self._shown(trial, path, np.abs(commands).max()))
            yield trial

    def _run(self, commands: Commands, path: np.ndarray, assumed: Tracking) -> Recording:
        robot, top = self._robot, np.abs(commands).max()
        size = 2 * round(assumed.lag / robot.period / 2) + 1
        low, high = (
            extreme(path, size, axis=0, mode="nearest", origin=size // 2)
            + side * (assumed.aside * top + 2 * _LEAST)
            for extreme, side in ((minimum_filter1d, -1), (maximum_filter1d, 1))
        )

        def tick(t: float) -> int:
            return min(round(t / robot.period), len(commands) - 1)

        def watch(t: float, state: State, wanted: Joints) -> tuple[Joints, tuple[()]]:
            if (strayed := (state.q < low[tick(t)]) | (state.q > high[tick(t)])).any():
                raise RobotFault(
                    f"Joint {self._plan.joints[strayed.argmax()]} left the path that was checked: it does "
                    "not follow its commands, or this computer is overloaded. Look for a contact or a "
                    "speed limit."
                )
            return wanted, ()

        seconds, plan = len(commands) * robot.period, self._plan
        trial = record_trial(
            robot, lambda t, _: commands[tick(t)], seconds, joints=plan.joints, guard=watch, box=plan.box
        )
        if trial.fault is not None:
            raise trial.fault
        return trial

    def _shown(self, trial: Recording, path: np.ndarray, top: float) -> Tracking:
        period, time = self._robot.period, trial.time - trial.time[0]
        lags = np.arange(0, WORST.lag, max(period, 0.005))
        off = [
            np.abs(trial.q - path[np.rint((time - lag) / period).astype(int).clip(0, len(path) - 1)]).max()
            for lag in lags
        ]
        return Tracking(lags[np.argmin(off)] + period, max(min(off) - _LEAST, 0) / top)

    def _fit(
        self, random: np.random.Generator, q: Joints, number: int, share: float, assumed: Tracking
    ) -> Commands | None:
        """A random trial, with the joints that are to blame turned round or slowed until it fits."""
        for attempt in range(_TRIES):
            if attempt % (_TRIES // 3) == 0:
                commands = share * self._draw(random, q, number)
                commands[0] *= may_move(self._robot, 0.0)
            if (blame := self._blame(q, commands, assumed)) is None:
                return commands
            guilty = blame >= blame.max() / 2
            turned = commands * np.where(guilty, -1, 1)
            within = np.abs(self._path(q, turned) - self._plan.center).max() <= self._plan.room
            commands = (
                turned if attempt % (_TRIES // 3) == 0 and within else commands * np.where(guilty, _SHRINK, 1)
            )
        return None

    def _draw(self, random: np.random.Generator, q: Joints, number: int) -> Commands:
        """In turn: `draw_trial`, a reversal, `draw_trial`, and ramps or a shake. Each ends with zero held."""
        plan, held = self._plan, max(1, round(self._plan.hold / self._robot.period))
        if number % 2 == 0:
            return draw_trial(random, plan, q - plan.center, self._robot.period)
        steps, phase = draw_steps(random, plan, q - plan.center), (np.arange(2 * held) + 0.5) / (2 * held)
        if number % 4 == 1:
            shape = np.where(phase < 0.5, 1.0, -1.0)
        elif number % 8 == 3:
            shape = np.interp(phase, [0, 0.25, 0.75, 1], [0, 1, -1, 0])
        else:
            shape = np.sign(np.sin(2 * np.pi * random.integers(2, 6) * phase))
        return np.append(shape, np.zeros(held))[:, None] * steps[0]

    def _path(self, q: Joints, commands: Commands) -> Float[np.ndarray, "ticks n"]:
        """Of a robot with the known ramp and no lag."""
        followed, now = np.array(commands), 0 * q
        for k in range(len(commands) if np.isfinite(self._reach) else 0):
            followed[k] = now = (
                commands[k] if (commands[k] == now).all() else ramp_towards(now, commands[k], self._reach)
            )
        return q + self._robot.period * np.vstack([0 * q, np.cumsum(followed, axis=0)])

    def _blame(self, q: Joints, commands: Commands, assumed: Tracking) -> Joints | None:
        """None if the trial keeps clear; otherwise how much each joint contributes to its first fault."""
        robot, path, top = self._robot, self._path(q, commands), np.abs(commands).max()
        speed = np.diff(path, axis=0) / robot.period
        # If this computer dies, the last command stands until the robot's watchdog trips.
        # The robot's own stop then takes over, which may be gentler than its ramp.
        standing = getattr(robot, "watchdog", 0.0) + getattr(robot, "braking_delay", 0.0)
        deceleration = min(robot.acceleration or np.inf, getattr(robot, "braking", np.inf))
        if takes_positions(robot):
            standing, deceleration = 0.0, robot.acceleration or np.inf
        ways = [path]
        for k in np.unique(
            [
                *np.flatnonzero(np.abs(np.diff(commands, axis=0)).max(1) > top / 10),
                *range(0, len(commands), max(1, round(0.1 / robot.period))),
            ]
        ):
            braking = np.maximum(np.abs(speed[k]).max(), np.abs(commands[k]).max()) / (2 * deceleration)
            if (
                k + 1 < len(commands)
                and (
                    commands[k]
                    != commands[min(k + round((standing + braking) / robot.period) + 1, len(commands) - 1)]
                ).any()
            ):
                ways.append(path[k] + np.outer([0, standing + braking], commands[k]))
                ways.append(path[k] + np.outer([0, braking], speed[k]))
        poses, strides = map(np.vstack, zip(*map(_spaced, ways), strict=True))
        h, gradient, outside = self._around.rows_at(np.vstack([poses, path[-1]]))
        slope, moves = np.abs(gradient), np.asarray(gradient.any(1))
        error = np.minimum(assumed.aside * top, np.abs(poses - q).max(1))[:, None] + _LEAST
        spare = (
            h[:-1] - np.abs(np.einsum("kjr,kj->kr", gradient[:-1], strides)) / 2 - error * slope[:-1].sum(1)
        )
        spare = np.where(moves[:-1], spare - np.where(outside, self.room, _LEAST), np.inf)
        first, last = (
            (h[k] - _RESERVE * slope[k].sum(0) - outside * self.room)[moves[k]].min(initial=0)
            for k in (0, -1)
        )
        if spare.min() < 0:
            k = int((spare.min(1) < 0).argmax())
            towards, moved = -gradient[k, :, spare[k].argmin()], poses[k] - q
        elif last < first - _LEAST:
            towards, moved = (
                -gradient[-1, :, np.where(moves[-1], h[-1] - _RESERVE * slope[-1].sum(0), np.inf).argmin()],
                path[-1] - q,
            )
        else:
            return None
        return (towards * moved).clip(min=0) + _CLOSE / 100 * np.abs(commands).max(0)


def _spaced(way: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Evenly spaced poses along a way, and the stride from each to the next."""
    length = np.append(0, np.cumsum(np.abs(np.diff(way, axis=0)).sum(1)))
    places = np.linspace(0, length[-1], int(length[-1] / _SPACING) + 2)
    poses = np.column_stack([np.interp(places, length, column) for column in way.T])
    return poses, np.gradient(poses, axis=0)
