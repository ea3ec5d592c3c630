"""A CSV log written by a process of its own: no tick waits for the disk, and SIGKILL loses no row."""

import os
import select
import subprocess
import sys
from array import array
from collections.abc import Sequence
from pathlib import Path
from typing import Self

import numpy as np

from mfcbf_jax.errors import InputError, RobotFault
from mfcbf_jax.robot.forks import close_in_children, forget
from mfcbf_jax.robot.interface import Robot, takes_positions

_MAX_BACKLOG = 64 << 20  # bytes: over ten minutes of six joints at 500 Hz

# Rows of doubles in, lines out, until the pipe closes. It naps so that a tick does not wake it.
_WRITER = """
import os, signal, struct, sys, time
signal.signal(signal.SIGTERM, signal.SIG_IGN)
row, pending = struct.Struct(sys.argv[1] + "d"), b""
while chunk := os.read(0, 1 << 16):
    pending += chunk
    whole = len(pending) - len(pending) % row.size
    for values in row.iter_unpack(pending[:whole]):
        sys.stdout.write(",".join(repr(value).removesuffix(".0") for value in values) + sys.argv[2] + "\\n")
    sys.stdout.flush()
    pending = pending[whole:]
    if len(chunk) < 1 << 14:
        time.sleep(0.02)
"""


class LogStream:
    """Appends rows to a new file. Each of `settings` that is not None becomes a constant column."""

    def __init__(self, path: str | Path, columns: Sequence[str], **settings: float | None) -> None:
        known = {name: value for name, value in settings.items() if value is not None}
        self._path = Path(path)
        self._backlog = bytearray()
        try:
            with self._path.open("x", encoding="utf-8") as file:
                print(",".join([*columns, *known]), file=file, flush=True)
                ending = "".join(f",{value:.15g}" for value in known.values())
                reading, self._pipe = os.pipe()
                self._writer = subprocess.Popen(
                    [sys.executable, "-I", "-S", "-c", _WRITER, str(len(columns)), ending],
                    stdin=reading,
                    stdout=file,
                    stderr=subprocess.DEVNULL,
                    start_new_session=True,  # out of Ctrl-C's reach
                )
        except OSError as error:
            raise InputError(f"Cannot start the log {path}: {error.strerror}. Choose another path.") from None
        os.close(reading)
        os.set_blocking(self._pipe, False)
        self._owner = os.getpid()
        close_in_children(self, lambda pipe=self._pipe: pipe)  # type: ignore[misc]

    def append(self, row: Sequence[float]) -> None:
        self._backlog += array("d", row)
        try:
            del self._backlog[: os.write(self._pipe, self._backlog)]
        except BlockingIOError:
            if len(self._backlog) > _MAX_BACKLOG:
                raise self._unwritable() from None
        except OSError:
            raise self._unwritable() from None

    def extend(self, rows: np.ndarray) -> None:
        """Hand over many rows, and wait until the writer has them all. Not for use within a tick."""
        self._backlog += np.ascontiguousarray(rows, float).tobytes()
        while self._backlog:
            select.select([], [self._pipe], [])
            self.append([])

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, *_: object) -> None:
        forget(self)
        if os.getpid() != self._owner:
            return
        os.set_blocking(self._pipe, True)
        try:
            with open(self._pipe, "wb") as pipe:
                pipe.write(self._backlog)
        except BrokenPipeError:
            pass  # the writer's exit code tells
        if self._writer.wait() != 0 and kind is None:
            raise self._unwritable()

    def _unwritable(self) -> RobotFault:
        return RobotFault(f"The log {self._path} can no longer be written. Is the disk full?")


def open_log(path: str | Path, robot: Robot, joints: Sequence[int], more: Sequence[str] = ()) -> LogStream:
    """A log in the project's format, for the control loop's rows followed by the columns `more`."""
    command = "cmd_q" if takes_positions(robot) else "cmd_qd"
    return LogStream(
        path,
        [
            "timestamp",
            *(f"{stem}_{j}" for stem in (command, "actual_qd", "actual_q") for j in joints),
            *more,
        ],
        acceleration=robot.acceleration,
        speed_scaling=robot.speed_scaling,
        simulated=robot.simulated or None,
        **getattr(robot, "setup", {}),
    )
