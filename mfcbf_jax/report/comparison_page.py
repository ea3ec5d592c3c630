"""The stress experiment's tables, figure and page, from one row for each robot and design."""

import numpy as np
import polars as pl
from matplotlib.figure import Figure

from mfcbf_jax.report.page import Bullets, Grid, Section, render_page
from mfcbf_jax.report.style import BLUE, GREEN, GREY, ORANGE, PURPLE, new_figure
from mfcbf_jax.trials.stress import GUARD, PAPER, PAPER_WIDE, ROBUST

CELL = "cell"  # begins the name of a robot that is jogged as a whole arm
_COLOURS = {PAPER: ORANGE, PAPER_WIDE: ORANGE, "rehearsed": PURPLE, ROBUST: GREEN, GUARD: BLUE}


def totals(scores: pl.DataFrame) -> Grid:
    """Of the trials in joint space. The last three columns give the median robot and the worst."""
    header = (
        "design",
        "refused",
        "robots crossed",
        "runs crossed",
        "deepest (rad)",
        "rests (rad)",
        "time",
        "slides",
    )
    rows = []
    for design, ran, offered in _by_design(_in_joint_space(scores)):
        crossed, runs = _crossed(ran)
        worst = {"rest": ran["rest"].max(), "slowdown": ran["slowdown"].max(), "slide": ran["slide"].min()}
        rows.append(
            (
                design,
                f"{offered - len(ran)} of {offered}",
                f"{(ran['depth'] > 0).sum()} of {len(ran)}",
                f"{crossed:,} of {runs:,}",
                _shown(ran["depth"].max()),
                *(f"{_shown(ran[name].median())}, {_shown(value)}" for name, value in worst.items()),
            )
        )
    return Grid(header, rows)


def cell_totals(scores: pl.DataFrame) -> Grid:
    """Of the whole arm, whose `rest` is its median closest approach."""
    rows = [
        (
            row["robot"],
            row["design"],
            f"{row['crossings']:,} of {row['runs']:,}",
            *(_shown(1e3 * row[name]) for name in ("least", "rest")),
            row["stopped"],
        )
        for row in scores.filter(pl.col("robot").str.starts_with(CELL)).iter_rows(named=True)
    ]
    return Grid(
        ("robot", "design", "runs that touched", "closest (mm)", "median closest (mm)", "stopped"), rows
    )


def comparison_figure(scores: pl.DataFrame) -> Figure:
    scores = _in_joint_space(scores)
    designs = [entry for entry in _by_design(scores) if len(entry[1])]
    figure, (crossed, depth, rest, time) = new_figure(
        4, size=(11, 3.3), sharey=True, width_ratios=(1.5, 1, 1, 1)
    )
    scatter = np.random.default_rng(0)
    for place, (design, ran, _) in enumerate(designs):
        colour, (crossings, runs) = _COLOURS.get(design, GREY), _crossed(ran)
        bar = crossed.barh(place, 100 * crossings / runs, color=colour, height=0.6)
        weight = "bold" if design == GUARD else None
        crossed.bar_label(bar, [f"{crossings:,} of {runs:,}"], padding=4, fontsize="small", fontweight=weight)
        for axes, name in ((depth, "depth"), (rest, "rest"), (time, "slowdown")):
            values = ran[name].cast(pl.Float64).drop_nulls().to_numpy()
            if len(shown := values[(values > 0) & np.isfinite(values)]):
                axes.plot(
                    shown,
                    place + scatter.uniform(-0.25, 0.25, len(shown)),
                    ".",
                    color=colour,
                    markersize=3,
                    alpha=0.6,
                )
                axes.plot(np.median(values[values > 0]), place, "|", color="black", markersize=18)
            elif len(values):
                word = "never" if axes is time else "none"
                axes.text(
                    0.04,
                    place,
                    word,
                    transform=axes.get_yaxis_transform(),
                    color=colour,
                    va="center",
                    fontsize="small",
                )
    crossed.set_yticks(range(len(designs)), [design for design, _, _ in designs], parse_math=False)
    crossed.set(
        title="Runs that crossed",
        xlabel="%",
        xlim=(0, 1.6 * max(crossed.get_xlim()[1], 1)),
        ylim=(len(designs) - 0.5, -0.5),
    )
    crossed.set_xticks([tick for tick in crossed.get_xticks() if tick <= min(100, crossed.get_xlim()[1])])
    depth.set(title="Deepest crossing", xlabel="rad", xscale="log", xlim=(1e-4, 10))
    rest.set(title="Rests from a wall", xlabel="rad", xscale="log", xlim=(1e-4, 10))
    time.set(
        title="Time to a wall",
        xlabel="× that with no wall",
        xscale="log",
        xlim=(0.9, 6),
    )
    time.set_xticks([1, 2, 3, 5], ["1", "2", "3", "5"])
    time.minorticks_off()
    robots = scores["robot"].n_unique()
    figure.suptitle(
        f"Simulated: {robots} robot{'s' * (robots != 1)}. Each dot is a robot, and each tick a median.",
        fontsize="medium",
    )
    return figure


def comparison_page(scores: pl.DataFrame) -> str:
    guard = _in_joint_space(scores).filter(pl.col("design") == GUARD)
    notes = [
        "The last three columns give the median robot, then the worst. Driven at a wall 1 rad away: how far "
        "from it the robot rests; and the time to come within 0.02 rad, over the time with no wall. Then its "
        "speed along a wall, over the wanted speed.",
        "The other designs run the first of the guard's trials. Runs include those of the search.",
        f"The guard's monitor ended {guard['stopped'].sum():,} of {guard['runs'].sum():,} runs.",
    ]
    findings = [
        (
            row["robot"],
            row["refusal"] or f"{row['crossings'] + row['found']} crossed, {row['stopped']} stopped",
            row["settings"],
        )
        for row in guard.filter(
            (pl.col("depth") > 0) | (pl.col("runs") == 0) | (pl.col("stopped") > 0)
        ).iter_rows(named=True)
    ]
    sections = [Section("All robots", [comparison_figure(scores), totals(scores), Bullets(notes)])]
    for prefix, title in (("mujoco", "The MuJoCo arm alone"), ("xarm", "PyBullet's xArm alone")):
        if len(arm := scores.filter(pl.col("robot").str.starts_with(prefix))):
            sections.append(Section(title, [totals(arm)]))
    if (cells := cell_totals(scores)).rows:
        sections.append(Section("A whole UR5e in clutter", [cells]))
    table = Grid(("robot", "what happened", "settings"), findings) if findings else "Nowhere."
    sections.append(Section("Where the guard crossed, stopped the robot or was refused", [table]))
    return render_page("Designs compared on simulated robots", sections)


def _in_joint_space(scores: pl.DataFrame) -> pl.DataFrame:
    # A table of `comparison.Score` lacks these.
    blanks = {"searched": 0, "found": 0, "stopped": 0, "least": np.nan, "rest": np.nan, "slide": np.nan}
    scores = scores.with_columns(
        pl.lit(value).alias(name) for name, value in blanks.items() if name not in scores
    )
    return scores.filter(~pl.col("robot").str.starts_with(CELL))


def _crossed(ran: pl.DataFrame) -> tuple[int, int]:
    return int((ran["crossings"] + ran["found"]).sum()), int((ran["runs"] + ran["searched"]).sum())


def _by_design(scores: pl.DataFrame) -> list[tuple[str, pl.DataFrame, int]]:
    """Each design's name, its rows that ran, and the number of stable robots that it was tried on."""
    names = sorted(
        scores["design"].unique(maintain_order=True),
        key=lambda name: [*_COLOURS, name].index(name) if name in _COLOURS else -1,
    )
    tried = scores.filter(pl.col("stable") | (pl.col("runs") > 0))
    groups = [(name, tried.filter(pl.col("design") == name)) for name in names]
    return [(name, group.filter(pl.col("runs") > 0), len(group)) for name, group in groups]


def _shown(value: object) -> str:
    return ("never" if value == np.inf else f"{value:.3g}") if isinstance(value, int | float) else "–"
