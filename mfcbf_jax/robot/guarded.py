"""A controller run behind the guard, or behind the filter and the tube monitor."""

import math
import warnings
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import partial
from operator import truediv
from pathlib import Path
from typing import Any

import jax
import numpy as np

from mfcbf_jax.barriers.joint_space import Barriers, as_tuple, barrier_values
from mfcbf_jax.cbf.command import Status
from mfcbf_jax.cbf.tube_monitor import SLIGHT, TubeMonitor
from mfcbf_jax.certify.certificate import Certificate
from mfcbf_jax.errors import InputError, RobotFault
from mfcbf_jax.guard._explanation import _AGAIN, ExplainedInfo
from mfcbf_jax.guard.compiled import NO_RESPONSE, speed_limit
from mfcbf_jax.robot.coverage import certified_speed, check_coverage, hold_for, longest_tick, takes_guard
from mfcbf_jax.robot.drive import Controller, Run, drive
from mfcbf_jax.robot.interface import Joints, Robot, State, speed_limits, standing_command, takes_positions
from mfcbf_jax.robot.interrupts import call_user_code, deferred_interrupts
from mfcbf_jax.robot.log_stream import open_log
from mfcbf_jax.runtime.arrays import Numbers
from mfcbf_jax.sim._compiled_shield import compile_shield
from mfcbf_jax.sim._shields import certified_shield

_AT_REST = 0.05  # beyond the tube's floor
_PAUSE = 0.07  # seconds: the longest that the filter's command may stand
_PACE_WINDOW = 1.0  # seconds over which the ticks' lateness is averaged
_RELIEF = 1.0  # seconds: the longest that a servo's run goes on after a trip, so that it stops pressing
STOPS = {
    Status.INFEASIBLE: "No command within the certified speeds keeps every barrier: they conflict, "
    "or an obstacle is too fast.",
    Status.INVALID: "A barrier gave NaN or infinity.",
    Status.LATE: "A command stood for longer than hold allows: the controller is too slow, or this "
    "computer is overloaded. Do slow work in another process, or raise hold.",
    Status.STALE: "The robot's state stood still for longer than hold allows: look at the link to it.",
    Status.OFF_TRACK: "The robot left the certified error bound: it is not where its commands should "
    "have put it. Look for a contact, a changed payload or a speed limit, then record and learn again.",
}


def check_start(info: ExplainedInfo, nearest: str | None) -> None:
    """Raise `InputError` unless the guard's `info`, for a robot that is to stand still, shows it safe."""
    if info.h_min < 0:
        which = f" ({nearest})" if nearest else ""
        raise InputError(
            f"The start is not safe: h = {info.h_min:.4f}, inside an obstacle or beyond a limit{which}. "
            "Move the robot clear, or correct the obstacle."
        )
    if info.status in STOPS:
        raise InputError(f"The start is not safe. {STOPS[info.status]} {info.reason}")


class GuardedRun:
    """One run, checked and compiled without moving the robot. `run_guarded` describes the arguments.

    The controller and the barriers see positions less `origin`. Without `filtered`, h is only recorded.
    `row_names` let an unsafe start say what it touches.
    """

    def __init__(
        self,
        robot: Robot,
        certificate: Certificate,
        barriers: Barriers | Callable[[float], Barriers],
        *,
        joints: Sequence[int] | None = None,
        max_speed: Numbers | None = None,
        origin: Joints | None = None,
        filtered: bool = True,
        row_names: Sequence[str] = (),
        hold: float | None = None,
        steer: bool = True,
        guard: bool = True,
        braking: float | None = None,
        braking_delay: float | None = None,
        contact: bool | Numbers = False,
        lead: Numbers | None = None,
        endless: Sequence[int] = (),
    ) -> None:
        self.joints = list(certificate.joints if joints is None else joints)
        self.warnings = check_coverage(certificate, robot, self.joints)
        certified = certified_speed(certificate, self.joints)
        self.max_speed = np.minimum(speed_limit(max_speed, certified), speed_limits(robot)[self.joints])
        self._robot, self._certificate, self._filtered = robot, certificate, filtered
        self._origin = np.zeros(len(self.joints)) if origin is None else origin
        self._positions = takes_positions(robot)
        self._barriers_at = barriers if callable(barriers) else None
        try:
            at_first = barriers(0.0) if callable(barriers) else barriers
            self.guarded = guard and filtered and takes_guard(certificate)
            self.hold = (hold_for(robot) if hold is None else hold) if self.guarded else None
            options: dict[str, Any] = {"hold": self.hold if self.guarded else hold, "steer": steer}
            for name, given in (("braking", braking), ("braking_delay", braking_delay)):
                own = getattr(robot, name, None) if self.guarded and not self._positions else None
                options[name] = own if given is None else given
            if self.guarded:
                options |= {"contact": contact, "lead": lead, "endless": endless}
            elif contact is not False or lead is not None or np.size(endless):
                raise InputError("contact, lead and endless need the guard, and this run is not behind it")
            shield = certified_shield(
                certificate, guard=self.guarded, joints=self.joints, max_speed=self.max_speed, **options
            )
            self._safe = compile_shield(shield, at_first, self.joints, robot.period)
            self.warnings += [NO_RESPONSE] * (guard and filtered and certificate.response is None)
        except ValueError as error:
            raise InputError(f"No filter can be made for joints {self.joints}: {error}.") from error
        self._new_monitor = partial(
            TubeMonitor, certificate.tubes, robot.period, slight=SLIGHT * float(certified.max())
        )
        self._monitor = self._new_monitor()
        self._explain: Callable[[], str] | None = None  # more on the fault that the guard found
        self._trip: RobotFault | None = None  # that a servo's run will end with, once it is relieved
        self._relief_ticks = 0  # that are left
        self._statuses = [0] * len(Status)
        self._min_h = math.inf
        self._slowed, self._error_share = 0, 0.0
        self.wanted = self.command = np.zeros(len(self.joints))  # at the latest tick
        self._speeds = self.max_speed.tolist()
        self._longest_tick = longest_tick(certificate, robot.period)
        self._window_start, self._window_ticks, self._last_tick = 0.0, 0, 0.0
        self._check_start(at_first, row_names)

    def _check_start(self, barriers: Barriers, row_names: Sequence[str]) -> None:
        state = self._robot.read()
        if np.linalg.norm(state.velocity[self.joints]) > _AT_REST + 2 * self._certificate.tube.floor:
            raise InputError("The robot is moving. A guarded run starts at rest.")
        self.q = state.q[self.joints] - self._origin  # the latest position
        _, info = self._safe(self.q, self.q * (self._positions and self.guarded), time=0.0)
        self._safe.reset()
        nearest = None
        if info.h_min < 0 and row_names:
            nearest = row_names[int(jax.jit(barrier_values)(as_tuple(barriers), self.q).argmin())]
        check_start(info, nearest)
        if info.status == Status.FILTERED and self._filtered:
            self.warnings.append(
                "An obstacle is near or coming closer: the robot will be moved away from it."
            )

    def run(
        self, controller: Controller, seconds: float, log: str | Path | None = None, velocities: bool = False
    ) -> Run:
        """Move the robot. A fault is returned, not raised.

        The controller returns what the robot takes, unless it is one of `velocities`.
        """
        if not seconds > 0:
            raise InputError(f"A run must last a positive number of seconds, not {seconds}.")

        def wanted_at(t: float, q: Joints) -> Any:
            if self._trip is not None:
                return self._during_relief()
            if t >= seconds - robot.period / 2:
                raise StopIteration
            wanted = controller(t, q - self._origin)
            return self._jogged(wanted) if self._positions and velocities else wanted

        robot = self._robot
        more = ("h_min", "filter_status", "tube_error", "tube_bound", "error_share")
        with deferred_interrupts():
            robot.start()
            self.begin()
            guard = self._guard_target if self._positions else self._guard
            with nullcontext() if log is None else open_log(log, robot, self.joints, more) as rows:
                # The run ends itself, since relief may outlast its seconds.
                run = drive(
                    robot, wanted_at, math.inf, joints=self.joints, guard=guard, log=rows, targets=True
                )
        if self._explain is not None:  # Only now, since finding the words may take many ticks.
            later = f" The target may still press, as its relief was cut short: {run.fault}"
            cut_short = self._trip is not None and run.fault is not None
            run.fault = RobotFault(f"{self._trip or run.fault} {self._explain()}{later * cut_short}")
        return run

    def _during_relief(self) -> Joints:
        """Stands in for the controller after a trip. The guard takes the target back, whatever is wanted."""
        self._relief_ticks -= 1
        if self._relief_ticks < 0 or self._safe.recover():
            raise StopIteration
        return self._target()

    def begin(self) -> None:
        """The robot is at rest, and a run's clock starts at zero."""
        self._safe.reset(*[self._target()] * (self._positions and self.guarded))
        self._monitor, self._explain, self._trip = self._new_monitor(), None, None
        self._relief_ticks = math.ceil(_RELIEF / self._robot.period)
        self._window_start, self._window_ticks, self._last_tick = 0.0, 0, 0.0

    def guard_velocity(self, t: float, state: State, wanted: Joints) -> Joints:
        """One tick, for a caller who drives the robot by velocities itself."""
        target = self._jogged(wanted) if self._positions and self.guarded else None
        command, _ = self._guard(t, state, wanted, target)
        if self._trip is not None:
            raise self._trip
        return command

    def summary(self, run: Run) -> dict[str, Any]:
        """What came of `run`, ready for JSON."""
        return {
            "min_h": self._min_h if math.isfinite(self._min_h) else None,
            "crossed": self._min_h < 0,
            "fault": None if run.fault is None else str(run.fault),
            "filtered": self._filtered,
            "guard": self.guarded,
            "hold": self.hold,
            "largest_error_share": self._error_share if self.guarded else None,
            "simulated": self._robot.simulated,
            "seconds": run.seconds,
            "ticks": run.ticks,
            "statuses": {status.name: self._statuses[status] for status in Status},
            "slowed_ticks": self._slowed,
            "longest_outside_tube": self._monitor.most_outside,
            "timing": {"period_ms": run.periods.milliseconds(), "work_ms": run.work.milliseconds()},
        }

    def _target(self) -> Joints:
        return standing_command(self._robot)[self.joints] - self._origin

    def _jogged(self, velocity: Joints) -> Joints:
        return self._target() + getattr(self._safe, "travel_to_come", 0.0) + self._robot.period * velocity

    def _guard_target(self, t: float, state: State, wanted: Joints) -> tuple[Joints, Sequence[float]]:
        standing, period = self._target(), self._robot.period
        velocity, more = self._guard(t, state, (wanted - standing) / period, wanted if self.guarded else None)
        return self._origin + standing + period * velocity, more

    def _guard(
        self, t: float, state: State, wanted: Joints, target: Joints | None = None
    ) -> tuple[Joints, Sequence[float]]:
        """The velocity to send. A guard that takes positions is given the wanted `target`."""
        self._check_pace(t)
        asked, wanted = wanted, self._within_speed(wanted)
        self._slowed += wanted is not asked
        barriers = self._barriers_at and call_user_code("The barriers' function", self._barriers_at, t)
        self.q = state.q - self._origin
        try:
            command, info = self._safe(self.q, wanted if target is None else target, barriers, time=t)
        except ValueError as error:
            raise RobotFault(f"The barriers cannot be used: {error}.") from error
        h, status, share, _ = info
        if target is not None:
            command = (command - self._target()) / self._robot.period
        self._min_h, self._error_share = min(self._min_h, h), max(self._error_share, share)
        if not self._filtered:
            command, status = wanted, Status.PASSED
        self._statuses[status] += 1
        if self._filtered and (h < 0 or status in STOPS):
            self._end_run(info)
        command, monitor = self._within_speed(command), self._monitor  # the filter rounds
        if not monitor.update(state.time, command.tolist(), state.velocity.tolist()) and not self.guarded:
            raise RobotFault(
                f"Tracking left the certified tube: the velocity error is {monitor.error:.3g}, and "
                f"{monitor.bound:.3g} is allowed. Look for a contact, a changed payload or a speed limit, "
                "then record and learn again."
            )
        self.wanted, self.command = wanted, command
        return command, (h, status, monitor.error, monitor.bound, share)

    def _end_run(self, info: ExplainedInfo) -> None:
        """Raise the fault that the guard found. A servo's trip is kept instead, until it is relieved."""
        if info.h_min < 0:
            self._explain = lambda: f"The closest was {info.closest}."
            fault = RobotFault(
                f"The robot crossed a boundary (h = {self._min_h:.2g}). Do not rely on this certificate here."
            )
        elif self._trip is None:
            self._explain = lambda: info.reason.removesuffix(f" {_AGAIN}")  # a run is not reset
            fault = RobotFault(STOPS[info.status])
        else:
            return
        if not (self._positions and info.status == Status.OFF_TRACK):
            raise fault
        self._trip = fault

    def _within_speed(self, command: Joints) -> Joints:
        """The same command, or a slower one in its direction."""
        excess = max(map(abs, map(truediv, command.tolist(), self._speeds)))
        return command if excess <= 1 else command / (excess * (1 + 1e-12))

    def _check_pace(self, t: float) -> None:
        """Ticks that are late all the time add a delay that the certificate has not seen."""
        pause, self._last_tick = t - self._last_tick, t
        # The guard allows for a pause, and a target that stands moves nothing further. The filter does
        # neither.
        if (
            pause > max(_PAUSE, 2 * self._robot.period)
            and self._filtered
            and not (self.guarded or self._positions)
        ):
            raise RobotFault(
                f"A command stood for {pause:.2g} s, which α and the margin do not cover: the controller is "
                "too slow, or this computer is overloaded. The guard allows for such pauses."
            )
        if (span := t - self._window_start) >= _PACE_WINDOW:
            if (tick := span / self._window_ticks) > self._longest_tick:
                raise RobotFault(
                    f"The loop ran at {1 / tick:.0f} Hz, and the certificate is for "
                    f"{1 / self._robot.period:.0f} Hz: the controller is too slow, or this computer is "
                    "overloaded. Do slow work in another process."
                )
            self._window_start, self._window_ticks = t, 0
        self._window_ticks += 1


def run_guarded(
    robot: Robot,
    controller: Controller,
    certificate: Certificate,
    barriers: Barriers | Callable[[float], Barriers],
    seconds: float,
    *,
    joints: Sequence[int] | None = None,
    max_speed: Numbers | None = None,
    log: str | Path | None = None,
    hold: float | None = None,
    steer: bool = True,
    braking: float | None = None,
    braking_delay: float | None = None,
    contact: bool | Numbers = False,
    lead: Numbers | None = None,
    endless: Sequence[int] = (),
) -> dict[str, Any]:
    """Send `controller(t, q)` through the guard for `seconds`, and return the least h and the timing.

    For a robot that takes positions, the controller returns a target.
    The controller and the barriers work in `joints`, by default the certificate's; the others are held still.
    `barriers` may be a function of t, which is also the clock of their frames and sightings. Commands are
    slowed to `max_speed`, by default the certified speeds. `log` names a new CSV file. `hold` is the longest
    pause that is tolerated, by default the robot's watchdog time. The other arguments are as for
    `make_guard`; `braking` and `braking_delay` default to the robot's own, if it has them. A certificate of
    the paper's design, or with no response, runs behind the filter.

    Raises `InputError`, before any motion, if the certificate does not cover the robot or the start is
    not safe. Raises `RobotFault`, after stopping the robot, if the run ends early or is interrupted.
    If a robot that takes positions leaves its error bound, the guard first takes its target back to where it
    is, within a second, so that it does not go on pressing.
    """
    options: dict[str, Any] = {
        "hold": hold,
        "steer": steer,
        "braking": braking,
        "braking_delay": braking_delay,
        "contact": contact,
        "lead": lead,
        "endless": endless,
    }
    guarded = GuardedRun(robot, certificate, barriers, joints=joints, max_speed=max_speed, **options)
    for warning in guarded.warnings:
        warnings.warn(warning, stacklevel=2)
    run = guarded.run(controller, seconds, log)
    if run.fault is not None:
        raise run.fault
    return guarded.summary(run)
