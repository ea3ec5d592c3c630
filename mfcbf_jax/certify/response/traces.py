"""A log as the response sees it: evenly spaced commands and positions, and windows over them."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.signal import lfilter

from mfcbf_jax.certify.tube.drift import white_noise
from mfcbf_jax.logs.log import Log
from mfcbf_jax.logs.trajectories import Split, segment_starts

_LONGEST_SHARE = 1 / 12  # of the samples allowed: the most that one trajectory contributes
_FORGOTTEN = 14  # time constants
LONGEST_BURST = 0.5  # seconds by which a position may be older than its velocity
_AGREEMENT = 0.25  # positions are used if their travel is, on the whole, within this share of the velocity's
_AT_TARGET = 0.15  # of the usual distance behind a moving target
_COMPARED_OVER = 0.2  # seconds


class Traces(NamedTuple):
    period: float
    command: Float[np.ndarray, "n rows"]
    position: Float[np.ndarray, "n rows"]
    settled_on: Float[np.ndarray, "n stretches"]  # the velocity before each unbroken stretch
    stretch: Int[np.ndarray, " rows"]
    trajectory: Int[np.ndarray, " rows"]
    usable: Bool[np.ndarray, " rows"]  # a window may lie here
    noise: Float[np.ndarray, " n"]  # of the velocity, if the position is its sum; otherwise zero

    @property
    def starts(self) -> Int[np.ndarray, " stretches"]:
        return np.flatnonzero(np.diff(self.stretch, prepend=-1))

    def head(self, rows: int) -> "Traces":
        names = ("command", "position", "stretch", "trajectory", "usable")
        return self._replace(**{name: getattr(self, name)[..., :rows] for name in names})

    def joint(self, column: int | list[int]) -> "Traces":
        names = ("command", "position", "settled_on", "noise")
        return self._replace(**{name: getattr(self, name)[np.atleast_1d(column)] for name in names})

    def windows(self, ticks: int, stride: int) -> Int[np.ndarray, " windows"]:
        """The first rows of windows of this length that lie within one stretch."""
        first, unusable = np.arange(0, len(self.stretch) - ticks, stride), np.cumsum(~self.usable)
        whole = (self.stretch[first] == self.stretch[first + ticks]) & self.usable[first]
        return first[whole & (unusable[first] == unusable[first + ticks])]

    def filtered(self, signal: np.ndarray, before: np.ndarray, sections: Any) -> Iterator[np.ndarray]:
        """Each state of a chain of one-pole filters, fed a signal that stood at `before` ahead of a stretch.

        A section (pole, share, passed) has x[k+1] = pole·x[k] + share·in[k], and feeds the next with
        share·x[k] + passed·in[k].
        """
        starts = self.starts
        before = before[..., self.stretch[starts]]
        sizes = np.diff(starts, append=len(self.stretch))
        for pole, share, passed in sections:
            # One pass over all the stretches, and then the start of each is put right.
            settled, state = before * share / (1 - pole), lfilter([0, share], [1, -pole], signal)
            since = np.arange(min(sizes.max(), int(_FORGOTTEN / (1 - pole))))
            stretch, age = np.nonzero(since < sizes[:, None])
            state[..., starts[stretch] + age] += (settled - state[..., starts])[..., stretch] * (pole**since)[
                age
            ]
            signal, before = share * state + passed * signal, share * settled + passed * before
            yield state


def traces_of(
    log: Log, split: Split, held_out: bool, most_samples: int, memory: float, measured: bool
) -> Traces:
    """The training or the held-out trajectories; of a long log, an even choice among them.

    A stretch that begins in the middle of a run is unusable until `memory` seconds of its commands are known.
    `measured` takes the log's positions, and otherwise the sum of its velocity.
    """
    period, parts, settled = log.period, [], _settled(log)
    for stretch, (rows, usable, fresh) in enumerate(_stretches(log, split, held_out, most_samples, memory)):
        time, command, velocity = log.time[rows], log.command[rows], log.velocity[rows]
        grid = time[0] + period * np.arange(int((time[-1] - time[0]) / period + 1e-6) + 1)
        spans, zero = np.diff(time)[:, None], np.zeros((1, len(log.joints)))
        if measured and log.position is not None:
            position = log.position[rows]
        else:
            position = np.vstack([zero, np.cumsum(spans * (velocity[1:] + velocity[:-1]) / 2, axis=0)])
        asked = np.vstack([zero, np.cumsum(np.vstack([spans, [[period]]]) * command, axis=0)])
        edges, ends = np.append(grid, grid[-1] + period), np.append(time, time[-1] + period)
        source = np.searchsorted(time, grid + period / 2).clip(1) - 1
        parts.append(
            (
                np.array([np.diff(np.interp(edges, ends, column)) / period for column in asked.T]),
                np.array([np.interp(grid, time, column) for column in position.T]),
                velocity[:1].T * (log.target is None),
                np.full(len(grid), stretch),
                split.trajectory[rows][source],
                usable[source] & ((fresh and settled[rows.start]) | (grid >= grid[0] + memory)),
            )
        )
    noise = np.zeros(len(log.joints)) if measured else white_noise(log, split.training_rows)
    if not parts:
        empty = np.zeros((len(log.joints), 0))
        return Traces(
            period, empty, empty, empty, np.zeros(0, int), np.zeros(0, int), np.zeros(0, bool), noise
        )
    command, position, before, stretches, trajectory, usable = (
        np.concatenate(part, axis=-1) for part in zip(*parts, strict=True)
    )
    # A reading at rest is noise, which must not pass for a speed.
    before = np.where(np.abs(before) > 4 * white_noise(log, split.training_rows)[:, None], before, 0)
    return Traces(period, command, position, before, stretches, trajectory, usable, noise)


def _settled(log: Log) -> Bool[np.ndarray, " rows"]:
    """Where a recording may begin with nothing unknown: no servo is on its way to an earlier target."""
    if log.target is None:
        return np.ones(len(log.time), bool)
    gap = log.target - log.position
    gap = np.abs(gap - np.median(gap[:: 1 + len(gap) // 50_000], axis=0)).max(1)
    return gap <= _AT_TARGET * np.quantile(gap[:: 1 + len(gap) // 50_000], 0.95)


def has_positions(log: Log, split: Split) -> bool:
    """Whether the log's positions are those that its velocities lead to: not wrapped, or in another unit.

    Positions that are only stale or noisy do count, as the guard's monitor will get them so.
    """
    if log.position is None or log.derived:
        return log.derived
    measured, summed = (traces_of(log, split, False, 100_000, 0, kind) for kind in (True, False))
    ticks = max(2, round(_COMPARED_OVER / log.period))
    first = measured.windows(ticks, 1)
    one, other = (
        traces.position[:, first + ticks] - traces.position[:, first] for traces in (measured, summed)
    )
    if not len(first):
        return False
    close = np.abs(one - other).max(1) < _AGREEMENT * np.abs(other).max(1)
    wraps = np.abs(one).max(1) > (1 + LONGEST_BURST / _COMPARED_OVER) * np.abs(other).max(1)
    alike = np.abs((one * other).sum(1) - (other**2).sum(1)) < _AGREEMENT * (other**2).sum(1)
    return bool((close | (alike & ~wraps)).all())


def _stretches(
    log: Log, split: Split, held_out: bool, most_samples: int, memory: float
) -> Iterator[tuple[slice, np.ndarray, bool]]:
    """Each stretch's rows, which of them count, and whether it starts where a recording does."""
    most_rows, rows = most_samples // len(log.joints), np.arange(len(log.time))
    wanted = split.held_out[split.trajectory] == held_out
    # The commands of a continuous run all matter, whichever part they belong to.
    chosen = wanted if split.kind == "trials" else np.full(len(rows), wanted.any())
    if chosen.sum() > most_rows:
        into = rows - np.searchsorted(split.trajectory, split.trajectory)
        chosen = wanted & (into < _LONGEST_SHARE * most_rows)
        if (every := -(-chosen.sum() // most_rows)) > 1:
            kept = np.unique(split.trajectory[chosen])[::every]
            chosen &= np.isin(split.trajectory, kept)
        wanted = chosen
        if split.kind != "trials":  # with the commands that lead up to each part
            counts = np.append(0, np.cumsum(chosen))
            chosen = counts[(rows + int(memory / log.period) + 2).clip(max=len(rows))] > counts[:-1]
    first = segment_starts(log)
    edges = np.append(np.flatnonzero(first | np.diff(chosen, prepend=False)), len(rows))
    for start, end in pairwise(edges):
        if chosen[start] and end - start > 2:
            yield (
                slice(start, end),
                wanted[start:end],
                bool(start == 0 or log.trial[start] != log.trial[start - 1]),
            )
