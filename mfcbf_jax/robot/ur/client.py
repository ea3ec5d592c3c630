"""The process that holds the ur_rtde client, paces the ticks and stops the arm.

The client can crash, hang, and reconnect without its watchdog, so it is kept out of the user's process.
This file runs as a script, and loads only `survey.py`. It ends at its first fault, so that
nothing is left that could move the arm again.
"""

import contextlib
import json
import math
import os
import runpy
import select
import signal
import socket
import struct
import sys
import time
from collections.abc import Sequence
from typing import Any, NoReturn

# Every message is one frame: its kind, then doubles or text.
FRAME = 2048
START, READ, SEND, STOP, DONE, FAULT = (bytes([letter]) for letter in b"ARSTDF")
SETTINGS, STATE, COMMAND = struct.Struct("2d?"), struct.Struct("14d"), struct.Struct("6d")

UNCONFIRMED = 3  # the exit code if the robot's program was seen to outlive this process
MAX_SPEED = math.pi  # rad/s, on every joint of a UR5e
BRAKING = 10.0  # rad/s², the default of speedStop
PATIENCE = 0.75  # of the watchdog's time: we stop the arm before it has to
LINK_LOST = "The link to the robot dropped. Check the cable and the network."
IN_USE = (
    "The robot's RTDE input registers are already in use, by a fieldbus (disable EtherNet/IP, PROFINET and "
    "MODBUS in the installation) or by another RTDE client (close it)."
)
NOT_STARTED = "The robot did not start the control program. Check the pendant for a message."
REMOTE_ASSUMED = "This controller cannot be asked whether it is in Remote Control: be sure that it is."
_AT_REST, _MOVING = 0.01, 0.05  # rad/s
_ENDING = 0.3  # seconds that a program may take to end
_STUCK = 0.15  # seconds for which a moving arm may report exactly the same position
_STOPPED, _PLAYING, _RUNNING_MODE, _REDUCED = 1, 2, 7, 0b10
_FULL, _SCALED = 0.98, 0.03  # the least speed scaling that counts as none, and for how many seconds
_FIELDS = (
    "timestamp actual_q actual_qd runtime_state safety_status_bits robot_status_bits robot_mode "
    "target_speed_fraction speed_scaling"
)
_SAFETY_STOPS = (
    (0b000_1110_0000, "an emergency stop"),
    (0b000_0001_0000, "a safeguard stop"),
    (0b000_0000_0100, "a protective stop"),
    (0b111_0000_1000, "a safety fault or violation"),
)


class Fault(Exception):
    pass


def send_frame(channel: socket.socket, kind: bytes, payload: bytes = b"") -> None:
    # A local socket takes so short a write whole, and `sendall` would poll first.
    os.write(channel.fileno(), (kind + payload)[:FRAME].ljust(FRAME, b"\0"))


def receive_frame(channel: socket.socket) -> tuple[bytes, bytes]:
    """The kind and the payload. The kind is empty once the other process has gone."""
    frame = b""
    with contextlib.suppress(ConnectionError):
        while len(frame) < FRAME and (part := channel.recv(FRAME - len(frame))):
            frame += part
    return (frame[:1], frame[1:]) if len(frame) == FRAME else (b"", b"")


def remote_is_assumed(facts: dict[str, Any]) -> bool:
    """A CB3 has no such mode. PolyScope X has, but no dashboard to say so."""
    return facts["remote"] is None and facts["version"][0] > 3


class RemoteArm:
    def __init__(self, host: str, acceleration: float, watchdog: float, servo: Sequence[float] = ()) -> None:
        """`servo` is servoJ's look-ahead and gain, if the commands are positions."""
        self.servo, self.target, self.fed, self.unscaled_at = servo, [0.0] * 6, 0.0, 0.0
        self.script: socket.socket | None = None
        self.host, self.acceleration, self.watchdog = host, acceleration, watchdog
        self.patience = PATIENCE * watchdog
        self.control: Any = None
        self.dashboard: socket.socket | None = None
        self.signalled = False
        self.moving = False
        self.sampled = self.latency = 0.0  # when the last state was read, and how long until its command

    def connect(self) -> None:
        """Look at the robot, changing nothing on it."""
        from rtde_receive import RTDEReceiveInterface

        survey = runpy.run_path(os.path.join(os.path.dirname(__file__), "survey.py"))
        try:
            self.facts, self.dashboard = survey["survey"](self.host)
        except (OSError, UnicodeError, struct.error) as error:
            raise Fault(
                f"No robot answers at {self.host}, port 30004 ({error}). "
                "Check the address, the cable, and that RTDE is enabled under Settings, Security, Services."
            ) from None
        self.period = 0.008 if self.facts["version"][0] <= 3 else 0.002
        self.receive = RTDEReceiveInterface(self.host, 1 / self.period, _FIELDS.split())
        self.slider = self.receive.getTargetSpeedFraction()
        self.state = self._sample()
        self.deadline = self.unchanged_since = 0.0
        self.command: Sequence[float] = [0.0] * 6
        # With no program running, the controller reports a scaling of zero.
        scaling = self.slider * (self.receive.getSpeedScaling() or 1)
        self.facts |= {"period": self.period, "scaling": scaling, "hindrances": self.hindrances()}

    def hindrances(self) -> list[str]:
        """Why the arm must not be started now, each with its remedy."""
        receive = self.receive
        bits, mode = receive.getSafetyStatusBits(), receive.getRobotMode()
        found = [
            (
                self.facts["remote"] is False,
                "Remote control is off. Switch the pendant from Local to Remote Control.",
            ),
            (
                (10,) <= self.facts["version"] < (10, 10),
                "ur_rtde cannot send its program to PolyScope X before 10.10. Update the robot's software.",
            ),
            *((bits & mask, _stopped_by(name)) for mask, name in _SAFETY_STOPS),
            (bits & _REDUCED, "The robot is in reduced mode, which may limit its speed. Leave that mode."),
            (not receive.getRobotStatus() & 1, "The arm is not powered. Switch it on, on the pendant."),
            (
                mode != _RUNNING_MODE,
                f"The robot is in mode {mode}, not 7. Release its brakes on the pendant.",
            ),
            (
                receive.getRuntimeState() > _STOPPED,
                "A program is running or paused: the pendant's, or that of another RTDE client. Stop it.",
            ),
            (
                max(map(abs, self._sample()[7:])) > _MOVING,
                "The arm is moving: a program, or another RTDE client, has it.",
            ),
        ]
        return [text for holds, text in found if holds]

    def start(self) -> None:
        """Replace the robot's program by the client's, under the watchdog."""
        import resource

        from rtde_control import RTDEControlInterface as Control

        if self.control is not None:
            return
        if hindrances := self.hindrances():
            raise Fault(hindrances[0])
        self.fed = time.monotonic() + 10  # until the watchdog is set
        if self.dashboard is None:  # PolyScope X has none, so a program is ended by a line of script
            self.script = socket.create_connection((self.host, 30003), timeout=2)
            self.script.setblocking(False)
        try:
            control = Control(self.host, 1 / self.period, Control.FLAG_UPLOAD_SCRIPT | Control.FLAG_NO_EXT_FT)
        except RuntimeError as error:
            if "already in use" in str(error):
                raise Fault(IN_USE) from None
            if remote_is_assumed(self.facts):
                raise Fault(f"{NOT_STARTED} {REMOTE_ASSUMED} The client said: {error}") from None
            raise
        # After a dropped link the client would reconnect, lose the watchdog and repeat its last command.
        # No flag prevents that, but a process that may open no more sockets cannot do it.
        resource.setrlimit(resource.RLIMIT_NOFILE, (3, 3))
        armed = control.setWatchdog(1 / self.watchdog)
        self.control = control
        if not armed:
            raise Fault("The robot did not accept the watchdog, so it was not moved.")
        self.state = self._sample()
        self.target, began = self.state[1:7], self.state[0]
        self._hold()
        while self.receive.getSpeedScaling() < _FULL:  # It takes a moment to rise once a program runs.
            self.unscaled_at = self.state[0] if self.state[0] < began + 1.5 else began
            self._hold()
            self.next_state()
        self.unscaled_at = self.state[0]

    def _sample(self) -> list[float]:
        while True:  # two getters can straddle a packet
            stamp = self.receive.getTimestamp()
            state = [stamp, *self.receive.getActualQ(), *self.receive.getActualQd()]
            if self.receive.getTimestamp() == stamp:
                return state

    def check(self) -> None:
        receive, control = self.receive, self.control
        if self.signalled:
            raise Fault("Interrupted by SIGTERM.")
        if not receive.isConnected() or (control is not None and not control.isConnected()):
            raise Fault(LINK_LOST)
        if control is None:  # Looking is allowed in any state.
            return
        running = receive.getRuntimeState() == _PLAYING  # read first: a safety stop also ends the program
        bits = receive.getSafetyStatusBits()
        for mask, name in _SAFETY_STOPS:
            if bits & mask:
                starved = time.monotonic() - self.fed > self.patience
                raise Fault(_stopped_by(name + ", by its watchdog: this computer is overloaded" * starved))
        if bits & _REDUCED:
            raise Fault("The robot went into reduced mode, which may limit its speed.")
        if abs((slider := receive.getTargetSpeedFraction()) - self.slider) > 0.005:
            raise Fault(f"The speed slider moved from {self.slider:.0%} to {slider:.0%}.")
        if not running:
            raise Fault(
                "The robot's program stopped: from the pendant, or by its watchdog after "
                f"{self.watchdog:g} s without a command."
            )
        if (scaling := receive.getSpeedScaling()) < _FULL:
            if self.state[0] - self.unscaled_at > _SCALED:
                raise Fault(
                    f"The controller scales the speed to {scaling:.0%}. Look for a safety limit that acts."
                )
        else:
            self.unscaled_at = self.state[0]
        if self.script is not None:  # The controller drops a connection that is never read.
            with contextlib.suppress(OSError):
                self.script.recv(1 << 16)

    def next_state(self) -> list[float]:
        """A new sample, at the next of a series of absolute deadlines."""
        now = time.monotonic()
        self.deadline += self.period
        if self.deadline > now:
            time.sleep(self.deadline - now)
        else:  # skip the ticks that were missed, and keep the phase
            self.deadline += (now - self.deadline) // self.period * self.period
        waited = 0.0
        while self.receive.getTimestamp() == self.state[0]:
            if waited == 0:  # drift towards just after the packets arrive
                self.deadline += self.period / 50
            self.check()
            if waited > self.patience:
                raise Fault(
                    f"The readings froze: the robot's clock stood still for {self.patience:.2g} s. "
                    "Check the link, and that this computer is not overloaded."
                )
            now = time.monotonic()
            time.sleep(1e-4)
            waited += min(time.monotonic() - now, 0.005)  # a pause of this host is not the robot's
        previous, self.state = self.state, self._sample()
        self.sampled, self.latency = time.perf_counter(), 0.0
        self.check()
        if not math.isfinite(sum(self.state)):
            raise Fault("The robot's readings are not finite.")
        if self.state[1:7] != previous[1:7] or max(map(abs, [*self.command, *self.state[7:]])) < _MOVING:
            self.unchanged_since = self.state[0]
        elif self.state[0] - self.unchanged_since > _STUCK:
            raise Fault("The readings froze: the arm should be moving, and its position does not change.")
        return self.state

    def send(self, command: Sequence[float]) -> None:
        if self.control is None:
            raise Fault("A command came before `start`.")
        velocity = (
            [(new - old) / self.period for new, old in zip(command, self.target, strict=True)]
            if self.servo
            else command
        )
        if not all(
            abs(speed) <= most * (1 + 1e-9)
            for speed, most in zip(velocity, self.facts["speeds"], strict=True)
        ):
            raise Fault(
                f"The command {list(command)} is beyond the arm's {min(self.facts['speeds']):.2f} rad/s."
            )
        self._check_renewed()
        self.check()
        self.moving, self.command, self.target = True, velocity, list(command)
        self._command(self.acceleration)
        self.latency = time.perf_counter() - self.sampled

    def _command(self, acceleration: float) -> None:
        """Either call also feeds the watchdog. servoJ ignores its speed and acceleration."""
        if self.servo:
            self.control.servoJ(self.target, 0.0, 0.0, self.period, *self.servo)
        else:
            self.control.speedJ(self.command, acceleration, self.period)
        self.fed = time.monotonic()

    def _check_renewed(self) -> None:
        if self.moving and self.receive.getTimestamp() - self.state[0] > self.patience:
            raise Fault(
                f"No command came for {self.patience:.2g} s: the controller hung or is too slow, "
                "or this computer is overloaded."
            )

    def idle(self) -> None:
        self._check_renewed()
        self.check()
        if self.control is not None and not self.moving:
            self._hold()

    def _hold(self) -> None:
        """Command zero, or the last target. A blocking speedStop or servoStop would starve the watchdog."""
        self.command = [0.0] * 6
        self._command(max(BRAKING, self.acceleration))

    def stop(self) -> None:
        began = self.receive.getTimestamp()
        while self.moving:
            self._hold()
            stamp, *rest = self.next_state()
            if stamp - began > 0.02 and max(map(abs, rest[6:])) < _AT_REST:
                self.moving = False
            elif stamp - began > 3:
                raise Fault("The arm did not come to rest within 3 s of being told to.")

    def release(self, faulted: bool) -> bool:
        """Brake and end the robot's program, by every way that is left. False if it is seen to live on."""
        if self.control is None:
            return True
        with contextlib.suppress(Exception):
            # Readings may be frozen, so brake for as long as the last known speed needs.
            speed = max(map(abs, [*self.command, *self.state[7:]]))
            until = time.monotonic() + min(speed, MAX_SPEED) / BRAKING + 0.05 + 2 * sum(self.servo[:1])
            while time.monotonic() < until and self.receive.getRuntimeState() == _PLAYING:
                self._hold()
                time.sleep(self.period)
        # A paused program ignores the client, and would resume at its old speed.
        if not faulted and self.receive.getRuntimeState() == _PLAYING:
            with contextlib.suppress(Exception):
                self.control.stopScript()
        else:
            with contextlib.suppress(OSError):
                if self.dashboard is not None:
                    self.dashboard.sendall(b"stop\n")
                elif self.script is not None:
                    self.script.sendall(b"stop program\n")
        stamp, until = self.receive.getTimestamp(), time.monotonic() + _ENDING
        while self.receive.getRuntimeState() != _STOPPED and time.monotonic() < until:
            time.sleep(self.period)
        if self.receive.getRuntimeState() == _STOPPED or self.receive.getTimestamp() == stamp:
            with contextlib.suppress(Exception):
                if self.receive.getRuntimeState() == _PLAYING:  # as last seen, before the readings froze
                    self.control.stopScript()
            return True
        return False


def _stopped_by(name: str) -> str:
    return f"The robot is in {name}. Find out why, and clear it on the pendant."


def _serve(arm: RemoteArm, channel: socket.socket) -> None:
    arm.connect()
    send_frame(channel, DONE, json.dumps(arm.facts).encode())
    while True:
        if not select.select([channel], [], [], 2 * arm.period)[0]:
            arm.idle()
            continue
        kind, payload = receive_frame(channel)
        if kind == SEND:
            arm.send(COMMAND.unpack_from(payload))
        elif kind == READ:
            if not arm.moving:
                arm.idle()
            send_frame(channel, DONE, STATE.pack(arm.latency, *arm.next_state()))
        elif kind in (START, STOP):
            arm.start() if kind == START else arm.stop()
            send_frame(channel, DONE, COMMAND.pack(*arm.target))
        else:
            return


def main(descriptor: str, host: str, acceleration: str, watchdog: str, *servo: str) -> NoReturn:
    channel = socket.socket(fileno=int(descriptor))
    arm = RemoteArm(host, float(acceleration), float(watchdog), [*map(float, servo)])
    signal.signal(signal.SIGTERM, lambda *_: setattr(arm, "signalled", True))
    cause, ended = None, True
    try:
        _serve(arm, channel)
    except Exception as error:
        cause = str(error)
        if not isinstance(error, Fault):
            lost = arm.control is not None and not arm.control.isConnected()
            cause = LINK_LOST if lost else f"The ur_rtde client failed: {error}"
        with contextlib.suppress(OSError):
            send_frame(channel, FAULT, cause.encode(errors="replace"))
    finally:
        signal.setitimer(signal.ITIMER_REAL, 1.8)  # ends this process if the client blocks
        try:
            ended = arm.release(faulted=cause is not None)
        finally:
            os._exit(0 if ended else UNCONFIRMED)  # The client's own teardown can hang or crash.


if __name__ == "__main__":
    main(*sys.argv[1:])
