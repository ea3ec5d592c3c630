"""What a UR controller says of itself, asked over its own ports. Nothing on it is changed.

The ur_rtde client offers some of this only once it has replaced the robot's program. Like `client.py`, this
file imports nothing from the package.
"""

import contextlib
import math
import re
import socket
import struct
from typing import Any

_PROTOCOL, _VERSION, _OUTPUTS, _INPUTS, _START, _DATA = b"VvOISU"
_VECTORS = ("actual_q", "target_q", "actual_current", "target_current", "actual_TCP_pose", "tcp_offset")
_MOST_PACKETS = 100  # that may come before an answer
# In degrees a second, from Universal Robots' ROS description. Any other model gets the lowest for each joint,
# which is exact for the first three joints of a UR20 and a UR30.
_SLOWEST = [120, 120, 150, 180, 180, 180]
_SPEEDS = {
    "ur3": [180] * 3 + [360] * 3,
    "ur5": [180] * 6,
    "ur10": [120, 120, 180, 180, 180, 180],
    "ur12": [120, 120, 180, 180, 180, 180],
    "ur16": [120, 120, 180, 180, 180, 180],
}
# All that UR's manuals promise of a stop: it starts within the first, and from full speed takes the second.
BRAKING_DELAY, _STOPPING_TIME = 0.024, 0.5


def joint_speeds(model: str) -> list[float]:
    """The most that each joint reaches, in rad/s."""
    return [math.radians(speed) for speed in _SPEEDS.get(model.removesuffix("e"), _SLOWEST)]


def documented_braking(model: str) -> float:
    """The gentlest deceleration, in rad/s², at which the slowest joint still stops in the promised time."""
    return min(joint_speeds(model)) / _STOPPING_TIME


def survey(host: str) -> tuple[dict[str, Any], socket.socket | None]:
    """The facts, and the open dashboard if there is one."""
    with socket.create_connection((host, 30004), timeout=3) as link:
        _ask(link, _PROTOCOL, struct.pack(">H", 2))
        version = struct.unpack_from(">3I", _ask(link, _VERSION))
        values = _one_sample(link, [*_VECTORS, "payload"])
    with socket.create_connection((host, 30004), timeout=3) as link:  # Closing gives the register back.
        _ask(link, _PROTOCOL, struct.pack(">H", 2))
        in_use = b"IN_USE" in _ask(link, _INPUTS, b"input_int_register_0")
    dashboard, answers = (
        None,
        dict.fromkeys(("get robot model", "get serial number", "is in remote control"), ""),
    )
    with contextlib.suppress(OSError):  # PolyScope X has no dashboard
        dashboard = socket.create_connection((host, 29999), timeout=2)
        dashboard.recv(1024)
        for question in answers:
            dashboard.sendall(f"{question}\n".encode())
            answers[question] = dashboard.recv(1024).decode(errors="replace").strip().lower()
    model, serial, remote = answers.values()
    size = re.fullmatch(r"(ur\d{1,2})e?", model)
    # A real arm's encoders and currents never equal their targets to the last bit.
    ideal = all(
        values.get(f"actual_{name}", 0) == values.get(f"target_{name}", 1) for name in ("q", "current")
    )
    facts = {
        "version": version,
        "model": size[1] + "e" * (version[0] > 3 and int(size[1][2:]) < 17) if size else "",
        "serial": int(serial) if re.fullmatch(r"\d{1,15}", serial) else None,
        "remote": {"true": True, "false": False}.get(remote),  # None if it cannot be asked
        "in_use": in_use,
        "simulated": ideal or serial.endswith("99999"),  # as URSim's serial numbers do
        "speeds": joint_speeds(size[1] if size else ""),
        "payload": values.get("payload", [None])[0],
    }
    return facts | {
        "q": values["actual_q"],
        "tool": values.get("actual_TCP_pose"),
        "offset": values.get("tcp_offset"),
    }, dashboard


def _one_sample(link: socket.socket, names: list[str]) -> dict[str, list[float]]:
    """Of those outputs that this controller has."""
    for _ in range(2):
        kinds = _ask(link, _OUTPUTS, struct.pack(">d", 125) + ",".join(names).encode())[1:].split(b",")
        if b"NOT_FOUND" not in kinds:
            break
        names = [name for name, kind in zip(names, kinds, strict=False) if kind != b"NOT_FOUND"]
    _ask(link, _START)
    packet = _ask(link, _DATA, None)[1:]
    numbers = iter(struct.unpack(f">{sum(6 if name in _VECTORS else 1 for name in names)}d", packet))
    return {name: [next(numbers) for _ in range(6 if name in _VECTORS else 1)] for name in names}


def _ask(link: socket.socket, kind: int, payload: bytes | None = b"") -> bytes:
    """The next packet of this kind, after sending one unless `payload` is None."""

    def exactly(size: int) -> bytes:
        received = b""
        while len(received) < size:
            if not (part := link.recv(size - len(received))):
                raise ConnectionError("it closed the connection")
            received += part
        return received

    if payload is not None:
        link.sendall(struct.pack(">HB", 3 + len(payload), kind) + payload)
    for _ in range(_MOST_PACKETS):
        size, answer = struct.unpack(">HB", exactly(3))
        if (body := exactly(size - 3)) and answer == kind:
            return body
    raise ConnectionError("it does not speak RTDE")
