"""The three ports of a UR controller, on loopback, for the unmodified ur_rtde client to connect to."""

import contextlib
import ipaddress
import math
import re
import select
import socket
import struct
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

from mfcbf_jax.errors import InputError
from mfcbf_jax.robot.interrupts import deferred_interrupts
from mfcbf_jax.robot.log_stream import LogStream
from mfcbf_jax.robot.ur.emulated_controller import STALL, EmulatedController

_RTDE, _DASHBOARD, _SCRIPT = 30004, 29999, 30003
_PROTOCOL, _VERSION, _OUTPUTS, _INPUTS, _START, _PAUSE, _DATA = b"VvOISPU"
_MAX_CLIENTS = 64
_MAX_BUFFER = 1 << 20
_MAX_CATCH_UP = 0.01  # s: a longer pause of this host stops the controller's clock too

# The first pattern that matches a field's name gives its type.
_TYPES = (
    (r".*_(input|output)_bits", "UINT64", "Q"),
    (r".*_status_bits|runtime_state|.*_bit_registers.*", "UINT32", "I"),
    (r"(in|out)put_int_register_\d+|robot_mode|safety_(mode|status)", "INT32", "i"),
    (r"joint_mode", "VECTOR6INT32", "6i"),
    (r"actual_tool_accelerometer|payload_cog|elbow_(position|velocity)", "VECTOR3D", "3d"),
    (
        r"(in|out)put_double_register_\d+|timestamp|speed_scaling|target_speed_fraction|payload|standard_analog_.*"
        r"|actual_(execution_time|momentum|main_voltage|robot_voltage|robot_current)",
        "DOUBLE",
        "d",
    ),
    (
        r"(target|actual|joint)_.*|ft_raw_wrench|payload_inertia|external_force_torque|tcp_offset",
        "VECTOR6D",
        "6d",
    ),
    (r"(?s).*", "NOT_FOUND", "0d"),
)


class _Recipe:
    """A list of fields that a client asked for, and their layout in a packet."""

    def __init__(self, listed: bytes) -> None:
        self.names = listed.decode(errors="replace").strip(",").split(",")
        found = [next(row for row in _TYPES if re.fullmatch(row[0], name)) for name in self.names]
        self.types = [row[1] for row in found]
        self._widths = [int(row[2][:-1] or 1) for row in found]
        self.layout = struct.Struct(">" + "".join(row[2] for row in found))

    def pack(self, values: dict[str, Any]) -> bytes:
        flat: list[float] = []
        for name, width in zip(self.names, self._widths, strict=True):
            flat += [values.get(name, 0)] if width == 1 else values.get(name, [0] * width)
        return self.layout.pack(*flat)

    def unpack(self, packet: bytes) -> dict[str, Any]:
        """The registers in `packet`; no vector input is emulated."""
        if len(packet) != self.layout.size or set(self._widths) != {1}:
            return {}
        return dict(zip(self.names, self.layout.unpack(packet), strict=True))


@dataclass
class _Client:
    port: int
    received: bytes = b""
    unsent: bytes = b""
    outputs: _Recipe | None = None
    every: int = 1  # ticks from one packet to the next
    streaming: bool = False
    inputs: list[_Recipe] = field(default_factory=list)

    def reply(self, kind: int, payload: bytes) -> None:
        if len(payload) < 0xFFFC:
            self.unsent += struct.pack(">HB", 3 + len(payload), kind) + payload


class Emulator:
    """Listens on `host` from construction until the end of a `with` block."""

    def __init__(self, controller: EmulatedController, host: str = "127.0.0.1") -> None:
        host = "127.0.0.1" if host == "localhost" else str(host)
        try:
            loopback = ipaddress.IPv4Address(host).is_loopback
        except ValueError:
            loopback = False
        if not loopback:
            raise InputError(f"The emulator listens on loopback only: host must be 127.x.x.x, not {host}.")
        self._controller = controller
        self._listeners: dict[socket.socket, int] = {}
        self._clients: dict[socket.socket, _Client] = {}
        self._ticks = 0
        for port in (_DASHBOARD, _SCRIPT, _RTDE)[controller.version[0] >= 10 :]:
            try:
                self._listeners[socket.create_server((host, port))] = port
            except OSError as error:
                self.close()
                raise InputError(
                    f"Cannot listen on {host}, port {port}: {error.strerror}. "
                    "If another emulator is there, choose another host, such as 127.0.0.2."
                ) from None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        for connection in [*self._listeners, *self._clients]:
            connection.close()
        self._listeners, self._clients = {}, {}

    def serve(self, seconds: float = math.inf, trace: Path | None = None) -> None:
        """Tick in real time, for `seconds` or until a signal. `trace` gets the arm's true motion."""
        controller, deadline = self._controller, time.monotonic()
        names = [f"{stem}_{j}" for stem in ("target_qd", "actual_qd", "actual_q") for j in range(6)]
        with (
            deferred_interrupts() as interrupts,
            contextlib.nullcontext()
            if trace is None
            else LogStream(trace, ["timestamp", *names], simulated=True) as log,
        ):
            while interrupts.cause is None and controller.time < seconds:
                if (late := time.monotonic() - deadline) > STALL:
                    controller.note(f"stall of {late:.3f} s in the emulator")
                deadline = max(deadline + controller.period, time.monotonic() - _MAX_CATCH_UP)
                self._tick(deadline)
                if log is not None:
                    _, q, velocity = controller.state
                    log.append([controller.time, *controller.target_velocity, *velocity, *q])

    def _tick(self, deadline: float) -> None:
        controller = self._controller
        if controller.fault == "silence":
            time.sleep(max(0, deadline - time.monotonic()))
            controller.tick()
            return
        self._listen_until(deadline)
        before = controller.fault
        controller.tick()
        if controller.fault != before:
            self._cut_links(controller.fault)
        self._stream()

    def _cut_links(self, fault: str | None) -> None:
        if fault == "link_drop":
            self.close()
        for connection, client in list(self._clients.items()):
            if fault == "link_flap" or (fault == "control_flap" and client.inputs):
                self._drop(connection)

    def _drop(self, connection: socket.socket) -> None:
        connection.close()
        self._clients.pop(connection, None)

    def _stream(self) -> None:
        self._ticks += 1
        for connection, client in list(self._clients.items()):
            # A client that is not keeping up misses packets, as on a real controller.
            if client.streaming and client.outputs and not client.unsent and self._ticks % client.every == 0:
                outputs = self._controller.outputs
                if "actual_TCP_pose" in client.outputs.names:
                    outputs = outputs | {"actual_TCP_pose": self._controller.tool_pose()}
                client.reply(_DATA, b"\1" + client.outputs.pack(outputs))
            self._flush(connection, client)

    def _flush(self, connection: socket.socket, client: _Client) -> None:
        try:
            with contextlib.suppress(BlockingIOError):
                if client.unsent:
                    client.unsent = client.unsent[connection.send(client.unsent) :]
        except OSError:
            self._drop(connection)
        if len(client.unsent) + len(client.received) > _MAX_BUFFER:
            self._drop(connection)

    def _listen_until(self, deadline: float) -> None:
        while True:
            left = max(0, deadline - time.monotonic())
            ready = select.select([*self._listeners, *self._clients], [], [], left)[0]
            for connection in ready:
                if connection in self._listeners:
                    self._accept(connection)
                else:
                    self._receive(connection, self._clients[connection])
            if not ready or left == 0:
                return

    def _accept(self, listener: socket.socket) -> None:
        with contextlib.suppress(OSError):
            connection, _ = listener.accept()
            if len(self._clients) >= _MAX_CLIENTS:
                connection.close()
                return
            connection.setblocking(False)
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            client = self._clients[connection] = _Client(self._listeners[listener])
            if client.port == _DASHBOARD:
                client.unsent = b"Connected: mfcbf emulator\n"

    def _receive(self, connection: socket.socket, client: _Client) -> None:
        try:
            data = connection.recv(1 << 16)
        except OSError:
            data = b""
        if not data:
            return self._drop(connection)
        client.received += data
        if client.port == _RTDE:
            while len(client.received) >= 3:
                size, kind = struct.unpack_from(">HB", client.received)
                if size < 3:
                    return self._drop(connection)
                if size > len(client.received):
                    break
                payload, client.received = client.received[3:size], client.received[size:]
                self._answer_rtde(client, kind, payload)
        else:
            *lines, client.received = client.received.split(b"\n")
            for line in lines:
                if client.port == _DASHBOARD:
                    client.unsent += self._answer_dashboard(line.strip().lower()).encode() + b"\n"
                elif line.rstrip() == b"end":  # any script is taken for ur_rtde's
                    self._controller.load_program()
                elif line.strip() == b"stop program":
                    self._controller.stop_program("a line of script")
        self._flush(connection, client)

    def _answer_rtde(self, client: _Client, kind: int, payload: bytes) -> None:
        if kind == _DATA and payload and 1 <= payload[0] <= len(client.inputs):
            self._controller.write(client.inputs[payload[0] - 1].unpack(payload[1:]))
        elif kind in (_PROTOCOL, _START, _PAUSE):
            client.streaming = kind == _START
            client.reply(kind, b"\1")
        elif kind == _VERSION:
            client.reply(kind, struct.pack(">4I", *self._controller.version))
        elif kind == _OUTPUTS and len(payload) > 8:
            (frequency,) = struct.unpack_from(">d", payload)
            client.every = max(1, int(1 / self._controller.period / frequency)) if frequency >= 1 else 1
            client.outputs = _Recipe(payload[8:])
            client.reply(kind, b"\1" + ",".join(client.outputs.types).encode())
        elif kind == _INPUTS and len(client.inputs) < 255:
            recipe = _Recipe(payload)
            others = (
                theirs for other in self._clients.values() if other is not client for theirs in other.inputs
            )
            if self._controller.fault == "registers_in_use" or any(
                set(r.names) & set(recipe.names) for r in others
            ):
                client.reply(kind, b"\0" + b",".join([b"IN_USE"] * len(recipe.names)))
            else:
                client.inputs.append(recipe)
                client.reply(kind, bytes([len(client.inputs)]) + ",".join(recipe.types).encode())

    def _answer_dashboard(self, request: bytes) -> str:
        controller = self._controller
        answers = {
            b"stop": "Stopped",
            b"get robot model": controller.arm.model.upper().removesuffix("E"),
            b"polyscopeversion": f"URSoftware {'.'.join(map(str, controller.version))}",
        }
        if controller.version[0] > 3:
            answers[b"get serial number"] = controller.serial
            answers[b"is in remote control"] = "false" if controller.fault == "remote_off" else "true"
        if request == b"stop":
            controller.stop_program("the dashboard")
        return answers.get(request, "could not understand")
