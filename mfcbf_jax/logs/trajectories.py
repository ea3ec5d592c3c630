"""Cutting a log into trajectories, and choosing those that training never sees."""

from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from mfcbf_jax.logs.log import Log

SHORTEST_HOLD = 8  # samples
_TRAINING = 99  # the paper's number; more trajectories than that serve the bound better than the fit
_FEW = 20
_CHUNKS = 12


class Split(NamedTuple):
    trajectory: Int[np.ndarray, " rows"]  # 0, 1, 2, ... in order
    held_out: Bool[np.ndarray, " trajectories"]
    kind: Literal["trials", "holds", "chunks"]  # only trials were recorded apart from each other

    @property
    def training_rows(self) -> Bool[np.ndarray, " rows"]:
        return ~self.held_out[self.trajectory]


def segment_starts(log: Log) -> Bool[np.ndarray, " rows"]:
    return np.diff(log.segment, prepend=log.segment[0] - 1) != 0


def intervals(log: Log) -> Float[np.ndarray, " rows"]:
    """The time since the row before, and one period at the start of a segment."""
    return np.where(segment_starts(log), log.period, np.diff(log.time, prepend=0))


def lengths(vectors: Float[np.ndarray, "rows n"]) -> Float[np.ndarray, " rows"]:
    return np.sqrt(np.einsum("ki,ki->k", vectors, vectors))


def changes(log: Log) -> Float[np.ndarray, "rows joints"]:
    """The command's change at each row. A segment starts as if the robot had been told its own velocity."""
    change, first = np.empty_like(log.command), segment_starts(log)
    np.subtract(log.command[1:], log.command[:-1], out=change[1:])
    change[first] = log.command[first] - log.velocity[first]
    return change


def jumps(log: Log) -> Bool[np.ndarray, " joints"]:
    """Which joints' commands ever change by a fifth of their speed at once."""
    counted = ~segment_starts(log) | (np.abs(log.command) > np.abs(log.velocity) * 2).any(1)
    return np.abs(changes(log))[counted].max(0) >= 0.2 * np.abs(log.command).max(0)


def holds(log: Log) -> Int[np.ndarray, "holds 2"]:
    """The first row, and the one after the last, of each stretch in which the command is held."""
    changed = segment_starts(log) | (lengths(changes(log)) > 1e-7 * np.abs(log.command).max())
    edges = np.append(np.flatnonzero(changed), len(changed))
    stretches = np.column_stack([edges[:-1], edges[1:]])
    return stretches[np.diff(edges) >= SHORTEST_HOLD]


def select(
    log: Log, rows: slice | np.ndarray = slice(None), columns: slice | np.ndarray = slice(None)
) -> Log:
    return replace(
        log,
        time=log.time[rows],
        command=log.command[rows][:, columns],
        velocity=log.velocity[rows][:, columns],
        segment=log.segment[rows],
        trial=log.trial[rows],
        row=None if log.row is None else log.row[rows],
        position=None if log.position is None else log.position[rows][:, columns],
        target=None if log.target is None else log.target[rows][:, columns],
        joints=tuple(np.array(log.joints)[columns].tolist()),
        names=tuple(np.array(log.names)[columns].tolist()) if log.names else (),
    )


def with_latency(log: Log, latency: float) -> Log:
    """The log as it would be if the robot answered that much later, rounded up to a sample."""
    if latency == 0:
        return log
    clock, rows = np.cumsum(intervals(log)), np.arange(len(log.time))
    earlier = np.searchsorted(clock, clock - latency + 1e-3 * log.period, side="right") - 1
    first = np.maximum.accumulate(np.where(segment_starts(log), rows, 0))
    source = np.maximum(earlier, first)
    return replace(
        log, velocity=log.velocity[source], position=None if log.position is None else log.position[source]
    )


def split(log: Log, seed: int) -> Split:
    """Trials where there are enough; otherwise one trajectory for each move, or for each stretch of time."""
    rows, moved = len(log.time), np.append(0, np.cumsum(lengths(changes(log))))
    trials = np.flatnonzero(np.diff(log.trial, prepend=log.trial[0] - 1))
    cuts: dict[Literal["trials", "holds", "chunks"], np.ndarray] = {
        "trials": trials,
        "holds": np.union1d(trials, holds(log)[:, 1] % rows),
        "chunks": np.union1d(trials, np.arange(_CHUNKS) * rows // _CHUNKS),
    }
    least = 0.02 * np.abs(log.command).max()
    for kind, first in cuts.items():
        # A trajectory in which nothing is asked of the robot would pass for free, so it is not counted.
        active = np.flatnonzero(np.diff(moved[np.append(first, rows)]) > least)
        if len(active) >= (_FEW / 2 if kind == "trials" else 2):
            break
    count = len(active)
    kept = count // 4 if count < _FEW else max(count // 2, count - max(_TRAINING, count // 6))
    held_out = np.zeros(len(first), bool)
    held_out[np.random.default_rng(seed).permutation(active)[:kept]] = True
    return Split(np.searchsorted(first, np.arange(rows), side="right") - 1, held_out, kind)


def worst_per_trajectory(values: np.ndarray, trajectory: Int[np.ndarray, " rows"]) -> np.ndarray:
    """The largest value in each trajectory that has any."""
    return (
        np.maximum.reduceat(values, np.flatnonzero(np.diff(trajectory, prepend=-1)))
        if len(values)
        else values
    )
