"""A log from the user's own control loop."""

from pathlib import Path
from typing import Any, Self

import numpy as np

from mfcbf_jax.errors import InputError
from mfcbf_jax.logs.log import SETUP
from mfcbf_jax.robot.log_stream import LogStream
from mfcbf_jax.runtime.arrays import Numbers


class Recorder:
    """Writes a new CSV file that `mfcbf learn` reads with no options. Use it in a `with` block.

    Another process does the writing, so `add` never waits for the disk.

    Args:
        command: "velocity" or "position": what the robot is sent.
        settings: `acceleration` for speedJ, `servo_gain` and `servo_lookahead` for servoJ, and `simulated`.
    """

    def __init__(self, path: str | Path, joints: int, command: str = "velocity", **settings: Any) -> None:
        known = ("acceleration", "speed_scaling", "simulated", *SETUP)
        if unknown := [name for name in settings if name not in known]:
            raise InputError(f"A log has no setting {unknown[0]}. It has: {', '.join(known)}.")
        if command not in ("velocity", "position") or type(joints) is not int or joints < 1:
            raise InputError("A recorder needs the number of joints, and a command of velocity or position.")
        stems = "cmd_qd" if command == "velocity" else "cmd_q", "actual_q"
        columns = ["timestamp", *(f"{stem}_{j}" for stem in stems for j in range(joints)), "trial"]
        self._stream, self._width = LogStream(path, columns, **settings), len(columns)

    def add(self, time: float, command: Numbers, position: Numbers, trial: int = 0) -> None:
        """One tick: the command that is sent, and the position that was read just before."""
        row = [time, *np.ravel(command).tolist(), *np.ravel(position).tolist(), trial]
        if len(row) != self._width or np.size(command) != np.size(position):
            raise InputError(f"command and position must each hold {(self._width - 2) // 2} numbers.")
        self._stream.append(row)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *outcome: Any) -> None:
        self._stream.__exit__(*outcome)
