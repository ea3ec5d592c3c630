"""The arm's capsules among the obstacles, drawn to scale, so that a misplaced one is seen."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from matplotlib.animation import PillowWriter
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure

from mfcbf_jax.arms.fitting.description import placed
from mfcbf_jax.arms.geometry import length_and_direction, perpendiculars
from mfcbf_jax.arms.shapes import Box, Capsule, Cylinder
from mfcbf_jax.barriers.joint_space import HalfSpace, Sphere
from mfcbf_jax.files import atomic_path
from mfcbf_jax.report.style import BLUE, GREY, ORANGE, RED, SKY
from mfcbf_jax.scenes.scenario import Scenario

Points = Float[np.ndarray, "count 3"]

# Each view's rightward and upward directions, and their labels. All are parallel projections.
_VIEWS = {
    "from above": ([[1, 0, 0], [0, 1, 0]], "x (m)", "y (m)"),
    "from −y": ([[1, 0, 0], [0, 0, 1]], "x (m)", "z (m)"),
    "from +x": ([[0, 1, 0], [0, 0, 1]], "y (m)", "z (m)"),
}
_CORNERS = np.indices((2, 2, 2)).reshape(3, -1).T - 0.5
_EDGES = np.array([(i, i | bit) for i in range(8) for bit in (1, 2, 4) if not i & bit])
_MOST_NAMES, _FRAMES = 30, 48
_RIM = np.linspace(0, 2 * np.pi, 32, endpoint=False)
_MOST_DOTS = 20_000  # of a mesh or a scan
_DOTS_ACROSS = 250  # that fill a view
_STRAY = 0.002  # the share of the dots on each side that the views need not hold


class _Solid(NamedTuple):
    """Everything within `radius` of the convex hull of `points`; or, if `dotted`, just those points."""

    name: str
    points: Points
    radius: float
    color: str
    normal: Float[np.ndarray, " 3"] | None = None  # of a plane
    dotted: bool = False


def draw_scene(path: Path, scenario: Scenario, moments: Mapping[str, tuple[float, np.ndarray]]) -> None:
    """A row of three views for each named (time, q).

    Whatever touches is red, and dots lie on the true shapes.
    """
    figure = Figure(figsize=(13, 4.4 * len(moments)), layout="constrained")
    bounds = _bounds(scenario, list(moments.values()))
    rows = figure.subfigures(len(moments), squeeze=False)[:, 0]
    for row, (label, (time, q)) in zip(rows, moments.items(), strict=True):
        row.suptitle(f"{label}: {_draw(_panels(row, bounds), scenario, time, q, bounds)}", parse_math=False)
    with atomic_path(path) as scratch:
        figure.savefig(scratch, dpi=100)


def animate_scene(path: Path, scenario: Scenario, time: np.ndarray, q: np.ndarray, title: str) -> None:
    """A GIF of the run, at its true speed if it is short enough."""
    moments = [(time[k], q[k]) for k in np.linspace(0, len(time) - 1, min(_FRAMES, len(time)), dtype=int)]
    figure = Figure(figsize=(13, 4.6))
    bounds = _bounds(scenario, moments)
    views = _panels(figure, bounds, left=0.06, right=0.99, top=0.86)
    writer = PillowWriter(fps=int(np.clip(round(len(moments) / scenario.duration), 4, 25)))
    with atomic_path(path) as scratch, writer.saving(figure, str(scratch), dpi=70):
        for moment in moments:
            figure.suptitle(f"{title}; {_draw(views, scenario, *moment, bounds)}", parse_math=False)
            writer.grab_frame()


def animate_side_by_side(path: Path, scenario: Scenario, runs: Mapping[str, Any], title: str) -> None:
    """A small GIF of rollouts of one scenario, seen from −y."""
    time = next(iter(runs.values())).time
    ticks = np.linspace(0, len(time) - 1, _FRAMES, dtype=int)
    bounds = _bounds(scenario, [(time[k], run.q[k]) for run in runs.values() for k in ticks])
    figure = Figure(figsize=(4 * len(runs), 3.9))
    panels = figure.subplots(1, len(runs), gridspec_kw={"left": 0.01, "right": 0.99, "wspace": 0.03})
    figure.text(0.5, 0.015, title, ha="center", size=9, color=GREY, parse_math=False)
    writer = PillowWriter(fps=round(_FRAMES / scenario.duration))
    with atomic_path(path) as scratch, writer.saving(figure, str(scratch), dpi=80):
        for k in ticks:
            for axes, (name, run) in zip(panels, runs.items(), strict=True):
                _draw({"from −y": axes}, scenario, time[k], run.q[k], bounds)
                least = 1000 * float(run.aux.h_min[: k + 1].min())
                verdict = "Went {:.0f} mm in" if least < 0 else "Least clearance: {:.0f} mm"
                axes.set(xticks=[], yticks=[], title=name, ylabel="")
                axes.set_xlabel(verdict.format(abs(least)), color=RED if least < 0 else "black")
            writer.grab_frame()


def _panels(figure: Any, bounds: Points, **grid: float) -> dict[str, Axes]:
    row = figure.subplots(1, 3, width_ratios=np.ptp(bounds, axis=0)[[0, 0, 1]], gridspec_kw=grid)
    return dict(zip(_VIEWS, row, strict=True))


def _draw(views: Mapping[str, Axes], scenario: Scenario, time: float, q: np.ndarray, bounds: Points) -> str:
    """Returns a caption."""
    gaps = sorted(_gaps(scenario, time, q))
    touching = [(part, name) for gap, part, name in gaps if gap < 0]
    obstacles = [
        solid._replace(color=RED) if any(solid.name == name for _, name in touching) else solid
        for solid in _obstacles(scenario, time, bounds)
    ]
    arm = [
        solid._replace(color=RED) if any(solid.name in pair for pair in touching) else solid
        for solid in _capsules(scenario, q)
    ]
    assert scenario.arm is not None
    frames = scenario.arm.frames(q)
    surfaces = (placed(np.reshape(points, (-1, 3)), frames[link]) for link, points in scenario.arm.surfaces)
    true = np.vstack([np.zeros((0, 3)), *surfaces])
    for title, axes in views.items():
        directions, across, up = _VIEWS[title]
        view = np.array(directions, float).T
        for artist in [*axes.patches, *axes.lines, *axes.texts]:
            artist.remove()
        for solid in obstacles:
            _draw_obstacle(axes, solid, view, bounds @ view, named=len(obstacles) <= _MOST_NAMES)
        for solid in sorted(arm, key=lambda solid: solid.points.mean(axis=0) @ np.cross(*view.T)):
            axes.fill(*_outline(solid, view).T, fc=to_rgba(solid.color, 0.75), ec="black", lw=0.3, zorder=3)
        axes.plot(*(true @ view).T, ".", color="black", markersize=0.7, alpha=0.5, zorder=3.5)
        xlim, ylim = (bounds @ view).T
        axes.set(xlim=xlim, ylim=ylim, aspect="equal", xlabel=across, ylabel=up)
        axes.set_title(title, fontsize="medium")
    nearest = "".join(
        f", {part} is {1000 * abs(gap):.0f} mm {'inside' if gap < 0 else 'from'} {name}"
        for gap, part, name in gaps[:1]
    )
    return f"{time:.2f} s{nearest}"


def _draw_obstacle(axes: Axes, solid: _Solid, view: np.ndarray, limits: np.ndarray, named: bool) -> None:
    if not len(solid.points):
        return
    flat = solid.points @ view
    place = flat.mean(axis=0)
    if solid.dotted:
        _draw_dots(axes, flat, solid.color, np.ptp(limits, axis=0).max())
        place = flat[np.linalg.norm(flat - place, axis=1).argmin()]
    elif solid.normal is None:
        axes.fill(*_outline(solid, view).T, fc=to_rgba(solid.color, 0.3), ec=solid.color, lw=0.8)
        if len(flat) == len(_CORNERS):
            axes.plot(*flat[_EDGES].T, color=solid.color, lw=0.4)
    elif np.linalg.norm(inward := -solid.normal @ view) > 0.999:
        # Seen edge on, a plane's forbidden side is shaded.
        behind = solid._replace(
            points=np.vstack([solid.points, solid.points - np.ptp(limits) * solid.normal])
        )
        axes.fill(*_outline(behind, view).T, fc=to_rgba(solid.color, 0.2), ec=solid.color, lw=1.2)
        place = place + 0.03 * np.ptp(limits) * inward
    elif np.linalg.norm(inward) > 0.001:
        axes.fill(*_outline(solid, view).T, fc=to_rgba(solid.color, 0.08), ec=solid.color, lw=0.8, ls="--")
    else:
        return
    if named:
        axes.text(
            place[0],
            place[1],
            solid.name,
            ha="center",
            va="center",
            size=8,
            zorder=4,
            clip_on=True,
            parse_math=False,
        )


def _draw_dots(axes: Axes, dots: Float[np.ndarray, "count 2"], color: str, width: float) -> None:
    """So faint that a surface is pale, and dark where it is seen edge on, as the walls of a bin are."""
    overlapping = np.unique(np.floor(dots / width * _DOTS_ACROSS) @ [1, 1j], return_counts=True)[1]
    alpha = max(0.5 / float(np.median(overlapping)), 0.02)
    axes.plot(*dots.T, ".", color=color, markersize=3, markeredgewidth=0, alpha=alpha, zorder=1)


def _outline(solid: _Solid, view: np.ndarray) -> Float[np.ndarray, "count 2"]:
    """The farthest point in each direction, which traces a convex shape's outline."""
    flat = solid.points @ view
    differences = (flat[:, None] - flat).reshape(-1, 2)
    normals = np.arctan2(differences[:, 0], -differences[:, 1])
    angles = np.sort(np.r_[np.linspace(0, 2 * np.pi, 48), (normals + 1e-6) % (2 * np.pi)])
    around = np.stack([np.cos(angles), np.sin(angles)], axis=1)
    return flat[(around @ flat.T).argmax(axis=1)] + solid.radius * around


def _gaps(scenario: Scenario, time: float, q: np.ndarray) -> Iterator[tuple[float, str, str]]:
    for clearance, groups in scenario.clearances(time):
        for distances, group in zip(clearance.distances(q), groups, strict=True):
            for (row, column), gap in np.ndenumerate(distances):
                yield (
                    float(gap),
                    clearance.arm.link_name(clearance.arm.capsules[clearance.checked[row]]),
                    group.names[column],
                )
        for cloud in clearance.clouds:
            gaps, pairs = replace(clearance, obstacles=(), pairs=(), clouds=(cloud,)).named_values(q)
            for gap, both in zip(gaps, pairs, strict=True):
                yield float(gap), both.removesuffix(f" to {cloud.names[0]}"), cloud.names[0]
        yield from ((gap, *pair) for pair, gap in clearance.self_distances(q).items())


def _capsules(scenario: Scenario, q: np.ndarray) -> list[_Solid]:
    arm = scenario.arm
    assert arm is not None
    pieces = [piece for own in arm.contents for piece in own]
    start, span = arm.segments(arm.frames(q), pieces)
    return [
        _Solid(arm.link_name(part), np.array(ends), part.radius, BLUE if part.link == arm.joints else SKY)
        for part, *ends in zip(pieces, start.T, (start + span).T, strict=True)
    ]


def _obstacles(scenario: Scenario, time: float, bounds: Points | None) -> Iterator[_Solid]:
    """Planes are cut to `bounds`, or left out without them."""
    for fixed in scenario.clouds:
        points = fixed.cloud.points
        chosen = np.random.default_rng(0).choice(len(points), min(len(points), _MOST_DOTS), replace=False)
        yield _Solid(fixed.name, points[chosen], 0, GREY, dotted=True)
    for group in scenario.cell:
        shape = group.at(time)
        for i, name in enumerate(group.names):
            color = ORANGE if group.shapes.velocity[i].any() else GREY
            if isinstance(shape, Sphere):
                yield _Solid(name, np.array([shape.center[i]]), float(shape.radius[i]), color)
            elif isinstance(shape, Capsule):
                yield _Solid(name, np.array([shape.start[i], shape.end[i]]), float(shape.radius[i]), color)
            elif isinstance(shape, Cylinder):
                yield _Solid(name, _rims(shape, i), 0, color)
            elif isinstance(shape, Box):
                yield _Solid(
                    name, np.array(shape.center[i] + _CORNERS * shape.size[i] @ shape.rotation[i].T), 0, color
                )
            elif bounds is not None:
                yield _Solid(
                    name, _cut(shape, i, bounds), 0, color, shape.normal[i] / np.linalg.norm(shape.normal[i])
                )


def _rims(cylinders: Cylinder, index: int) -> Points:
    start, end = cylinders.start[index], cylinders.end[index]
    across = np.array(perpendiculars(length_and_direction(end - start)[1]))
    rim = cylinders.radius[index] * np.column_stack([np.cos(_RIM), np.sin(_RIM)]) @ across
    return np.vstack([start + rim, end + rim])


def _cut(planes: HalfSpace, index: int, bounds: Points) -> Points:
    """Where a plane crosses the edges of the box `bounds`."""
    ends = (bounds.mean(axis=0) + _CORNERS * np.ptp(bounds, axis=0))[_EDGES]
    heights = ends @ np.asarray(planes.normal[index]) - float(planes.offset[index])
    crossing = (heights[:, 0] < 0) != (heights[:, 1] < 0)
    ends, heights = ends[crossing], heights[crossing]
    return ends[:, 0] + heights[:, :1] / -np.diff(heights) * (ends[:, 1] - ends[:, 0])


def _bounds(scenario: Scenario, moments: list[tuple[float, np.ndarray]]) -> Float[np.ndarray, "2 3"]:
    """The corners of a box around the arm, the obstacles and each plane's point nearest to the base."""
    assert scenario.arm is not None
    base, points = scenario.arm.base[:3, 3], []
    for time, q in moments:
        for solid in (*_capsules(scenario, q), *_obstacles(scenario, time, None)):
            low, high = np.quantile(solid.points, [_STRAY, 1 - _STRAY] if solid.dotted else [0, 1], axis=0)
            points += [low - solid.radius, high + solid.radius]
        for planes in (group.at(time) for group in scenario.cell if isinstance(group.shapes, HalfSpace)):
            heights = (planes.normal @ base - planes.offset) / (planes.normal**2).sum(axis=1)
            points.append(base - heights[:, None] * planes.normal)
    lowest, highest = np.vstack(points).min(axis=0), np.vstack(points).max(axis=0)
    border = 0.07 * (highest - lowest).max()
    return np.array([lowest - border, highest + border])
