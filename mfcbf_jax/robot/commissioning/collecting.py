"""Random velocity steps and chatter on a robot, inside a box around where it stands."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mfcbf_jax.errors import InputError
from mfcbf_jax.logs import _chatter
from mfcbf_jax.logs.log import Log
from mfcbf_jax.logs.positions import differentiated
from mfcbf_jax.robot.drive import Recording, record_trial
from mfcbf_jax.robot.interface import JointBox, Joints, Robot, speed_limits, takes_positions

_SETTLING = 0.3  # seconds after the longest ramp
_REACTION = 0.05  # seconds of travel kept clear of the box's walls, beyond the ramp's


@dataclass(frozen=True)
class StepPlan:
    joints: tuple[int, ...]
    speed: float
    hold: float  # seconds for each of a trial's three commands
    center: Joints
    half_width: float
    room: float  # how far from the centre the commands may lead
    chatter: bool = True  # whether it takes the place of the second step in some trials

    @property
    def box(self) -> JointBox:
        return JointBox(self.center - self.half_width, self.center + self.half_width)


def plan_steps(
    robot: Robot,
    joints: Sequence[int],
    speed: float,
    hold: float | None = None,
    half_width: float | None = None,
    planned: bool = False,
) -> StepPlan:
    """Check the settings against the robot, and choose a `hold` and a `half_width` that suit `speed`.

    If the trials are `planned` round the joints' limits, a box that is left to us may pass them.
    """
    chosen = half_width is None
    if max(joints) >= robot.joints:
        raise InputError(f"The robot has joints 0 to {robot.joints - 1}, so it has no joint {max(joints)}.")
    if speed > (limit := speed_limits(robot)[list(joints)].min()):
        raise InputError(f"speed={speed:g} is beyond the robot's {limit:.2f} rad/s.")
    if robot.speed_scaling is not None and robot.speed_scaling < 0.995:
        raise InputError(
            f"The speed slider is at {robot.speed_scaling:.0%}, so the arm would not follow its commands. "
            "Set it to 100%, and lower speed= instead."
        )
    ramp = speed / (robot.acceleration or math.inf)
    hold = round(2 * ramp + _SETTLING * (1 + takes_positions(robot)), 2) if hold is None else hold
    if hold < 2 * ramp + robot.period:
        raise InputError(f"hold={hold:g} ends a step before its ramp, of up to {2 * ramp:.2g} s.")
    clearance = speed * (ramp + _REACTION)
    least = speed * hold + clearance
    half_width = round(least + speed * hold / 4, 3) if half_width is None else half_width
    if half_width < least:
        raise InputError(
            f"Steps at speed={speed:g} held {hold:g} s need box={math.ceil(100 * least) / 100:g} or more. "
            "Widen the box or lower the speed."
        )
    center = robot.read().q[list(joints)]
    limits = np.broadcast_to(getattr(robot, "position_limit", math.inf), robot.joints)
    for joint, q in zip(joints, center, strict=True):
        if abs(q) + half_width > limits[joint] and not (planned and chosen):
            raise InputError(
                f"Joint {joint} is at {q:.2f}, so a box of ±{half_width:g} passes its limit of "
                f"±{limits[joint]:.2f}. Start nearer the middle, or lower speed= and box=."
            )
    return StepPlan(tuple(joints), speed, hold, center, half_width, half_width - clearance)


def step_trials(robot: Robot, plan: StepPlan, trials: int, seed: int) -> Iterator[Recording]:
    """Each is as `draw_trial` has it. One that is cut short raises."""
    random = np.random.default_rng(seed)
    for _ in range(trials):
        commands = draw_trial(random, plan, robot.read().q[list(plan.joints)] - plan.center, robot.period)

        def controller(t: float, q: Joints, commands: np.ndarray = commands) -> Joints:
            return commands[min(round(t / robot.period), len(commands) - 1)] * may_move(robot, t)

        trial = record_trial(robot, controller, 3 * plan.hold, joints=plan.joints, box=plan.box)
        if trial.fault is not None:
            raise trial.fault
        yield trial


def may_move(robot: Robot, t: float) -> bool:
    """A log shows a target's step only beside the target before it, so a trial's first one stands still."""
    return t > 0 or not takes_positions(robot)


def step_log(robot: Robot, plan: StepPlan, trials: int, seed: int) -> Log:
    """`step_trials`, kept in memory."""
    recorded = list(step_trials(robot, plan, trials, seed))
    time, command, velocity, q = (
        np.concatenate([getattr(t, name) for t in recorded]) for name in ("time", "command", "velocity", "q")
    )
    trial = np.repeat(np.arange(trials), [len(t.time) for t in recorded])
    settings = {"origin": "own", "acceleration": robot.acceleration, "simulated": robot.simulated}
    log = Log(time - time[0], command, velocity, trial, trial, plan.joints, position=q, **settings)  # type: ignore[arg-type]
    return differentiated(replace(log, velocity=q), targets=True) if takes_positions(robot) else log


def draw_trial(random: np.random.Generator, plan: StepPlan, offset: Joints, period: float) -> np.ndarray:
    """A command for each tick: from rest to a random velocity, to another or to chatter, and to zero.

    Chatter stays between two commands that could each be held within the box. So it keeps to the box whatever
    the robot's ramp makes of it, which need not be its mean.
    """
    steps, held = draw_steps(random, plan, offset), max(1, round(plan.hold / period))
    commands, random = np.repeat(steps, held, axis=0), random.spawn(1)[0]  # so a seed keeps its steps
    if plan.chatter and random.random() < _chatter.SHARE:
        low, high = (x.clip(-plan.speed, plan.speed) for x in _fitting(plan, offset + steps[0] * plan.hold))
        commands[held : 2 * held] = _chatter.recorded_chatter(random, low, high, held, period)
    return commands


def draw_steps(random: np.random.Generator, plan: StepPlan, offset: Joints) -> np.ndarray:
    commands = np.zeros((3, len(offset)))
    reach = 1.2 * plan.speed  # drawn wide and clipped, so that full speed comes up often
    for command in commands[:2]:
        lowest, highest = _fitting(plan, offset).clip(-reach, reach)
        command[:] = np.clip(random.uniform(lowest, highest), -plan.speed, plan.speed)
        offset = offset + command * plan.hold
    return commands


def _fitting(plan: StepPlan, offset: Joints) -> np.ndarray:
    """The least and the greatest command that can be held from there."""
    return (np.array([[-plan.room], [plan.room]]) - offset) / plan.hold
