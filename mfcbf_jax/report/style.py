"""One look for every figure. Figures are made without pyplot, so no window or global state is touched."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure

from mfcbf_jax.files import atomic_path

# Okabe and Ito's palette, which stays distinct under colour blindness.
BLUE, ORANGE, GREEN, RED, PURPLE, SKY = "#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#56b4e9"
GREY = "#6b7280"
COLOURS = (BLUE, ORANGE, GREEN, RED, PURPLE, SKY, GREY)

COLUMN = 3.4  # inches: one column of an IEEE paper
# Publishers refuse Type 3 fonts, which are Matplotlib's default; 42 embeds TrueType.
IN_PRINT: dict[Any, Any] = {
    "font.size": 8,
    "axes.titlesize": 8,
    "xtick.labelsize": 7,
    "ytick.labelsize": 7,
    "lines.linewidth": 1.1,
    "pdf.fonttype": 42,
}


def new_figure(
    columns: int = 1, rows: int = 1, size: tuple[float, float] = (9, 3.2), **grid: Any
) -> tuple[Figure, Any]:
    """A figure and its axes, as `Figure.subplots` gives them."""
    figure = Figure(figsize=size, layout="constrained")
    axes = figure.subplots(rows, columns, **grid)
    for axis in np.ravel(axes):
        axis.set_prop_cycle(color=COLOURS)
        axis.spines[["top", "right"]].set_visible(False)
        axis.grid(alpha=0.2)
    return figure, axes


def save_for_print(figure: Figure, path: Path) -> None:
    with rc_context(IN_PRINT), atomic_path(path) as scratch:
        figure.savefig(scratch, dpi=400)
