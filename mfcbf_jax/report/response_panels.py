"""The response in a report: prediction against measurement, the error bound, and the stopping distance."""

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes

from mfcbf_jax.certify.certificate import Certificate, Response
from mfcbf_jax.certify.response.error_bound import Windows, windows_of
from mfcbf_jax.certify.response.learning import ResponseEvidence
from mfcbf_jax.certify.tube.drift import spread_rows
from mfcbf_jax.guard._smoother import smoothing_ticks
from mfcbf_jax.guard.compiled import DEFAULT_HOLD
from mfcbf_jax.guard.response import LONGEST_MEMORY, bound_of, error_bounds, speeds_of, step_error
from mfcbf_jax.report.page import Block
from mfcbf_jax.report.style import BLUE, COLOURS, GREY, ORANGE, SKY, new_figure


def stopping_distances(certificate: Certificate, shares: np.ndarray) -> Float[np.ndarray, "2 joints shares"]:
    """How far each joint runs on from these shares of its speed: as predicted, and with the bound."""
    response, period = certificate.response, 1 / certificate.data.rate_hz
    assert response is not None
    bound, speeds = bound_of(response.bound), np.array(certificate.data.speed)[:, None] * shares
    errors = step_error(response, period, round(LONGEST_MEMORY * max(response.time_constants) / period))
    lags = period * errors.cumsum(0).max(0).diagonal()[:, None]
    commanded = DEFAULT_HOLD * period + speeds / np.array(response.acceleration)[:, None] / 2
    if response.jerk:
        commanded += (
            period
            * (smoothing_ticks(np.array(response.acceleration), np.array(response.jerk), period) - 1)
            / 2
        )
    predicted, recent = speeds * (lags + commanded), speeds_of(bound, speeds)
    return np.array(
        [
            predicted,
            predicted + error_bounds(bound, predicted, recent * (bound.fading + commanded), recent, 0)[1],
        ]
    )


def response_blocks(certificate: Certificate, evidence: ResponseEvidence | None) -> list[Block]:
    if evidence is None:
        return ["None was found; the warnings above say why."]
    response, unit = evidence.response, certificate.data.distance_unit
    kind = "held-out" if response.validation.trajectories else "training"
    windows = windows_of(evidence.tried, evidence.predicted, bound_of(response.bound), response.horizon)
    figure, ((travel, miss), (everything, stops)) = new_figure(2, 2, size=(10, 6.2))
    _draw_worst(travel, miss, evidence, windows, certificate)
    travel.set(title=f"Measured and predicted (dashed), {kind}", xlabel="time (s)", ylabel=f"travel ({unit})")
    miss.set(title="Its error inside the bound", xlabel="time (s)", ylabel=unit)
    _draw_all(everything, response, windows)
    everything.set(title=f"Every {kind} window", xlabel=f"bound ({unit})", ylabel=f"|error| ({unit})")

    shares = np.linspace(0, 1, 41)
    for column, (predicted, bounded) in enumerate(stopping_distances(certificate, shares).swapaxes(0, 1)):
        speeds, colour = shares * certificate.data.speed[column], COLOURS[column % len(COLOURS)]
        stops.plot(speeds, bounded, color=colour, label=f"joint {certificate.joints[column]}")
        stops.plot(speeds, predicted, "--", color=colour, linewidth=0.9)
    stops.set(
        title="Stopping distance (dashed: no bound)",
        xlabel=f"speed ({certificate.data.unit})",
        ylabel=unit,
    )
    stops.legend(frameon=False, fontsize="small", ncols=2)
    return [
        "The guard sends a command only if the robot could still be stopped in the clear, wherever within "
        f"its error bound it goes. Top: the {kind} window that was predicted worst. Bottom left: a window "
        "above the diagonal breaks the bound. Bottom right: one joint at a time, with the default hold.",
        figure,
    ]


def _draw_worst(
    travel: Axes, miss: Axes, evidence: ResponseEvidence, windows: Windows, certificate: Certificate
) -> None:
    traces, bound = evidence.tried, bound_of(evidence.response.bound)
    longest = np.abs(windows.error) * (windows.ticks == windows.ticks.max())
    joint, worst = np.unravel_index(longest.argmax(), longest.shape)
    ticks = np.arange(windows.ticks[worst] + 1)
    own = windows_of(traces, evidence.predicted, bound, 0, (0 * ticks + windows.first[worst], ticks))
    time, (below, above) = ticks * traces.period, error_bounds(bound, *own[:4])
    for column, (predicted, error) in enumerate(zip(own.predicted, own.error, strict=True)):
        travel.plot(time, predicted + error, color=COLOURS[column % len(COLOURS)], linewidth=2.2, alpha=0.5)
        travel.plot(time, predicted, "--", color=COLOURS[column % len(COLOURS)], linewidth=1)
    miss.fill_between(time, -below[joint], above[joint], color=SKY, alpha=0.35, linewidth=0, label="bound")
    miss.plot(time, own.error[joint], color=BLUE, label=f"joint {certificate.joints[joint]}")
    miss.legend(frameon=False, fontsize="small", ncols=2)


def _draw_all(axes: Axes, response: Response, windows: Windows) -> None:
    below, above = error_bounds(bound_of(response.bound), *windows[:4])
    allowed, error = (
        (np.where(windows.error > 0, above, below) + windows.noise).ravel(),
        np.abs(windows.error).ravel(),
    )
    shown = np.union1d(spread_rows(len(error), 4000), np.argsort(-error / allowed)[:300])
    axes.plot(allowed[shown], error[shown], ".", color=ORANGE, markersize=1.5)
    ends = allowed.min() / 2, 2 * allowed.max()
    axes.plot(ends, ends, color=GREY, linewidth=0.8)
    axes.set(xscale="log", yscale="log", ylim=(min(allowed.min(), error.max() or np.inf) / 100, None))
