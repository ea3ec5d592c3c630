"""Plain arrays in, one Log out."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mfcbf_jax.errors import InputError
from mfcbf_jax.logs.columns.evidence import shape_of_positions
from mfcbf_jax.logs.formats.table import MAX_JOINTS, Notes, check_size
from mfcbf_jax.logs.log import CommandOrigin, Log
from mfcbf_jax.logs.options import Options
from mfcbf_jax.logs.positions import differentiated
from mfcbf_jax.logs.rows.clean import Signals, clean
from mfcbf_jax.logs.rows.merge import merge
from mfcbf_jax.logs.units import SPEEDS, position_option, speed_option

_LIKE_POSITIONS = (
    "The command and the velocity look like positions: {}. If the robot takes target positions, use "
    "log_from_positions (command=position). If they are velocities, pass confirmed=True (command=velocity)."
)


def log_from_arrays(
    time: ArrayLike,
    command: ArrayLike,
    velocity: ArrayLike | None = None,
    *,
    position: ArrayLike | None = None,
    trial: ArrayLike | None = None,
    joints: Sequence[int] | None = None,
    unit: str = "rad/s",
    origin: CommandOrigin = "own",
    acceleration: float | None = None,
    speed_scaling: float | None = None,
    max_gap: float | None = None,
    glitches: str = "drop",
    confirmed: bool = False,
) -> Log:
    """A Log from arrays with one row per sample, by the same rules as for a file.

    `time` is in seconds, or datetime64. `command` and `velocity` are in `unit`, and `position` in radians or
    metres. A change in `trial` starts the next trial. `joints` is the robot's number for each column.
    With a `position`, no `velocity` is needed. Velocities that never come back to zero look like positions,
    and get no certificate unless they are `confirmed`.
    """
    if velocity is None and position is None:
        raise InputError("A log needs the measured velocity, or position=.")
    (size, si), notes = SPEEDS[speed_option("unit", unit)], Notes()
    options = Options(origin=origin, max_gap=max_gap, glitches=glitches)
    signals = {"command": (command, size), "velocity": (velocity, size), "position": (position, 1.0)}
    settings = {"acceleration": acceleration, "speed_scaling": speed_scaling}
    log, rows = _cleaned(time, signals, trial, joints, si, settings, options, notes)
    if velocity is None:
        log = differentiated(log, targets=False)
    elif not confirmed and log.position is None and (shape := shape_of_positions(log, named=True)):
        log = replace(log, doubt=_LIKE_POSITIONS.format(shape))
    return merge({"The log": log}, rows, notes)


def log_from_positions(
    time: ArrayLike,
    target: ArrayLike,
    position: ArrayLike,
    *,
    trial: ArrayLike | None = None,
    joints: Sequence[int] | None = None,
    unit: str = "rad",
    origin: CommandOrigin = "own",
    max_gap: float | None = None,
    glitches: str = "drop",
) -> Log:
    """A Log of a robot that takes positions. A row holds the target sent, and the position read just before.

    Both are in `unit`. The other arguments are those of `log_from_arrays`.
    """
    if not isinstance(unit, str):
        raise InputError(f"unit must be a name such as rad, deg or m, not {unit}. Scale the arrays instead.")
    (size, si), notes = SPEEDS[str(position_option("unit", unit))], Notes()
    options = Options(origin=origin, max_gap=max_gap, glitches=glitches)
    signals = {"target": (target, size), "position": (position, size)}
    log, rows = _cleaned(time, signals, trial, joints, si, {}, options, notes)
    return merge({"The log": differentiated(log, targets=True)}, rows, notes)


def _cleaned(
    time: ArrayLike,
    signals: dict[str, Any],
    trial: ArrayLike | None,
    joints: Sequence[int] | None,
    unit: str,
    settings: dict[str, Any],
    options: Options,
    notes: Notes,
) -> tuple[Log, int]:
    """`signals` are what was sent, then what was measured, each with the size of its unit."""
    seconds = _seconds(time)
    check_size("The log", rows=len(seconds))
    arrays = {
        name: size * _matrix(name, x, len(seconds)) for name, (x, size) in signals.items() if x is not None
    }
    u, v, *others = arrays.values()
    q = others[0] if others else None
    for name, other in arrays.items():
        if other.shape != u.shape:
            raise InputError(
                f"{next(iter(arrays))} has {u.shape[1]} joints, and {name} has {other.shape[1]}."
            )
    numbers = list(range(u.shape[1]) if joints is None else joints)
    if (
        len({j for j in numbers if isinstance(j, Integral) and int(j) >= 0}) != len(numbers)
        or len(numbers) != u.shape[1]
    ):
        raise InputError(
            f"joints must be {u.shape[1]} different numbers from 0, one for each column, not {joints}."
        )
    for name, value in settings.items():
        if value is not None and not (isinstance(value, Real) and float(value) > 0):
            raise InputError(f"{name} must be a positive number, not {value}.")
    facts = {"joints": tuple(map(int, numbers)), "unit": unit, "origin": options.origin}
    finite = {name: float(value) for name, value in settings.items() if value is not None and value < np.inf}
    rows = Signals("The log", seconds, u, v, q, facts | finite)
    if trial is not None:
        if (labels := np.asarray(trial)).shape != seconds.shape:
            raise InputError(
                f"trial must have one label for each of the {len(seconds)} rows, not {labels.shape}."
            )
        rows.trial = np.append(0, np.cumsum(labels[1:] != labels[:-1]))
    log, _ = clean(rows, options, notes)
    assert log is not None  # only start= and end= can skip all of it
    if log.period >= 1:
        notes.warn(f"The rows are {log.period:.4g} s apart. Is the time really in seconds?")
    return log, len(seconds)


def _seconds(time: ArrayLike) -> np.ndarray:
    stamps = _array("time", time)
    if stamps.ndim == 2 and stamps.shape[1] == 1:
        stamps = stamps[:, 0]
    if stamps.ndim != 1 or len(stamps) < 2:
        raise InputError(f"time must be a vector of two or more samples, not of shape {stamps.shape}.")
    if stamps.dtype.kind == "M":
        stamps = stamps - np.datetime64(0, "s")
    return stamps / np.timedelta64(1, "s") if stamps.dtype.kind == "m" else stamps


def _matrix(name: str, values: ArrayLike, rows: int) -> np.ndarray:
    matrix = _array(name, values)
    if matrix.ndim not in (1, 2) or len(matrix) != rows or not 0 < matrix.size <= MAX_JOINTS * rows:
        hint = " Transpose it." if matrix.shape[1:] == (rows,) else ""
        raise InputError(
            f"{name} must have a row for each of the {rows} times and 1 to {MAX_JOINTS} joints, "
            f"not the shape {matrix.shape}.{hint}"
        )
    return matrix.reshape(rows, -1)


def _array(name: str, values: ArrayLike) -> np.ndarray:
    try:
        array = np.asarray(values)
        if array.dtype.kind == "c" or (array.dtype.kind in "mM" and name != "time"):
            raise TypeError(f"it holds {array.dtype}")
        if array.dtype.kind in "mM":
            return array
        array = array.astype(float, copy=False)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of real numbers: {error}.") from None
    return np.where(values.mask, np.nan, array) if isinstance(values, np.ma.MaskedArray) else array
