"""The guard as a Gymnasium wrapper, and the log that its certificate is learned from."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mfcbf_jax.barriers.joint_space import Barriers
from mfcbf_jax.cbf._status import Status
from mfcbf_jax.errors import InputError
from mfcbf_jax.guard._explanation import ExplainedInfo
from mfcbf_jax.guard.compiled import Guard
from mfcbf_jax.integrations._host import HostedLoop, needs
from mfcbf_jax.logs.from_arrays import log_from_arrays, log_from_positions
from mfcbf_jax.logs.log import Log
from mfcbf_jax.robot.coverage import loop_problems, refuse_uncovered
from mfcbf_jax.runtime.arrays import Numbers, fit

with needs("gymnasium", "pip install 'mfcbf-jax[gymnasium]'"):
    import gymnasium

__all__ = ["GuardActions", "record_environment"]

_COMMANDS = {"velocity": "velocity", "target": "position", "step": "position"}
_REMEDY = "Record this environment with record_environment and the same actions=, and learn from that log."


class GuardActions(gymnasium.Wrapper, gymnasium.utils.RecordConstructorArgs):
    """Sends every action through a guard, which is reset with each episode.

    `info["guard"]` holds the `status`, `h_min`, the `action` that was taken, and the `reason` of a fault.
    `last` is the guard's whole info, which can also say what was `closest`.

    Args:
        env: Its action space is a one-dimensional `Box`. An episode starts at rest.
        guard: From `make_guard`. The wrapper makes a copy, `self.guard`, so one serves many environments.
        position: From an observation to the guarded joints' positions.
        actions: "velocity", "target", or "step" from the present position to a target. By default it is
            whichever of the first two the guard takes.
        scale: The velocity, the target or the step is `offset + scale * action`. One number, or one a joint.
        offset: Likewise.
        entries: The guarded joints' places in an action; by default the first. The others pass through.
        period: The seconds in a step; by default the environment's `dt`.
        barriers: From an observation to the barriers as they are now, if they move or change.
        clock: Gives seconds, such as `time.monotonic`. Give it if the robot moves on between steps.
    """

    def __init__(
        self,
        env: gymnasium.Env,
        guard: Guard,
        position: Callable[[Any], Numbers],
        *,
        actions: str | None = None,
        scale: Numbers = 1.0,
        offset: Numbers = 0.0,
        entries: Sequence[int] | None = None,
        period: float | None = None,
        barriers: Callable[[Any], Barriers] | None = None,
        clock: Callable[[], float] | None = None,
    ) -> None:
        gymnasium.utils.RecordConstructorArgs.__init__(
            self,
            _disable_deepcopy=True,
            guard=guard,
            position=position,
            actions=actions,
            scale=scale,
            offset=offset,
            entries=entries,
            period=period,
            barriers=barriers,
            clock=clock,
        )
        gymnasium.Wrapper.__init__(self, env)
        if not isinstance(guard, Guard):
            raise InputError("guard must come from make_guard, and from a certificate that has a response.")
        certified, joints = float(guard.model.period), len(guard.max_speed)
        if (period := _period_of(env, period)) is None:
            warnings.warn(
                "The environment has no dt, so its rate is not checked: give period=.", stacklevel=2
            )
            period = certified
        actions = actions or ("target" if guard.model.positions else "velocity")
        self._actions = _Actions(env.action_space, joints, actions, scale, offset, entries, period)
        loop: Any = HostedLoop(joints, period, self._actions.command, _REMEDY)
        command = "position" if guard.model.positions else "velocity"
        refuse_uncovered(loop_problems(1 / certified, command, loop), loop)
        self._actions.check_speed(guard.max_speed, "Give make_guard a lower max_speed.")
        self.guard = guard.copy()
        self.last: ExplainedInfo | None = None
        self._position, self._barriers, self._clock = position, barriers, clock
        self._seen: tuple[np.ndarray, Barriers | None] | None = None

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict]:
        observation, info = self.env.reset(seed=seed, options=options)
        self.guard.reset()
        self.last = None
        self._see(observation)
        return observation, info

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict]:
        if self._seen is None:
            raise gymnasium.error.ResetNeeded("Call reset before step.")
        (q, barriers), now = self._seen, self._clock() if self._clock else None
        u, self.last = self.guard(q, self._actions.decoded(action, q), barriers, time=now)
        taken = self._actions.encoded(u, q, action)
        observation, reward, terminated, truncated, info = self.env.step(taken.copy())
        self._see(observation)
        status, h_min = self.last.status, self.last.h_min
        reason = self.last.reason if status > Status.FILTERED else ""  # Finding the words takes time.
        guarded = {"status": status, "h_min": h_min, "action": taken, "reason": reason}
        return observation, reward, terminated, truncated, {**info, "guard": guarded}

    def _see(self, observation: Any) -> None:
        q = np.array(self._position(observation), float)
        if q.shape != self.guard.max_speed.shape:
            raise InputError(
                f"The guard has {len(self.guard.max_speed)} joints, but position gave {q.shape}."
            )
        self._seen = q, self._barriers(observation) if self._barriers else None


def record_environment(
    env: gymnasium.Env,
    position: Callable[[Any], Numbers],
    *,
    actions: str = "velocity",
    scale: Numbers = 1.0,
    offset: Numbers = 0.0,
    entries: Sequence[int] | None = None,
    period: float | None = None,
    speed: Numbers | None = None,
    hold: float = 0.4,
    trials: int = 100,
    seed: int = 0,
) -> Log:
    """A log of a simulated environment, for `learn_certificate`. Nothing guards this motion.

    Each trial is an episode: a random velocity, its opposite, and rest. The joints go up to `speed * hold`
    from the start, and must touch nothing. The first arguments are those of `GuardActions`.

    Args:
        speed: The fastest command, and so the most that the certificate will cover. By default it is 1,
            or the fastest action if that is slower.
        hold: Seconds for each of the three commands. The robot should settle within it.
        trials: How many.
        seed: For the velocities, and for the environment's first reset.
    """
    if (period := _period_of(env, period)) is None:
        raise InputError("The environment has no dt: give period=, the seconds in a step.")
    if trials < 1 or not period <= hold < np.inf:
        raise InputError("trials must be positive, and hold at least one period.")
    joints = np.size(position(env.reset(seed=seed)[0]))
    coding = _Actions(env.action_space, joints, actions, scale, offset, entries, period)
    speeds = np.minimum(1, coding.top_speed) if speed is None else fit(speed, (joints,), "speed")
    if not (np.isfinite(speeds) & (speeds > 0)).all():
        raise InputError(f"speed must be positive, and the actions must move each joint both ways: {speeds}.")
    coding.check_speed(speeds, "Give a lower speed.")
    # A log shows a target's step only beside the target before it, so the first stands still.
    shares = np.repeat([0, 1, -1, 0], [1, *[round(hold / period)] * 3])[:, None]
    random, rows, targets = np.random.default_rng(seed), [], coding.command == "position"
    idle = np.clip(0, coding.space.low, coding.space.high)
    for trial in range(trials):
        q = np.array(position(env.reset()[0]), float)
        velocities = shares * random.uniform(-speeds, speeds)
        for command in q + period * velocities.cumsum(axis=0) if targets else velocities:
            action = coding.encoded(command, q, idle)
            rows.append((coding.decoded(action, q), q, trial))
            observation, _, terminated, truncated, _ = env.step(action)
            q = np.array(position(observation), float)
            if terminated or truncated:
                break
    sent, positions, numbers = map(np.array, zip(*rows, strict=True))
    time = period * np.arange(len(rows))
    if targets:
        return replace(log_from_positions(time, sent, positions, trial=numbers), simulated=True)
    return replace(log_from_arrays(time, sent, position=positions, trial=numbers), simulated=True)


class _Actions:
    """Between an environment's actions and the guard's commands."""

    def __init__(
        self, space: Any, joints: int, kind: str, scale: Numbers, offset: Numbers, entries: Any, period: float
    ) -> None:
        if not (
            isinstance(space, gymnasium.spaces.Box) and len(space.shape) == 1 and space.dtype.kind == "f"
        ):
            raise InputError(f"The action space must be a one-dimensional Box of floats, not {space}.")
        if kind not in _COMMANDS:
            raise InputError(f"actions must be velocity, target or step, not {kind!r}.")
        self.space, self.command, size = space, _COMMANDS[kind], space.shape[0]
        self._entries = np.arange(joints) if entries is None else np.ravel(entries)
        places = {*self._entries.tolist()} & {*range(size)}
        if self._entries.dtype.kind not in "iu" or not len(places) == len(self._entries) == joints:
            raise InputError(
                f"An action has {size} entries, and {joints} joints need one each: not {self._entries}."
            )
        self._scale, self._offset = fit(scale, (joints,), "scale"), fit(offset, (joints,), "offset")
        if not (np.isfinite([self._scale, self._offset]).all() and self._scale.all()):
            raise InputError(f"scale and offset must be finite, and scale not zero: not {scale}, {offset}.")
        self._relative = kind == "step"
        lowest, highest = np.sort([self.decoded(end, np.zeros(joints)) for end in (space.low, space.high)], 0)
        reach = np.minimum(-lowest, highest)
        self.top_speed = {"velocity": reach, "step": reach / period, "target": np.full(joints, np.inf)}[kind]

    def check_speed(self, speeds: np.ndarray, remedy: str) -> None:
        """An action beyond the space's bounds would be clipped, and the guard would not know."""
        if (speeds > (1 + 1e-6) * self.top_speed).any():
            raise InputError(
                f"The actions reach speeds of {self.top_speed.round(3).tolist()}, which is less than "
                f"{speeds.round(3).tolist()}. Is scale right? {remedy}"
            )

    def decoded(self, action: Any, q: np.ndarray) -> np.ndarray:
        """The command that `action` gives at `q`."""
        if np.shape(action) != self.space.shape:
            raise InputError(f"An action must have shape {self.space.shape}, not {np.shape(action)}.")
        action = np.asarray(action, float)
        # Infinity stays, so that the guard brakes for it.
        within = np.where(np.isfinite(action), action.clip(self.space.low, self.space.high), action)
        return self._origin(q) + self._scale * within[self._entries]

    def encoded(self, command: np.ndarray, q: np.ndarray, rest: Any) -> np.ndarray:
        """The action that gives `command` at `q`, with its other entries from `rest`."""
        action, entries = np.array(rest, self.space.dtype), self._entries
        own = (command - self._origin(q)) / self._scale
        action[entries] = np.nan_to_num(own).clip(self.space.low[entries], self.space.high[entries])
        return action

    def _origin(self, q: np.ndarray) -> np.ndarray:
        return self._offset + q if self._relative else self._offset


def _period_of(env: gymnasium.Env, given: float | None) -> float | None:
    period = getattr(env.unwrapped, "dt", None) if given is None else given
    if period is not None and not 0 < float(fit(period, (), "period")) < np.inf:
        raise InputError(f"period must be a positive number of seconds, not {period}.")
    return None if period is None else float(period)
