"""The project's own CSV."""

from pathlib import Path

import numpy as np
import polars as pl

from mfcbf_jax.files import atomic_path
from mfcbf_jax.logs.log import Log


def write_log(path: str | Path, log: Log) -> None:
    """Write `log` atomically, with every digit, in the form that `read_log` needs no options for."""
    command = "target_qd" if log.origin == "controller" else "cmd_qd"
    unit, position_unit = (
        ("", "") if log.unit == "rad/s" else (f" [{log.unit}]", " [m]" * (log.unit == "m/s"))
    )
    columns: dict[str, np.ndarray] = {"timestamp": log.time}
    for stem, suffix, values in (
        (command, unit, log.command) if log.target is None else (command[:-1], position_unit, log.target),
        ("actual_qd", unit, None if log.derived else log.velocity),
        ("actual_q", position_unit, log.position),
    ):
        if values is not None:
            columns |= {f"{stem}_{joint}{suffix}": values[:, k] for k, joint in enumerate(log.joints)}
    columns["trial"] = log.trial
    if np.any((np.diff(log.segment) != 0) & (np.diff(log.trial) == 0)):
        columns["segment"] = log.segment
    for name, setting in {
        "acceleration": log.acceleration,
        "speed_scaling": log.speed_scaling,
        **log.setup,
    }.items():
        if setting is not None and np.isfinite(setting):
            columns[name] = np.full(len(log.time), float(setting))
    if log.simulated:
        columns["simulated"] = np.ones(len(log.time), np.int8)
    with atomic_path(path) as scratch:
        pl.DataFrame({name: np.asarray(values) for name, values in columns.items()}).write_csv(scratch)
