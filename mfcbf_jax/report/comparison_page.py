"""The stress experiment's table, figure and page, from one row for each robot and design."""

import numpy as np
import polars as pl
from matplotlib.figure import Figure

from mfcbf_jax.report.page import Bullets, Grid, Section, render_page
from mfcbf_jax.report.style import BLUE, GREEN, GREY, ORANGE, new_figure

_COLOURS = {"paper": ORANGE, "robust": BLUE, "rehearsed": GREEN}


def totals(scores: pl.DataFrame) -> Grid:
    header = (
        "design",
        "refused",
        "robots crossed",
        "runs crossed",
        "deepest (rad)",
        "α",
        "margin (rad)",
        "time",
    )
    rows = []
    for design, ran, offered in _by_design(scores):
        rows.append(
            (
                design,
                f"{offered - len(ran)} of {offered}",
                f"{(ran['crossings'] > 0).sum()} of {len(ran)}",
                f"{ran['crossings'].sum():,} of {ran['runs'].sum():,}",
                *(
                    _shown(value)
                    for value in (
                        ran["depth"].max(),
                        *(ran[name].median() for name in ("alpha", "margin", "slowdown")),
                    )
                ),
            )
        )
    return Grid(header, rows)


def comparison_figure(scores: pl.DataFrame) -> Figure:
    designs = [entry for entry in _by_design(scores) if len(entry[1])]
    figure, (crossed, depth, margin, time) = new_figure(
        4, size=(11, 3.1), sharey=True, width_ratios=(1.5, 1, 1, 1)
    )
    scatter = np.random.default_rng(0)
    for place, (design, ran, _) in enumerate(designs):
        colour, crossings, runs = (
            _COLOURS.get(design, GREY),
            int(ran["crossings"].sum()),
            int(ran["runs"].sum()),
        )
        bar = crossed.barh(place, 100 * crossings / runs, color=colour, height=0.6)
        crossed.bar_label(
            bar,
            [f"{crossings:,} of {runs:,}"],
            padding=4,
            fontsize="small",
            fontweight="bold" if design == "robust" else None,
        )
        for axes, name in ((depth, "depth"), (margin, "margin"), (time, "slowdown")):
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
                axes.text(
                    0.04,
                    place,
                    "none",
                    transform=axes.get_yaxis_transform(),
                    color=colour,
                    va="center",
                    fontsize="small",
                )
    crossed.set_yticks(range(len(designs)), [design for design, _, _ in designs])
    crossed.set(
        title="Runs that crossed",
        xlabel="%",
        xlim=(0, 1.6 * max(crossed.get_xlim()[1], 1)),
        ylim=(len(designs) - 0.5, -0.5),
    )
    crossed.set_xticks([tick for tick in crossed.get_xticks() if tick <= min(100, crossed.get_xlim()[1])])
    depth.set(title="Deepest crossing", xlabel="rad", xscale="log", xlim=(1e-4, 10))
    margin.set(title="Margin", xlabel="rad", xscale="log", xlim=(1e-4, 10))
    time.set(title="Time to the goal", xlabel="× a straight run", xscale="log", xlim=(0.9, 12))
    time.set_xticks([1, 2, 3, 5, 10], ["1", "2", "3", "5", "10"])
    time.minorticks_off()
    figure.suptitle(
        f"Simulated: {scores['robot'].n_unique()} robots. Each dot is a robot, and each tick a median.",
        fontsize="medium",
    )
    return figure


def comparison_page(scores: pl.DataFrame) -> str:
    notes = [
        "α, the margin and the time are medians over robots. The time is to a goal behind a sphere, as a "
        "multiple of a straight run at full speed.",
        "The other designs run the first of the robust design's trials. Its later ones jog more harshly.",
        "A rehearsed design is allowed its stated risk of crossing.",
    ]
    robust = scores.filter(pl.col("design") == "robust")
    findings = [
        (row["robot"], row["refusal"] or f"{row['crossings']} of {row['runs']} runs crossed", row["settings"])
        for row in robust.filter((pl.col("crossings") > 0) | (pl.col("runs") == 0)).iter_rows(named=True)
    ]
    sections = [
        Section("All robots", [comparison_figure(scores), totals(scores), Bullets(notes)]),
        Section(
            "Where the robust design crossed or was refused",
            [Grid(("robot", "what happened", "settings"), findings) if findings else "Nowhere."],
        ),
    ]
    arm = scores.filter(pl.col("robot").str.starts_with("mujoco"))
    sections[1:1] = [Section("The MuJoCo arm alone", [totals(arm)])] if len(arm) else []
    return render_page("Designs compared on simulated robots", sections)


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
    return f"{value:.3g}" if isinstance(value, int | float) else "–"
