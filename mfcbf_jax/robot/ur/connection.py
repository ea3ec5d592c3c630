"""A Universal Robots arm, driven through the ur_rtde client in a child process."""

import contextlib
import importlib.util
import os
import signal
import socket
import subprocess
import sys
import tempfile
from typing import Self

import numpy as np

from mfcbf_jax.errors import InputError, RobotFault
from mfcbf_jax.robot.durations import Durations
from mfcbf_jax.robot.interface import UR_LIMITS, Joints, State
from mfcbf_jax.robot.ur import client

_CONNECT_TIMEOUT = 7.0
_READ_TIMEOUT = 2.0
_STOP_TIMEOUT = 6.0


class URRobot:
    """The `Robot` at `host`, for use in a `with` block. Connecting changes nothing on it.

    `acceleration` (rad/s²) is speedJ's setting. The robot stops itself after `watchdog` seconds without
    a command. The first fault is final: every later call raises it again.
    """

    joints = 6
    unit = "rad/s"
    max_speed = client.MAX_SPEED
    position_limit = UR_LIMITS

    def __init__(self, host: str, *, acceleration: float = 5.0, watchdog: float = 0.2) -> None:
        _check_arguments(host, acceleration, watchdog)
        self.acceleration: float | None = float(acceleration)
        self.watchdog = watchdog
        self._fault: str | None = None
        self._started = False
        self.latency = Durations()  # from reading a state to the return of its speedJ
        self._printed = tempfile.TemporaryFile()  # noqa: SIM115
        self._channel, theirs = socket.socketpair()
        with theirs:
            arguments = [str(theirs.fileno()), host, str(acceleration), str(watchdog)]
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
            period, slider, local = client.SETTINGS.unpack_from(self._ask(None, _CONNECT_TIMEOUT, silence))
        except BaseException:
            self.close()
            raise
        self.period: float = period
        self.speed_scaling: float | None = slider
        self.simulated: bool = local  # a controller on loopback is an emulator or URSim

    def start(self) -> None:
        if not self._started:
            silence = "The robot did not start the control program. Check the pendant for a message."
            self._ask(client.START, _CONNECT_TIMEOUT, silence)
            self._started = True

    def read(self) -> State:
        latency, time, *values = client.STATE.unpack_from(self._ask(client.READ, _READ_TIMEOUT))
        if latency:
            self.latency.add(latency)
        return State(time, np.array(values[:6]), np.array(values[6:]))

    def send(self, velocity: Joints) -> None:
        self._tell(client.SEND, client.COMMAND.pack(*velocity.tolist()))

    def stop(self) -> None:
        self._ask(client.STOP, _STOP_TIMEOUT)

    def close(self) -> None:
        """Brake, end the robot's program and disconnect."""
        self._fault = self._fault or "The connection to the robot is closed."
        self._channel.close()
        try:
            self._process.wait(2.0)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()
        self._printed.close()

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
        raise RobotFault(self._fault)

    def _why_it_died(self) -> str:
        code = self._process.wait()
        self._printed.seek(0)
        printed = self._printed.read().decode(errors="replace")
        how = signal.strsignal(-code) if code < 0 else f"exit code {code}: {printed.strip()[-200:]}"
        cause = f"The ur_rtde client crashed ({how}). The arm was left to the robot's watchdog."
        lost = "closed the connection" in printed or "reconnecting" in printed.lower()
        return f"{client.LINK_LOST} {cause}" if lost else cause


def _check_arguments(host: str, acceleration: float, watchdog: float) -> None:
    if not isinstance(host, str) or not host.strip():
        raise InputError(f"The robot's host must be its address or name, not {host!r}.")
    for name, value, lowest, highest in (
        ("acceleration", acceleration, 0.1, 40),
        ("watchdog", watchdog, 0.03, 0.3),
    ):
        if isinstance(value, bool) or not isinstance(value, int | float) or not lowest <= value <= highest:
            raise InputError(f"The robot's {name} must be from {lowest} to {highest}, not {value!r}.")
    if os.name != "posix":
        raise InputError("Driving a UR needs Linux: elsewhere the client cannot be kept from reconnecting.")
    if importlib.util.find_spec("rtde_control") is None:
        raise InputError("Driving a UR needs the ur_rtde package: pip install 'ur_rtde>=1.6.5,<1.7'")
