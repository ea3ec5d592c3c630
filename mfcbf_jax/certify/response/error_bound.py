"""The bound on a response's error: calibrated on training windows, and tried on held-out ones."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.optimize import linprog

from mfcbf_jax.certify.response.linear_fit import commanded_travel
from mfcbf_jax.certify.response.traces import Traces
from mfcbf_jax.guard.response import ErrorBound, error_bounds, most_of_the_others, speeds_of

PADDING = 2.0  # a guarded run reverses and shakes more than recorded steps do
_KNOTS = np.array([1 / 25, 1 / 5, 1, 1e6])  # in stopping distances from full speed; the last is never reached
_LEAST_FLOOR = 0.001  # seconds of travel at full speed
_LEAST_TIMING = 0.001  # seconds, beyond a tick
_CREEP = 0.04  # of full speed: a dead band that sixty random steps may never meet
_LEAST_SLOPE = 0.015  # no robot repeats itself exactly
_NOISE_PEAK = 5  # standard deviations
_SPEEDS = np.array([1, 0.3, 0.1, 0.03])  # the stops, as shares of full speed, whose bound is made small
_PRICES = {"floor": 30.0, "ahead": 1.0, "behind": 0.7, "aside": 2.5, "quick": 1.2}
_LENGTHS = 9  # of window
_MOST_WINDOWS = 12_000  # of each length
_ADDED, _ROUNDS = 60, 30  # the windows furthest outside join the linear program, so many at a time


class Windows(NamedTuple):
    """What `error_bounds` takes, with the error that it must hold."""

    predicted: Float[np.ndarray, "n windows"]
    travels: Float[np.ndarray, "4 n windows"]
    before: Float[np.ndarray, "2 n windows"]
    after: Float[np.ndarray, "n windows"]
    error: Float[np.ndarray, "n windows"]
    noise: Float[np.ndarray, "n windows"]  # the part of it that summing a noisy velocity can explain
    first: Int[np.ndarray, " windows"]
    ticks: Int[np.ndarray, " windows"]


def windows_of(
    traces: Traces, predicted: np.ndarray, bound: ErrorBound, horizon: float, chosen: tuple | None = None
) -> Windows:
    """Windows of many lengths up to `horizon`, or those whose first rows and lengths are `chosen`."""
    period, kept = traces.period, np.exp(-traces.period / bound.fading)
    if chosen is None:
        stride = max(1, round(bound.fading / period / 4), len(traces.stretch) // _MOST_WINDOWS)
        lengths = np.unique(np.geomspace(1, max(horizon / period, 2), _LENGTHS + 2)[2:].astype(int))
        firsts = [traces.windows(ticks, stride) for ticks in lengths]
        chosen = np.concatenate(firsts), np.repeat(lengths, list(map(len, firsts)))
    first, ticks = chosen

    def change(values: np.ndarray) -> np.ndarray:
        return values[..., first + ticks] - values[..., first]

    speeds, before = speeds_of(bound, traces.command), speeds_of(bound, traces.settled_on)
    recent = next(traces.filtered(speeds, before, [(kept, 1 - kept, 0)]))
    noise = _NOISE_PEAK * period * traces.noise[:, None] * np.sqrt(ticks)
    before, after, error = (
        recent[:2, :, first],
        (recent[0] - recent[1])[:, first + ticks],
        change(traces.position - predicted),
    )
    return Windows(
        change(predicted), change(commanded_travel(recent, period)), before, after, error, noise, first, ticks
    )


def cost(bound: ErrorBound, lag: float) -> float:
    """In seconds, roughly how much this bound slows an approach: by its size, and by how long it lingers."""
    speeds = bound.speed * np.tile(_SPEEDS, (len(bound.floor), 1))
    travels = speeds_of(bound, speeds) * bound.knots[-2] / bound.speed
    return float(
        (np.add(*error_bounds(bound, speeds * lag, travels, speeds_of(bound, speeds), 0)) / speeds).mean()
        + bound.fading / 2
    )


def share_used(bound: ErrorBound, windows: Windows) -> Float[np.ndarray, " windows"]:
    """The worst joint's error as a share of its bound. Above 1, the window breaks the bound."""
    below, above = error_bounds(bound, *windows[:4])
    return ((np.abs(windows.error) - windows.noise) / np.where(windows.error > 0, above, below)).max(0)


def unfitted_bound(joints: int, period: float, fading: float, speed: float, braking: float) -> ErrorBound:
    """What every robot is allowed, whatever its log shows: to be a tick off, and to creep."""
    knots, nothing = speed * (fading + braking / 2) * _KNOTS, np.zeros((len(_KNOTS), joints))
    timing = period + _LEAST_TIMING
    return ErrorBound(
        nothing[0],
        knots,
        nothing,
        nothing,
        nothing,
        nothing[0],
        timing,
        max(fading, 5 * timing),
        speed,
        _CREEP * speed,
    )


def calibrate(windows: Windows, blank: ErrorBound, jitter: np.ndarray, coupling: float) -> ErrorBound:
    """The least bound that holds every window, padded.

    Args:
        blank: From `unfitted_bound`.
        jitter: The standard deviation of each joint's position reading.
        coupling: How strongly the joints answer each other's commands, as a share of their own lag.
    """
    knots, n, nothing, stopping = blank.knots, len(windows.error), blank.ahead, blank.knots[-2]
    below, above = error_bounds(blank._replace(timing=blank.timing / PADDING), *windows[:4])
    unexplained = np.abs(windows.error) - windows.noise - np.where(windows.error > 0, above, below)
    floors = _NOISE_PEAK * np.sqrt(2) * jitter / PADDING
    least = PADDING * np.array(
        [_least_bound(windows, j, unexplained[j], knots, blank.speed, floors[j]) for j in range(n)]
    )
    # What one joint happened to show, another may do unseen.
    least[:, 1:] = np.maximum(least[:, 1:], least[:, 1:].mean(0))
    floor, quick, (ahead, behind, aside) = least[:, 0], least[:, -1], np.split(least[:, 1:-1].T, 3)
    # In recorded steps every joint moves, so an error that came from another passes for its own.
    aside = np.maximum(aside, min(coupling, 1) * np.maximum(ahead, behind).mean(1, keepdims=True) / 2)
    unseen = nothing.copy()
    unseen[-1] = _LEAST_SLOPE
    unseen[-2] = windows.noise.max(1) / PADDING / stopping  # an error that small would hide in the noise
    floor = np.maximum(floor, _LEAST_FLOOR * blank.speed)
    return blank._replace(
        floor=floor, ahead=ahead + unseen, behind=behind + unseen, aside=aside + unseen / 4, quick=quick
    )


def _least_bound(
    windows: Windows, joint: int, error: np.ndarray, knots: np.ndarray, speed: float, floor: float
) -> np.ndarray:
    """One joint's `floor`, `ahead`, `behind`, `aside` and `quick`, from a linear program."""
    rows = np.flatnonzero(error > floor)
    above, (forward, backward) = windows.error[joint, rows] > 0, windows.travels[:2, :, rows]
    towards, away = (
        np.where(above, forward[joint], backward[joint]),
        np.where(above, backward[joint], forward[joint]),
    )
    amounts = [
        np.minimum(travel[:, None], knots)
        for travel in (towards, away, most_of_the_others(forward + backward)[joint])
    ]
    # Falling short explains only so much, so each window gives two constraints.
    most_short = (np.where(above, -1, 1) * windows.predicted[joint, rows]).clip(min=0) + towards
    most_short = (most_short - np.where(above, *windows.travels[:1:-1, joint, rows])).clip(min=0)
    unit, change = knots[-2], (windows.after - windows.before[0] + windows.before[1])[joint, rows]
    early = (np.where(above, 1, -1) * change).clip(min=0)
    terms = np.vstack(
        [
            np.hstack(
                [np.full((len(rows), 1), unit), amounts[0], on * amounts[1], amounts[2], early[:, None]]
            )
            for on in (1, 0)
        ]
    )
    terms, needed = terms / unit, np.concatenate([error[rows], error[rows] - most_short]) / unit

    stops = (np.minimum(_SPEEDS[:, None], knots / unit) / np.sqrt(_SPEEDS[:, None])).sum(0)
    prices = np.concatenate(
        [
            [_PRICES["floor"] * (_SPEEDS**-0.5).sum()],
            *(_PRICES[term] * stops for term in ("ahead", "behind", "aside")),
            [_PRICES["quick"] * speed / unit * (_SPEEDS**0.5).sum()],
        ]
    )
    lowest = np.append(floor / unit, np.zeros(len(prices) - 1))
    found, active = lowest, np.zeros(0, int)
    for _ in range(_ROUNDS):
        short = (needed - terms @ found) / (terms @ (1 / prices))
        if not short.max(initial=0) > 1e-6:
            break
        active = np.union1d(active, np.argpartition(-short, min(_ADDED, len(short) - 1))[:_ADDED])
        found = linprog(prices, -terms[active], -needed[active], bounds=[(x, None) for x in lowest]).x.clip(
            min=0
        )
    found[0] = unit * (found[0] + (needed - terms @ found).max(initial=0))
    return found
