"""What a UR controller running ur_rtde's script does at each tick, and the faults it can be given.

The register handshake follows the client's script. How servoJ smooths its target is an assumption, and
the arm stops as gently as its manual allows.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from mfcbf_jax.arms.models import ur_kinematics
from mfcbf_jax.cbf.ramp import ramp_towards
from mfcbf_jax.errors import InputError
from mfcbf_jax.robot.interface import Robot
from mfcbf_jax.robot.ur.recognition import pose_of
from mfcbf_jax.robot.ur.survey import BRAKING_DELAY, documented_braking

FAULTS = {
    "remote_off": "the pendant is in local mode from the start",
    "registers_in_use": "a fieldbus holds the input registers from the start",
    "program_running": "another program runs from the start",
    "brakes_on": "the robot is idle, in mode 5, from the start",
    "link_drop": "every connection closes, and the robot is gone",
    "link_flap": "every connection closes, and the robot accepts new ones",
    "control_flap": "the same, for the connection that carries commands only",
    "silence": "nothing more gets through either way, as with a pulled cable",
    "freeze": "the readings repeat, timestamp and all",
    "stuck_encoders": "positions and velocities repeat while the clock runs on",
    "protective_stop": "a protective stop",
    "safeguard_stop": "a safeguard stop, from which the program resumes after a second",
    "emergency_stop": "an emergency stop",
    "slider": "the speed slider is halved",
    "limiter": "a safety limit halves the speed, and the slider stays",
    "reduced_mode": "the robot goes into reduced mode, at half speed",
    "degrade": "the joints reach only 40% of their commanded speed",
}
_SAFETY_BITS = {"protective_stop": 1 << 2, "safeguard_stop": 1 << 4, "emergency_stop": 1 << 6 | 1 << 7}
_NORMAL, _REDUCED, _SAFETY_STOPPED = 1, 2, 1 << 10
_STOPPED, _PLAYING, _PAUSED = 1, 2, 4
_READY, _DONE = 1, 2
_CLEAR, _MOVE_J, _SPEED_J, _SPEED_STOP, _STOP_J, _SET_WATCHDOG, _STOP_SCRIPT = 0, 1, 9, 15, 34, 35, 255
_SERVO_J, _SERVO_STOP = 11, 16
_AT_ONCE = ("remote_off", "registers_in_use", "program_running", "brakes_on")
STALL = 0.025  # seconds: a longer gap in the commands, or pause of the emulator, is reported
_SERVO_ACCELERATION = 40.0
_HALT: float | None = None  # rad/s². If set, every emulated arm stops at this rate, with no delay.


class EmulatedController:
    """Drives `plant`. `fault` strikes `after` seconds of controller time from the first motion.

    With `after` negative it holds from the start. `model` is what the arm says that it is, and `tool` its TCP
    offset. As `hardware`, its serial number and its readings are like a real arm's. When its program stops or
    pauses, it keeps its speed for `braking_delay` seconds and then slows at `braking` rad/s², by default the
    gentlest that the model's manual allows.
    """

    def __init__(
        self,
        plant: Robot,
        *,
        fault: str | None = None,
        after: float = 1.0,
        slider: float = 1.0,
        cb3: bool = False,
        polyscope_x: bool = False,
        model: str | None = None,
        payload: float = 1.0,
        tool: Sequence[float] = (0, 0, 0, 0, 0, 0),
        hardware: bool = False,
        report: Callable[[str], None] = lambda event: None,
        braking: float | None = None,
        braking_delay: float = BRAKING_DELAY,
    ) -> None:
        if fault is not None and fault not in tuple(FAULTS):
            raise InputError(f"There is no fault {fault}. Choose from: {', '.join(FAULTS)}.")
        self.version = (3, 15, 0, 0) if cb3 else (10, 10, 0, 0) if polyscope_x else (5, 11, 1, 0)
        self.arm, self.serial = (
            ur_kinematics(model or ("ur5" if cb3 else "ur5e")),
            "20235512345" if hardware else "20235599999",
        )
        self._braking = documented_braking(self.arm.model) if braking is None else braking
        self._braking_delay, self._played_until = braking_delay, 0.0
        self._fixed = {"payload": payload, "tcp_offset": list(tool), "actual_current": [0.01 * hardware] * 6}
        self.period = 0.008 if cb3 else 0.002
        self._substeps = round(self.period / plant.period)
        if plant.joints != 6 or abs(self._substeps * plant.period - self.period) > 1e-9:
            raise InputError(f"The emulator needs six joints, and a period that divides {self.period} s.")
        self._plant, self._planned, self._after, self._report = plant, fault, after, report
        self.fault = fault if fault in _AT_ONCE else None
        self.time, self._ticks = 0.0, 0
        self._first_motion = self._resume_at = np.inf
        self._slider, self._safety, self._runtime = slider, _NORMAL, _STOPPED
        self._inputs: dict[str, Any] = {}
        self._fed, self._handshake = 0.0, 0
        self._end_program()
        self.target_velocity = np.zeros(6)
        self.state = plant.read()
        self.outputs: dict[str, Any] = {}
        self._limiter = 1.0
        if after < 0 and fault:
            self._strike()
        if fault == "program_running":
            self._runtime = _PLAYING
        self._publish()

    def write(self, registers: dict[str, Any]) -> None:
        """Registers hold their latest value, and are read once a tick."""
        self._inputs |= registers
        if "input_int_register_0" in registers:
            awaited = self._watchdog < np.inf or self._servo is not None
            if awaited and self.fault is None and (gap := self.time - self._fed) > STALL:
                self.note(f"stall of {gap:.3f} s between two commands")
            self._fed = self.time

    def load_program(self) -> None:
        if self._safety in (_NORMAL, _REDUCED) and self.fault not in ("remote_off", "brakes_on"):
            self._end_program()
            self._runtime, self._handshake = _PLAYING, _READY
            self.note("program started")

    def stop_program(self, why: str) -> None:
        if self._runtime != _STOPPED:
            self._end_program()
            self.note(f"program stopped by {why}")

    def note(self, event: str) -> None:
        self._report(f"{self.time:.3f} s  {event}")

    def tick(self) -> None:
        self._inject()
        if self._runtime == _PLAYING:
            if self.time - self._fed > self._watchdog:
                self._safety, self._runtime = _SAFETY_BITS["protective_stop"] | _SAFETY_STOPPED, _PAUSED
                self.note("program stopped by the watchdog: a protective stop, which leaves it paused")
            else:
                self._run_script()
        scale = self._slider * self._limiter
        if self._runtime == _PLAYING and self._servo is not None:
            self.target_velocity = ramp_towards(
                self.target_velocity, self._follow(scale), _SERVO_ACCELERATION * self.period
            )
        elif self._runtime == _PLAYING:
            target = scale * (self._speed if self._goal is None else self._towards(self._goal))
            self.target_velocity = ramp_towards(
                self.target_velocity, target, self._acceleration * self.period
            )
        else:
            self.target_velocity = ramp_towards(self.target_velocity, np.zeros(6), self._speed_shed())
        for _ in range(self._substeps):
            self._plant.send(self.target_velocity * (0.4 if self.fault == "degrade" else 1))
        self._ticks += 1
        self.time = round(self._ticks * self.period, 3)
        if self._runtime == _PLAYING:
            self._played_until = self.time
        self.state = self._plant.read()
        self._publish()

    def _speed_shed(self) -> float:
        """In this tick, by an arm whose program does not run."""
        if _HALT is not None:
            return _HALT * self.period
        braked = self.time + self.period - self._played_until - self._braking_delay
        return self._braking * min(max(braked, 0), self.period)

    def _end_program(self) -> None:
        self._runtime, self._watchdog, self._busy = _STOPPED, np.inf, False
        self._speed, self._acceleration = np.zeros(6), self._braking
        self._goal: np.ndarray | None = None
        self._servo: list[float] | None = None  # servoJ's arguments

    def _run_script(self) -> None:
        command = self._inputs.get("input_int_register_0", _CLEAR)
        arguments = [self._inputs.get(f"input_double_register_{k}", 0.0) for k in range(11)]
        if command == _CLEAR:
            self._busy, self._handshake = False, _READY
        elif not np.isfinite(sum(arguments)):
            self.stop_program("an argument that is not finite")
        elif command == _SPEED_J:
            self._speed, self._acceleration = np.array(arguments[:6]), arguments[6]
        elif command == _SERVO_J:
            self._smoothed: np.ndarray = self.state.q if self._servo is None else self._smoothed
            self._servo = arguments
        elif not self._busy:
            self._busy = True
            self._begin(command, arguments)
        elif command == _SET_WATCHDOG or (self._goal is None and not self.target_velocity.any()):
            self._handshake = _DONE

    def _begin(self, command: int, arguments: list[float]) -> None:
        if command == _SET_WATCHDOG and arguments[0] > 0:
            self._watchdog, self._fed = 1 / arguments[0], self.time
        elif command in (_SPEED_STOP, _STOP_J, _SERVO_STOP):
            self._servo = None
            self._speed, self._acceleration, self._goal = np.zeros(6), abs(arguments[0]), None
        elif command == _MOVE_J:
            self._goal, self._cruise, self._acceleration = np.array(arguments[:6]), *arguments[6:8]
        elif command == _STOP_SCRIPT:
            self.stop_program("the client")
        else:
            self.stop_program(f"command {command}, which is not emulated")

    def _follow(self, scale: float) -> np.ndarray:
        """The target is smoothed over the look-ahead, and the gain pulls the arm onto that."""
        assert self._servo is not None
        *target, _, _, _, lookahead, gain = self._servo
        pace = scale * (np.array(target) - self._smoothed) / lookahead
        self._smoothed = self._smoothed + self.period * pace
        return pace + np.sqrt(gain) / 2 * (self._smoothed - self.state.q)

    def _towards(self, goal: np.ndarray) -> np.ndarray:
        gap = goal - self.state.q
        distance = np.abs(gap).max()
        if distance < 1e-3:
            self._goal, self._speed = None, np.zeros(6)
            return self._speed
        return gap / distance * min(self._cruise, 4 * distance, np.sqrt(abs(self._acceleration) * distance))

    def _inject(self) -> None:
        if self._first_motion == np.inf and np.abs(self.target_velocity).max() > 1e-3 * (
            self._servo is not None
        ):
            self._first_motion = self.time
            self.note("first motion")
        if self.time >= self._resume_at:
            self._safety, self._resume_at, self._fed = _NORMAL, np.inf, self.time
            self._runtime = _PLAYING if self._runtime == _PAUSED else self._runtime
            self.note("safeguard cleared")
        if self.fault is None and self._planned is not None and self.time >= self._first_motion + self._after:
            self._strike()

    def _strike(self) -> None:
        self.fault = self._planned
        self.note(f"fault: {self.fault}")
        if self.fault == "slider":
            self._slider /= 2
        elif self.fault in ("limiter", "reduced_mode"):
            self._limiter, self._safety = 0.5, _NORMAL if self.fault == "limiter" else _REDUCED
        elif self.fault in _SAFETY_BITS:
            self._safety = _SAFETY_BITS[self.fault] | _SAFETY_STOPPED
            self._runtime = _PAUSED if self._runtime == _PLAYING else self._runtime
            self._resume_at = self.time + 1 if self.fault == "safeguard_stop" else np.inf

    def _publish(self) -> None:
        if self.fault == "freeze":
            return
        playing = self._runtime == _PLAYING
        self.outputs |= {
            "timestamp": self.time,
            "target_qd": self.target_velocity.tolist(),
            "runtime_state": self._runtime,
            "robot_mode": 5 if self.fault == "brakes_on" else 7,
            "robot_status_bits": 1 | playing << 1,
            "safety_status_bits": self._safety,
            "safety_mode": (self._safety & -self._safety).bit_length(),
            "speed_scaling": playing * self._limiter,
            "target_speed_fraction": self._slider,
            "output_int_register_0": self._handshake,
            **self._fixed,
        }
        if self.fault != "stuck_encoders":
            q = self.state.q.tolist()
            self.outputs |= {"actual_q": q, "target_q": q, "actual_qd": self.state.velocity.tolist()}

    def tool_pose(self) -> list[float]:
        """`actual_TCP_pose`, which is worked out only for a client that asks."""
        pose = self.arm.flange_pose(self.outputs["actual_q"]) @ pose_of(self._fixed["tcp_offset"])
        return [*pose[:3, 3], *Rotation.from_matrix(pose[:3, :3]).as_rotvec()]
