"""A Universal Robots arm, driven through the ur_rtde client in a child process."""

import contextlib
import importlib.util
import json
import os
import signal
import socket
import subprocess
import sys
import tempfile
import warnings
from typing import Self

import numpy as np

from mfcbf_jax.errors import InputError, RobotFault
from mfcbf_jax.robot.durations import Durations
from mfcbf_jax.robot.forks import close_in_children
from mfcbf_jax.robot.interface import UR_LIMITS, Joints, State
from mfcbf_jax.robot.ur import client
from mfcbf_jax.robot.ur.recognition import Reported, model_at, position_limits, setup_of
from mfcbf_jax.robot.ur.survey import BRAKING_DELAY, documented_braking

_CONNECT_TIMEOUT = 7.0
_READ_TIMEOUT = 2.0
_STOP_TIMEOUT = 6.0
_LIVES_ON = "THE ROBOT'S PROGRAM DID NOT END, and would move the arm if resumed: stop it on the pendant."
_RANGES = {"acceleration": (0.1, 40), "watchdog": (0.03, 0.3), "gain": (100, 2000), "lookahead": (0.03, 0.2)}


class URRobot:
    """The `Robot` at `host`, for use in a `with` block. Connecting changes nothing on it.

    `acceleration` (rad/s²) is speedJ's setting. The robot stops itself after `watchdog` seconds without
    a command. The first fault is final: every later call raises it again.

    With `command="position"` it is sent targets, through servoJ with this `gain` and `lookahead` (seconds).
    `hindrances` says why it could not start, as found on connecting, `unchecked` what it could not be asked,
    and `setup` which robot it is. `braking` and `braking_delay` are its own stop, as its manual promises it.
    """

    joints = 6
    unit = "rad/s"
    max_speed = client.MAX_SPEED
    position_limit = UR_LIMITS

    def __init__(
        self,
        host: str,
        *,
        acceleration: float = 5.0,
        watchdog: float = 0.2,
        command: str = "velocity",
        gain: float = 300,
        lookahead: float = 0.1,
    ) -> None:
        _check_arguments(
            host, command, acceleration=acceleration, watchdog=watchdog, gain=gain, lookahead=lookahead
        )
        servo = (
            {"servo_lookahead": float(lookahead), "servo_gain": float(gain)} if command == "position" else {}
        )
        self.command, self.acceleration = command, None if servo else float(acceleration)
        self.watchdog = watchdog
        self._fault: str | None = None
        self._started = False
        self.latency = Durations()  # from reading a state to the return of its speedJ
        self._printed = tempfile.TemporaryFile()  # noqa: SIM115
        self._channel, theirs = socket.socketpair()
        self._owner = os.getpid()
        close_in_children(self, self._channel.fileno)
        with theirs:
            arguments = [
                str(theirs.fileno()),
                host,
                str(acceleration),
                str(watchdog),
                *map(str, servo.values()),
            ]
            self._process = subprocess.Popen(
                [sys.executable, "-P", client.__file__, *arguments],
                stdin=subprocess.DEVNULL,
                stdout=self._printed,
                stderr=self._printed,
                pass_fds=[theirs.fileno()],
                start_new_session=True,  # so that it outlives Ctrl-C and SIGKILL, to brake the arm
            )
        try:
            silence = f"No robot at {host} finished connecting. Check the address, and restart the robot."
            facts = json.loads(self._ask(None, _CONNECT_TIMEOUT, silence).rstrip(b"\0"))
        except BaseException:
            self.close()
            raise
        self.period: float = facts["period"]
        self.speed_scaling: float | None = facts["scaling"]
        self.simulated: bool = facts["simulated"]
        self.hindrances: list[str] = facts["hindrances"] + [client.IN_USE] * facts["in_use"]
        self.unchecked = [client.REMOTE_ASSUMED] * client.remote_is_assumed(facts)
        self.reported = Reported(*(np.array(facts[name] or ()) for name in Reported._fields))
        self.ur_model = facts["model"] or model_at(self.reported)
        self.setup = setup_of(facts, self.ur_model) | servo
        self.braking, self.braking_delay = documented_braking(self.ur_model), BRAKING_DELAY
        self.joint_speeds, self.position_limit = np.array(facts["speeds"]), position_limits(self.ur_model)
        self.target = self.reported.q

    def start(self) -> None:
        if not self._started:
            silence = " ".join([client.NOT_STARTED, *self.unchecked])
            self.target = np.array(
                client.COMMAND.unpack_from(self._ask(client.START, _CONNECT_TIMEOUT, silence))
            )
            self._started = True

    def read(self) -> State:
        latency, time, *values = client.STATE.unpack_from(self._ask(client.READ, _READ_TIMEOUT))
        if latency:
            self.latency.add(latency)
        if not self._started:
            self.target = np.array(values[:6])
        return State(time, np.array(values[:6]), np.array(values[6:]))

    def send(self, velocity: Joints) -> None:
        """A velocity, or with `command="position"` a target within one period's travel of the last."""
        self._tell(client.SEND, client.COMMAND.pack(*velocity.tolist()))
        self.target = velocity

    def stop(self) -> None:
        self._ask(client.STOP, _STOP_TIMEOUT)

    def close(self) -> None:
        """Brake, end the robot's program and disconnect."""
        self._fault = self._fault or "The connection to the robot is closed."
        if os.getpid() != self._owner or self._printed.closed:
            return
        with contextlib.suppress(OSError):
            self._channel.shutdown(socket.SHUT_RDWR)
        self._channel.close()
        if self._ended() == client.UNCONFIRMED and _LIVES_ON not in self._fault:
            warnings.warn(_LIVES_ON, stacklevel=2)
        self._printed.close()

    def _ended(self) -> int:
        try:
            return self._process.wait(2.5)
        except subprocess.TimeoutExpired:
            self._process.kill()
            return self._process.wait()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _tell(self, kind: bytes, payload: bytes = b"") -> None:
        if self._fault is not None:
            raise RobotFault(self._fault)
        with contextlib.suppress(OSError):  # if the client has gone, the next answer says why
            client.send_frame(self._channel, kind, payload)

    def _ask(self, kind: bytes | None, timeout: float, silence: str = "") -> bytes:
        if kind is not None:
            self._tell(kind)
        if self._channel.gettimeout() != timeout:
            self._channel.settimeout(timeout)
        try:
            answer, payload = client.receive_frame(self._channel)
        except TimeoutError:
            self._process.kill()
            self._fault = silence or "The ur_rtde client hung. The arm was left to the robot's watchdog."
        except BaseException:  # an answer is still to come, so later ones would be out of step
            self.close()
            raise
        else:
            if answer == client.DONE:
                return payload
            self._fault = payload.rstrip(b"\0").decode(errors="replace") or self._why_it_died()
            self._fault += f" {_LIVES_ON}" * (self._ended() == client.UNCONFIRMED)
        raise RobotFault(self._fault)

    def _why_it_died(self) -> str:
        code = self._process.wait()
        self._printed.seek(0)
        printed = self._printed.read().decode(errors="replace")
        how = signal.strsignal(-code) if code < 0 else f"exit code {code}: {printed.strip()[-200:]}"
        cause = f"The ur_rtde client crashed ({how}). The arm was left to the robot's watchdog."
        lost = "closed the connection" in printed or "reconnecting" in printed.lower()
        return f"{client.LINK_LOST} {cause}" if lost else cause


def _check_arguments(host: str, command: str, **numbers: float) -> None:
    if not isinstance(host, str) or not host.strip():
        raise InputError(f"The robot's host must be its address or name, not {host!r}.")
    if command not in ("velocity", "position"):
        raise InputError(f"The robot's command must be velocity or position, not {command!r}.")
    for name, value in numbers.items():
        lowest, highest = _RANGES[name]
        if isinstance(value, bool) or not isinstance(value, int | float) or not lowest <= value <= highest:
            raise InputError(f"The robot's {name} must be from {lowest} to {highest}, not {value!r}.")
    if os.name != "posix":
        raise InputError("Driving a UR needs Linux: elsewhere the client cannot be kept from reconnecting.")
    if importlib.util.find_spec("rtde_control") is None:
        raise InputError("Driving a UR needs the ur_rtde package: pip install 'ur_rtde>=1.6.5,<1.7'")
