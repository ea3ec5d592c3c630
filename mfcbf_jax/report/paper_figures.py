"""The paper's three figures, drawn from our own runs at the width of a column."""

import jax
import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure

from mfcbf_jax.barriers.joint_space import barrier_values
from mfcbf_jax.certify.lyapunov import LyapunovEvidence
from mfcbf_jax.logs.log import Log
from mfcbf_jax.paper import published
from mfcbf_jax.paper.reproduction import Example
from mfcbf_jax.report import lyapunov_panels
from mfcbf_jax.report.certificate_page import along_holds
from mfcbf_jax.report.style import BLUE, COLUMN, GREEN, GREY, IN_PRINT, ORANGE, PURPLE, RED, new_figure
from mfcbf_jax.scenes.scenario import Scenario
from mfcbf_jax.sim.rollout import Rollout


@rc_context(IN_PRINT)
def example_figure(example: Example) -> Figure:
    figure, (loss, levels) = new_figure(1, 2, size=(COLUMN, 4.4), height_ratios=(1, 1.35))
    lyapunov_panels.draw_loss(loss, example.fit, example.samples)
    lyapunov_panels.draw_level_sets(levels, example.fit.P, np.asarray(example.samples.state), ("x₁", "x₂"))
    return figure


@rc_context(IN_PRINT)
def protocol_figure(log: Log, learned: LyapunovEvidence) -> Figure:
    fit = learned.fit
    figure, (loss, flat, condition, trade) = new_figure(
        1, 4, size=(COLUMN, 7), height_ratios=(1, 1.5, 1, 0.8)
    )
    lyapunov_panels.draw_loss(loss, fit, learned.samples)
    lyapunov_panels.draw_decay_condition(
        condition, *along_holds(log, learned), fit.P, fit.decay_rate, fit.epsilon
    )
    lyapunov_panels.draw_epsilon(trade, learned.samples, fit.P, fit.decay_rate)
    flat.remove()
    surface = figure.add_subplot(loss.get_gridspec()[1], projection="3d")
    grid = np.stack(np.meshgrid(*[np.linspace(-1, 1, 31)] * 2), axis=-1)
    surface.plot_surface(*grid.T, np.einsum("xyi,xyi->yx", grid @ fit.P, grid), cmap="Blues_r")
    surface.set(xlabel="e₁ (rad/s)", ylabel="e₂ (rad/s)", title="V", xticks=(-1, 0, 1), yticks=(-1, 0, 1))
    surface.tick_params(pad=-3)
    surface.xaxis.labelpad = surface.yaxis.labelpad = -7
    surface.set_box_aspect(None, zoom=0.92)
    figure.suptitle("Simulated", color=GREY, fontsize="medium", x=0.01, ha="left")
    return figure


@rc_context(IN_PRINT)
def avoidance_figure(scenario: Scenario, runs: Rollout) -> Figure:
    """The paths and h at the paper's least ε. `runs` has one run for each cell of Table I."""
    cells = {cell.alpha: k for k, cell in enumerate(published.TABLE) if cell.epsilon == published.EPSILON}
    figure, (paths, clearance) = new_figure(1, 2, size=(COLUMN, 3.7), height_ratios=(1.3, 1))
    for (alpha, k), colour in zip(cells.items(), (BLUE, GREEN, ORANGE, PURPLE), strict=True):
        paths.plot(*runs.q[k].T, color=colour, label=f"α = {alpha:g}")
        clearance.plot(runs.time[k], runs.aux.h_min[k], color=colour)
    paths.plot(*scenario.waypoints.T, "--", color=GREY, linewidth=1, label="reference")
    paths.plot(*scenario.start, "o", color="black", label="start")
    paths.plot(*scenario.waypoints[-1], "*", color="black", markersize=7, label="goal")

    points = np.concatenate([runs.q[list(cells.values())].reshape(-1, 2), scenario.waypoints])
    low, high = _view(points, 2)
    x, y = np.linspace(low, high, 400).T
    grid = np.stack(np.meshgrid(x, y), axis=-1)
    h = np.asarray(jax.jit(jax.vmap(jax.vmap(lambda q: barrier_values(scenario.barriers(), q).min())))(grid))
    if h.min() < 0:
        paths.contourf(x, y, h, levels=[h.min(), 0], colors=[RED], alpha=0.3)
    limits = np.clip(_view(np.concatenate([points, grid[h < 0]]), 1.15), low, high)
    title = f"Simulated, ε = {published.EPSILON}; shaded: h < 0" + " at the start" * scenario.moving
    paths.set(xlim=limits[:, 0], ylim=limits[:, 1], aspect="equal", title=title)
    paths.set(xlabel="first joint (rad)", ylabel="second joint (rad)")
    figure.legend(frameon=False, fontsize="small", ncols=4, loc="outside lower center", columnspacing=1.2)
    clearance.axhline(0, color=RED, linewidth=1)
    clearance.set(xlabel="time (s)", ylabel="h (rad)")
    shown = runs.aux.h_min[list(cells.values())]
    changing = (np.abs(shown - shown[:, -1:]) > 0.002 * np.ptp(shown)).any(axis=0)
    if end := runs.time[0][changing].max(initial=0):
        clearance.set_xlim(0, min(1.1 * end, runs.time[0][-1]))
    return figure


def _view(points: np.ndarray, zoom: float) -> np.ndarray:
    """The two corners of a box about the points, enlarged by `zoom` and about twice as wide as high."""
    middle, reach = (points.max(0) + points.min(0)) / 2, zoom * np.ptp(points, axis=0) / 2 + 1e-3
    reach = np.maximum(reach, [2 * reach[1], reach[0] / 2])
    return np.array([middle - reach, middle + reach])
