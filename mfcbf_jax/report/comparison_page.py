"""The stress experiment's tables, figure and page, from one row for each robot and design."""

import numpy as np
import polars as pl
from matplotlib.figure import Figure

from mfcbf_jax.report.page import Bullets, Grid, Headline, Section, render_page
from mfcbf_jax.report.style import BLUE, GREEN, GREY, ORANGE, PURPLE, new_figure
from mfcbf_jax.trials.stress import GUARD, PAPER, PAPER_WIDE, ROBUST

CELL = "cell"  # begins the name of a robot that is jogged as a whole arm
_OFTEN = 0.01  # of a robot's runs
_TIMIDITY = ("rests (rad)", "time", "slides")
_COLOURS = {PAPER: ORANGE, PAPER_WIDE: ORANGE, "rehearsed": PURPLE, ROBUST: GREEN, GUARD: BLUE}


def totals(scores: pl.DataFrame) -> Grid:
    """Of the trials in joint space. The last three columns give the median robot and the worst."""
    header = (
        "design",
        "refused",
        "robots crossed",
        "runs crossed",
        "needless stops",
        "deepest (rad)",
        *_TIMIDITY,
    )
    rows = []
    for design, ran, offered in _by_design(_in_joint_space(scores)):
        crossed, runs = _crossed(ran)
        rows.append(
            (
                design,
                f"{offered - len(ran)} of {offered}",
                f"{(ran['depth'] > 0).sum()} of {len(ran)}",
                f"{crossed:,} of {runs:,}",
                _stopped(ran),
                _shown(ran["depth"].max()),
                *_timidity(ran),
            )
        )
    return Grid(header, rows)


def kind_totals(scores: pl.DataFrame) -> Grid:
    """The guard alone, on each kind of robot."""
    guard = _in_joint_space(scores).filter(pl.col("design") == GUARD)
    guard = guard.with_columns(kind=pl.col("robot").str.split(" ").list.first())
    header = ("the guard on", "robots", "runs crossed", "needless stops", "most on a robot", *_TIMIDITY)
    rows = []
    for (kind,), offered in guard.group_by("kind", maintain_order=True):
        ran = offered.filter(pl.col("runs") > 0)
        robots = f"{len(ran)}" + f", {len(offered) - len(ran)} refused" * (len(ran) < len(offered))
        worst = f"{_shown((100 * ran['stopped'] / ran['runs']).max())}%" if len(ran) else "–"
        rows.append(
            (kind, robots, "{:,} of {:,}".format(*_crossed(ran)), _stopped(ran), worst, *_timidity(ran))
        )
    return Grid(header, rows)


def outcome(scores: pl.DataFrame) -> list[tuple[str, str]]:
    """The guard's two kinds of failure, in all its runs. Every robot is healthy, so no stop is needed."""
    guard = _completed(scores).filter((pl.col("design") == GUARD) & (pl.col("runs") > 0))
    often = (guard["stopped"] > _OFTEN * guard["runs"]).sum()
    return [
        ("Crossings", "{:,} of {:,} runs".format(*_crossed(guard))),
        ("Needless stops", f"{_stopped(guard)} runs"),
        (f"Robots stopped in over {_OFTEN:.0%}", f"{often} of {len(guard)}"),
    ]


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
    figure, (crossed, stopped, depth, rest, time) = new_figure(
        5, size=(12.5, 3.3), sharey=True, width_ratios=(1.5, 1.3, 1, 1, 1)
    )
    scatter = np.random.default_rng(0)
    for place, (design, ran, _) in enumerate(designs):
        colour, (crossings, runs) = _COLOURS.get(design, GREY), _crossed(ran)
        weight = "bold" if design == GUARD else None
        for axes, count, among in (
            (crossed, crossings, runs),
            (stopped, ran["stopped"].sum(), ran["runs"].sum()),
        ):
            bar = axes.barh(place, 100 * int(count) / int(among), color=colour, height=0.6)
            axes.bar_label(bar, [f"{count:,} of {among:,}"], padding=4, fontsize="small", fontweight=weight)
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
    crossed.set_ylim(len(designs) - 0.5, -0.5)
    for axes, title in ((crossed, "Runs that crossed"), (stopped, "Needless stops")):
        axes.set(title=title, xlabel="% of runs", xlim=(0, 1.8 * max(axes.get_xlim()[1], 1)))
        axes.set_xticks([tick for tick in axes.get_xticks() if tick <= min(100, axes.get_xlim()[1])])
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
        "The other designs run the first of the guard's trials. Crossings include those of the search.",
        "Every robot is healthy, so a run that a monitor ends is a needless stop. Our filters run with none.",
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
    sections = [
        Section("The guard", [Headline(outcome(scores)), kind_totals(scores)]),
        Section("All designs", [comparison_figure(scores), totals(scores), Bullets(notes)]),
    ]
    for prefix, title in (("mujoco", "The MuJoCo arm alone"), ("xarm", "PyBullet's xArm alone")):
        if len(arm := scores.filter(pl.col("robot").str.starts_with(prefix))):
            sections.append(Section(title, [totals(arm)]))
    if (cells := cell_totals(scores)).rows:
        sections.append(Section("A whole UR5e in clutter", [cells]))
    table = Grid(("robot", "what happened", "settings"), findings) if findings else "Nowhere."
    sections.append(Section("Where the guard crossed, stopped the robot or was refused", [table]))
    return render_page("Designs compared on simulated robots", sections)


def _in_joint_space(scores: pl.DataFrame) -> pl.DataFrame:
    return _completed(scores).filter(~pl.col("robot").str.starts_with(CELL))


def _completed(scores: pl.DataFrame) -> pl.DataFrame:
    # A table of `comparison.Score` lacks these.
    blanks = {"searched": 0, "found": 0, "stopped": 0, "least": np.nan, "rest": np.nan, "slide": np.nan}
    return scores.with_columns(
        pl.lit(value).alias(name) for name, value in blanks.items() if name not in scores
    )


def _stopped(ran: pl.DataFrame) -> str:
    return f"{ran['stopped'].sum():,} of {ran['runs'].sum():,}"


def _timidity(ran: pl.DataFrame) -> list[str]:
    """The median robot and the worst, for each of `_TIMIDITY`."""
    worst = {"rest": ran["rest"].max(), "slowdown": ran["slowdown"].max(), "slide": ran["slide"].min()}
    return [f"{_shown(ran[name].median())}, {_shown(value)}" for name, value in worst.items()]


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
