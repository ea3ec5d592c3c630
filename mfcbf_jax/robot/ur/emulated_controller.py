"""What a UR controller running ur_rtde's script does at each tick, and the faults it can be given.

The register handshake follows the client's script. How a real arm brakes, and whether a safety stop
pauses or ends its program, are assumptions.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from mfcbf_jax.errors import InputError
from mfcbf_jax.robot.interface import Robot
from mfcbf_jax.safety.ramp import ramp_towards

FAULTS = {
    "remote_off": "the pendant is in local mode from the start",
    "registers_in_use": "a fieldbus holds the input registers from the start",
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
    "degrade": "the joints reach only 40% of their commanded speed",
}
_SAFETY_BITS = {"protective_stop": 1 << 2, "safeguard_stop": 1 << 4, "emergency_stop": 1 << 6 | 1 << 7}
_NORMAL, _SAFETY_STOPPED = 1, 1 << 10
_STOPPED, _PLAYING, _PAUSED = 1, 2, 4
_READY, _DONE = 1, 2
_CLEAR, _MOVE_J, _SPEED_J, _SPEED_STOP, _STOP_J, _SET_WATCHDOG, _STOP_SCRIPT = 0, 1, 9, 15, 34, 35, 255
_HALT = 10.0  # rad/s², when the program stops or pauses


class EmulatedController:
    """Drives `plant`. `fault` strikes `after` seconds of controller time from the first motion."""

    def __init__(
        self,
        plant: Robot,
        *,
        fault: str | None = None,
        after: float = 1.0,
        slider: float = 1.0,
        cb3: bool = False,
        report: Callable[[str], None] = lambda event: None,
    ) -> None:
        if fault is not None and fault not in tuple(FAULTS):
            raise InputError(f"There is no fault {fault}. Choose from: {', '.join(FAULTS)}.")
        self.version = (3, 15, 0, 0) if cb3 else (5, 11, 1, 0)
        self.period = 0.008 if cb3 else 0.002
        self._substeps = round(self.period / plant.period)
        if plant.joints != 6 or abs(self._substeps * plant.period - self.period) > 1e-9:
            raise InputError(f"The emulator needs six joints, and a period that divides {self.period} s.")
        self._plant, self._planned, self._after, self._report = plant, fault, after, report
        self.fault = fault if fault in ("remote_off", "registers_in_use") else None
        self.time, self._ticks = 0.0, 0
        self._first_motion = self._resume_at = np.inf
        self._slider, self._safety, self._runtime = slider, _NORMAL, _STOPPED
        self._inputs: dict[str, Any] = {}
        self._fed, self._handshake = 0.0, 0
        self._end_program()
        self.target_velocity = np.zeros(6)
        self.state = plant.read()
        self.outputs: dict[str, Any] = {}
        self._publish()

    def write(self, registers: dict[str, Any]) -> None:
        """Registers hold their latest value, and are read once a tick."""
        self._inputs |= registers
        if "input_int_register_0" in registers:
            self._fed = self.time

    def load_program(self) -> None:
        if self._safety == _NORMAL and self.fault != "remote_off":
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
                self.stop_program("the watchdog")
            else:
                self._run_script()
        if self._runtime == _PLAYING:
            target = self._slider * (self._speed if self._goal is None else self._towards(self._goal))
            self.target_velocity = ramp_towards(
                self.target_velocity, target, self._acceleration * self.period
            )
        else:
            self.target_velocity = ramp_towards(self.target_velocity, np.zeros(6), _HALT * self.period)
        for _ in range(self._substeps):
            self._plant.send(self.target_velocity * (0.4 if self.fault == "degrade" else 1))
        self._ticks += 1
        self.time = round(self._ticks * self.period, 3)
        self.state = self._plant.read()
        self._publish()

    def _end_program(self) -> None:
        self._runtime, self._watchdog, self._busy = _STOPPED, np.inf, False
        self._speed, self._acceleration = np.zeros(6), _HALT
        self._goal: np.ndarray | None = None

    def _run_script(self) -> None:
        command = self._inputs.get("input_int_register_0", _CLEAR)
        arguments = [self._inputs.get(f"input_double_register_{k}", 0.0) for k in range(8)]
        if command == _CLEAR:
            self._busy, self._handshake = False, _READY
        elif not np.isfinite(sum(arguments)):
            self.stop_program("an argument that is not finite")
        elif command == _SPEED_J:
            self._speed, self._acceleration = np.array(arguments[:6]), arguments[6]
        elif not self._busy:
            self._busy = True
            self._begin(command, arguments)
        elif command == _SET_WATCHDOG or (self._goal is None and not self.target_velocity.any()):
            self._handshake = _DONE

    def _begin(self, command: int, arguments: list[float]) -> None:
        if command == _SET_WATCHDOG and arguments[0] > 0:
            self._watchdog, self._fed = 1 / arguments[0], self.time
        elif command in (_SPEED_STOP, _STOP_J):
            self._speed, self._acceleration, self._goal = np.zeros(6), abs(arguments[0]), None
        elif command == _MOVE_J:
            self._goal, self._cruise, self._acceleration = np.array(arguments[:6]), *arguments[6:]
        elif command == _STOP_SCRIPT:
            self.stop_program("the client")
        else:
            self.stop_program(f"command {command}, which is not emulated")

    def _towards(self, goal: np.ndarray) -> np.ndarray:
        gap = goal - self.state.q
        distance = np.abs(gap).max()
        if distance < 1e-3:
            self._goal, self._speed = None, np.zeros(6)
            return self._speed
        return gap / distance * min(self._cruise, 4 * distance, np.sqrt(abs(self._acceleration) * distance))

    def _inject(self) -> None:
        if self._first_motion == np.inf and self.target_velocity.any():
            self._first_motion = self.time
            self.note("first motion")
        if self.time >= self._resume_at:
            self._safety, self._resume_at, self._fed = _NORMAL, np.inf, self.time
            self._runtime = _PLAYING if self._runtime == _PAUSED else self._runtime
            self.note("safeguard cleared")
        if self.fault is not None or self._planned is None or self.time < self._first_motion + self._after:
            return
        self.fault = self._planned
        self.note(f"fault: {self.fault}")
        if self.fault == "slider":
            self._slider /= 2
        elif self.fault in _SAFETY_BITS:
            self._safety = _SAFETY_BITS[self.fault] | _SAFETY_STOPPED
            if self.fault == "safeguard_stop":
                self._runtime = _PAUSED if self._runtime == _PLAYING else self._runtime
                self._resume_at = self.time + 1
            else:
                self.stop_program("the safety system")

    def _publish(self) -> None:
        if self.fault == "freeze":
            return
        playing = self._runtime == _PLAYING
        self.outputs |= {
            "timestamp": self.time,
            "target_qd": self.target_velocity.tolist(),
            "runtime_state": self._runtime,
            "robot_mode": 7,
            "robot_status_bits": 1 | playing << 1,
            "safety_status_bits": self._safety,
            "safety_mode": (self._safety & -self._safety).bit_length(),
            "speed_scaling": float(playing),
            "target_speed_fraction": self._slider,
            "output_int_register_0": self._handshake,
        }
        if self.fault != "stuck_encoders":
            q = self.state.q.tolist()
            self.outputs |= {"actual_q": q, "target_q": q, "actual_qd": self.state.velocity.tolist()}
