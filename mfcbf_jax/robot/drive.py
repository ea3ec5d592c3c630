"""The control loop: read one state, ask the controller, guard its command, send it."""

import gc
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any, Protocol

import numpy as np
from jaxtyping import Float

from mfcbf_jax.errors import RobotFault
from mfcbf_jax.robot.durations import Durations
from mfcbf_jax.robot.interface import JointBox, Joints, Robot, State, standing_command, takes_positions
from mfcbf_jax.robot.interrupts import PATIENCE, Interrupts, call_user_code, deferred_interrupts

Controller = Callable[[float, Joints], Any]
"""(seconds since the start, positions) to a velocity. Raising `StopIteration` ends the run normally."""

Guard = Callable[[float, State, Joints], tuple[Joints, Sequence[float]]]
"""(seconds, state, wanted velocity) to the velocity to send and more entries for the log's row."""

_FIRST_CALL_PATIENCE = 20.0  # the robot is still at rest, and the controller may be compiling


class RowSink(Protocol):
    def append(self, row: list[float], /) -> None: ...


@dataclass
class Run:
    """How a run went. The robot is at rest, or has been left to its own watchdog."""

    fault: RobotFault | None = None  # why it ended early
    seconds: float = 0.0  # on the robot's clock
    periods: Durations = field(default_factory=Durations)  # from one command to the next, on this host
    work: Durations = field(default_factory=Durations)  # from state to logged row, less the controller

    @property
    def ticks(self) -> int:
        return self.work.count


def drive(
    robot: Robot,
    controller: Controller,
    seconds: float,
    *,
    joints: Sequence[int] | None = None,
    guard: Guard | None = None,
    box: JointBox | None = None,
    log: RowSink | None = None,
    targets: bool = False,
) -> Run:
    """Run `controller` for `seconds`, then stop the robot. A fault or a signal is returned, not raised.

    The controller, the guard, the box and the log see only `joints`; the others are commanded zero.
    A row of the log is time, command, velocity, position, and what the guard adds.
    A robot that takes positions is sent, and logs, a target that moves at the commanded velocity; or, with
    `targets`, the command itself.
    """
    run = Run()
    chosen = np.arange(robot.joints) if joints is None else np.asarray(joints)
    with deferred_interrupts() as interrupts:
        gc.freeze()  # a full collection of what JAX has loaded would take many ticks
        try:
            interrupts.check()
            robot.start()
            _tick_until_done(robot, controller, seconds, chosen, guard, box, log, interrupts, run, targets)
        except RobotFault as fault:
            run.fault = fault
        finally:
            try:
                robot.stop()
            except RobotFault as fault:
                run.fault = run.fault or fault
            gc.unfreeze()
    return run


def _tick_until_done(
    robot: Robot,
    controller: Controller,
    seconds: float,
    joints: np.ndarray,
    guard: Guard | None,
    box: JointBox | None,
    log: RowSink | None,
    interrupts: Interrupts,
    run: Run,
    targets: bool,
) -> None:
    integrated = takes_positions(robot) and not targets
    wanted = _ask(controller, 0.0, robot.read().q[joints], _FIRST_CALL_PATIENCE)
    full = robot.read()  # afresh, since that first call may have been slow
    origin, sent = full.time, None
    while (t := full.time - origin) < seconds - robot.period / 2:
        began = perf_counter()
        state = State(full.time, full.q[joints], full.velocity[joints])
        if sent is not None:
            asked = perf_counter()
            wanted = _ask(controller, t, state.q.copy())
            began += perf_counter() - asked
        if wanted is None:
            return
        interrupts.check()
        if box is not None:
            _check_inside(box, state, joints)
        command, more = (wanted, ()) if guard is None else guard(t, state, wanted)
        whole = standing_command(robot)
        whole[joints] = command = whole[joints] + robot.period * command if integrated else command
        robot.send(whole)
        previous, sent = sent, perf_counter()
        if previous is not None:
            run.periods.add(sent - previous)
        if log is not None:
            log.append([state.time, *command.tolist(), *state.velocity.tolist(), *state.q.tolist(), *more])
        run.seconds = t + robot.period
        run.work.add(perf_counter() - began)
        full = robot.read()


def _ask(controller: Controller, t: float, q: Joints, patience: float = PATIENCE) -> Joints | None:
    """The controller's checked command, or None once it has finished."""
    try:
        answer = call_user_code("The controller", controller, t, q, patience=patience)
    except RobotFault as fault:
        if isinstance(fault.__cause__, StopIteration):
            return None
        raise
    try:
        command = np.array(answer, dtype=float)
    except (TypeError, ValueError):
        command = None
    if command is None or command.shape != q.shape:
        raise RobotFault(
            f"The controller must return {len(q)} velocities or targets, and returned {answer!r:.200}."
        )
    if not math.isfinite(sum(command.tolist())):
        raise RobotFault(f"The controller returned NaN or infinity: {command.tolist()}.")
    return command


def _check_inside(box: JointBox, state: State, joints: np.ndarray) -> None:
    outside = (state.q < box.lower) | (state.q > box.upper)
    if outside.any():
        k = int(outside.argmax())
        raise RobotFault(
            f"Joint {joints[k]} left the agreed box: it is at {state.q[k]:.3f}, "
            f"outside {box.lower[k]:.3f} to {box.upper[k]:.3f}."
        )


@dataclass(frozen=True)
class Recording:
    """A short run kept in memory. With a `fault` it was cut short, and says nothing of the rest."""

    time: Float[np.ndarray, " ticks"]
    command: Float[np.ndarray, "ticks joints"]
    velocity: Float[np.ndarray, "ticks joints"]
    q: Float[np.ndarray, "ticks joints"]
    fault: RobotFault | None


def record_trial(
    robot: Robot,
    controller: Controller,
    seconds: float,
    *,
    joints: Sequence[int] | None = None,
    guard: Guard | None = None,
    box: JointBox | None = None,
) -> Recording:
    """`drive`, returning what happened at each tick. Any number of trials can share one connection."""
    rows: list[list[float]] = []
    run = drive(robot, controller, seconds, joints=joints, guard=guard, box=box, log=rows)
    width = 1 + 3 * (robot.joints if joints is None else len(joints))
    table = np.array([row[:width] for row in rows]).reshape(-1, width)
    command, velocity, q = np.split(table[:, 1:], 3, axis=1)
    return Recording(table[:, 0], command, velocity, q, run.fault)


def move_to(
    robot: Robot,
    goal: Joints,
    speed: float,
    *,
    joints: Sequence[int] | None = None,
    box: JointBox | None = None,
    gain: float = 4.0,
    tolerance: float = 0.005,
    guard: Guard | None = None,
) -> None:
    """Go straight to `goal` in joint space, and stop within `tolerance` of it on every joint.

    `gain` (1/s) must be one at which the robot does not ring, as a certificate's α is. Raises `RobotFault`.
    """
    braking = (robot.acceleration or math.inf) / 2

    def distance_left() -> float:
        q = robot.read().q
        return float(np.abs(goal - (q if joints is None else q[list(joints)])).max())

    def approach(t: float, q: Joints) -> Joints:
        distance = float(np.abs(goal - q).max())
        if distance < tolerance / 2:
            raise StopIteration
        return (goal - q) / distance * min(speed, gain * distance, math.sqrt(braking * distance))

    for _ in range(4):  # a slow robot coasts past, and comes back more gently
        if (distance := distance_left()) < tolerance:
            return
        if fault := drive(
            robot, approach, 2 * distance / speed + 12 / gain, joints=joints, box=box, guard=guard
        ).fault:
            raise fault
        gain /= 2
    if (distance := distance_left()) >= tolerance:
        raise RobotFault(f"The robot did not reach the pose it was sent to: it stopped {distance:.3f} away.")
