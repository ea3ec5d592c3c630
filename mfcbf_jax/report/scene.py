"""The picture of one run: where the robot went, how near it came, and what was commanded."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mfcbf_jax.barriers.joint_space import Sphere
from mfcbf_jax.cbf.command import Status
from mfcbf_jax.files import atomic_path
from mfcbf_jax.report.style import BLUE, COLOURS, GREY, RED
from mfcbf_jax.scenes.scenario import Scenario
from mfcbf_jax.sim.rollout import Rollout


def draw_run(path: Path, scenario: Scenario, run: Rollout, joints: Sequence[int], title: str) -> None:
    figure = Figure(figsize=(11, 4.8), layout="constrained")
    figure.suptitle(title, parse_math=False)
    axes = figure.subplot_mosaic([["path", "h"], ["path", "command"]])
    if len(joints) == 2:
        _plane(axes["path"], scenario, run, joints)
    else:
        _positions(axes["path"], scenario, run, joints)
    _clearance(axes["h"], run)
    _commands(axes["command"], run, joints)
    for panel in axes.values():
        panel.spines[["top", "right"]].set_visible(False)
    with atomic_path(path) as scratch:
        figure.savefig(scratch, dpi=110)


def _plane(axes: Axes, scenario: Scenario, run: Rollout, joints: Sequence[int]) -> None:
    """The path of two joints, with each obstacle as it stood at the closest approach."""
    time = run.time[np.argmin(run.aux.h_min)]
    shapes = [group.at(time) for group in scenario.obstacles]
    balls = [shape for shape in shapes if isinstance(shape, Sphere)]
    edges = [ball.center + side * ball.radius[:, None] for ball in balls for side in (-1, 1)]
    points = np.concatenate([run.q, scenario.waypoints, *edges])
    middle, reach = (points.max(axis=0) + points.min(axis=0)) / 2, 0.6 * np.ptp(points, axis=0).max() + 1e-3
    x, y = (np.linspace(center - reach, center + reach, 300) for center in middle)
    grid = np.stack(np.meshgrid(x, y), axis=-1)
    fields = []
    for shape in shapes:
        if isinstance(shape, Sphere):
            circles = zip(shape.center, shape.radius, strict=True)
            fields += [np.linalg.norm(grid - center, axis=-1) - radius for center, radius in circles]
        else:
            fields += [
                grid @ normal - offset for normal, offset in zip(shape.normal, shape.offset, strict=True)
            ]
    if scenario.limits:
        fields.append(np.minimum(grid - scenario.limits.lower, scenario.limits.upper - grid).min(axis=-1))
    for h in fields:
        if h.min() < 0:
            axes.contourf(x, y, h, levels=[h.min(), 0], colors=[RED], alpha=0.3)
    axes.plot(*scenario.waypoints.T, "--", color=GREY, label="reference")
    axes.plot(*run.q.T, color=BLUE, linewidth=2, label="robot")
    axes.plot(*scenario.start, "o", color=BLUE, label="start")
    axes.plot(*scenario.waypoints[-1], "*", color="black", markersize=10, label="goal")
    axes.set(xlim=x[[0, -1]], ylim=y[[0, -1]], aspect="equal")
    axes.set(xlabel=f"joint {joints[0]} (rad)", ylabel=f"joint {joints[1]} (rad)")
    if scenario.moving:
        axes.set_title(f"obstacles at {time:.2f} s", fontsize="medium")
    axes.legend(frameon=False, fontsize="small")


def _positions(axes: Axes, scenario: Scenario, run: Rollout, joints: Sequence[int]) -> None:
    times = np.linspace(0, run.time[-1], 200)
    reference = np.array([scenario.reference(time) for time in times])
    for column, joint in enumerate(joints):
        axes.plot(run.time, run.q[:, column], color=COLOURS[column % len(COLOURS)], label=f"joint {joint}")
        axes.plot(times, reference[:, column], "--", color=COLOURS[column % len(COLOURS)], linewidth=0.8)
    axes.set(xlabel="time (s)", ylabel="position (rad); dashed: reference")
    axes.legend(frameon=False, fontsize="small", ncols=6, loc="lower center", bbox_to_anchor=(0.5, 1))


def _clearance(axes: Axes, run: Rollout) -> None:
    axes.plot(run.time, run.aux.h_min, color=BLUE)
    axes.axhline(0, color=RED, linewidth=1)
    for status, color in ((Status.FILTERED, GREY), (Status.INFEASIBLE, RED)):
        if (during := run.aux.status == status).any():
            band: dict[str, Any] = {"transform": axes.get_xaxis_transform(), "alpha": 0.2, "linewidth": 0}
            axes.fill_between(run.time, 0, 1, where=during, color=color, label=status.name.lower(), **band)
            axes.legend(frameon=False, fontsize="small")
    axes.set(xlabel="time (s)", ylabel="least h")


def _commands(axes: Axes, run: Rollout, joints: Sequence[int]) -> None:
    for column, joint in enumerate(joints):
        axes.plot(
            run.time, run.aux.u_desired[:, column], "--", color=COLOURS[column % len(COLOURS)], linewidth=0.8
        )
        axes.plot(
            run.time, run.command[:, column], color=COLOURS[column % len(COLOURS)], label=f"joint {joint}"
        )
    axes.set(xlabel="time (s)", ylabel="command (rad/s)\ndashed: desired")
    if len(joints) == 2:  # Otherwise the positions' legend serves.
        axes.legend(frameon=False, fontsize="small", ncols=2)
