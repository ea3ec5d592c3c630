"""A simulated run as a CSV file."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import polars as pl

from mfcbf_jax.files import atomic_path
from mfcbf_jax.sim._closed_loop import Run


def write_run(path: Path, run: Run, joints: Sequence[int]) -> None:
    """A row for each tick, with every digit. The readings are left out where they are the true positions."""
    signals = ["q", "velocity", "wanted", "command"] + ["reading"] * bool(np.any(run.reading != run.q))
    columns = {
        f"{name}_{joint}": getattr(run, name)[:, column]
        for name in signals
        for column, joint in enumerate(joints)
    }
    with atomic_path(path) as scratch:
        pl.DataFrame({"time": run.time, **columns, "h": run.h, "status": run.status}).write_csv(scratch)
