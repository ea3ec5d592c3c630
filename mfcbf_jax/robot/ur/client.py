"""The process that holds the ur_rtde client, paces the ticks and stops the arm.

The client can crash, hang, and reconnect without its watchdog, so it is kept out of the user's process.
This file runs as a script and imports nothing from the package. It ends at its first fault, so that
nothing is left that could move the arm again.
"""

import contextlib
import ipaddress
import math
import os
import select
import signal
import socket
import struct
import sys
import time
from collections.abc import Sequence
from typing import Any, NoReturn

# Every message is one frame: its kind, then doubles or text.
FRAME = 512
START, READ, SEND, STOP, DONE, FAULT = (bytes([letter]) for letter in b"ARSTDF")
SETTINGS, STATE, COMMAND = struct.Struct("2d?"), struct.Struct("14d"), struct.Struct("6d")

MAX_SPEED = math.pi  # rad/s, on every joint of a UR5e
BRAKING = 10.0  # rad/s², the default of speedStop
PATIENCE = 0.75  # of the watchdog's time: we stop the arm before it has to
LINK_LOST = "The link to the robot dropped. Check the cable and the network."
_AT_REST, _MOVING = 0.01, 0.05  # rad/s
_STUCK = 0.15  # seconds for which a moving arm may report exactly the same position
_PLAYING = 2
_FIELDS = (
    "timestamp actual_q actual_qd runtime_state safety_status_bits robot_status_bits target_speed_fraction"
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


class RemoteArm:
    def __init__(self, host: str, acceleration: float, watchdog: float) -> None:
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

        self.period = 0.008 if self._major_version() <= 3 else 0.002
        with contextlib.suppress(OSError):  # PolyScope X has no dashboard
            self.dashboard = socket.create_connection((self.host, 29999), timeout=2)
            self.dashboard.recv(1024)
            self.dashboard.sendall(b"is in remote control\n")
            if self.dashboard.recv(1024).strip() == b"false":
                raise Fault("Remote control is off. Switch the pendant from Local to Remote Control.")
        self.receive = RTDEReceiveInterface(self.host, 1 / self.period, _FIELDS.split())
        self.slider = self.receive.getTargetSpeedFraction()
        self.state = self._sample()
        self.deadline = self.unchanged_since = 0.0
        self.command: Sequence[float] = [0.0] * 6
        self.check()
        if max(map(abs, self.state[7:])) > _MOVING:
            raise Fault(
                "The arm is moving: a program, or another RTDE client with the registers in use, has it."
            )
        if not self.receive.getRobotStatus() & 1:
            raise Fault("The arm is not powered. Switch it on and release its brakes on the pendant.")

    def _major_version(self) -> int:
        try:
            with socket.create_connection((self.host, 30004), timeout=3) as probe:
                self.local = ipaddress.ip_address(probe.getpeername()[0]).is_loopback
                probe.sendall(struct.pack(">HB", 3, 118))
                return int(struct.unpack_from(">HBI", probe.recv(64))[2])
        except (OSError, UnicodeError, struct.error) as error:
            raise Fault(
                f"No robot answers at {self.host}, port 30004 ({error}). "
                "Check the address, the cable, and that RTDE is enabled under Settings, Security, Services."
            ) from None

    def start(self) -> None:
        """Replace the robot's program by the client's, under the watchdog."""
        import resource

        from rtde_control import RTDEControlInterface as Control

        if self.control is not None:
            return
        try:
            control = Control(self.host, 1 / self.period, Control.FLAG_UPLOAD_SCRIPT | Control.FLAG_NO_EXT_FT)
        except RuntimeError as error:
            if "already in use" not in str(error):
                raise
            raise Fault(
                "The robot's RTDE input registers are already in use, by a fieldbus (disable EtherNet/IP, "
                "PROFINET and MODBUS in the installation) or by another RTDE client (close it)."
            ) from None
        # After a dropped link the client would reconnect, lose the watchdog and repeat its last command.
        # No flag prevents that, but a process that may open no more sockets cannot do it.
        resource.setrlimit(resource.RLIMIT_NOFILE, (3, 3))
        armed = control.setWatchdog(1 / self.watchdog)
        self.control = control
        if not armed:
            raise Fault("The robot did not accept the watchdog, so it was not moved.")
        self._hold()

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
        running = receive.getRuntimeState() == _PLAYING  # read first: a safety stop also ends the program
        bits = receive.getSafetyStatusBits()
        for mask, name in _SAFETY_STOPS:
            if bits & mask:
                raise Fault(f"The robot is in {name}. Find out why, and clear it on the pendant.")
        if abs((slider := receive.getTargetSpeedFraction()) - self.slider) > 0.005:
            raise Fault(f"The speed slider moved from {self.slider:.0%} to {slider:.0%}.")
        if control is not None and not running:
            raise Fault(
                "The robot's program stopped: from the pendant, or by its watchdog after "
                f"{self.watchdog:g} s without a command."
            )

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

    def send(self, velocity: Sequence[float]) -> None:
        if self.control is None:
            raise Fault("A command came before `start`.")
        if not all(abs(speed) <= MAX_SPEED for speed in velocity):
            raise Fault(f"The command {list(velocity)} is beyond the arm's {MAX_SPEED:.2f} rad/s.")
        self._check_renewed()
        self.check()
        self.moving, self.command = True, velocity
        self.control.speedJ(velocity, self.acceleration, self.period)
        self.latency = time.perf_counter() - self.sampled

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
        """Command zero, which also feeds the watchdog; a blocking speedStop would starve it."""
        self.command = [0.0] * 6
        self.control.speedJ(self.command, max(BRAKING, self.acceleration), self.period)

    def stop(self) -> None:
        began = self.receive.getTimestamp()
        while self.moving:
            self._hold()
            stamp, *rest = self.next_state()
            if stamp - began > 0.02 and max(map(abs, rest[6:])) < _AT_REST:
                self.moving = False
            elif stamp - began > 3:
                raise Fault("The arm did not come to rest within 3 s of being told to.")

    def release(self, faulted: bool) -> None:
        """Brake and end the robot's program, by every way that is left."""
        if self.control is None:
            return
        with contextlib.suppress(Exception):
            # Readings may be frozen, so brake for as long as the last known speed needs.
            speed = max(map(abs, [*self.command, *self.state[7:]]))
            until = time.monotonic() + min(speed, MAX_SPEED) / BRAKING + 0.05
            while time.monotonic() < until and self.receive.getRuntimeState() == _PLAYING:
                self._hold()
                time.sleep(self.period)
        # A program paused by a safeguard stop ignores the client, and would resume at its old speed.
        if self.dashboard is not None and (faulted or self.receive.getRuntimeState() != _PLAYING):
            with contextlib.suppress(OSError):
                self.dashboard.sendall(b"stop\n")
                self.dashboard.recv(1024)
        with contextlib.suppress(Exception):
            self.control.speedStop(BRAKING)
            self.control.stopScript()


def _serve(arm: RemoteArm, channel: socket.socket) -> None:
    arm.connect()
    send_frame(channel, DONE, SETTINGS.pack(arm.period, arm.slider, arm.local))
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
            send_frame(channel, DONE)
        else:
            return


def main(descriptor: str, host: str, acceleration: str, watchdog: str) -> NoReturn:
    channel = socket.socket(fileno=int(descriptor))
    arm = RemoteArm(host, float(acceleration), float(watchdog))
    signal.signal(signal.SIGTERM, lambda *_: setattr(arm, "signalled", True))
    cause = None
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
        signal.setitimer(signal.ITIMER_REAL, 1.5)  # ends this process if the client blocks
        try:
            arm.release(faulted=cause is not None)
        finally:
            os._exit(0)  # closes the sockets; the client's own teardown can hang or crash


if __name__ == "__main__":
    main(*sys.argv[1:])
